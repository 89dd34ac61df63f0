// Run the CUDA kernels on the host, over their whole launch grid. Each thread of a block is a fibre, and
// __syncthreads() hands over to the next, so a barrier behaves as on a device. Fibres run in ascending or
// descending order: a kernel that lacks a barrier gives different results in the two.
//
// As a library this exports `launch`. With -DREPLAY it is a program that reads launches from standard input into
// allocations of their exact size, for AddressSanitizer, and writes the arguments back.
#include <ucontext.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__

struct Index {
    unsigned x, y;
};
static Index threadIdx, blockIdx, blockDim;

struct Fibre {
    ucontext_t context;
    bool done;
};
static ucontext_t scheduler;
static Fibre fibres[1024], *current;
static void __syncthreads() { swapcontext(&current->context, &scheduler); }

#include "kernels.cu"

template <typename... Parameters, std::size_t... I>
static void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

// `kinds` has p, i or d for each argument. Like the driver, it must match the kernel's parameters exactly.
template <typename... Parameters>
static bool call(void (*kernel)(Parameters...), const char* kinds, void** arguments) {
    const char wanted[] = {(std::is_pointer_v<Parameters> ? 'p' : std::is_same_v<Parameters, int> ? 'i' : 'd')..., 0};
    if (std::strcmp(kinds, wanted)) return false;
    call(kernel, arguments, std::index_sequence_for<Parameters...>());
    return true;
}

static std::string kernel_name;
static const char* argument_kinds;
static void** argument_values;
static bool matched;

static void body() {
    matched = kernel_name == "run_program" ? call(run_program, argument_kinds, argument_values)
                                           : kernel_name == "hop" && call(hop, argument_kinds, argument_values);
}

static void fibre_body() {
    body();
    current->done = true;
}

// Returns false if some threads leave while others wait at a barrier, which is undefined on a device.
static bool run_block(unsigned threads, bool descending) {
    constexpr std::size_t stack_size = 1 << 15;
    static std::vector<char> stacks(1024 * stack_size);
    for (unsigned t = 0; t < threads; ++t) {
        getcontext(&fibres[t].context);
        fibres[t].context.uc_stack = {stacks.data() + t * stack_size, 0, stack_size};
        fibres[t].context.uc_link = &scheduler;
        fibres[t].done = false;
        makecontext(&fibres[t].context, fibre_body, 0);
    }
    for (;;) {
        unsigned done = 0;
        for (unsigned turn = 0; turn < threads; ++turn) {
            const unsigned t = descending ? threads - 1 - turn : turn;
            threadIdx = {t % blockDim.x, t / blockDim.x};
            current = &fibres[t];
            swapcontext(&scheduler, &current->context);
            done += current->done;
        }
        if (done) return done == threads;
    }
}

// `shape` is grid x, grid y, block x, block y, descending. Returns 0, or 1 for a bad launch.
extern "C" int launch(const char* name, const unsigned* shape, const char* kinds, void** arguments) {
    kernel_name = name, argument_kinds = kinds, argument_values = arguments, blockDim = {shape[2], shape[3]};
    const unsigned threads = shape[2] * shape[3];
    if (!shape[0] || !shape[1] || shape[1] > 65535 || !threads || threads > 1024) return 1;
    for (blockIdx.y = 0; blockIdx.y < shape[1]; ++blockIdx.y) {
        for (blockIdx.x = 0; blockIdx.x < shape[0]; ++blockIdx.x) {
            if (!run_block(threads, shape[4]) || !matched) return 1;
        }
    }
    return 0;
}

#ifdef REPLAY
static std::vector<char> read_item() {
    long long size;
    if (std::fread(&size, sizeof size, 1, stdin) != 1) std::exit(0);
    std::vector<char> item(size);
    if (size && std::fread(item.data(), size, 1, stdin) != 1) std::exit(1);
    return item;
}

int main() {
    for (;;) {
        const auto name = read_item(), shape = read_item(), kinds = read_item();
        const std::size_t count = kinds.size() - 1;
        std::vector<std::vector<char>> values(count);
        std::vector<void*> pointers(count), arguments(count);
        for (std::size_t i = 0; i < count; ++i) {
            values[i] = read_item();
            pointers[i] = values[i].data();
            arguments[i] = kinds[i] == 'p' ? &pointers[i] : pointers[i];
        }
        if (launch(name.data(), reinterpret_cast<const unsigned*>(shape.data()), kinds.data(), arguments.data())) return 1;
        for (const auto& value : values) {
            if (!value.empty()) std::fwrite(value.data(), value.size(), 1, stdout);
        }
        std::fflush(stdout);
    }
}
#endif

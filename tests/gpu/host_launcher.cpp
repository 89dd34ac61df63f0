// Run the CUDA kernels on the host, over their whole launch grid. Each thread of a block is a fibre, and
// __syncthreads() hands over to the next, so a barrier behaves as on a device. Fibres run in ascending or
// descending order: a kernel that lacks a barrier gives different results in the two.
//
// As a library this exports `launch`. With -DREPLAY it is a program that reads launches from standard input into
// allocations of their exact size, for AddressSanitizer, and writes the arguments back. With -DCOUNT it counts the
// iterations of innermost loops: between two barriers, those of the busiest thread, and at least one.
#include <sanitizer/asan_interface.h>
#include <ucontext.h>

#include <algorithm>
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
#define __shared__
#define __launch_bounds__(threads)

struct Index {
    unsigned x, y;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

struct Fibre {
    ucontext_t context;
    void* place[5];
    bool begun, done;
    long long iterations;
};
static Fibre scheduler, fibres[1024], *current;

#ifdef REPLAY
static void hand_over(Fibre* from, Fibre* to) { swapcontext(&from->context, &to->context); }
#else
// swapcontext makes a system call, and a jump does not. The sanitizer cannot follow jumps between stacks.
[[gnu::noinline]] static void jump(Fibre* to) {
    if (std::exchange(to->begun, true)) __builtin_longjmp(to->place, 1);
    setcontext(&to->context);
}

[[gnu::noinline]] static void hand_over(Fibre* from, Fibre* to) {
    from->begun = true;
    if (!__builtin_setjmp(from->place)) jump(to);
}
#endif

static void __syncthreads() { hand_over(current, &scheduler); }

#ifdef COUNT
struct Iteration {
    const long long before = current->iterations;
    ~Iteration() { current->iterations += current->iterations == before; }
};
#define for(...) for (__VA_ARGS__) if (Iteration iteration; true)
#endif
#include "kernels.cu"
#undef for

constexpr unsigned MOST_SHARED = 163 * 1024;
Complex shared[MOST_SHARED / sizeof(Complex)];
extern "C" {
long long serial_iterations;  // of the last launch's first block
}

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

// `calls.h` has a line KERNEL(name) for each kernel. A fibre serves one block after the other.
static void fibre_body() {
    for (;;) {
#define KERNEL(name) if (kernel_name == #name) matched = call(name, argument_kinds, argument_values);
#include "calls.h"
        current->done = true;
        hand_over(current, &scheduler);
    }
}

static void start_fibres() {
    constexpr std::size_t stack_size = 1 << 15;
    static std::vector<char> stacks(1024 * stack_size);
    for (Fibre& fibre : fibres) {
        getcontext(&fibre.context);
        fibre.context.uc_stack = {stacks.data() + (&fibre - fibres) * stack_size, 0, stack_size};
        fibre.begun = false;
        makecontext(&fibre.context, fibre_body, 0);
    }
}

// Returns false if some threads leave while others wait at a barrier, which is undefined on a device.
static bool run_block(unsigned threads, bool descending) {
    for (serial_iterations = 0;;) {
        unsigned done = 0;
        long long busiest = 1;
        for (unsigned turn = 0; turn < threads; ++turn) {
            const unsigned t = descending ? threads - 1 - turn : turn;
            threadIdx = {t % blockDim.x, t / blockDim.x};
            current = &fibres[t];
            const long long before = current->iterations;
            hand_over(&scheduler, current);
            busiest = std::max(busiest, current->iterations - before);
            done += std::exchange(current->done, false);
        }
        serial_iterations += busiest;
        if (done) return done == threads;
    }
}

// `shape` is grid x, grid y, block x, block y, descending, bytes of shared memory. Returns 0, or 1 for a bad launch.
extern "C" int launch(const char* name, const unsigned* shape, const char* kinds, void** arguments) {
    static bool ready;
    kernel_name = name, argument_kinds = kinds, argument_values = arguments, matched = false;
    gridDim = {shape[0], shape[1]}, blockDim = {shape[2], shape[3]};
    const unsigned threads = shape[2] * shape[3], bytes = shape[5];
    if (!shape[0] || !shape[1] || shape[1] > 65535 || !threads || threads > 1024 || bytes > MOST_SHARED) return 1;
    if (!std::exchange(ready, true)) start_fibres();
    ASAN_POISON_MEMORY_REGION(shared, MOST_SHARED);
    ASAN_UNPOISON_MEMORY_REGION(shared, bytes);
    for (blockIdx.y = 0; blockIdx.y < shape[1]; ++blockIdx.y) {
        for (blockIdx.x = 0; blockIdx.x < shape[0]; ++blockIdx.x) {
            std::memset(shared, 0xff, bytes);  // NaN, since a block finds nothing of use there
            if (!(ready = run_block(threads, shape[4]) && matched)) return 1;
#ifdef COUNT
            return 0;  // no block has more to do than the first
#endif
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

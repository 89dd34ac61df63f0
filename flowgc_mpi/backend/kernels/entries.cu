// Array operations that CuPy would need several launches for. Each is a method of Backend, which defines it. One thread
// takes one entry.
__device__ inline long long thread_number() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }

// out (members, fields, width) from angles (fields, length) and places (members, width).
extern "C" __global__ void phases_at(
    Complex* out, const double* angles, const long long* places, int members, int fields, int width, int length) {
    const long long e = thread_number(), row = e / width;
    if (row >= (long long)members * fields) return;
    const double angle = angles[row % fields * length + places[row / fields * width + e % width]];
    out[e] = {cos(angle), sin(angle)};
}

// `count` tests of up to three terms. The first term is summed over `parts` entries for each test.
extern "C" __global__ void metropolis(
    bool* accept, double* change, double* differences, const double* weights, const double* thresholds, int count,
    int replicas, int terms, int parts, const double* new0, const double* old0, const double* new1, const double* old1,
    const double* new2, const double* old2) {
    const long long test = thread_number();
    if (test >= count) return;
    const int replica = test / (count / replicas);
    double first = 0.0;
    for (long long e = test * parts; e < (test + 1) * parts; ++e) first += new0[e] - old0[e];
    double sum = weights[replica] * (differences[test] = first);
    if (terms > 1) sum += weights[replicas + replica] * (differences[count + test] = new1[test] - old1[test]);
    if (terms > 2) sum += weights[2 * replicas + replica] * (differences[2LL * count + test] = new2[test] - old2[test]);
    change[test] = sum, accept[test] = sum >= thresholds[test];
}

// The grid's y counts the arrays. Array y has sizes[y] doubles for each of `count` decisions.
extern "C" __global__ void where_each(
    const bool* accept, int count, const int* sizes, double* out0, const double* new0, const double* old0, double* out1,
    const double* new1, const double* old1, double* out2, const double* new2, const double* old2, double* out3,
    const double* new3, const double* old3, double* out4, const double* new4, const double* old4, double* out5,
    const double* new5, const double* old5, double* out6, const double* new6, const double* old6) {
    double* const outs[] = {out0, out1, out2, out3, out4, out5, out6};
    const double* const news[] = {new0, new1, new2, new3, new4, new5, new6};
    const double* const olds[] = {old0, old1, old2, old3, old4, old5, old6};
    const long long e = thread_number(), size = sizes[blockIdx.y];
    if (e < count * size) outs[blockIdx.y][e] = (accept[e / size] ? news : olds)[blockIdx.y][e];
}

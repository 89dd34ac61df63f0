// The scattering matrices of single sites, and the joins of small blocks.

// out[s] = the matrix of site s, whose links are links[s][0 and 1]. One thread writes one entry.
extern "C" __global__ void site_matrices(
    Complex* __restrict__ out, const double* __restrict__ links, const Complex* __restrict__ site, int count) {
    const long long entry = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    const long long s = entry / 16;
    if (s >= count) return;
    const int i = entry / 4 % 4, j = entry % 4;
    const double angle = (j < 2 ? links[2 * s + j] : 0.0) - (i < 2 ? links[2 * s + i] : 0.0);
    out[entry] = site[4 * i + j] * Complex{cos(angle), sin(angle)};
}

// The formula of Backend.join for `count` pairs of matrices, with n shared ports and p and q outer ones.
// `rows` lists the shared rows of A, those of B, the outer rows of A and those of B.
//
// The threads along x share one join, and y counts the joins of a thread block, so tiny joins still fill a warp.
// All the factors of products come from shared memory, and consecutive threads write consecutive entries.
// A join takes n·(3n + 3p + 2q) numbers of shared memory. K is eliminated without pivoting, as on the CPU.
extern "C" __global__ void join_small(
    Complex* __restrict__ out, Complex* __restrict__ log_det, const Complex* __restrict__ a,
    const Complex* __restrict__ b, const int* __restrict__ rows, int count, int size_a, int size_b, int n, int p, int q) {
    extern __shared__ Complex shared[];
    const int me = threadIdx.x, team = blockDim.x, size = p + q, width = n + size;
    const long long wanted = (long long)blockIdx.x * blockDim.y + threadIdx.y;
    // A team beyond the batch repeats the last join and writes nothing, because all threads must reach each barrier.
    const bool real = wanted < count;
    const long long join = real ? wanted : count - 1;
    a += join * size_a * size_a;
    b += join * size_b * size_b;
    const int *inner_a = rows, *inner_b = rows + n, *outer_a = rows + 2 * n, *outer_b = outer_a + p;

    Complex* a_ii = shared + threadIdx.y * n * (3 * n + 3 * p + 2 * q);
    Complex* b_ii = a_ii + n * n;
    Complex* io = b_ii + n * n;       // [A_io, B_io], n × size
    Complex* system = io + n * size;  // [K, A_io, A_ii B_io], n × width, and later [·, K⁻¹ A_io, K⁻¹ A_ii B_io]
    Complex* y = system + n * width;  // B_ii K⁻¹ A_io, n × p

    for (int e = me; e < n * n; e += team) {
        a_ii[e] = a[inner_a[e / n] * size_a + inner_a[e % n]];
        b_ii[e] = b[inner_b[e / n] * size_b + inner_b[e % n]];
    }
    for (int e = me; e < n * size; e += team) {
        const int i = e / size, j = e % size;
        io[e] = j < p ? a[inner_a[i] * size_a + outer_a[j]] : b[inner_b[i] * size_b + outer_b[j - p]];
    }
    __syncthreads();

    for (int e = me; e < n * width; e += team) {
        const int i = e / width, j = e % width;
        Complex sum = {i == j ? 1.0 : 0.0, 0.0};
        if (j < n) {
            for (int k = 0; k < n; ++k) sum = sum - a_ii[i * n + k] * b_ii[k * n + j];
        } else if (j < n + p) {
            sum = io[i * size + j - n];
        } else {
            for (int k = 0; k < n; ++k) sum = sum + a_ii[i * n + k] * io[k * size + j - n];
        }
        system[e] = sum;
    }
    __syncthreads();

    // Gauss–Jordan, with each column owned by one thread, so that one barrier a pivot is enough.
    Complex det = {1.0, 0.0};
    for (int k = 0; k < n; ++k) {
        const Complex pivot = system[k * width + k];
        det = det * pivot;
        for (int j = k + 1 + me; j < width; j += team) {
            const Complex scaled = (1.0 / norm(pivot)) * (system[k * width + j] * conj(pivot));
            for (int i = 0; i < n; ++i) {
                system[i * width + j] = i == k ? scaled : system[i * width + j] - system[i * width + k] * scaled;
            }
        }
        __syncthreads();
    }

    const Complex* x = system + n;
    for (int e = me; e < n * p; e += team) {
        Complex sum = {0.0, 0.0};
        for (int k = 0; k < n; ++k) sum = sum + b_ii[e / p * n + k] * x[k * width + e % p];
        y[e] = sum;
    }
    __syncthreads();

    if (!real) return;
    if (me == 0) log_det[join] = {0.5 * log(norm(det)), atan2(det.im, det.re)};
    for (int e = me; e < size * size; e += team) {
        // An entry above the diagonal is the conjugate of its mirror image, so that the result is exactly Hermitian.
        const bool above = e / size < e % size;
        const int i = above ? e % size : e / size, j = above ? e / size : e % size;
        Complex sum = i < p    ? a[outer_a[i] * size_a + outer_a[j]]
                      : j >= p ? b[outer_b[i - p] * size_b + outer_b[j - p]]
                               : Complex{0.0, 0.0};
        const Complex* right = (i < p ? y : x) + j;
        const int stride = i < p ? p : width;
        for (int k = 0; k < n; ++k) sum = sum + conj(io[k * size + i]) * right[k * stride];
        out[join * size * size + e] = {sum.re, i == j ? 0.0 : above ? -sum.im : sum.im};
    }
}

// Run the instructions of backend/program.py for each member of a batch. This file is plain ASCII, because CuPy
// writes it out in the encoding of the locale.
//
// The threads along x form a team that shares one member, and y counts the members of a thread block, so that tiny
// matrices still fill a warp. Consecutive threads write consecutive entries. All teams take the same path, so the
// barriers are those of the whole block. A team beyond the batch only keeps them company.
enum Column { KIND, FLAGS, ROWS, COLUMNS, DEPTH, ROW_LIST, COLUMN_LIST, OUT, FIRST = 10, SECOND = 13, WIDTH = 16 };
enum Kind { TAKE, RESTRICT, PICK_ROWS, COPY, MULTIPLY, INVERT, FACTORISE, PHASED, PICK };
enum Flag { ADD = 1, LOWER = 2, FIRST_ADJOINT = 4, SECOND_ADJOINT = 8, ON_ROWS = 16, ON_COLUMNS = 32 };
constexpr int LARGEST_FUSED = 64;

struct View {
    Complex* data;
    int stride;
    __device__ Complex& operator()(int i, int j) const { return data[i * stride + j]; }
};

// Gauss-Jordan with partial pivoting on K = 1 - k, which leaves the inverse in k. Returns ln det K, which may be imprecise.
__device__ Complex eliminate(View k, int n, int trusted, bool invert, bool active) {
    const int me = active ? threadIdx.x : n * n, team = blockDim.x;
    unsigned char swaps[LARGEST_FUSED];
    Complex log_det = {0.0, 0.0};
    double squares = 0.0;
    for (int e = 0; me == 0 && e < n * n; ++e) squares += norm(k(e / n, e % n));
    if (!(squares <= pow(100.0, double(trusted)))) log_det.im = nan("");
    __syncthreads();
    for (int e = me; e < n * n; e += team) k(e / n, e % n) = Complex{e / n == e % n ? 1.0 : 0.0, 0.0} - k(e / n, e % n);
    __syncthreads();
    for (int p = 0; p < n; ++p) {
        int best = p;
        for (int i = p + 1; active && i < n; ++i) best = norm(k(i, p)) > norm(k(best, p)) ? i : best;
        swaps[p] = best;
        const Complex pivot = active ? k(best, p) : Complex{1.0, 0.0}, scale = (1.0 / norm(pivot)) * conj(pivot);
        const Complex factor = (best == p ? 1.0 : -1.0) * pivot;
        log_det = log_det + Complex{0.5 * log(norm(pivot)), atan2(factor.im, factor.re)};
        __syncthreads();
        // Each other column has one owner, who exchanges its two rows and eliminates. Column p is only read.
        for (int j = me; j < n; j += team) {
            if (j == p || (j < p && !invert)) continue;
            const Complex scaled = scale * k(best, j);
            k(best, j) = k(p, j);
            for (int i = invert ? 0 : p; i < n; ++i) k(i, j) = i == p ? scaled : k(i, j) - k(i == best ? p : i, p) * scaled;
        }
        __syncthreads();
        if (invert && me == 0) {
            k(best, p) = k(p, p);
            for (int i = 0; i < n; ++i) k(i, p) = i == p ? scale : -1.0 * (k(i, p) * scale);
        }
    }
    __syncthreads();
    for (int i = me; invert && i < n; i += team) {
        for (int p = n - 1; p >= 0; --p) {
            const Complex kept = k(i, p);
            k(i, p) = k(i, swaps[p]);
            k(i, swaps[p]) = kept;
        }
    }
    return log_det;
}

// `sizes` has the entries of one member in each buffer. Buffer 0 is the workspace.
extern "C" __global__ void run_program(
    Complex* log_dets, int count, int length, const int* __restrict__ table, const int* __restrict__ lists,
    const int* __restrict__ sizes, Complex* b0, Complex* b1, Complex* b2, Complex* b3, Complex* b4, Complex* b5,
    Complex* b6, Complex* b7, Complex* b8, Complex* b9, Complex* b10, Complex* b11, Complex* b12, Complex* b13,
    Complex* b14, Complex* b15) {
    Complex* const buffers[] = {b0, b1, b2, b3, b4, b5, b6, b7, b8, b9, b10, b11, b12, b13, b14, b15};
    const long long member = (long long)blockIdx.x * blockDim.y + threadIdx.y;
    const bool active = member < count;
    Complex log_det = {0.0, 0.0};
    for (const int* step = table; step < table + length * WIDTH; step += WIDTH) {
        const auto view = [&](int at) { return View{buffers[step[at]] + member * sizes[step[at]] + step[at + 1], step[at + 2]}; };
        const View out = view(OUT), a = view(FIRST), b = view(SECOND);
        const int kind = step[KIND], flags = step[FLAGS], columns = step[COLUMNS];
        const int *rows = lists + step[ROW_LIST], *across = lists + step[COLUMN_LIST];
        const bool eliminates = kind == INVERT || kind == FACTORISE;
        if (eliminates) log_det = log_det + eliminate(out, columns, step[DEPTH], kind == INVERT, active);
        for (int e = threadIdx.x; active && !eliminates && e < step[ROWS] * columns; e += blockDim.x) {
            const int i = e / columns, j = e % columns;
            if (j > i && (kind == RESTRICT || flags & LOWER)) continue;
            Complex entry = {0.0, 0.0};
            if (kind == MULTIPLY) {
                if (flags & ADD) entry = out(i, j);
                for (int k = 0; k < step[DEPTH]; ++k) {
                    entry = entry + (flags & FIRST_ADJOINT ? conj(a(k, i)) : a(i, k)) *
                                        (flags & SECOND_ADJOINT ? conj(b(j, k)) : b(k, j));
                }
            } else if (kind == TAKE || kind == RESTRICT) {
                entry = across[j] > rows[i] ? conj(a(across[j], rows[i])) : a(rows[i], across[j]);
                if (across[j] == rows[i]) entry.im = 0.0;
            } else if (kind == PICK) {
                entry = a(rows[i], across[j]);
            } else {
                entry = a(kind == PICK_ROWS ? rows[i] : i, j);
                if (flags & ON_COLUMNS && j < step[DEPTH]) entry = entry * b(0, j);
                if (flags & ON_ROWS && i < step[DEPTH]) entry = entry * conj(b(0, i));
            }
            out(i, j) = entry;
        }
        __syncthreads();
    }
    if (active && threadIdx.x == 0) log_dets[member] = log_det;
}

// Run the instructions of backend/program.py for each member of a batch. This file is plain ASCII, because CuPy
// writes it out in the encoding of the locale.
//
// The threads along x form a team that shares one member, and y counts the members of a thread block, so that tiny
// matrices still fill a warp. Consecutive threads write consecutive entries. All teams take the same path, so the
// barriers are those of the whole block. A team beyond the batch only keeps them company. A team is a power of two,
// and has a thread for each row of K. A program of one instruction without a K is spread over the grid's y as well.
enum Column { KIND, FLAGS, ROWS, COLUMNS, DEPTH, ROW_LIST, COLUMN_LIST, OUT, FIRST = 10, SECOND = 13, WIDTH = 16 };
enum Kind { TAKE, RESTRICT, PICK_ROWS, COPY, MULTIPLY, INVERT, FACTORISE, PHASED, PICK };
enum Flag { ADD = 1, LOWER = 2, FIRST_ADJOINT = 4, SECOND_ADJOINT = 8, ON_ROWS = 16, ON_COLUMNS = 32 };

struct View {
    Complex* data;
    int stride;
    __device__ Complex& operator()(int i, int j) const { return data[i * stride + j]; }
};

extern __shared__ Complex shared[];

// A team's shared memory, for a K of n rows in a program whose largest K has `largest`. `log_dets` lasts through the
// program. `_shared_bytes` in backend/cuda.py has the size.
struct Tile {
    Complex *log_dets, *k, *pivot_row, *displaced_row, *column, *pivots;
    double* scores;
    int *rows, *order;
    __device__ Tile(int largest, int n) {
        log_dets = shared + threadIdx.y * (largest * (largest + 6) + blockDim.x / 2), k = log_dets + largest;
        pivot_row = k + n * n, displaced_row = pivot_row + n, column = displaced_row + n, pivots = column + n;
        scores = reinterpret_cast<double*>(pivots + n);
        rows = reinterpret_cast<int*>(scores + blockDim.x), order = rows + n;
    }
};

// Reduce the entries below `count` into entry 0, by halves: merge(i, j) takes entry j into entry i.
template <typename Merge>
__device__ void reduce(int count, Merge merge) {
    __syncthreads();
    for (; count > 1; count = (count + 1) / 2) {
        if (threadIdx.x < count / 2) merge(threadIdx.x, threadIdx.x + (count + 1) / 2);
        __syncthreads();
    }
}

// The row from p on with the largest entry in column p.
__device__ int search_pivot(const Tile& t, int n, int p) {
    const int me = threadIdx.x;
    if (me < n - p) t.scores[me] = norm(t.k[(p + me) * n + p]), t.rows[me] = p + me;
    reduce(n - p, [&](int i, int j) {
        if (t.scores[j] > t.scores[i]) t.scores[i] = t.scores[j], t.rows[i] = t.rows[j];
    });
    return t.rows[0];
}

// Gauss-Jordan with partial pivoting on K = 1 - k, which leaves the inverse in k. Thread p adds the logarithm of
// pivot p to log_dets[p], so their sum grows by ln det K, which may be imprecise.
__device__ void eliminate(const Tile& t, View k, int n, int trusted, bool invert, bool active) {
    const int me = threadIdx.x, team = blockDim.x;
    double squares = 0.0;
    #pragma unroll 1
    for (int e = me; e < n * n; e += team) {
        const Complex entry = active ? k(e / n, e % n) : Complex{0.0, 0.0};
        squares += norm(entry);
        t.k[e] = Complex{e / n == e % n ? 1.0 : 0.0, 0.0} - entry;
    }
    t.scores[me] = squares;
    if (me < n) t.order[me] = me;
    reduce(n * n < team ? n * n : team, [&](int i, int j) { t.scores[i] += t.scores[j]; });
    if (me == 0 && !(t.scores[0] <= exp10(2.0 * trusted))) t.log_dets[0].im = nan("");
    #pragma unroll 1
    for (int p = 0; p < n; ++p) {
        const int best = search_pivot(t, n, p);
        // The update overwrites rows p and best and column p, so it reads them from copies.
        if (me < n) {
            const Complex pivot = t.k[best * n + p], scale = (1.0 / norm(pivot)) * conj(pivot);
            t.pivot_row[me] = me == p ? scale : scale * t.k[best * n + me];
            t.displaced_row[me] = t.k[p * n + me];
            t.column[me] = t.k[(me == best ? p : me) * n + p];
            if (me == p) {
                const int first = t.order[p];
                t.order[p] = t.order[best], t.order[best] = first;
                t.pivots[p] = (best == p ? 1.0 : -1.0) * pivot;
            }
        }
        __syncthreads();
        const int first = invert ? 0 : p + 1, side = n - first;
        #pragma unroll 1
        for (int e = me; e < side * side; e += team) {
            const int i = first + e / side, j = first + e % side;
            const Complex old = j == p ? Complex{0.0, 0.0} : i == best ? t.displaced_row[j] : t.k[i * n + j];
            t.k[i * n + j] = i == p ? t.pivot_row[j] : old - t.column[i] * t.pivot_row[j];
        }
        __syncthreads();
    }
    // The exchanges of K's rows are those of the inverse's columns.
    #pragma unroll 1
    for (int e = me; active && invert && e < n * n; e += team) k(e / n, t.order[e % n]) = t.k[e];
    if (me < n) {
        t.log_dets[me].re += 0.5 * log(norm(t.pivots[me]));
        t.log_dets[me].im += atan2(t.pivots[me].im, t.pivots[me].re);
    }
}

// `sizes` has the entries of one member in each buffer. Buffer 0 is the workspace.
// `largest` is the size of the largest K. With 1024 threads each has 64 registers, so loops are hardly unrolled.
extern "C" __global__ void __launch_bounds__(1024) run_program(
    Complex* log_dets, int count, int length, int largest, const int* __restrict__ table,
    const int* __restrict__ lists, const int* __restrict__ sizes, Complex* b0, Complex* b1, Complex* b2, Complex* b3,
    Complex* b4, Complex* b5, Complex* b6, Complex* b7, Complex* b8, Complex* b9, Complex* b10, Complex* b11,
    Complex* b12, Complex* b13, Complex* b14, Complex* b15) {
    Complex* const buffers[] = {b0, b1, b2, b3, b4, b5, b6, b7, b8, b9, b10, b11, b12, b13, b14, b15};
    const int member = blockIdx.x * blockDim.y + threadIdx.y;
    const bool active = member < count;
    Complex* const terms = Tile(largest, 0).log_dets;
    if (threadIdx.x < largest) terms[threadIdx.x] = {0.0, 0.0};
    for (const int* step = table; step < table + length * WIDTH; step += WIDTH) {
        const auto view = [&](int at) {
            return View{buffers[step[at]] + (long long)member * sizes[step[at]] + step[at + 1], step[at + 2]};
        };
        const int kind = step[KIND], flags = step[FLAGS], columns = step[COLUMNS];
        if (kind == INVERT || kind == FACTORISE) {
            eliminate(Tile(largest, columns), view(OUT), columns, step[DEPTH], kind == INVERT, active);
            __syncthreads();
            continue;
        }
        const View out = view(OUT), a = view(FIRST), b = view(SECOND);
        const int *rows = lists + step[ROW_LIST], *across = lists + step[COLUMN_LIST];
        const int entries = active ? step[ROWS] * columns : 0;
        for (int e = blockIdx.y * blockDim.x + threadIdx.x; e < entries; e += gridDim.y * blockDim.x) {
            const int i = e / columns, j = e % columns;
            if (j > i && (kind == RESTRICT || flags & LOWER)) continue;
            Complex entry = {0.0, 0.0};
            if (kind == MULTIPLY) {
                if (flags & ADD) entry = out(i, j);
                #pragma unroll 2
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
    reduce(largest, [&](int i, int j) { terms[i] = terms[i] + terms[j]; });
    if (active && threadIdx.x == 0 && blockIdx.y == 0) log_dets[member] = largest ? terms[0] : Complex{0.0, 0.0};
}

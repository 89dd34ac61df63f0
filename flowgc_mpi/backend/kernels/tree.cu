// The tree flow, with the arithmetic of flows/tree_kernel.py in the same order. One thread block takes one domain, so a
// domain's numbers do not depend on the batch. Its threads share the links, and the cuts of a layer.
constexpr double PI = 3.141592653589793, TURN = 2 * PI, FLOOR = 1e-6;
constexpr int FLUXES = 128;

__device__ inline double wrap(double angle) { return angle - TURN * rint(angle / TURN); }

__device__ inline double modulo_turn(double angle) {
    const double rest = fmod(angle, TURN);
    return rest < 0 ? rest + TURN : rest;
}

// The flow of this block's domain. `shape`, `integers` and `reals` are laid out by flows/device_tree.py.
struct Tree {
    int rows, columns, layers, knots, count;  // the domain has `count` plaquettes, and one cut fewer
    const int *plaquettes, *crossed, *starts, *middles, *ends, *first_rows, *is_free, *widths;
    const double *signs, *shares, *density, *mass;

    __device__ Tree(const int* shape, const int* integers, const double* reals, const double* splines, int replicas) {
        rows = shape[0], columns = shape[1], layers = shape[2], knots = shape[3], count = (rows - 1) * (columns - 1);
        const int cuts = count - 1;
        plaquettes = integers, crossed = plaquettes + count, starts = crossed + cuts, middles = starts + cuts;
        ends = middles + cuts, first_rows = ends + cuts, is_free = first_rows + cuts, widths = is_free + links();
        signs = reals, shares = signs + cuts;
        const long long table = (long long)shape[4] * (knots + 1), replica = blockIdx.x / (gridDim.x / replicas);
        density = splines + 2 * table * replica, mass = density + table;
    }

    __device__ int links() const { return 2 * rows * columns; }

    __device__ double plaquette(const double* domain, int k) const {
        const double* first = domain + plaquettes[k] / (columns - 1) * columns + plaquettes[k] % (columns - 1);
        const double* second = first + rows * columns;
        return first[0] + second[columns] - first[1] - second[0];
    }

    __device__ void cumulative_fluxes(const double* domain, double* fluxes) const {
        for (int k = threadIdx.x; k < count; k += blockDim.x) fluxes[k + 1] = plaquette(domain, k);
        __syncthreads();
        if (threadIdx.x == 0) {
            double sum = fluxes[0] = 0.0;
            for (int k = 1; k <= count; ++k) fluxes[k] = sum += fluxes[k];
        }
        __syncthreads();
    }

    // The row of a cut's spline, and the value of C at the spline's start.
    __device__ int condition(const double* fluxes, int cut, double& start) const {
        const double flux = wrap(fluxes[ends[cut]] - fluxes[starts[cut]]) * (FLUXES / TURN);
        const double nearest = fabs(flux) <= FLUXES ? rint(flux) : 0.0;  // a NaN must not become an index
        start = fluxes[starts[cut]] + (flux - nearest) * (shares[cut] * (TURN / FLUXES)) - PI;
        return int(nearest) + first_rows[cut] + FLUXES / 2;
    }

    // Write the domain's g, and its ln q from the cuts' `logs`. `cosines` is scratch.
    __device__ void sum_up(const double* domain, const double* logs, double* cosines, double* g, double* log_q) const {
        for (int k = threadIdx.x; k < count; k += blockDim.x) cosines[k] = cos(plaquette(domain, k));
        __syncthreads();
        if (threadIdx.x < 2) {
            double sum = 0.0;
            for (int k = 0; k < count - int(threadIdx.x); ++k) sum += (threadIdx.x ? logs : cosines)[k];
            (threadIdx.x ? log_q : g)[blockIdx.x] = sum;
        }
    }
};

// `scratch` has three rows of count + 1 numbers for each domain, here and below.
extern "C" __global__ void tree_weigh(
    double* g, double* log_q, double* scratch, const double* links, const int* shape, const int* integers,
    const double* reals, const double* splines, int replicas) {
    const Tree tree(shape, integers, reals, splines, replicas);
    const double *domain = links + (long long)blockIdx.x * tree.links(), width = TURN / tree.knots;
    double *fluxes = scratch + 3LL * blockIdx.x * (tree.count + 1), *logs = fluxes + tree.count + 1;
    tree.cumulative_fluxes(domain, fluxes);
    for (int cut = threadIdx.x; cut < tree.count - 1; cut += blockDim.x) {
        double start;
        const double* density = tree.density + tree.condition(fluxes, cut, start) * (tree.knots + 1);
        const double position = modulo_turn(fluxes[tree.middles[cut]] - start);
        const int knot = position >= 0 ? int(fmin(position / width, tree.knots - 1.0)) : 0;
        logs[cut] = log(density[knot] + (density[knot + 1] - density[knot]) * ((position - knot * width) / width));
    }
    tree.sum_up(domain, logs, logs + tree.count + 1, g, log_q);
}

extern "C" __global__ void tree_propose(
    double* g, double* log_q, double* scratch, double* links, const double* old, const double* noise, const int* shape,
    const int* integers, const double* reals, const double* splines, int replicas) {
    const Tree tree(shape, integers, reals, splines, replicas);
    const int me = threadIdx.x, team = blockDim.x;
    const long long offset = (long long)blockIdx.x * tree.links();
    const double width = TURN / tree.knots;
    double *domain = links + offset, *before = scratch + 3LL * blockIdx.x * (tree.count + 1);
    double *fluxes = before + tree.count + 1, *logs = fluxes + tree.count + 1;
    for (int link = me; link < tree.links(); link += team) {
        domain[link] = tree.is_free[link] ? (2 * noise[offset + link] - 1) * PI : old[offset + link];
    }
    __syncthreads();
    tree.cumulative_fluxes(domain, before);
    for (int k = me; k <= tree.count; k += team) fluxes[k] = before[k];
    __syncthreads();
    for (int layer = 0, first = 0; layer < tree.layers; first += tree.widths[layer++]) {
        for (int cut = first + me; cut < first + tree.widths[layer]; cut += team) {
            double start;
            const int row = tree.condition(fluxes, cut, start);
            const double *density = tree.density + row * (tree.knots + 1), *below = tree.mass + row * (tree.knots + 1);
            const double mass = modulo_turn(before[tree.middles[cut]]), lift = TURN * row;
            int knot = 0;
            for (int span = tree.knots; span > 1; span -= span / 2) {
                if (below[knot + span / 2] + lift <= mass + lift) knot += span / 2;
            }
            const double left = density[knot], rest = mass - below[knot];
            const double squared = left * left + (2 / width) * (density[knot + 1] - left) * rest;
            const double there = sqrt(squared < FLOOR * FLOOR / 4 ? FLOOR * FLOOR / 4 : squared);
            fluxes[tree.middles[cut]] = start + (knot * width + 2 * rest / (left + there));
            logs[cut] = log(there);
        }
        __syncthreads();
    }
    for (int k = me; k < tree.count - 1; k += team) domain[tree.crossed[k]] += (fluxes[k + 1] - before[k + 1]) * tree.signs[k];
    __syncthreads();
    for (int link = me; link < tree.links(); link += team) {
        if (tree.is_free[link]) domain[link] = wrap(domain[link]);
    }
    __syncthreads();
    tree.sum_up(domain, logs, before, g, log_q);
}

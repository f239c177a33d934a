// The L1-regression primitive, a block to a row. It follows block.cuh; cuda.py launches it.
//
// This is the simplex method of portable.py, which explains it, with the same tolerances. A thread
// owns the same cells and the same edges throughout, so few steps need a barrier.

constexpr double COST_NUDGE = 0x1p-32;
constexpr double ZERO = 0x1p8 * 0x1p-52;     // in lengths of an edge
constexpr double DESCENT = 0x1p6 * 0x1p-52;  // likewise
// Rows are scaled to LARGE, so that even beside a huge cell the others dwarf the nudges.
constexpr double LARGE = 0x1p768, RESIDUAL_NUDGE = 0x1p-511, LEAST_SCORE = 0x1p-409;
constexpr long long WHOLE = 1ll << 61;  // What the integer weights of a step add up to.

__device__ double or_one(double divisor) { return divisor == 0 ? 1 : divisor; }

__device__ double irregular(int cell) {
    const double scaled = sqrt(cell + 3.141592653589793) * 1e3;
    return scaled - floor(scaled);
}

__device__ double largest_size(Strided<double> row, int count) {
    double largest = 0;
    FOR_OWN(j, count) largest = fmax(largest, fabs(row[j]));
    return or_one(reduce(largest, [](double a, double b) { return fmax(a, b); }));
}

// A candidate of some kind. The highest rank wins, and among equals the lowest index.
struct Ranked {
    long long rank, index;
};

__device__ Ranked better(Ranked a, Ranked b) {
    return b.rank > a.rank || (b.rank == a.rank && b.index < a.index) ? b : a;
}

__device__ Ranked block_best(Ranked own) {
    return reduce(own, [](Ranked a, Ranked b) { return better(a, b); });
}

// The state of one row. cuda.py mirrors its size.
struct Vertex {
    const double* basis;  // (k, m), rows of length one
    int k, m;
    long long* words;

    __device__ double* doubles(int start) const { return reinterpret_cast<double*>(words + start); }
    // For each cell:
    __device__ double& residual(int j) const { return doubles(0)[j]; }
    __device__ double& cost(int j) const { return doubles(m)[j]; }
    __device__ double& motion(int j) const { return doubles(2 * m)[j]; }
    __device__ long long& break_key(int j) const { return words[3 * m + j]; }
    __device__ long long& weight(int j) const { return words[4 * m + j]; }
    // For each component or edge:
    __device__ double& score(int c) const { return doubles(5 * m)[c]; }
    __device__ double& direction(int c) const { return doubles(5 * m + k)[c]; }
    __device__ double& tally(int l) const { return doubles(5 * m + 2 * k)[l]; }
    __device__ long long& held(int l) const { return words[5 * m + 3 * k + l]; }
    __device__ double& edge(int l, int c) const { return doubles(5 * m + 4 * k)[c * k + l]; }
    __device__ bool& is_free(int j) const {
        return reinterpret_cast<bool*>(words + 5 * m + 4 * k + k * k)[j];
    }

    // How far cell j moves when the scores change by change(c).
    template <typename Change>
    __device__ double response(int j, Change change) const {
        double sum = 0;
        for (int c = 0; c < k; ++c) sum += change(c) * basis[c * m + j];
        return sum;
    }

    template <typename Vector>
    __device__ double length(Vector vector) const {
        double sum = 0;
        for (int c = 0; c < k; ++c) sum += vector(c) * vector(c);
        return sqrt(sum);
    }

    // Moves to the best point along an edge. Returns whether that is another vertex.
    __device__ bool step(int leaving) const {
        __syncthreads();  // The last step wrote the edges, and read `direction`.
        FOR_OWN(c, k) direction(c) = edge(leaving, c);
        const int freed = held(leaving);
        __syncthreads();
        const auto along = [this](int c) { return direction(c); };
        const double least_speed = length(along) * ZERO;
        const auto pace = [=](double speed, double cost) {
            return speed > least_speed ? speed * cost : 0;
        };

        double total = 0;
        FOR_OWN(j, m) {
            if (j == freed) is_free(j) = true;
            motion(j) = is_free(j) ? response(j, along) : 0;
            break_key(j) = key_of(residual(j) / or_one(motion(j)));
            total += pace(fabs(motion(j)), cost(j));
        }
        total = block_sum(total);
        // No observed cell responds to this edge, so its score is free: it stays where it is.
        if (!(total > 0)) return false;
        FOR_OWN(j, m) weight(j) = pace(fabs(motion(j)), cost(j)) / total * WHOLE;
        const auto keys = [this](int j) { return break_key(j); };
        const auto weights = [this](int j) { return weight(j); };
        const long long key = select(m, keys, weights, WHOLE / 2, WHOLE).key;

        // Of the cells that break there, the heaviest makes the safest pivot.
        Ranked heaviest = {0, 0};
        FOR_OWN(j, m) if (break_key(j) == key) heaviest = better(heaviest, Ranked{weight(j), j});
        const int entering = block_best(heaviest).index;
        const double distance = value_of(key), pivot = or_one(response(entering, along));
        FOR_OWN(j, m) {
            if (j == entering) is_free(j) = false;
            residual(j) = is_free(j) ? residual(j) - distance * motion(j) : 0;
        }
        FOR_OWN(l, k) {
            const double effect = response(entering, [this, l](int c) { return edge(l, c); });
            const double share = (effect - (l == leaving)) / pivot;
            for (int c = 0; c < k; ++c) edge(l, c) -= share * direction(c);
            score(l) += distance * direction(l);
            if (l == leaving) held(l) = entering;
        }
        return entering != freed;
    }

    // Returns the edge that descends most, or -1 if none does.
    __device__ int steepest_edge() const {
        FOR_OWN(j, m) {
            // A free cell with no residual would allow steps of length zero, and so cycles.
            if (is_free(j) && residual(j) == 0) residual(j) = (irregular(j) - 0.5) * RESIDUAL_NUDGE;
            motion(j) = is_free(j) ? copysign(cost(j), residual(j)) : 0;
        }
        FOR_OWN(l, k) tally(l) = 0;
        for (int c = 0; c < k; ++c) {
            double pull = 0;
            FOR_OWN(j, m) pull += motion(j) * basis[c * m + j];
            pull = block_sum(pull);
            FOR_OWN(l, k) tally(l) += pull * edge(l, c);
        }
        Ranked steepest = {key_of(DESCENT * sqrt(double(m))), -1};
        FOR_OWN(l, k) if (held(l) >= 0) {
            const double size = or_one(length([this, l](int c) { return edge(l, c); }));
            const double descent = (fabs(tally(l)) - cost(held(l))) / size;
            steepest = better(steepest, Ranked{key_of(descent), l});
        }
        return block_best(steepest).index;
    }
};

// basis:      (gridDim.x, n_cells), with strides in bytes
// unit_basis: the same shape, contiguous: each component over its length
// lengths:    (gridDim.x)
__global__ void __launch_bounds__(MOST_THREADS) normalise(
    const double* basis, long long component_stride, long long cell_stride,
    double* unit_basis, double* lengths, long long n_cells) {
    const Strided<double> component(basis, blockIdx.x * component_stride, cell_stride);
    const double largest = largest_size(component, n_cells);
    double squares = 0;
    FOR_OWN(j, n_cells) {
        const double shrunk = component[j] / largest;
        squares += shrunk * shrunk;
    }
    const double length = or_one(sqrt(block_sum(squares)) * largest);
    FOR_OWN(j, n_cells) unit_basis[blockIdx.x * n_cells + j] = component[j] / length;
    if (threadIdx.x == 0) lengths[blockIdx.x] = length;
}

// targets, costs: (rows, n_cells), with strides in bytes
// allowed:        (rows, n_components), with strides in bytes
// scores:         (rows, n_components), contiguous; NaN in a row that `most_steps` did not finish
// scratch:        (gridDim.x, scratch_words) for the vertices; if that is 0, they are on the chip
__global__ void __launch_bounds__(MOST_THREADS, 2) l1_regression(
    const double* targets, long long target_row_stride, long long target_stride,
    const double* costs, long long cost_row_stride, long long cost_stride,
    const double* allowed, long long allowed_row_stride, long long allowed_stride,
    const double* unit_basis, const double* lengths, double* scores,
    long long* scratch, long long scratch_words,
    long long first_row, long long n_components, long long n_cells, long long most_steps) {
    const int k = n_components, m = n_cells;
    const long long row = first_row + blockIdx.x;
    const Strided<double> own_targets(targets, row * target_row_stride, target_stride);
    const Strided<double> own_costs(costs, row * cost_row_stride, cost_stride);
    const Strided<double> own_allowed(allowed, row * allowed_row_stride, allowed_stride);
    long long* const words =
        scratch_words ? scratch + blockIdx.x * scratch_words : on_chip + blockDim.x * SLOT_WORDS;
    const Vertex vertex = {unit_basis, k, m, words};

    const double size = largest_size(own_targets, m);
    const auto target = [=](int j) { return own_targets[j] / size * LARGE; };
    FOR_OWN(j, m) {
        vertex.residual(j) = target(j);
        vertex.cost(j) = own_costs[j] * (1 + COST_NUDGE * irregular(j));
        vertex.is_free(j) = true;
    }
    FOR_OWN(l, k) {
        vertex.score(l) = 0;
        vertex.held(l) = -1;
        for (int c = 0; c < k; ++c) vertex.edge(l, c) = c == l ? own_allowed[l] : 0;
    }

    // The first k steps reach a vertex. If a later one comes back to the same vertex, its descent
    // was rounding.
    bool is_optimal = false, moved = true;
    for (int steps = 0; steps < most_steps; ++steps) {
        const int leaving = steps < k ? steps : vertex.steepest_edge();
        is_optimal = leaving < 0 || !moved;
        if (is_optimal) break;
        moved = vertex.step(leaving) || steps < k;
    }
    if (!is_optimal) {
        FOR_OWN(c, k) scores[row * k + c] = value_of(GREATEST);  // a NaN
        return;
    }

    // Remove the drift of the steps, by fitting the held cells exactly once more.
    FOR_OWN(l, k) {
        const int j = vertex.held(l);
        const auto score = [=](int c) { return vertex.score(c); };
        vertex.tally(l) = j < 0 ? 0 : target(j) - vertex.response(j, score);
    }
    __syncthreads();
    FOR_OWN(c, k) {
        double correction = 0;
        for (int l = 0; l < k; ++l) correction += vertex.tally(l) * vertex.edge(l, c);
        const double score = vertex.score(c) + correction;
        scores[row * k + c] = fabs(score) <= LEAST_SCORE ? 0 : score / LARGE * size / lengths[c];
    }
}

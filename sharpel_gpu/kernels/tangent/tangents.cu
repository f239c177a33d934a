// The tangent primitive: for each pair of a pivot column p and a column j, with r = v*x_p - x_j,
// the sums of |r| and of sign(r)*x_p over the rows. cuda.py launches it and mirrors its sizes.
//
// blockIdx.x selects a rectangle of pairs and blockIdx.y a range of rows. Each block writes its
// own partial sums, which the launcher adds up: there are no atomics, so results repeat.
// A block sums in Real, since double is slow on most cards. The screening margin allows a term
// SUMMATION_DEPTH (68) such additions; both layouts stop at 64.
//
// Keep this file ASCII and free of includes and warp intrinsics: CuPy writes it out in the locale's
// encoding, NVRTC has no standard headers, and the tests run it on the CPU.

constexpr int THREADS = 256;
constexpr int SIDE = 4;  // A thread holds SIDE x SIDE pairs in registers.

// One block's share of a launch. Pivots and columns count from the block's corner.
template <typename Real>
struct Share {
    const char* data;
    long long column_stride, row_stride;
    const long long* pivots;
    const Real* slopes;
    double *values, *subgradients;
    long long pitch, first_column;
    int n_pivots, n_columns, n_rows;

    // Past the edge these three repeat the last pivot or column, and store() drops the result.
    // pivot() and column() give the byte offset that load() starts from.
    __device__ long long pivot(int p) const { return pivots[min(p, n_pivots - 1)] * column_stride; }
    __device__ long long column(int j) const {
        return (first_column + min(j, n_columns - 1)) * column_stride;
    }
    __device__ Real slope(int p, int j) const {
        return slopes[min(p, n_pivots - 1) * pitch + min(j, n_columns - 1)];
    }
    __device__ Real load(long long start, int row) const {
        return *reinterpret_cast<const Real*>(data + row * row_stride + start);
    }
    __device__ void store(int p, int j, double value, double subgradient) const {
        if (p < n_pivots && j < n_columns) {
            values[p * pitch + j] = value;
            subgradients[p * pitch + j] = subgradient;
        }
    }
};

#define FOR_EACH_SIDE(i) _Pragma("unroll") for (int i = 0; i < SIDE; ++i)
#define FOR_EACH_PAIR(p, j) FOR_EACH_SIDE(p) FOR_EACH_SIDE(j)

// One thread's pairs, and their running sums.
template <typename Real>
struct Pairs {
    Real slope[SIDE][SIDE], value[SIDE][SIDE] = {}, subgradient[SIDE][SIDE] = {};

    __device__ Pairs(const Share<Real>& share, int first_p, int first_j) {
        FOR_EACH_PAIR(p, j) slope[p][j] = share.slope(first_p + p, first_j + j);
    }
    __device__ void add_row(const Real* pivots, const Real* columns) {
        FOR_EACH_PAIR(p, j) {
            const Real residual = slope[p][j] * pivots[p] - columns[j];
            value[p][j] += fabs(residual);
            // One bit operation and one FMA; a comparison and a select would take one more.
            subgradient[p][j] += copysign(Real(1), residual) * pivots[p];
        }
    }
};

// For many pivots: like a matrix product, threads differ in their pairs and share staged rows.
// Depth of a sum: 32 rows make a tile, and the launcher gives a block at most 32 tiles.
struct Tiled {
    static constexpr int TILE_ROWS = 32;
    static constexpr int THREADS_ACROSS = 16;
    static constexpr int WIDTH = THREADS_ACROSS * SIDE;

    template <typename Real>
    static __device__ void run(const Share<Real>& share) {
        // The padding spreads a column over the banks, and keeps rows aligned for 16-byte loads.
        constexpr int PADDED = WIDTH + 16 / sizeof(Real);
        alignas(16) __shared__ Real pivots[TILE_ROWS][PADDED];
        alignas(16) __shared__ Real columns[TILE_ROWS][PADDED];
        // Found once for the block: in registers, each thread's 16 addresses would spill.
        __shared__ long long pivot_starts[WIDTH], column_starts[WIDTH];
        if (threadIdx.x < WIDTH) {
            pivot_starts[threadIdx.x] = share.pivot(threadIdx.x);
            column_starts[threadIdx.x] = share.column(threadIdx.x);
        }

        const int first_p = threadIdx.x / THREADS_ACROSS * SIDE;
        const int first_j = threadIdx.x % THREADS_ACROSS * SIDE;
        Pairs<Real> pairs(share, first_p, first_j);
        Real value[SIDE][SIDE] = {}, subgradient[SIDE][SIDE] = {};

        for (int first_row = 0; first_row < share.n_rows; first_row += TILE_ROWS) {
            __syncthreads();
            // A warp loads consecutive rows of one column. Rows of zeros add nothing to a sum.
            const int lane = threadIdx.x % TILE_ROWS, row = first_row + lane;
#pragma unroll
            for (int step = 0; step < WIDTH; step += THREADS / TILE_ROWS) {
                const int k = step + threadIdx.x / TILE_ROWS;
                pivots[lane][k] = row < share.n_rows ? share.load(pivot_starts[k], row) : 0;
                columns[lane][k] = row < share.n_rows ? share.load(column_starts[k], row) : 0;
            }
            __syncthreads();
#pragma unroll 4
            for (int i = 0; i < TILE_ROWS; ++i) {
                pairs.add_row(&pivots[i][first_p], &columns[i][first_j]);
            }
            FOR_EACH_PAIR(p, j) {
                value[p][j] += pairs.value[p][j];
                subgradient[p][j] += pairs.subgradient[p][j];
                pairs.value[p][j] = pairs.subgradient[p][j] = 0;
            }
        }
        FOR_EACH_PAIR(p, j) share.store(first_p + p, first_j + j, value[p][j], subgradient[p][j]);
    }
};

// For few pivots, where a tile would be mostly padding: threads share their pairs and differ in
// their rows, which they read straight from global memory.
// Depth of a sum: the launcher gives a thread at most 56 rows, and the tree has 8 levels.
struct Streamed {
    static constexpr int WIDTH = SIDE;

    template <typename Real>
    static __device__ void run(const Share<Real>& share) {
        Pairs<Real> pairs(share, 0, 0);
        long long pivot_starts[SIDE], column_starts[SIDE];
        FOR_EACH_SIDE(k) {
            pivot_starts[k] = share.pivot(k);
            column_starts[k] = share.column(k);
        }
#pragma unroll 2
        for (int row = threadIdx.x; row < share.n_rows; row += THREADS) {
            Real pivots[SIDE], columns[SIDE];
            FOR_EACH_SIDE(k) {
                pivots[k] = share.load(pivot_starts[k], row);
                columns[k] = share.load(column_starts[k], row);
            }
            pairs.add_row(pivots, columns);
        }
        FOR_EACH_SIDE(p) {
            if (p < share.n_pivots) store_totals(share, p, pairs.value[p], pairs.subgradient[p]);
        }
    }

    // Adds one pivot's sums over the block's threads, as a tree.
    template <typename Real>
    static __device__ void store_totals(
        const Share<Real>& share, int p, const Real* value, const Real* subgradient) {
        __shared__ Real values[SIDE][THREADS], subgradients[SIDE][THREADS];
        const int thread = threadIdx.x;
        FOR_EACH_SIDE(j) {
            values[j][thread] = value[j];
            subgradients[j][thread] = subgradient[j];
        }
#pragma unroll 1
        for (int half = THREADS / 2; half > 0; half /= 2) {
            __syncthreads();
            if (thread < half) FOR_EACH_SIDE(j) {
                values[j][thread] += values[j][thread + half];
                subgradients[j][thread] += subgradients[j][thread + half];
            }
        }
        if (thread == 0) FOR_EACH_SIDE(j) share.store(p, j, values[j][0], subgradients[j][0]);
        // Thread 1 must not overwrite its slot for the next pivot before thread 0 has added it.
        __syncthreads();
    }
};

// columns:  (n_columns, n_rows), with strides in bytes
// slopes:   (n_pivots, n_columns), contiguous
// partials: (gridDim.y, 2, n_pivots, n_columns), contiguous: values, then subgradients
template <typename Real, typename Layout>
__global__ void __launch_bounds__(THREADS, sizeof(Real) == 4 ? 2 : 1) tangents(
    const Real* columns, long long column_stride, long long row_stride,
    const long long* pivots, const Real* slopes, double* partials,
    long long n_pivots, long long n_columns, long long n_rows, long long rows_per_block) {
    constexpr long long WIDTH = Layout::WIDTH;
    // Pivots vary fastest, so that blocks which run together read the same columns.
    const unsigned blocks_down = (n_pivots + WIDTH - 1) / WIDTH;
    const long long first_pivot = blockIdx.x % blocks_down * WIDTH;
    const long long first_column = blockIdx.x / blocks_down * WIDTH;
    const long long first_row = blockIdx.y * rows_per_block;
    const long long corner = first_pivot * n_columns + first_column;
    const long long n_pairs = n_pivots * n_columns;

    Share<Real> share;
    share.data = reinterpret_cast<const char*>(columns) + first_row * row_stride;
    share.column_stride = column_stride;
    share.row_stride = row_stride;
    share.pivots = pivots + first_pivot;
    share.slopes = slopes + corner;
    share.values = partials + 2 * n_pairs * blockIdx.y + corner;
    share.subgradients = share.values + n_pairs;
    share.pitch = n_columns;
    share.first_column = first_column;
    share.n_pivots = min(n_pivots - first_pivot, WIDTH);
    share.n_columns = min(n_columns - first_column, WIDTH);
    share.n_rows = min(n_rows - first_row, rows_per_block);
    Layout::run(share);
}

// What the threads of a block do together when the block has one row to itself: reductions, and
// a weighted selection. cuda.py puts this text in front of each kernel that works so.
//
// A block has a power of two of threads, and a thread keeps to the same items throughout. Sums of
// floats go through a fixed tree and the only atomics add integers, so results repeat.
// All threads must call these functions together. As in tangents.cu: ASCII, no includes, and no
// warp intrinsics.

constexpr int MOST_THREADS = 256;
constexpr long long GREATEST = 0x7fffffffffffffff;

#define FOR_OWN(i, count) for (int i = threadIdx.x; i < (count); i += blockDim.x)

// Sized at launch. It starts with a slot of SLOT_WORDS for each thread; the rest is the kernel's.
extern __shared__ long long on_chip[];
constexpr int SLOT_WORDS = 2;

// An array of any strides, which are in bytes.
template <typename Item>
struct Strided {
    const char* start;
    long long stride;

    __device__ Strided(const Item* array, long long offset, long long stride)
        : start(reinterpret_cast<const char*>(array) + offset), stride(stride) {}
    __device__ Item operator[](int i) const {
        return *reinterpret_cast<const Item*>(start + i * stride);
    }
};

// Combines one value from each thread, and gives every thread the result.
template <typename Value, typename Combine>
__device__ Value reduce(Value value, Combine combine) {
    static_assert(sizeof(Value) <= SLOT_WORDS * sizeof(long long), "a value must fit its slot");
    Value* slots = reinterpret_cast<Value*>(on_chip);
    slots[threadIdx.x] = value;
    for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) {
            slots[threadIdx.x] = value = combine(value, slots[threadIdx.x + half]);
        }
    }
    __syncthreads();
    value = slots[0];
    __syncthreads();  // The next reduction overwrites the slot.
    return value;
}

template <typename Value>
__device__ Value block_sum(Value value) {
    return reduce(value, [](Value a, Value b) { return a + b; });
}

// Keys are integers in the order of the floats that they stand for. Both zeros have the key 0.
__device__ long long key_of(double value) {
    const long long bits = __double_as_longlong(value);
    return bits < 0 ? -(bits & GREATEST) : bits;
}

__device__ double value_of(long long key) {
    return key < 0 ? -__longlong_as_double(-key) : __longlong_as_double(key);
}

// The keys from `least` to `greatest`, both included.
struct Span {
    long long least, greatest;

    __device__ bool holds(long long key) const { return least <= key && key <= greatest; }
    // Unsigned, since keys of opposite signs can be further apart than GREATEST.
    __device__ unsigned long long offset(long long key) const {
        return static_cast<unsigned long long>(key) - least;
    }
};

// Returns the narrowest span that holds the same keys as `span`.
template <typename Keys>
__device__ Span tightened(Span span, int count, Keys keys) {
    const auto join = [](Span a, Span b) {
        return Span{min(a.least, b.least), max(a.greatest, b.greatest)};
    };
    Span own = {GREATEST, -GREATEST};
    FOR_OWN(i, count) {
        const long long key = keys(i);
        if (span.holds(key)) own = join(own, Span{key, key});
    }
    return reduce(own, join);
}

// A sum of weights in shared memory, where only atomics of 32 bits are native.
struct Bin {
    unsigned low, high;

    __device__ void add(unsigned long long weight) {
        const unsigned part = weight;
        const bool carry = atomicAdd(&low, part) + part < part;
        atomicAdd(&high, static_cast<unsigned>(weight >> 32) + carry);
    }
    __device__ long long total() const { return static_cast<unsigned long long>(high) << 32 | low; }
};

struct Selected {
    long long key;
    long long through;  // The weight of all keys up to and including this one.
};

// Finds the least key whose cumulative weight exceeds `limit`; the least of all if that is negative.
// `total` is the weight of all items, and is above `limit`.
//
// A radix selection that moves no data: each round weighs the candidates in BINS equal ranges, and
// keeps one. That settles at least BIN_BITS of the 64 bits, whatever the data.
template <typename Keys, typename Weights>
__device__ Selected select(int count, Keys keys, Weights weights, long long limit, long long total) {
    constexpr int BIN_BITS = 5, BINS = 1 << BIN_BITS;  // No block has fewer threads.
    __shared__ Bin bins[BINS];
    Span span = {-GREATEST, GREATEST};
    long long below = 0, through = total;
    for (int settled = 0; settled < 64; settled += BIN_BITS) {
        span = tightened(span, count, keys);
        if (span.least >= span.greatest) break;
        const unsigned long long width = span.offset(span.greatest);
        const int shift = max(0, 64 - __clzll(width) - BIN_BITS);
        if (threadIdx.x < BINS) bins[threadIdx.x] = Bin{0, 0};
        __syncthreads();
        FOR_OWN(i, count) {
            const long long key = keys(i);
            if (span.holds(key)) bins[span.offset(key) >> shift].add(weights(i));
        }
        __syncthreads();
        unsigned long long bin = 0;
        while ((through = below + bins[bin].total()) <= limit && bin < width >> shift) {
            below = through;
            ++bin;
        }
        const unsigned long long first = bin << shift, last = first + ((1ull << shift) - 1);
        span.greatest = span.least + min(last, width);
        span.least += first;
    }
    return Selected{span.least, through};
}

// The weighted-quantile primitive, a block to a segment. It follows block.cuh; cuda.py launches it.

// values, weights: (segments, count), with strides in bytes
// lower, upper:    (segments), contiguous
__global__ void __launch_bounds__(MOST_THREADS) weighted_quantiles(
    const double* values, long long value_segment_stride, long long value_stride,
    const double* weights, long long weight_segment_stride, long long weight_stride,
    double* lower, double* upper, double share, long long first_segment, long long count,
    long long slack) {
    constexpr double WHOLE = 1ll << 61;  // as in median/weights.py
    const long long segment = first_segment + blockIdx.x;
    const Strided<double> own_values(values, segment * value_segment_stride, value_stride);
    const Strided<double> own_weights(weights, segment * weight_segment_stride, weight_stride);
    const auto given = [=](int i) { return own_values[i] == own_values[i] ? own_weights[i] : 0; };

    double whole = 0;
    FOR_OWN(i, count) whole += given(i);
    whole = block_sum(whole);
    if (!(whole > 0)) {
        if (threadIdx.x == 0) lower[segment] = upper[segment] = 0;
        return;
    }
    const auto key = [=](int i) { return key_of(own_values[i]); };
    // In two steps, since WHOLE / whole may overflow.
    const double per_root = 1 / sqrt(whole), scale = WHOLE * per_root;
    const auto weight = [=](int i) { return static_cast<long long>(given(i) * per_root * scale); };
    long long total = 0;
    FOR_OWN(i, count) total += weight(i);
    total = block_sum(total);

    const long long limit = total * share, high = min(limit + slack, total - 1);
    Selected found = select(count, key, weight, max(min(limit - slack, high), 0ll), total);
    if (threadIdx.x == 0) lower[segment] = value_of(found.key);
    if (found.through <= high) found = select(count, key, weight, high, total);  // a tie
    if (threadIdx.x == 0) upper[segment] = value_of(found.key);
}

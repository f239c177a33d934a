// The weighted-median primitive, a block to a segment. It follows block.cuh; cuda.py launches it.

// values, weights: (groups, group_size, count), with strides in bytes
// lower, upper:    (groups * group_size), contiguous
__global__ void __launch_bounds__(MOST_THREADS) weighted_medians(
    const double* values, long long value_group_stride, long long value_segment_stride,
    long long value_stride, const long long* weights, long long weight_group_stride,
    long long weight_segment_stride, long long weight_stride, double* lower, double* upper,
    long long first_segment, long long group_size, long long count, long long slack) {
    const long long segment = first_segment + blockIdx.x;
    const long long group = segment / group_size, member = segment % group_size;
    const Strided<double> own_values(
        values, group * value_group_stride + member * value_segment_stride, value_stride);
    const Strided<long long> own_weights(
        weights, group * weight_group_stride + member * weight_segment_stride, weight_stride);
    const auto key = [=](int i) { return key_of(own_values[i]); };
    const auto weight = [=](int i) { return own_weights[i]; };

    long long total = 0;
    FOR_OWN(i, count) total += weight(i);
    total = block_sum(total);

    // Where no value is beyond the limit, as in a segment with no weight, the portable body gives
    // the least value. A negative limit does that here.
    const auto beyond = [=](long long limit) {
        return select(count, key, weight, limit < total ? limit : -1, total);
    };
    Selected found = beyond(total / 2 - slack);
    if (threadIdx.x == 0) lower[segment] = value_of(found.key);
    if (found.through <= total / 2 + slack) found = beyond(total / 2 + slack);  // a tie
    if (threadIdx.x == 0) upper[segment] = value_of(found.key);
}

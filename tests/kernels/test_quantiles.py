from fractions import Fraction

import numpy as np
import pytest

from sharpel_gpu.kernels.median.weights import tie_slack
from sharpel_gpu.kernels.quantile import cpu, portable


def by_definition(values, weights, share):
    """Return the least values whose exact cumulative weights reach and exceed the share."""
    pairs = sorted((v, int(w)) for v, w in zip(values, weights, strict=True) if w and v == v)
    if not pairs:
        return 0.0, 0.0
    sums = np.cumsum([weight for _, weight in pairs])
    limit = Fraction(str(share)) * int(sums[-1])
    return tuple(pairs[min(sum(each), len(pairs) - 1)][0] for each in (sums < limit, sums <= limit))


@pytest.mark.parametrize("body", [cpu, portable])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("count", [1, 2, 7, 20, 133])
def test_quantiles_are_those_of_the_definition(rng, body, order, count):
    values = np.asarray(rng.standard_cauchy((19, count)).round(1), order=order)
    values[rng.random(values.shape) < 0.1] = np.nan
    values[0], values[1, 0] = np.nan, np.inf
    for weights in np.ones(count), rng.integers(0, 4, values.shape) * 1.0:
        each = list(zip(values, np.broadcast_to(weights, values.shape), strict=True))
        for share in 0.1, 0.5, 0.65, 1.0:
            found = body.weighted_quantiles(values, weights / 3, share, tie_slack(count, 0.0))
            expected = [by_definition(*pair, share) for pair in each]
            np.testing.assert_array_equal(np.transpose(found), expected)

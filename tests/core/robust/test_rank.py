import numpy as np
import pytest

from sharpel_gpu.core.robust.rank import count_factors
from tests.core.robust.samples import planted


@pytest.mark.parametrize(("n", "m", "k"), [(300, 30, 1), (300, 30, 6), (60, 400, 4)])
def test_it_counts_planted_factors_whatever_the_columns_units(rng, n, m, k):
    rows = planted(rng, n, m, k, 0.5)[0] * rng.lognormal(0, 2, m)
    assert count_factors(rows, np.ones(n), np.full(m, 1e-9), 15) == k

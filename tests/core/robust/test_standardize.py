import numpy as np
import pytest
from scipy.stats import median_abs_deviation

from tests.core.robust.samples import drawn_from


def test_the_units_are_medians_and_mads(rng):
    X = rng.lognormal(size=(101, 4)) * [1e-6, 1, 10, 1e9]
    X[:20, 1] = np.nan
    units = drawn_from(X).units
    np.testing.assert_allclose(units.center, np.nanmedian(X, axis=0))
    expected = median_abs_deviation(X, scale="normal", nan_policy="omit")
    np.testing.assert_allclose(units.unit, expected, rtol=1e-5)


@pytest.mark.parametrize("dry_days", [180, 199, 201, 350])
def test_ties_leave_the_unit_to_the_other_cells(rng, dry_days):
    rain = np.r_[np.zeros(dry_days), rng.exponential(5, 400 - dry_days)]
    units = drawn_from(np.c_[rain, rng.normal(size=400)]).units
    assert units.center[0] == 0
    assert units.unit[0] == pytest.approx(np.median(rain[dry_days:]), rel=0.35)


def test_whole_numbers_have_the_noise_of_rounding(rng):
    units = drawn_from(np.round(rng.normal(size=(300, 2)) * 3)).units
    np.testing.assert_allclose(units.least_noise * units.unit, 12**-0.5)

import numpy as np
from scipy.stats import chi2, norm

from sharpel_gpu.core.robust import row_outliers
from sharpel_gpu.core.robust.e_step import posterior_of
from tests.core.robust.samples import factor_model, rows_from


def test_wilson_hilferty_scores_are_normal_quantiles_of_chi_squared():
    levels, freedom = np.array([0.01, 0.3, 0.9, 0.999]), 20
    mean_squares = np.tile(chi2.ppf(levels, freedom) / freedom, (2, 1))
    statistics = row_outliers.RowStatistics(mean_squares, np.full((2, 4), 22.0), np.zeros((4, 2)))
    found = row_outliers.wilson_hilferty(statistics, np.zeros(()))
    np.testing.assert_allclose(found[0], norm.ppf(levels), atol=0.02)


def test_noisy_and_extreme_rows_go_and_rows_with_one_wrong_cell_stay(rng):
    model = factor_model(rng, 2, 30)
    rows = rows_from(model, rng, 400)
    rows[:10] += 3 * model.noise * rng.normal(size=(10, 30))
    rows[10:20] += 12 * model.loadings[0]
    rows[20:30, 4] = 500
    posterior, ones = posterior_of(rows, model), np.ones(400)
    statistics = row_outliers.row_statistics(posterior, rows)
    limits = row_outliers.row_limits(posterior, statistics, ones, 400, ones)
    regular = row_outliers.is_regular(statistics, limits)
    assert not regular[:20].any()
    assert regular[20:30].all()
    assert regular[30:].mean() > 0.98

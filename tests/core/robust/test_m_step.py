import numpy as np

from sharpel_gpu.core.robust import m_step
from tests.core.robust.samples import standard_sample


def test_known_factors_give_weighted_least_squares(rng):
    factors, values = rng.normal(size=(80, 2)) + 1, rng.normal(size=(80, 5))
    weights, cell_weights = rng.uniform(0.5, 2, 80), rng.uniform(0, 1, (80, 5))
    found = m_step.regressed(values, cell_weights, weights, factors, None, np.full(5, 1e-6))
    design = np.c_[np.ones(80), factors - np.average(factors, axis=0, weights=weights)]
    roots = np.sqrt(cell_weights * weights[:, None]).T
    solved = np.array(
        [
            np.linalg.lstsq(design * root[:, None], column * root)[0]
            for root, column in zip(roots, values.T, strict=True)
        ]
    )
    np.testing.assert_allclose(found.intercepts, solved[:, 0], atol=1e-9)
    # The factors are made standard, so only the covariance that they explain is determined.
    explained = solved[:, 1:] @ np.cov(factors.T, aweights=weights, ddof=0) @ solved[:, 1:].T
    np.testing.assert_allclose(found.loadings.T @ found.loadings, explained, atol=1e-9)


def test_residual_scales_ignore_wrong_cells_and_other_rows(rng):
    residuals = rng.normal(size=(2000, 3)) * [0.5, 1, 2]
    residuals[:200] = 1000
    residuals[200:700] *= 3
    kept = np.r_[np.ones(200), np.zeros(500), np.ones(1300)]
    found = m_step.residual_scales(standard_sample(residuals), residuals, kept)
    np.testing.assert_allclose(found, [0.5, 1, 2], rtol=0.06)

import numpy as np
import pytest
from sklearn.decomposition import FactorAnalysis
from sklearn.exceptions import ConvergenceWarning

from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu.core.robust import em
from sharpel_gpu.core.robust.initialize import best_start
from sharpel_gpu.core.robust.settings import SETTINGS
from tests.core.robust.samples import covariance_of, factor_model, rows_from, standard_sample


def test_on_clean_rows_it_reaches_the_maximum_likelihood_fit(rng):
    sample = standard_sample(rows_from(factor_model(rng, 2, 10), rng, 1500))
    found = em.settled(sample, best_start(sample, 2), lambda: None)
    expected = FactorAnalysis(2, svd_method="lapack").fit(sample.cells)
    assert found.converged
    np.testing.assert_allclose(covariance_of(found.model), expected.get_covariance(), atol=0.08)
    np.testing.assert_allclose(found.model.noise**2, expected.noise_variance_, rtol=0.2)


def test_the_start_leaves_out_a_cluster_of_three_rows_in_ten(rng):
    rows = rows_from(factor_model(rng, 2, 10), rng, 200)
    rows[:60] = 0.3 * rows[:60] + 4 * rng.normal(size=10)
    assert not best_start(standard_sample(rows), 2).kept[:60].any()


@pytest.mark.parametrize(
    ("estimator", "cap"),
    [
        (RobustPCA(), "most_iterations"),
        (RobustPCA(), "most_view_iterations"),
        (SharpElPCA(missing="impute"), "most_iterations"),
    ],
    ids=str,
)
def test_an_iteration_that_ends_at_its_cap_warns(rng, monkeypatch, estimator, cap):
    monkeypatch.setattr(SETTINGS, cap, 1)
    with pytest.warns(ConvergenceWarning, match="limit of iterations"):
        estimator.fit(rows_from(factor_model(rng, 2, 10), rng, 200))

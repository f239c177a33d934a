"""What a flagged row means."""

import numpy as np
import pytest
from sklearn.decomposition import PCA

from tests.core.robust.samples import experiment, fitted, planted


@pytest.mark.parametrize("level", [0.9, 0.975])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_on_normal_data_the_level_holds_with_gaps_or_without(rng, level, missing):
    X = planted(rng, 5000, 20, 3, 0.5)[0]
    new = np.where(rng.random((4000, 20)) < missing, np.nan, X[1000:])
    found = fitted(X[:1000], 3)[0].outlier_map(new, level)
    beyond = (found.orthogonal_distance > found.orthogonal_cutoff).mean()
    assert beyond == pytest.approx(1 - level, rel=0.45)
    assert 0.4 < (found.score_distance > found.score_cutoff).mean() / (1 - level) < 1.45


def test_long_tails_widen_the_cutoffs(rng):
    X = planted(rng, 1000, 12, 2, 0.4)[0] * np.exp(0.4 * rng.normal(size=(1000, 1)))
    assert fitted(X)[0].outlier_map(X).is_outlier.mean() < 0.12


def test_three_rows_in_ten_of_wide_noise_do_not_widen_them(rng):
    X = planted(rng, 300, 20, 2, 0.3)[0]
    X[:90] = 6 * rng.normal(size=(90, 20))
    assert fitted(X)[0].outlier_map(X).is_outlier[:90].all()


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_sample_among_eight_is_found(seed):
    rng = np.random.default_rng(seed)
    X = experiment(rng, 2, 4)[0]
    X[1] += rng.normal(0, 0.9, 300)
    assert np.flatnonzero(fitted(X, 1)[0].outlier_map(X).is_outlier).tolist() == [1]


def test_faulty_rows_are_flagged_with_half_of_their_cells_missing(rng):
    X, loadings = planted(rng, 300, 40, 3, 0.3)
    new = rng.normal(size=(500, 3)) @ loadings + 0.5 * rng.normal(size=(500, 40))
    new[:, 20:] = np.nan
    assert fitted(X, 3)[0].outlier_map(new).is_outlier.mean() > 0.7


def test_a_faulty_sensor_counts_in_the_score_distance_as_in_hotellings(rng):
    X = planted(rng, 1000, 8, 2, 0.3)[0]
    faulty = X[:50] + 25 * np.eye(8)[np.abs(X).mean(axis=0).argmax()]
    expected = np.linalg.norm(PCA(2, whiten=True).fit(X).transform(faulty), axis=1)
    np.testing.assert_allclose(fitted(X)[0].outlier_map(faulty).score_distance, expected, rtol=0.15)


def test_a_sparse_column_is_scaled_by_all_its_good_cells(rng):
    X = np.c_[planted(rng, 500, 6, 2, 0.3)[0], rng.exponential(5, 500) * (rng.random(500) < 0.3)]
    assert fitted(X, scale=True)[0].scale_[-1] == pytest.approx(X[:, -1].std(), rel=0.2)


def test_many_mildly_noisy_rows_are_no_tail_of_normal_ones(rng):
    X = planted(rng, 400, 20, 2, 0.3)[0]
    X[:120] += 0.7 * rng.normal(size=(120, 20))
    assert fitted(X)[0].outlier_map(X).is_outlier[:120].mean() > 0.9

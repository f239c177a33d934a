import numpy as np
import pytest
from scipy import stats

from benchmarks.datasets import planted_line
from sharpel_gpu import SharpElPCA
from sharpel_gpu._support.arrays import to_numpy


def test_distances_and_cutoffs_follow_their_formulas(xp, rng):
    X = planted_line(rng, 100, 8).rows
    pca = SharpElPCA(3, scale=True).fit(xp.asarray(X))
    V, rows = to_numpy(pca.components_), (X - to_numpy(pca.center_)) / to_numpy(pca.scale_)
    t = rows @ V.T
    along = np.linalg.norm(
        (t - np.median(t, axis=0)) / stats.median_abs_deviation(t, scale="normal"), axis=1
    )
    off = np.linalg.norm(rows - t @ V, axis=1)
    u = off ** (2 / 3)
    cutoff = (np.median(u) + 1.96 * stats.median_abs_deviation(u, scale="normal")) ** 1.5

    found = pca.outlier_map(xp.asarray(X))
    np.testing.assert_allclose(to_numpy(found.score_distance), along)
    np.testing.assert_allclose(to_numpy(found.orthogonal_distance), off)
    assert found.score_cutoff == pytest.approx(np.sqrt(stats.chi2.ppf(0.975, 3)))
    assert found.orthogonal_cutoff == pytest.approx(cutoff, rel=1e-9)
    expected = (along > found.score_cutoff) | (off > cutoff)
    np.testing.assert_array_equal(to_numpy(found.is_outlier), expected)


def test_planted_outliers_are_flagged_whatever_else_is_in_the_call(rng):
    rows, _, is_outlier = planted_line(rng, 200, 20)
    pca = SharpElPCA(1).fit(rows)
    assert pca.outlier_map(rows[is_outlier]).is_outlier.all()
    assert pca.outlier_map(rows[~is_outlier]).is_outlier.mean() < 0.05


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("k", "m", "offset"), [(1, 5, 0), (1, 5, 1e4), (2, 30, 0), (4, 4, 10)])
def test_an_exact_fit_flags_no_rounding_noise(rng, dtype, k, m, offset):
    X = (rng.standard_t(2, (301, k)) @ rng.normal(size=(k, m)) + offset).astype(dtype)
    pca = SharpElPCA(k, center=offset > 0).fit(X)
    found = pca.outlier_map(X)
    assert not np.any(found.orthogonal_distance > found.orthogonal_cutoff)
    if k < m:
        assert pca.outlier_map(X[:1] + np.eye(1, m, dtype=dtype)).is_outlier.all()


def test_components_beyond_the_rank_add_no_score_distance(rng):
    X = np.outer(rng.uniform(-1, 1, 100), rng.normal(size=5))
    with pytest.warns(UserWarning, match="ran out"):
        pca = SharpElPCA(3).fit(X)
    assert not pca.outlier_map(X).is_outlier.any()


@pytest.mark.parametrize(("dtype", "start", "step"), [("f4", 1.7e9, 60), ("f8", 1.7e15, 1e6)])
@pytest.mark.filterwarnings("ignore:Component 4 is decided")
def test_a_timestamp_column_does_not_blind_the_map(rng, dtype, start, step):
    X = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 6)) + 0.05 * rng.normal(size=(200, 6))
    X[:5, 3] += 30
    X = np.column_stack([X, start + step * np.arange(200)]).astype(dtype)
    found = SharpElPCA(3).fit(X).outlier_map(X)
    assert found.orthogonal_distance.min() > 0
    assert found.is_outlier[:5].all()
    assert found.is_outlier.mean() < 0.2
    assert SharpElPCA(None).fit(X).explained_dispersion_ratio_.sum() == pytest.approx(1)

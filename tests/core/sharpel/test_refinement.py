import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks.datasets import discordance, planted_line, wrong_cells
from sharpel_gpu import SharpElPCA
from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.sharpel import refinement
from tests.oracles import assert_orthonormal, assert_same_up_to_sign

# These tables are hard on purpose; test_cautions.py tests what is said of them.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The outlier map flags", "ignore:Component . is decided", "ignore:Most cells are zero"
)


def ordinary_components(rows):
    return np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2]


def l1_error(pca, data):
    return np.abs(to_numpy(data) - to_numpy(pca.inverse_transform(pca.transform(data)))).sum()


@pytest.mark.parametrize("refine", ["l1", "trim"])
def test_a_refinement_warns_only_if_it_ends_at_its_cap(rng, monkeypatch, refine):
    rows = wrong_cells(rng, 50, 8).rows
    SharpElPCA(2, refine=refine).fit(rows)
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match=f'refine="{refine}" reached its limit'):
        SharpElPCA(2, refine=refine).fit(rows)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("k", [1, 3])
def test_the_l1_objective_never_rises(xp, rng, monkeypatch, center, k):
    data = xp.asarray(wrong_cells(rng, 50, 8).rows)
    errors = [l1_error(SharpElPCA(k, center=center).fit(data), data)]
    for rounds in (1, 2, 4):
        monkeypatch.setattr(refinement, "_MOST_ROUNDS", rounds)
        pca = SharpElPCA(k, center=center, refine="l1").fit(data)
        errors.append(l1_error(pca, data))
    assert errors[1] < errors[0]
    assert np.all(np.diff(errors) <= 1e-9 * errors[0])
    assert_orthonormal(to_numpy(pca.components_))
    assert to_numpy(pca.center_).any() == center


def test_l1_sees_through_wrong_cells(rng):
    rows, truth, _ = wrong_cells(rng, 300, 100)
    refined = SharpElPCA(1, refine="l1").fit(rows).components_[0]
    assert 50 * discordance(refined, truth) < discordance(ordinary_components(rows)[0], truth)


def test_l1_keeps_the_zeros_of_a_penalty(rng):
    rows = np.outer(rng.normal(size=100), [5, 4, 3, 0, 0]) + rng.normal(size=(100, 5))
    components = SharpElPCA(1, penalty=120, refine="l1").fit(rows).components_
    assert (components[0] != 0).tolist() == [True, True, True, False, False]


def test_l1_counts_weights_as_repeats(rng):
    rows, weights = wrong_cells(rng, 41, 6).rows, rng.integers(0, 4, 41)
    pca = SharpElPCA(1, refine="l1").fit(rows, sample_weight=weights)
    repeated = SharpElPCA(1, refine="l1").fit(np.repeat(rows, weights, axis=0))
    np.testing.assert_allclose(pca.components_, repeated.components_, atol=1e-9)


@pytest.mark.parametrize(("n", "m", "k"), [(200, 10, 1), (200, 10, 3), (20, 50, 1)])
def test_trimming_ends_at_least_squares_on_the_rows_it_keeps(xp, rng, n, m, k):
    rows = planted_line(rng, n, m).rows
    pca = SharpElPCA(k, refine="trim").fit(xp.asarray(rows))
    found = pca.outlier_map(rows)
    kept = rows[found.orthogonal_distance <= found.orthogonal_cutoff]
    assert len(kept) < n
    assert_same_up_to_sign(to_numpy(pca.components_), ordinary_components(kept)[:k])
    np.testing.assert_allclose(to_numpy(pca.center_), kept.mean(axis=0), atol=1e-9)


@pytest.mark.parametrize("m", [3, 10, 100])
def test_trimming_comes_close_to_knowing_the_outliers(rng, m):
    ours, ideal = [], []
    for _ in range(40):
        rows, truth, is_outlier = planted_line(rng, 100, m)
        ours.append(discordance(SharpElPCA(1, refine="trim").fit(rows).components_[0], truth))
        ideal.append(discordance(ordinary_components(rows[~is_outlier])[0], truth))
    assert np.mean(ours) < 1.25 * np.mean(ideal)


@pytest.mark.parametrize("refine", ["l1", "trim"])
@pytest.mark.parametrize("rows", [np.zeros((5, 4)), np.ones((1, 4)), np.eye(2, 4)])
def test_data_that_runs_out(refine, rows):
    with pytest.warns(UserWarning, match="ran out"):
        pca = SharpElPCA(3, refine=refine).fit(rows)
    assert_orthonormal(pca.components_)
    assert l1_error(pca, rows) < 1e-12


def test_trimming_makes_no_sense_with_a_penalty_or_a_full_basis(rng):
    rows = rng.normal(size=(30, 3))
    with pytest.raises(ValueError, match="undo the penalty"):
        SharpElPCA(refine="trim", penalty=1).fit(rows)
    with pytest.warns(UserWarning, match="gives ordinary PCA"):
        SharpElPCA(None, refine="trim").fit(rows)

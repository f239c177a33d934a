import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_wine

from sharpel_gpu import SharpElPCA, fit_line, penalty_path
from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.sharpel.deflation import fit_lines
from sharpel_gpu.core.sharpel.line import Search
from sharpel_gpu.core.stats.columns import column_norms
from tests.awkward import KINDS, draw


def assert_each_entry_is_fit_lines(path, X, **options):
    fields = path.penalties, path.coefficients, path.pivots, path.objectives
    for penalty, coefficients, pivot, objective in zip(*map(to_numpy, fields), strict=True):
        line = fit_line(X, penalty=float(penalty), **options)
        assert (pivot, objective) == (line.pivot, line.objective)
        np.testing.assert_array_equal(coefficients, to_numpy(line.coefficients), strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_path_runs_from_dense_to_the_pivot_alone(kind):
    X = draw(kind, 0, 70, 13)
    path = penalty_path(X)
    assert_each_entry_is_fit_lines(path, X, screen=False)
    assert path.penalties[0] == 0
    counts = (path.coefficients != 0).sum(axis=1)
    assert counts[-1] == 1
    assert len(counts) == (50 if counts[0] > 1 else 1)
    assert np.all(counts[:-1] > 1)


def test_penalties_keep_their_order_with_weights_on_any_back_end(xp, rng):
    X, weights = (
        xp.asarray(draw("planted line", 1, 60, 8).astype(np.float32)),
        rng.integers(0, 3, 60),
    )
    path = penalty_path(X, [300, 0, 1e9, 300, 40.5], weights)
    assert to_numpy(path.penalties).tolist() == [300, 0, 1e9, 300, 40.5]
    assert type(path.coefficients) is type(X)
    assert_each_entry_is_fit_lines(path, X, sample_weight=weights)


def test_a_dask_array_gives_the_same_path():
    da = pytest.importorskip("dask.array")
    X = draw("planted line", 2, 80, 5)
    expected = penalty_path(X, [0, 900, 1500])
    found = penalty_path(da.from_array(X, chunks=(30, 5)), [0, 900, 1500])
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)
    np.testing.assert_allclose(found.objectives, expected.objectives, rtol=1e-13)


@pytest.mark.parametrize("X", [[[3.0]], [[1, 2, 3]], [[1], [2]], [[0, 1], [0, 2]]])
def test_the_smallest_tables(X):
    assert_each_entry_is_fit_lines(penalty_path(X), X)


@pytest.mark.parametrize(
    ("penalties", "message"),
    [
        ([], "one or more"),
        (50, "a list"),
        ([[1]], "a list"),
        ([1, -1], "0 or more"),
        ([np.nan], "finite"),
    ],
)
def test_bad_penalties(penalties, message):
    with pytest.raises(ValueError, match=message):
        penalty_path(np.eye(3), penalties)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("most", [1, 4, 12])
def test_max_nonzero_takes_no_more_penalty_than_it_needs(kind, most):
    X = draw(kind, 1, 70, 13)
    table = LocalTable.from_rows(X)
    with np.errstate(all="ignore"):
        lines = fit_lines(table, column_norms(table), 1, Search(max_nonzero=most))
    (penalty,) = lines.penalties
    line = fit_line(X, penalty=penalty, screen=False)
    assert (lines.pivots, lines.objectives) == ([line.pivot], [line.objective])
    assert np.count_nonzero(line.coefficients) <= most
    clearance = 2e-9 * np.abs(X[:, line.pivot]).sum()
    if penalty:
        less = max(0.99 * penalty - clearance, 0)
        assert np.count_nonzero(fit_line(X, penalty=less).coefficients) > most


@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_each_line_of_the_estimator_is_the_line_at_its_penalty(xp):
    wine = load_wine().data
    pca = SharpElPCA(3, scale=True, max_nonzero=6).fit(xp.asarray(wine))
    rows, used = (wine - to_numpy(pca.center_)) / to_numpy(pca.scale_), np.zeros(13, bool)
    fields = pca.components_, pca.penalties_, pca.pivots_
    for component, penalty, pivot in zip(*map(to_numpy, fields), strict=True):
        line = fit_line(rows, penalty=penalty)
        assert line.pivot == pivot
        assert np.count_nonzero(line.coefficients) <= 6
        used |= line.coefficients != 0
        assert not component[~used].any()
        rows = rows - np.outer(rows @ component, component)


@pytest.mark.filterwarnings("ignore:The outlier map flags")
@pytest.mark.parametrize("options", [{"refine": "l1"}, {"missing": "impute"}, {"screen": False}])
def test_max_nonzero_holds_with_other_options_and_is_saved(rng, tmp_path, options):
    X = draw("planted line", 0, 120, 12)[:108]
    if "missing" in options:
        X[rng.random(X.shape) < 0.05] = np.nan
    pca = SharpElPCA(1, max_nonzero=np.int64(5), **options).fit(X)
    assert np.count_nonzero(pca.components_) == 5
    pca.save(tmp_path / "model.npz")
    loaded = SharpElPCA.load(tmp_path / "model.npz")
    assert (loaded.max_nonzero, loaded.penalties_.tolist()) == (5, pca.penalties_.tolist())


def test_a_limit_that_does_not_bind_and_a_given_penalty(rng):
    X = rng.normal(size=(200, 4))
    free = SharpElPCA(2, max_nonzero=9).fit(X)
    np.testing.assert_array_equal(free.components_, SharpElPCA(2).fit(X).components_)
    assert free.penalties_.tolist() == [0, 0]
    assert SharpElPCA(2, penalty=3).fit(X).penalties_.tolist() == [3, 3]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_models_of_the_first_release_get_their_penalties():
    folder = Path(__file__).parents[2] / "fixtures" / "release_1"
    pickled = pickle.loads((folder / "plain.pickle").read_bytes())
    for model in (pickled, SharpElPCA.load(folder / "plain.npz")):
        assert clone(model).max_nonzero is None
        assert model.penalties_.tolist() == [model.penalty] * model.n_components_
    state = pickled.__getstate__() | {"penalty": 2.5}
    del state["penalties_"]
    (penalised := SharpElPCA.__new__(SharpElPCA)).__setstate__(state)
    assert penalised.penalties_.tolist() == [2.5] * pickled.n_components_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"max_nonzero": bad}, "whole number") for bad in (0, 2.5, True, "3")),
        ({"max_nonzero": 2, "penalty": 1}, "only one of them"),
        ({"max_nonzero": 2, "refine": "trim"}, "fill the zeros in"),
    ],
)
def test_bad_limits(options, message):
    with pytest.raises(ValueError, match=message):
        SharpElPCA(**options).fit(np.eye(3))

import numpy as np
import pytest

from sharpel_gpu import fit_line, penalty_path
from sharpel_gpu._execution.table import LocalTable, column_norms
from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.sharpel.deflation import fit_lines
from sharpel_gpu.core.sharpel.line import Search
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

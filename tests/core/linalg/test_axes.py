import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.linalg import axes


@pytest.mark.parametrize("n_columns", [10, 200])
def test_both_methods_give_the_axes_of_an_svd(xp, rng, n_columns):
    rows = rng.normal(size=(80, 3)) * [9, 6, 3] @ rng.normal(size=(3, n_columns))
    rows, weights = rows + rng.normal(size=rows.shape), rng.integers(0, 3, 80)
    _, sizes, expected = np.linalg.svd(np.repeat(rows, weights, axis=0), full_matrices=False)
    table = LocalTable.from_rows(xp.asarray(rows), xp.asarray(weights * 1.0))
    found = axes.principal_axes(table, 3, 1e-9)
    np.testing.assert_allclose(to_numpy(found.squares)[:3], sizes[:3] ** 2)
    for directions in (found.directions, axes.exact_axes(table, xp.asarray(0 * rows[0]), 3)):
        cosines = np.abs(to_numpy(directions)[:3] @ expected[:3].T)
        np.testing.assert_allclose(cosines, np.eye(3), atol=1e-6)


def test_only_a_search_that_ends_at_its_cap_warns(rng, monkeypatch):
    noise = LocalTable.from_rows(rng.normal(size=(300, 200)))
    for table in (noise, LocalTable.from_rows(np.zeros((300, 200)))):
        axes.principal_axes(table, 5, 1e-6)
    monkeypatch.setattr(axes, "_MOST_PASSES", 3)
    with pytest.warns(ConvergenceWarning, match="The search for the axes"):
        axes.principal_axes(noise, 5, 1e-6)

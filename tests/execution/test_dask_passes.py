"""Without a cluster that can hold the cleaned table, every pass makes it anew."""

import numpy as np
import pytest

from benchmarks.datasets import low_rank
from sharpel_gpu import RobustPCA
from sharpel_gpu.core.robust import cleaning
from sharpel_gpu.core.robust.settings import SETTINGS

da = pytest.importorskip("dask.array")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("n_columns", "wanted", "apart", "times"),
    [(12, 2, 0, 2), (40, 0.9999, 0, 2), (12, 2, 40, 2), (450, 4, 0, 1), (450, 2, 40, 1)],
)
def test_the_table_is_judged_at_most_three_times(rng, monkeypatch, n_columns, wanted, apart, times):
    monkeypatch.setattr(SETTINGS, "most_sample_rows", 128)
    X = low_rank(rng, 403, n_columns, 2)
    X[:apart] += 30 * rng.normal(size=n_columns)
    X[rng.random(X.shape) < 0.01] = 99
    X[rng.random(X.shape) < 0.03] = np.nan
    expected = RobustPCA(wanted).fit(X)
    judged, judge = [], cleaning._judgement

    def counted(block, *args):
        judged.append(block.columns.shape[1])
        return judge(block, *args)

    monkeypatch.setattr(cleaning, "_judgement", counted)
    found = RobustPCA(wanted).fit(da.from_array(X, chunks=(101, -1)))
    # The warning of a group that was left out takes one more pass, to count its rows.
    assert sum(judged) == times * len(X)
    np.testing.assert_allclose(found.components_[:2], expected.components_[:2], atol=1e-7)
    np.testing.assert_allclose(found.explained_variance_, expected.explained_variance_, rtol=1e-7)

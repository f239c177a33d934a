"""Which jobs compile. tests/execution/test_process.py has the cases that need a fresh process."""

import pickle

import numpy as np
import pytest

from benchmarks.datasets import low_rank
from sharpel_gpu import RobustPCA, SharpElPCA, kernels
from sharpel_gpu._execution import costs

pytestmark = pytest.mark.uncompiled
ESTIMATORS = [SharpElPCA(3), SharpElPCA(2, refine="l1"), RobustPCA(2)]


@pytest.fixture
def bodies(monkeypatch):
    """The kinds of body that were called."""
    seen, imported = set(), kernels._imported
    monkeypatch.setattr(
        kernels, "_imported", lambda name: seen.add(name.split(".")[-1]) or imported(name)
    )
    return seen


@pytest.mark.parametrize("model", ESTIMATORS, ids=str)
def test_a_small_job_has_the_same_answer_before_and_after_compiling(
    rng, monkeypatch, bodies, model
):
    X = low_rank(rng, 420, 12)
    first = model.fit_transform(X)
    assert bodies == {"portable"}
    with monkeypatch.context() as patch:
        patch.setattr(costs, "_SMALL_VALUES", 0)
        np.testing.assert_allclose(model.fit_transform(X), first, atol=1e-7)
    assert "cpu" in bodies
    np.testing.assert_array_equal(model.fit_transform(X), first)


@pytest.mark.parametrize("model", ESTIMATORS[::2], ids=str)
@pytest.mark.parametrize(("n_rows", "expected"), [(420, "portable"), (2000, "cpu")])
def test_one_row_is_mapped_as_its_models_table_was(rng, bodies, model, n_rows, expected):
    X = low_rank(rng, n_rows, 12)
    loaded = pickle.loads(pickle.dumps(model.fit(X)))
    bodies.clear()
    loaded.transform(X[:1])
    assert bodies == {expected}

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from sharpel_gpu.core.robust.groups.membership import group_medians, membership_of
from sharpel_gpu.core.robust.groups.partition import find_groups
from tests.core.robust.samples import planted, standard_sample


@pytest.mark.parametrize("count", [2, 3, 6])
def test_blobs_are_found(count):
    X, labels = make_blobs(300, 10, centers=count, random_state=0)
    assert adjusted_rand_score(find_groups(standard_sample(X)), labels) == 1


def with_no_groups(kind, rng):
    X = planted(rng, 200, 8, 2, 0.4)[0]
    if kind == "skewed":
        X = np.exp(0.7 * X)
    elif kind == "rounded":
        X = np.round(X)
    elif kind == "codes":
        X[:30, :4] = -9999
    elif kind == "other units":
        X[:30, 0] = 1000 * (X[:30, 0] + 10)
    elif kind == "wide noise":
        X[:40] = 6 * rng.normal(size=(40, 8))
    elif kind == "blocks of gaps":
        X[:120, 4:] = X[120:, :4] = np.nan
    return X


@pytest.mark.parametrize(
    "kind", ["normal", "skewed", "rounded", "codes", "other units", "wide noise", "blocks of gaps"]
)
def test_these_are_no_groups(rng, kind):
    for _ in range(5):
        assert find_groups(standard_sample(with_no_groups(kind, rng))) is None


def test_groups_are_numbered_by_size_and_have_their_means_and_medians(rng):
    labels, values = np.repeat([7, 2, 9], [5, 11, 7]), rng.normal(size=(23, 3))
    membership = membership_of(labels, np.ones(23))
    parts = [values[labels == label] for label in (2, 9, 7)]
    np.testing.assert_allclose(membership.means(values), [part.mean(axis=0) for part in parts])
    found = group_medians(values, membership)
    np.testing.assert_allclose(found, [np.median(part, axis=0) for part in parts])

"""RobustPCA as a member of the package: back ends, frames, weights, files and bad input."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from benchmarks.datasets import low_rank
from benchmarks.spoiling import spoiled
from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu._support.arrays import device_of, to_numpy

pytestmark = pytest.mark.filterwarnings(
    "ignore:The outlier map flags", "ignore:A group of", "ignore:.* falls into two parts"
)


def dirty(n=90, m=7):
    rng = np.random.default_rng(0)
    return spoiled(low_rank(rng, n, m), 2, "rows, cells and gaps", rng)


def results(pca, X):
    cells, found = pca.cell_map(X), pca.outlier_map(X)
    scores = pca.transform(X)
    return [
        scores,
        pca.inverse_transform(scores),
        pca.repair(X),
        *vars(cells).values(),
        found.score_distance,
        found.orthogonal_distance,
        found.is_outlier,
    ]


def assert_same(pca, X, expected, rows, convert=to_numpy):
    for found, wanted in zip(results(pca, X), results(expected, rows), strict=True):
        np.testing.assert_allclose(convert(found), wanted, rtol=1e-6, atol=1e-7)
    assert pca.score(X) == pytest.approx(expected.score(rows))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((90, 7), {}),
        ((40, 140), {"n_components": 0.9}),
        ((2100, 5), {"n_components": "auto", "scale": True, "whiten": True}),
    ],
    ids=str,
)
def test_every_back_end_agrees_and_keeps_its_device(xp, shape, options):
    rows = dirty(*shape)
    X = xp.asarray(rows)
    pca = RobustPCA(**options).fit(X)
    assert_same(pca, X, RobustPCA(**options).fit(rows), rows)
    assert all(device_of(each) == device_of(X) for each in (pca.components_, pca.repair(X)))
    np.testing.assert_array_equal(to_numpy(X), rows)


@pytest.mark.parametrize(
    "estimator", [RobustPCA(), SharpElPCA(missing="impute", scale=True)], ids=str
)
@pytest.mark.parametrize(("n", "weighted"), [(300, True), (5000, False), (5000, True)])
@pytest.mark.filterwarnings("ignore:Component")
def test_dask_gives_the_answer_in_memory(rng, estimator, n, weighted):
    da = pytest.importorskip("dask.array")
    rows, weights = dirty(n), rng.integers(0, 4, n) if weighted else None
    X = da.from_array(rows, chunks=((n // 3, 0, n - n // 3), 4))
    expected = pickle.loads(pickle.dumps(estimator)).fit(rows, sample_weight=weights)
    pca = estimator.fit(X, sample_weight=weights)
    np.testing.assert_allclose(pca.components_, expected.components_, atol=1e-7)
    np.testing.assert_allclose(pca.transform(X).compute(), expected.transform(rows), atol=1e-6)
    if isinstance(pca, RobustPCA):
        assert_same(pca, X, expected, rows, lambda lazy: lazy.compute())


def test_results_repeat_to_the_bit_on_any_number_of_threads():
    X = dirty(6000, 40)
    one, two = (RobustPCA(n_threads=count).fit_transform(X) for count in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_a_weight_counts_a_row_so_many_times(rng):
    X, weights = dirty(), rng.integers(0, 4, 90)
    repeated = RobustPCA().fit(np.repeat(X, weights, axis=0))
    assert_same(RobustPCA().fit(X, sample_weight=weights), X, repeated, X)
    relative = RobustPCA().fit(X, sample_weight=np.full(90, 1e-9))
    assert_same(relative, X, RobustPCA().fit(X), X)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_repair_changes_only_gaps_and_flagged_cells(dtype):
    X = dirty().astype(dtype)
    pca = RobustPCA(scale=True).fit(X)
    cells, repaired = pca.cell_map(X), pca.repair(X)
    assert repaired.dtype == pca.components_.dtype == dtype
    np.testing.assert_array_equal(
        repaired, np.where(np.isnan(X) | cells.is_outlier, cells.expected, X)
    )
    np.testing.assert_array_equal(np.isnan(cells.residuals), np.isnan(X))
    np.testing.assert_array_equal(cells.is_outlier, np.abs(cells.residuals) > 3.5)


def test_a_wrong_cell_in_a_new_row_does_not_move_its_scores(rng):
    X = low_rank(rng, 220, 10)
    pca, new = RobustPCA().fit(X[:200]), X[200:].copy()
    new[np.arange(20), np.arange(20) % 10] = -9999
    np.testing.assert_allclose(pca.transform(new), pca.transform(X[200:]), atol=0.25)


def test_a_row_far_along_the_components_keeps_its_cells(rng):
    X = low_rank(rng, 200, 10, noise=0.01)
    pca = RobustPCA().fit(X)
    far = pca.inverse_transform(np.array([[400.0, -300.0]]))
    np.testing.assert_allclose(pca.transform(far), [[400, -300]], rtol=1e-3)
    assert pca.outlier_map(far).is_outlier[0]


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_come_back_as_frames(library):
    X = dirty()
    frame = library.DataFrame(dict(zip("abcdefg", X.T, strict=True)))
    if library is pd:
        frame.index += 100
    pca = RobustPCA().set_output(transform=library.__name__)
    assert list(pca.fit_transform(frame).columns) == ["robustpca0", "robustpca1"]
    repaired = pca.repair(frame)
    assert list(repaired.columns) == list("abcdefg")
    assert library is pl or repaired.index.equals(frame.index)
    np.testing.assert_array_equal(repaired.to_numpy(), RobustPCA().fit(X).repair(X))


def test_whitened_scores_have_unit_variance(rng):
    X = low_rank(rng, 300, 6)
    white, plain = RobustPCA(whiten=True).fit(X), RobustPCA().fit(X)
    np.testing.assert_allclose(white.transform(X).std(axis=0), 1, atol=0.03)
    np.testing.assert_allclose(
        white.inverse_transform(white.transform(X)), plain.inverse_transform(plain.transform(X))
    )


def test_an_empty_row_stops_nothing():
    X = dirty()
    X[5] = np.nan
    pca = RobustPCA().fit(X)
    np.testing.assert_allclose(
        pca.components_, RobustPCA().fit(np.delete(X, 5, axis=0)).components_, atol=1e-9
    )
    with pytest.warns(UserWarning, match="no observed cell in row 5 "):
        scores, found = pca.transform(X), pca.outlier_map(X)
    assert np.flatnonzero(np.isnan(scores).any(axis=1)).tolist() == [5]
    assert not found.is_outlier[5]


def test_files_and_pickles_open_whole_and_name_their_class(tmp_path):
    X, path = dirty(), tmp_path / "model.npz"
    pca = RobustPCA("auto", whiten=True).fit(X)
    pca.save(path)
    for opened in (RobustPCA.load(path), pickle.loads(pickle.dumps(pca))):
        assert opened.get_params() == pca.get_params()
        assert vars(opened).keys() == vars(pca).keys()
        assert_same(opened, X, pca, X)
    with pytest.raises(ValueError, match=r"Open it with RobustPCA\.load"):
        SharpElPCA.load(path)
    SharpElPCA().fit(np.random.default_rng(0).normal(size=(9, 3))).save(path)
    with pytest.raises(ValueError, match=r"Open it with SharpElPCA\.load"):
        RobustPCA.load(path)


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"n_components": "all"}, np.eye(5), "n_components must be"),
        ({"n_components": 6}, np.eye(5), "n_components must be"),
        ({"n_components": 3}, np.eye(3, 5), "more rows than components"),
        ({"whiten": "yes"}, np.eye(5), "whiten must be"),
        ({}, np.where(np.eye(5), np.inf, 0), "infinity, first at row 0, column 0"),
        ({}, np.full((5, 2), np.nan), "Column 0, 1 has no observed cell"),
        ({}, np.eye(5).astype(str), "text"),
    ],
)
def test_bad_input(options, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RobustPCA(**options).fit(X)


@pytest.mark.parametrize(
    ("X", "rank"), [(np.ones((30, 4)), 0), (np.outer(np.arange(30), [1, 2, 3]), 1)]
)
def test_more_components_than_the_rank(X, rank):
    with pytest.warns(UserWarning, match=f"ran out after {rank} of 2"):
        pca = RobustPCA(whiten=True).fit(X)
    np.testing.assert_allclose(pca.transform(X)[:, rank:], 0, atol=1e-6)
    assert not pca.outlier_map(X).is_outlier.any()


def test_the_progress_bar(capsys):
    RobustPCA(verbose=True).fit(dirty())
    assert "3.0/3 stages" in capsys.readouterr().err

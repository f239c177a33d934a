"""Every kind of table gives the answer that its numbers give in a NumPy array."""

import pickle
import tracemalloc
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sharpel_gpu import RobustPCA, SharpElPCA, fit_line, plot, project, weighted_median
from sharpel_gpu._execution import memory
from sharpel_gpu._input import sparse as sparse_source

_rng = np.random.default_rng(0)
# Quarters, which floats and decimals both hold exactly.
X = np.round(_rng.normal(size=(60, 1)) * [20, 16, -12, 24] + _rng.normal(size=(60, 4)) * 3) / 4
GAPPY = X.copy()
GAPPY[7, 1] = np.nan
NAMES = list("abcd")
FRAME = pd.DataFrame(X, np.arange(60) * 2, NAMES)
both = pytest.mark.parametrize(
    "model", [SharpElPCA(1, missing="impute"), RobustPCA(1)], ids=["sharpel", "robust"]
)


def lazy(frame):
    return dd.from_pandas(frame, npartitions=3)


def objects(values, gap):
    return [[gap if np.isnan(cell) else Decimal(cell) for cell in row] for row in values]


def arrow(values):
    columns = zip(*objects(values, None), strict=True)
    return pa.table([pa.array(column, pa.decimal128(9, 2)) for column in columns], NAMES)


def named(values):
    return pd.DataFrame(values, columns=NAMES)


NAMED = {
    "arrow table": arrow,
    "arrow batch": lambda values: arrow(values).to_batches()[0],
    "arrow with index": lambda values: pa.table(named(values).set_axis(np.arange(60) ** 2)),
    "arrow decimals": lambda values: arrow(values).to_pandas(types_mapper=pd.ArrowDtype),
    "polars decimals": lambda values: pl.from_arrow(arrow(values)),
    "object frame": lambda values: named(objects(values, pd.NA)),
    "sparse columns": lambda values: named(values).astype(
        {"a": pd.SparseDtype(float, 0), "b": pd.SparseDtype(float), "c": pd.SparseDtype(float, 1)}
    ),
    "dask nullable": lambda values: lazy(
        named(values).astype({"a": "double[pyarrow]", "b": "Float64"})
    ),
    "dask decimals": lambda values: lazy(arrow(values).to_pandas(types_mapper=pd.ArrowDtype)),
}
UNNAMED = {
    "list with None": lambda values: objects(values, None),
    "list with NA": lambda values: objects(values, pd.NA),
    "objects with NA": lambda values: np.array(objects(values, pd.NA)),
    "csr": sparse.csr_array,
    "sparse chunks": lambda values: da.from_array(values, (30, 4)).map_blocks(sparse.csr_matrix),
}


@both
@pytest.mark.parametrize("kind", NAMED | UNNAMED)
def test_a_table_with_a_gap(model, kind):
    given, expected = (NAMED | UNNAMED)[kind](GAPPY), model.fit_transform(GAPPY)
    assert_allclose(np.asarray(model.fit_transform(given)), expected, atol=1e-9)
    assert list(getattr(model, "feature_names_in_", [])) == (NAMES if kind in NAMED else [])


@pytest.mark.parametrize("container", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_sparse_format(layout, container):
    whole = (4 * X[:20]).astype(int)
    given = getattr(sparse, f"{layout}_{container}")(whole)
    assert fit_line(given).objective == fit_line(whole).objective
    assert_array_equal(project(given, type(given)(whole[:2])), project(whole, whole[:2]))
    assert_array_equal(weighted_median(given, np.ones(4)), weighted_median(whole, np.ones(4)))


@pytest.mark.parametrize(
    "given",
    [
        sparse.csr_array(X, dtype=np.float32),
        FRAME.astype(pd.SparseDtype(np.float32, 0)),
        FRAME.astype("float[pyarrow]"),
        lazy(FRAME.astype("Float32")),
    ],
)
def test_float32_stays_float32(given):
    assert fit_line(given).direction.dtype == np.float32
    scores = project(given, X[:1])
    assert scores.dtype == np.asarray(scores).dtype == np.float32


@pytest.mark.filterwarnings("ignore:Most cells are zero", "ignore:The outlier map flags")
@both
def test_a_one_hot_pipeline(model):
    frame = FRAME.assign(group=np.arange(60) % 12)
    scores = []
    for threshold in (1.0, 0.0):
        step = make_column_transformer(
            (OneHotEncoder(), ["group"]), remainder="passthrough", sparse_threshold=threshold
        )
        assert sparse.issparse(step.fit_transform(frame)) == bool(threshold)
        scores.append(make_pipeline(step, model).fit_transform(frame))
    assert_allclose(*scores, atol=1e-9)


def test_sparse_rows_are_mapped_by_blocks(monkeypatch):
    monkeypatch.setattr(sparse_source, "BLOCK_CELLS", 2**15)
    given = sparse.random(4000, 500, 0.002, "csr", random_state=0)
    basis = np.eye(2, 500)
    tracemalloc.start()
    scores = project(given, basis, norm="l2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 500 * 8 / 5
    assert_allclose(scores, given[:, :2].toarray())
    given = given.tolil()
    given[3999, 5] = np.inf
    with pytest.raises(ValueError, match="row 3999, column 5"):
        project(given, basis, norm="l2")


@both
def test_a_sparse_table_past_the_memory(model, monkeypatch):
    with pytest.raises(MemoryError, match=r"sparse.*TB of memory.*sample of the rows"):
        model.fit(sparse.coo_array((10**9, 10**6)))
    expected = model.fit_transform(X)
    monkeypatch.setattr(memory, "available_memory", lambda: 1000)
    with pytest.raises(MemoryError, match=r"limit here is 1\.0 kB"):
        model.fit(sparse.csr_array(X))
    assert_allclose(model.transform(sparse.csr_array(X)), expected)
    with pytest.raises(MemoryError, match="fewer rows at a time"):
        model.transform(sparse.csr_array(np.tile(X, (3, 1))))


@pytest.mark.parametrize(
    "given",
    [
        pd.DataFrame({"a": [1, 2, 3], "b": [1.5, 2, "n/a"]}),
        pd.DataFrame({"a": [1, 2, 3], "b": ["1.5", None, "n/a"]}),
        pd.DataFrame({"a": [1, 2, 3], "b": ["1.5", None, "n/a"]}).convert_dtypes(),
        pl.DataFrame({"a": [1, 2, 3], "b": ["1.5", None, "n/a"]}),
        pa.table({"a": [1, 2, 3], "b": ["1.5", None, "n/a"]}),
    ],
)
def test_text_is_located(given):
    with pytest.raises(TypeError, match="'n/a', at row 2, column 'b'"):
        RobustPCA(1).fit(given)


def test_a_dask_frame_is_never_gathered(monkeypatch):
    for method in ("compute", "__array__"):
        monkeypatch.setattr(dd.DataFrame, method, None)
    frame = FRAME.copy()
    frame.iloc[20:40, 0] = 1000  # so that the middle partition ends up empty
    given, kept = lazy(frame).query("a < 1000"), frame.query("a < 1000")
    model = RobustPCA(1).fit(given, sample_weight=given["a"].abs() + 1)
    expected = RobustPCA(1).fit(kept, sample_weight=kept["a"].abs() + 1)
    assert_allclose(model.components_, expected.components_)
    assert isinstance(model.transform(given), da.Array)
    repaired = model.repair(given.mask(given == X[3, 1]))
    assert repaired.divisions == given.divisions
    monkeypatch.undo()
    pd.testing.assert_frame_equal(repaired.compute(), expected.repair(kept.mask(kept == X[3, 1])))


def test_a_dask_frame_is_checked_as_a_pandas_frame_is():
    model = SharpElPCA(1).fit(lazy(FRAME))
    with pytest.raises(ValueError, match="same order"):
        model.transform(lazy(FRAME[NAMES[::-1]]))
    with pytest.raises(ValueError, match="frame's order"):
        model.fit(dd.from_map(lambda order: FRAME[order], [NAMES, NAMES[::-1]], meta=FRAME[:0]))
    with pytest.raises(TypeError, match="not numbers: 'when', 'who'"):
        model.fit(lazy(FRAME.assign(when=pd.Timestamp(0), who="x")))
    with pytest.raises(ValueError, match="NaN, first at column 'b'"):
        model.fit(lazy(named(GAPPY)))
    with pytest.raises(ValueError, match="row 47, column 'b'"):
        model.transform(lazy(named(np.roll(GAPPY, 40, axis=0)))).compute()
    with pytest.raises(ValueError, match="empty"):
        model.fit(lazy(FRAME).query("a > 1000"))
    with pytest.warns(UserWarning, match="MAD of column 'e'"):
        SharpElPCA(1, scale=True).fit(lazy(FRAME.assign(e=1)))
    with dask.config.set({"dataframe.convert-string": False}):
        given = lazy(FRAME.assign(e=[0] * 59 + ["x"]))
        with pytest.raises(TypeError, match="row 59, column 'e'"):
            model.fit(given)


@pytest.mark.parametrize("library", [pd, pl])
def test_set_output_computes_the_scores_of_a_dask_frame(library):
    scores = SharpElPCA(2).set_output(transform=library.__name__).fit_transform(lazy(FRAME))
    assert isinstance(scores, library.DataFrame)
    assert_allclose(scores.to_numpy(), SharpElPCA(2).fit_transform(X), atol=1e-9)


def test_an_arrow_table_is_repaired_as_one():
    repaired = RobustPCA(1).fit(arrow(GAPPY)).repair(arrow(GAPPY))
    assert repaired.column_names == NAMES
    assert_allclose(repaired["b"], RobustPCA(1).fit(GAPPY).repair(GAPPY)[:, 1])


@both
def test_numeric_labels_are_kept_and_checked(model, tmp_path):
    frame = pd.DataFrame(X, columns=[1100, 1102.5, 1105, 1107.5])
    scores = model.fit_transform(frame)
    model.save(tmp_path / "model.npz")
    for each in (
        model,
        type(model).load(tmp_path / "model.npz"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert not hasattr(each, "feature_names_in_")
        axes = Figure().subplots()
        plot.loadings(each, ax=axes)
        shown = {text.get_text() for text in axes.get_xticklabels() + axes.get_yticklabels()}
        assert {"1100", "1102.5"} <= shown
        with pytest.raises(ValueError, match="same order"):
            each.transform(frame.iloc[:, ::-1])
        with pytest.warns(UserWarning, match="is '1', not '1100'"):
            each.transform(frame.set_axis([1, 2, 3, 4], axis=1))
        assert_allclose(each.transform(pd.DataFrame(X)), scores)
    with pytest.raises(ValueError, match="same order"):
        model.fit(pd.DataFrame(X)).transform(pd.DataFrame(X)[[1, 0, 2, 3]])
    model.fit(X).transform(frame.iloc[:, ::-1])

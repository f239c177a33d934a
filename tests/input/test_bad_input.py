import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from sharpel_gpu import SharpElPCA, fit_line, kernels, project
from sharpel_gpu._execution import devices
from sharpel_gpu.core.sharpel import line

GOOD = np.arange(60.0).reshape(20, 3) ** 2


def spoiled(value):
    X = GOOD.copy()
    X[4, 1] = value
    return X


@pytest.fixture(autouse=True)
def _no_long_work(monkeypatch):
    monkeypatch.setattr(kernels, "tangents", None)
    monkeypatch.setattr(line, "solve_pivots", None)


@pytest.mark.parametrize(
    "call",
    [fit_line, SharpElPCA(1).fit, lambda X: project(X, np.ones((1, 3)))],
    ids=["fit_line", "fit", "project"],
)
@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (spoiled(np.nan), ValueError, "NaN, first at row 4, column 1"),
        (spoiled(-np.inf), ValueError, "infinity, first at row 4, column 1"),
        (GOOD + 1j, ValueError, "Complex"),
        (GOOD.astype(str), TypeError, "text"),
        (np.array([[1, "2", 3]], dtype=object), TypeError, "text, such as '2'"),
        (GOOD.astype("datetime64[D]"), TypeError, "datetime64"),
        (np.array([[1, np.datetime64("2020"), 3]], dtype=object), TypeError, "datetime64"),
        (np.array([[1, np.complex64(1j), 3]], dtype=object), TypeError, "complex64"),
        (pl.LazyFrame({"a": [1]}), TypeError, "collect"),
        (sparse.csr_array(spoiled(np.inf)), ValueError, "infinity, first at row 4, column 1"),
        (sparse.csr_array(GOOD + 1j), ValueError, "Complex"),
        (sparse.csr_array((0, 3)), ValueError, "empty"),
        (sparse.coo_array(GOOD[0]), ValueError, "two-dimensional"),
        ([[1, pd.NA, 2]], ValueError, "NaN, first at row 0, column 1"),
        ([[1, 10**400, 2]], TypeError, "too large.*row 0, column 1"),
        (pd.DataFrame(GOOD + 1j), ValueError, "Complex"),
        (np.ma.masked_less(GOOD, 5), TypeError, "masked"),
        (np.empty((0, 3)), ValueError, "empty"),
        (np.empty((3, 0)), ValueError, "empty"),
        (GOOD[0], ValueError, "two-dimensional"),
        (GOOD[None], ValueError, "two-dimensional"),
        (None, ValueError, "two-dimensional"),
        ([[1, 2, 3], [4]], ValueError, "equal length"),
        (pd.DataFrame({"a": [1], "b": pd.to_datetime(["2020"])}), TypeError, "not numbers: 'b'"),
        (pd.DataFrame({"a": [1], "b": pd.Categorical([1])}), TypeError, "not numbers: 'b'"),
        (pd.DataFrame([[1, None, 2]], dtype="Int64"), ValueError, "NaN"),
        (pl.DataFrame({"a": [1], "b": ["x"]}), TypeError, "not numbers: 'b'"),
    ],
)
def test_bad_data(call, X, error, message):
    with pytest.raises(error, match=message):
        call(X)


def test_nan_is_found_on_every_back_end(xp):
    with pytest.raises(ValueError, match="row 4, column 1"):
        fit_line(xp.asarray(spoiled(np.nan)))


def test_all_zero_and_overflowing_data():
    with pytest.raises(ValueError, match="all zero"):
        fit_line(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="Divide it by a constant"):
        fit_line(np.full((4, 3), 1e308))


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "n_components": [0, -1, 4, 1.0, 2.5, 0.0, True, "2", np.nan],
        "penalty": [-1, np.nan, np.inf, "1", None],
        "projection": ["L1", None],
        "refine": ["l2", True],
        "missing": ["drop"],
        "center": ["no"],
        "scale": [None],
        "screen": ["False"],
        "device": ["gpu", "cuda:-1", "cuda:", 0],
        "n_threads": [0, -1, 1.5],
    }.items(),
)
def test_bad_options(name, values):
    for value in values:
        with pytest.raises((ValueError, TypeError), match=f"{name} must be"):
            SharpElPCA(**{name: value}).fit(GOOD)


@pytest.mark.parametrize(
    "weights", [np.ones(19), np.ones((20, 1)), -np.ones(20), np.zeros(20), np.full(20, np.nan)]
)
@pytest.mark.parametrize("call", [fit_line, SharpElPCA().fit])
def test_bad_weights(call, weights):
    with pytest.raises(ValueError, match="sample_weight"):
        call(GOOD, sample_weight=weights)


@pytest.mark.parametrize("device", ["cuda", "cuda:1"])
def test_cuda_without_a_gpu_says_why(monkeypatch, device):
    monkeypatch.setattr(devices, "gpu_problem", lambda *_: "CuPy is not installed.")
    with pytest.raises(RuntimeError, match="needs a GPU, but CuPy is not installed"):
        fit_line(GOOD, device=device)

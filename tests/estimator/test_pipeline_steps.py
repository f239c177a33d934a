"""`RobustImputer` and `RobustDetector`, and what `repair` does to frames."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from polars.testing import assert_frame_equal as assert_polars_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from sharpel_gpu import RobustDetector, RobustImputer, RobustPCA
from sharpel_gpu._support.arrays import to_numpy

# Far above what chance gives, so that only gross errors are replaced.
CUTOFF = 10
STAMPS = 1_700_000_000_000_000_001 + np.arange(120) * 60_000_000_007


@pytest.fixture
def clean(rng):
    return rng.normal(size=(120, 2)) @ rng.normal(size=(2, 7)) + 0.05 * rng.normal(size=(120, 7))


@pytest.fixture
def frame(clean):
    """Numbers of several dtypes, with faults in "a", "single" and "count"."""
    frame = pd.DataFrame(clean[:, :3], columns=list("abc"), index=np.arange(120) // 2).assign(
        single=clean[:, 3].astype(np.float32),
        count=np.round(100 * clean[:, 4]).astype(np.int32),
        small=np.round(10 * clean[:, 5]).astype(np.int8),
        nullable=pd.array(np.round(100 * clean[:, 6]), "Int64"),
        stamp=STAMPS,
    )
    frame.iloc[3, 0], frame.iloc[5, 3], frame.iloc[100, 4] = np.nan, 1e4, -99999
    return frame


KINDS = {
    "pandas": (lambda frame: frame, lambda frame: frame),
    "polars": (pl.from_pandas, lambda frame: frame.to_pandas()),
    "arrow": (lambda f: pa.Table.from_pandas(f, preserve_index=False), lambda t: t.to_pandas()),
    "dask": (lambda frame: dd.from_pandas(frame, 3), lambda frame: frame.compute()),
}


@pytest.mark.parametrize(("there", "back"), KINDS.values(), ids=KINDS)
def test_repair_leaves_untouched_columns_as_they_are(frame, clean, there, back):
    model = RobustPCA(3, scale=True).fit(frame)
    repaired = back(model.repair(there(frame), CUTOFF))
    for name in ("b", "c", "small", "stamp"):
        assert_array_equal(repaired[name].to_numpy(), frame[name].to_numpy(), strict=True)
    assert [repaired[name].dtype.kind for name in ("nullable", "count")] == ["i", "f"]
    assert repaired["single"].dtype == np.float32
    found = [repaired.iloc[3, 0], repaired.iloc[5, 3], repaired.iloc[100, 4] / 100]
    assert_allclose(found, clean[[3, 5, 100], [0, 3, 4]], atol=0.4)


@pytest.mark.parametrize("kind", ["pandas", "polars"])
def test_one_wrong_stamp_costs_the_others_no_digit(frame, kind):
    there, back = KINDS[kind]
    frame.iloc[7, -1] = 0
    stamps = back(RobustImputer(CUTOFF).fit_transform(there(frame)))["stamp"].to_numpy()
    assert np.flatnonzero(stamps != STAMPS).tolist() == [7]
    assert STAMPS[0] < stamps[7] < STAMPS[-1]


def test_the_imputer_passes_other_columns_through(frame):
    others = {
        "name": [None, *(f"s{i}" for i in range(119))],
        "when": pd.to_datetime(STAMPS, utc=True),
        "kind": pd.Categorical([1, 2, None] * 40),
        "ok": np.arange(120) == 9,
    }
    mixed = frame.assign(**others)[["name", "a", "when", *list(frame)[1:], "kind", "ok"]]
    before = mixed.copy()
    imputer = RobustImputer(CUTOFF)
    repaired = imputer.fit_transform(mixed)
    pd.testing.assert_frame_equal(mixed, before)
    pd.testing.assert_frame_equal(repaired[list(others)], mixed[list(others)])
    pd.testing.assert_frame_equal(repaired[list(frame)], RobustImputer(CUTOFF).fit_transform(frame))
    assert list(repaired) == list(mixed) == list(imputer.get_feature_names_out())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(imputer)).transform(mixed), repaired)

    polars = pl.from_pandas(mixed.astype({"kind": "string"})).cast({"kind": pl.Categorical})
    found = RobustImputer(CUTOFF).set_output(transform="polars").fit_transform(polars)
    assert_polars_equal(found.select(list(others)), polars.select(list(others)))
    assert_allclose(found["a"], repaired["a"])
    with pytest.raises(TypeError, match="no column of numbers"):
        RobustImputer().fit(mixed[list(others)])


def test_units_do_not_matter_and_infinity_fills_gaps_alone(clean):
    X, units = clean.copy(), 10.0 ** np.arange(-6, 8, 2)
    X[3, 0], X[5, 1] = np.nan, 500
    repaired = RobustImputer(CUTOFF).fit_transform(X)
    assert_allclose(repaired, clean, atol=0.4)
    assert_allclose(RobustImputer(CUTOFF).fit_transform(X * units) / units, repaired, atol=1e-3)
    assert np.argwhere(RobustImputer(np.inf).fit_transform(X) != X).tolist() == [[3, 0]]


def test_the_imputer_saves_a_regression_from_wrong_cells(clean, rng):
    dirty = pd.DataFrame(clean[:, 1:], columns=list("abcdef"))
    dirty = dirty.mask(rng.random(dirty.shape) < 0.02, -999).mask(rng.random(dirty.shape) < 0.03)
    columns = make_column_transformer((RobustImputer(), list(dirty)))
    pipeline = make_pipeline(columns, LinearRegression())
    assert cross_val_score(pipeline, dirty.assign(note="x"), clean[:, 0], cv=3).min() > 0.9


def test_a_column_that_is_empty_in_one_fold_stops_nothing(clean, xp, tmp_path):
    X = clean.copy()
    X[30:, 6] = np.nan
    with pytest.warns(UserWarning, match="Column 6 has no observed cell"):
        model = RobustPCA().fit(xp.asarray(X[40:]))
    model.save(tmp_path / "model.npz")
    model, without = RobustPCA.load(tmp_path / "model.npz"), RobustPCA().fit(X[40:, :6])
    X[0, 6] = 1e6
    new = xp.asarray(X[:40])
    assert_allclose(to_numpy(model.transform(new)), without.transform(X[:40, :6]), atol=0.05)
    assert not to_numpy(model.cell_map(new).is_outlier)[:, 6].any()
    assert to_numpy(model.outlier_map(new).is_outlier).mean() < 0.25
    assert_array_equal(to_numpy(model.repair(new))[:, 6], np.nan_to_num(X[:40, 6]))


def test_cross_validation_goes_on_past_an_empty_column(clean):
    X = clean[:, 1:].copy()
    X[30:, 5] = np.nan
    pipeline = make_pipeline(RobustImputer(), LinearRegression())
    with pytest.warns(UserWarning, match="Column 5 has no observed cell"):
        assert cross_val_score(pipeline, X, clean[:, 0], cv=KFold(3)).min() > 0.9


def test_a_group_apart_is_flagged_unless_it_is_kept_or_known(clean):
    X, labels = clean.copy(), np.arange(120) < 15
    X[labels] += [9, -9, 9, 9, -9, 9, -9]
    with pytest.warns(UserWarning, match="keep_groups"):
        assert (RobustDetector().fit_predict(X)[labels] == -1).all()
    assert (RobustDetector(keep_groups=True).fit_predict(X)[labels] == 1).mean() > 0.7
    assert (RobustDetector().fit_predict(X, groups=labels)[labels] == 1).mean() > 0.7
    for known in ({}, {"groups": labels}):
        assert_array_equal(RobustImputer(CUTOFF).fit_transform(X, **known), X)


@pytest.mark.parametrize("level", [0.9, 0.999])
def test_the_detector_gives_the_outlier_maps_verdict(clean, rng, level):
    X = clean * 10.0 ** np.arange(7)
    X[:5] += rng.normal(0, 3, (5, 7)) * 10.0 ** np.arange(7)
    X[5, 2], X[6, 3] = 1e300, np.nan
    detector = RobustDetector(level)
    verdicts, scores = detector.fit_predict(X), detector.score_samples(X)
    assert_array_equal(verdicts == -1, detector.estimator_.outlier_map(X, level).is_outlier)
    assert set(np.argsort(scores)[:6]) == set(range(6))
    assert np.isfinite(scores).all()
    assert (verdicts[:6] == -1).all()
    assert_array_equal(detector.predict(da.from_array(X, (50, -1))).compute(), verdicts)


def test_an_empty_row_is_said_to_be_filled(clean):
    clean[4] = np.nan
    with pytest.warns(UserWarning, match=r"in row 4 .* is filled with typical values"):
        filled = RobustImputer().fit_transform(clean)
    assert (np.abs(filled[4] - np.nanmean(clean, axis=0)) < np.nanstd(clean, axis=0)).all()

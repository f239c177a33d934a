"""`--robust`, its cells.csv, and the demo."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu.cli import scoring
from sharpel_gpu.cli.demo import spoiled_table


@pytest.fixture
def dirty(tmp_path, no_report):
    rng = np.random.default_rng(0)
    values = 3 * rng.normal(size=(80, 2)) @ rng.normal(size=(2, 8)) + rng.normal(0, 0.1, (80, 8))
    frame = pd.DataFrame(values, columns=["=a", *"bcdefgh"])
    truth = frame.iloc[50, 0]
    frame.iloc[50, 0], frame.iloc[3, 4], frame.iloc[9, 2] = -9999, 40, np.nan
    frame.to_csv(tmp_path / "dirty.csv", index=False)
    return frame, truth


def test_robust_writes_the_estimators_flagged_cells(sharpel, dirty, monkeypatch):
    frame, truth = dirty
    monkeypatch.setattr(scoring, "_MOST_BLOCK_ROWS", 32)
    result = sharpel("fit", "dirty.csv", "--robust", "-o", "out")
    model = RobustPCA().fit(frame)
    found = model.cell_map(frame)
    rows, columns = np.nonzero(found.is_outlier)
    cells = pd.read_csv("out/cells.csv")
    assert list(cells) == ["row", "column", "value", "expected", "residual"]
    assert cells["row"].tolist() == (rows + 2).tolist()
    assert cells["column"].tolist() == [["'=a", *"bcdefgh"][j] for j in columns]
    assert_allclose(cells["value"], frame.to_numpy()[rows, columns])
    assert_allclose(cells["residual"], found.residuals[rows, columns], rtol=1e-6)
    assert cells["expected"][cells["value"] == -9999].item() == pytest.approx(truth, abs=0.5)
    scores = pd.read_csv("out/scores.csv")[["PC1", "PC2"]]
    assert_allclose(scores, model.transform(frame), atol=1e-8)
    assert "row 52, =a: -9999, where" in result.stdout

    sharpel("transform", "out/model.npz", "dirty.csv", "-o", "new")
    for name in ("scores.csv", "cells.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(f"new/{name}"), pd.read_csv(f"out/{name}"))
    sharpel("fit", "dirty.csv", "-o", "out")
    assert not Path("out/cells.csv").exists()


def test_robust_json_and_options(sharpel, dirty):
    flags = ("--robust", "-k", "auto", "--scale", "--whiten", "--json")
    record = json.loads(sharpel("fit", "dirty.csv", *flags).stdout)
    model = RobustPCA("auto", scale=True).fit(dirty[0])
    assert (record["estimator"], len(record["components"])) == ("RobustPCA", 2)
    assert_allclose(record["explained_variance_ratio"], model.explained_variance_ratio_)
    assert record["n_flagged_cells"] == len(pd.read_csv("sharpel-fit/cells.csv"))
    assert [cell["value"] for cell in record["most_outlying_cells"][:2]] == [-9999, 40]
    assert RobustPCA.load("sharpel-fit/model.npz").whiten


def test_a_captured_fit_names_the_files_row_and_the_flag(sharpel, dirty):
    lines = sharpel("fit", "dirty.csv", "--skip-rows", "4").stderr.splitlines()
    (caution,) = [line for line in lines if "--robust" in line]
    assert "row 52" in caution
    assert "RobustPCA" not in caution
    assert "counting from" not in caution


def test_the_demo_measures_three_methods(sharpel):
    record = json.loads(sharpel("demo", "--json").stdout)
    clean, spoiled = load_iris().data, spoiled_table()[0].values
    page = Path("sharpel-demo/report.html").read_text(encoding="utf-8")
    turned = record["degrees_turned"]
    for name, method in {"pca": PCA, "sharpel": SharpElPCA, "robust": RobustPCA}.items():
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            before, after = (method(2).fit(table).components_ for table in (clean, spoiled))
        degrees = np.degrees(np.arccos(np.linalg.svd(before @ after.T)[1].min()))
        assert turned[name] == pytest.approx(degrees, abs=1e-4)
        assert f"{degrees:.1f}°" in page
    assert min(turned["pca"], turned["sharpel"]) > 45 > 5 > turned["robust"]
    assert {"objectives", "pivots", "explained_dispersion_ratio"} <= set(record)
    cells = pd.read_csv("sharpel-demo/cells.csv")
    assert {-9999, *spoiled[spoiled != clean]} <= set(cells["value"])

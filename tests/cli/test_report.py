"""The report, the comparison with ordinary PCA, and the demo."""

import base64
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

from sharpel_gpu import SharpElPCA
from sharpel_gpu.cli.demo import spoiled_table
from sharpel_gpu.cli.reading import Table
from sharpel_gpu.cli.report import comparison
from sharpel_gpu.cli.scoring import Findings, Outlier


def page(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def texts_in_pictures(html):
    pictures = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', html)
    trees = [ElementTree.fromstring(base64.b64decode(picture)) for picture in pictures]
    return {text.text for tree in trees for text in tree.findall(".//{*}text")}


def test_names_stay_text_and_nothing_is_fetched(sharpel, frame):
    frame.columns = ["<script>x</script>", r"$\frac$", "温度", "bell\x07"]
    frame = frame.rename(index={"s7": "<b>$東京$"})
    sharpel("fit", "-", "-o", "out", input=frame.to_csv())
    html = page("out")
    assert {*frame.columns[:3], "<b>$東京$"} <= texts_in_pictures(html)
    assert "&lt;b&gt;$東京$" in html
    assert "<script" not in html
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.*?)"', html))


@pytest.mark.parametrize("shape", [(30_000, 3), (12, 1200), (1, 1)])
def test_the_page_stays_small(sharpel, shape):
    np.save("data.npy", np.random.default_rng(0).normal(size=shape))
    sharpel("fit", "data.npy", "-k", "1", "-o", "out")
    assert len(page("out")) < 700_000
    assert {"Orthogonal distance", "Loading on PC1"} <= texts_in_pictures(page("out"))


def test_the_demo_measures_both_methods(sharpel):
    record = json.loads(sharpel("demo", "--json").stdout)
    tables = load_iris().data, spoiled_table()[0].values
    for name, method in {"pca": PCA, "sharpel": SharpElPCA}.items():
        before, after = (method(1).fit(table).components_[0] for table in tables)
        degrees = np.degrees(np.arccos(min(1, abs(before @ after))))
        assert record["degrees_turned"][name] == pytest.approx(degrees, abs=1e-4)
        assert f"{degrees:.1f}°" in page("sharpel-demo")
    assert record["degrees_turned"]["pca"] > 45 > 5 > record["degrees_turned"]["sharpel"]
    scores = pd.read_csv("sharpel-demo/scores.csv")
    assert scores["is_outlier"][scores["flower"].str.startswith("spoiled")].tolist() == [True] * 7


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_comparison_is_ordinary_pca_at_any_magnitude(frame, size):
    values = frame.to_numpy()
    sample = comparison.Sample(np.arange(60), values * size, np.ones(60))
    found = comparison.compare(SharpElPCA().fit(sample.values), sample)
    assert_allclose(np.abs(found.components), np.abs(PCA(2).fit(values).components_), atol=1e-9)


def test_a_sample_keeps_the_one_row_that_turns_ordinary_pca(monkeypatch):
    monkeypatch.setattr(comparison, "_MOST_SAMPLE_ROWS", 500)
    values = np.random.default_rng(0).normal(size=(20_000, 3)) * [3, 1, 1]
    table = Table("data", values, list("abc"), range(1, 20_001))
    findings = Findings(1, [Outlier(77, 78, "", 0, 0, 0)], 1, 1)
    # The weights decide: the row is too small to turn all 20,000 at first, then large enough.
    for size, axis in [(200, 0), (2000, 2)]:
        values[77] = [0, 0, size]
        sample = comparison.draw_sample(table, findings)
        first = comparison.ordinary_components(sample.values, sample.weights, 1)[0]
        assert len(sample.positions) == 500
        assert abs(first[axis]) > 0.99

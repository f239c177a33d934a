"""The report, and its comparison with ordinary PCA."""

import re
import subprocess
import sys
from collections import Counter
from html import unescape
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA

from sharpel_gpu import SharpElPCA
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.report import comparison, markup, sample, write_report
from sharpel_gpu.cli.scoring import Findings, Outlier
from tests.spectra import spectra


def page(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def texts(html):
    """Return each run of text between tags."""
    return [unescape(text).strip() for text in re.findall(r">([^<]+)<", html.split("<body>")[1])]


def whys(folder="out"):
    """Map the row numbers in the table of outliers to their reasons."""
    rows = re.findall(r'"Row">(\d+)<.*?"why">(.*?)</td>', page(folder), re.S)
    return {int(row): " ".join(re.sub("<.*?>", "", why).split()) for row, why in rows}


def section(name, folder="out"):
    return re.search(f'<figure id="{name}".*?</figure>', page(folder), re.S)[0]


def fit(sharpel, frame, *flags):
    return sharpel("fit", "-", "-o", "out", *flags, input=frame.to_csv())


@pytest.fixture(params=[(), ("--robust",)], ids=["sharpel", "robust"])
def method(request):
    return request.param


def test_names_stay_text_and_nothing_is_fetched(sharpel, frame, method):
    frame.columns = ["<script>x</script>", r"$\frac$", '温度{0}" x="', "bell\x07"]
    frame = frame.rename(index={"s7": "<b>$東京$"}).assign(kind=["<u>", "{{ 1 }}"] * 30)
    fit(sharpel, frame, *method)
    html = page("out")
    assert {*frame.columns[:3], "<b>$東京$", "<u>", "{{ 1 }}"} <= set(texts(html))
    assert not re.search(r'<script|<u>|<b>\$|\x07|" x="[<" ]|src=|href=|url\((?!#)', html)


@pytest.mark.parametrize("shape", [(30_000, 3), (12, 1200), (1, 1)])
def test_the_page_stays_small(sharpel, shape):
    np.save("data.npy", np.random.default_rng(0).normal(size=shape))
    sharpel("fit", "data.npy", "-k", "1", "-o", "out")
    assert len(page("out")) < 400_000
    assert section("scores").count("<i ") == min(shape[0], 2000)


@pytest.mark.parametrize(("column", "value"), [(0, -9999), (1, 25), (2, -9999), (2, 25), (3, 25)])
def test_why_names_the_wrong_cell_and_about_its_true_value(sharpel, method, column, value):
    irises = load_iris(as_frame=True).data
    true, irises.iloc[70, column] = irises.iloc[70, column], value
    fit(sharpel, irises, *method)
    name = re.escape(irises.columns[column])
    found = re.fullmatch(rf"{name} is {value}, expected ([\d.]+)", whys()[72])
    assert float(found[1]) == pytest.approx(true, abs=1)


def test_why_names_a_wrong_cell_beside_a_column_in_far_larger_units(sharpel, frame):
    frame["c"] *= 1e4
    true, frame.iloc[20, 0] = frame.iloc[20, 0], 99
    fit(sharpel, frame)
    found = re.match(r"a is 99, expected (\S+)", whys()[22].replace("−", "-"))
    assert float(found[1]) == pytest.approx(true, abs=1)


def test_why_names_what_sharpels_own_components_miss(sharpel, frame):
    # In its column's spread this row's d is ordinary, but one line cannot follow it.
    rng = np.random.default_rng(0)
    frame[:] = rng.normal(size=(60, 2)) @ [[50, 0, 0, 0], [0, 0.1, 0.1, 1]]
    frame.iloc[20] = [0, 0.3, 0.3, 3]
    frame += 0.01 * rng.normal(size=frame.shape)
    fit(sharpel, frame, "-k", 1)
    found = re.fullmatch(r"d is \S+, expected (\S+)", whys()[22].replace("−", "-"))
    assert abs(float(found[1])) < 0.5


def test_why_tells_extreme_rows_and_names_gaps(sharpel, frame, method):
    frame.iloc[3] = [32, 24, 16, 8]
    frame.iloc[5] = [28, np.nan, 14, 7]
    fit(sharpel, frame, *method)
    assert re.search(r"a is 32, typically -?\d", whys()[5])
    assert whys()[7].endswith("Empty: b")


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_any_magnitude_gives_the_same_picture(sharpel, frame, size):
    places = []
    for factor in (1, size):
        fit(sharpel, frame * factor)
        places.append(re.findall(r'<i style="(.*?)"', page("out")))
        assert not re.search(r"\b(nan|inf)\b", page("out"))
    assert places[0] == places[1]


def test_rows_are_coloured_by_the_label_with_few_groups_or_the_one_asked_for(frame, tmp_path):
    labels = {"name": frame.index, "batch": list("xyz") * 20, "sex": ["f"] * 45 + ["m"] * 15}
    labels = {name: pa.chunked_array([list(cells)]) for name, cells in labels.items()}
    table = NamedTable("data", frame.to_numpy(), list(frame), range(2, 62), labels)
    about = SharpElPCA().fit(table.values), table, Findings(0, [], 1, 1), [], None
    for color, sizes in [(None, [45, 15]), ("batch", [20, 20, 20])]:
        write_report(tmp_path / "report.html", *about, color)
        counts = Counter()
        for colour, dots in re.findall(
            r'"dots \w+" style="(.*?)">(.*?)</div>', section("scores", tmp_path)
        ):
            counts[colour] += dots.count("<i ")
        assert list((+counts).values()) == sizes
    assert 'title="s7 · y · row 9"' in page(tmp_path)
    with pytest.raises(ValueError, match=r"no label column 'age'.*'name', 'batch', 'sex'"):
        write_report(tmp_path / "report.html", *about, "age")


def test_further_pairs_carry_their_shares_and_few_columns_get_a_biplot(sharpel, frame):
    fit(sharpel, frame, "-k", 3)
    shares = SharpElPCA(3).fit(frame).explained_dispersion_ratio_
    pairs = re.findall(r'"y-title">PC(\d) \((.*?)\).*?"x-title">PC(\d)', page("out"))
    second, third = (f"{share:.1%}" for share in shares[1:])
    assert pairs == [("2", second, "1")] * 2 + [("3", third, "1"), ("3", third, "2")]
    assert section("biplot").count('class="arrow"') == 4


def test_spectra_get_curves_and_peaks(sharpel, method):
    printed = fit(sharpel, spectra(), *method).stdout
    assert "<title>peach 7 · row 9</title>" in section("spectra")
    leading = re.findall(r'"loading"><bdi>(\d+) nm', page("out").split("<th>PC2")[0])
    assert_allclose(list(map(int, leading)), [1400, 1100], atol=12)
    assert re.findall(r"(\d+) nm", re.search("PC1.*", printed)[0]) == leading
    assert whys()[9].startswith("1260 nm is")


def test_thinning_a_curve_keeps_its_spikes():
    values = np.sin(np.arange(50_001) / 999)
    values[[77, 4000, 50_000]] = 5, np.nan, -5
    kept = markup._outline(values)
    assert {77, 50_000} <= set(kept)
    assert len(kept) <= 400


def test_robust_adds_a_cell_map_and_a_longer_scree(sharpel):
    irises = load_iris(as_frame=True).data
    irises.iloc[9, 1], irises.iloc[9, 3], irises.iloc[99, 2] = 3100, np.nan, -9999
    fit(sharpel, irises, "--robust")
    worst, second = (
        re.findall(r'background:(#\w+)" title="(.*?),', row)
        for row in section("cell-map").split("<tr>")[2:4]
    )
    assert worst[2] == ("#0072b2", "petal length (cm) is -9999")
    assert second[1::2] == [
        ("#d55e00", "sepal width (cm) is 3100"),
        ("#b8bec4", "petal width (cm) is empty"),
    ]
    assert section("scree").count("<rect") == 4
    fit(sharpel, irises)
    assert "cell-map" not in page("out")
    assert section("scree").count("<rect") == 2


def test_a_later_larger_component_is_explained(sharpel, frame):
    fit(sharpel, frame)
    assert "larger share" not in page("out")
    fit(sharpel, spectra().assign(Brix=np.random.default_rng(1).normal(15, 2, 40)))
    assert re.findall(r"PC\d[^<]* larger[^<]*", page("out")) == ["PC2 has a larger share than PC1."]
    assert "the one column <b><bdi>Brix" in page("out")


def test_the_report_needs_no_matplotlib(frame, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "sharpel_gpu", "fit", "data.csv"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "jinja2" in result.stderr
    assert not re.search(r"\| +matplotlib", result.stderr)


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_comparison_is_ordinary_pca_at_any_magnitude(frame, size):
    values = frame.to_numpy()
    rows = sample.RowSample(np.arange(60), values * size, np.ones(60))
    found = comparison.compare(SharpElPCA().fit(rows.values), rows)
    assert_allclose(np.abs(found.components), np.abs(PCA(2).fit(values).components_), atol=1e-9)


def test_a_sample_keeps_the_one_row_that_turns_ordinary_pca(monkeypatch):
    monkeypatch.setattr(sample, "_MOST_SAMPLE_ROWS", 500)
    values = np.random.default_rng(0).normal(size=(20_000, 3)) * [3, 1, 1]
    table = NamedTable("data", values, list("abc"), range(1, 20_001))
    findings = Findings(1, [Outlier(77, 78, "", 0, 0, 0)], 1, 1)
    # The weights decide: the row is too small to turn all 20,000 at first, then large enough.
    for size, axis in [(200, 0), (2000, 2)]:
        values[77] = [0, 0, size]
        rows = sample.draw_sample(table, findings)
        first = comparison.ordinary_components(rows.values, rows.weights, 1)[0]
        assert len(rows.positions) == 500
        assert abs(first[axis]) > 0.99

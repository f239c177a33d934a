"""Missing-value codes, columns that decide the answer, and tables whose samples are columns."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes, load_digits, load_iris

from sharpel_gpu import SharpElPCA

INPUTS = Path(__file__).parent / "inputs"
pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def plain():
    values = np.random.default_rng(0).normal(50, 5, (80, 4)).round(1)
    return pd.DataFrame(values, columns=list("abcd"))


@pytest.mark.parametrize(
    ("code", "count"),
    [(-200, 5), (-999, 1), (-9999, 30), (-99.9, 2), (999, 3), (9999.9, 50), (-1, 6), (1e30, 2)],
)
def test_a_code_is_named_with_its_count_and_flag(read, plain, code, count):
    plain.iloc[10 : 10 + count, 1] = code
    text = plain.to_csv(index=False)
    cautions = read(text)[1]
    assert f"stands in {count} cell" in cautions
    assert "decided" not in cautions
    written = cautions.removesuffix(".").split("--na ")[1]
    table, cautions = read(text, na=(written,))
    assert (table.n_empty, cautions) == (count, "")


def test_two_codes_and_a_code_among_large_values(read, plain):
    plain["b"] = np.linspace(0, 9000, 80).round()
    plain.iloc[3:6, 0], plain.iloc[8:11, 0], plain.iloc[20:23, 1] = -999, -888, -999
    cautions = read(plain.to_csv(index=False), scale=True)[1]
    assert "-999 stands in 6 cells" in cautions
    assert "--na -888" in cautions


def test_a_code_that_is_a_measurement_elsewhere_is_named_with_its_column(read, plain):
    plain["a"] = np.arange(80) % 7 * 5
    plain["b"] += 100
    plain.iloc[3:9, 1] = 0
    text = plain.to_csv(index=False)
    assert read(text)[1].endswith("--na b=0.")
    assert read(text, na=("b=0",))[0].count_cells(np.isnan).tolist() == [0, 6, 0, 0]


def ordinary_tables():
    rng = np.random.default_rng(1)
    yield from (load(as_frame=True).data for load in (load_iris, load_digits, load_diabetes))
    for draw in (rng.normal, rng.lognormal, rng.standard_cauchy, rng.poisson):
        for shape in ((12, 3), (200, 6), (20, 300)):
            yield pd.DataFrame(draw(size=shape).round(2)).add_prefix("x")
    yield pd.DataFrame(rng.poisson(rng.lognormal(2, 0.7, 3000), (10, 3000))).add_prefix("g")
    yield pd.DataFrame(rng.integers(1, 6, (100, 8))).add_prefix("q")
    yield pd.DataFrame(rng.integers(-20, 100, (300, 4))).add_prefix("t")
    yield pd.DataFrame(rng.random((30, 40)).cumsum(axis=1), columns=range(400, 440))


@pytest.mark.parametrize("table", list(ordinary_tables()), ids=lambda table: str(table.shape))
def test_ordinary_tables_are_quiet(read, table):
    found, cautions = read(table.to_csv(index=False))
    assert (found.values.shape, cautions) == (table.shape, "")


@pytest.mark.parametrize(
    ("name", "hints", "remedy"),
    [
        ("id_dominates.data", ["--label column_1"], {"label": ("column_1",)}),
        ("sample_numbers.csv", ["--label Sample"], {"label": ("Sample",)}),
        ("year_and_stars.csv", ["--label Year"], {"label": ("Year",)}),
        ("units_differ.csv", ["'mass_g'", "--scale"], {"scale": True}),
        ("spectra_with_reference.csv", ["--label Brix"], {"label": ("Brix",)}),
        ("samples_in_columns.csv", ["--transpose"], {"transpose": True}),
        (
            "genes_in_rows.tsv",
            ["--exclude Length", "--transpose"],
            {"exclude": ("Length",), "transpose": True},
        ),
        ("sentinel_minus200.csv", ["28 cells", "--na -200"], None),
    ],
)
def test_the_hint_names_the_flag_that_quiets_it(read, name, hints, remedy):
    cautions = read(INPUTS / name)[1]
    assert all(hint in cautions for hint in hints)
    assert remedy is None or not read(INPUTS / name, **remedy)[1]


def test_large_columns_anywhere_and_identifiers_despite_scaling(read, plain):
    cautions = read((plain * [1, 300, 1, 200]).to_csv(index=False))[1]
    assert "columns 'b', 'd'" in cautions
    plain.insert(0, "Subject", np.random.default_rng(0).permutation(80) + 500)
    assert "--label Subject" in read(plain.to_csv(index=False), scale=True)[1]


def test_gaps_make_no_outliers_and_nearly_empty_rows_stop_nothing(sharpel):
    record = json.loads(sharpel("fit", INPUTS / "gaps_flagged.csv", "--json").stdout)
    scores = pd.read_csv("sharpel-fit/scores.csv")
    for distance in ("score", "orthogonal"):
        assert scores[f"{distance}_distance"].max() < 1.2 * record[f"{distance}_cutoff"]
    printed = sharpel("fit", INPUTS / "sentinel_sparse_rows.csv", "--na", "-200").stderr
    assert "rows 14, 42" in printed
    assert len(pd.read_csv("sharpel-fit/scores.csv")) == 57


def test_a_later_larger_component_is_explained(sharpel):
    assert "is larger than PC1" in sharpel("fit", INPUTS / "spectra_with_reference.csv").stderr


def test_transposing_gives_the_fit_of_the_turned_table(sharpel):
    genes = INPUTS / "genes_in_rows.tsv"
    turned = pd.read_csv(genes, sep="\t", index_col=0).drop(columns="Length").T
    assert "--exclude Length" in sharpel("fit", genes, "--transpose").stderr
    result = sharpel("fit", genes, "--exclude", "Length", "--transpose", "--json", "-o", "out")
    record, scores = json.loads(result.stdout), pd.read_csv("out/scores.csv")
    assert record["columns"] == list(turned)
    assert_allclose(record["components"], SharpElPCA().fit(turned).components_)
    assert scores["sample"].tolist() == list(turned.index)
    assert scores["row"].tolist() == [3, 4, 5, 6, 7, 8]


def test_header_levels_label_transposed_samples(read):
    table, _ = read(INPUTS / "geo_series_matrix.txt", transpose=True, color="sample_title")
    assert table.values.shape == (6, 40)
    assert table.labels[table.color].to_pylist() == [f"liver {i}" for i in range(6)]
    table, _ = read(INPUTS / "samples_in_columns.csv", transpose=True, color="900")
    assert (table.values.shape, table.columns[0], table.color) == ((8, 39), "920", "900")


def test_a_transposed_array(read, tmp_path, plain):
    np.save(tmp_path / "data.npy", plain.to_numpy())
    assert_array_equal(read(tmp_path / "data.npy", transpose=True)[0].values, plain.T)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("sentinel_minus200.csv", "--na -200"),
        ("samples_in_columns.csv", "--transpose"),
        ("genes_in_rows.tsv", "--exclude 2 --transpose"),
        ("id_dominates.data", "--label 1"),
    ],
)
def test_transform_reads_as_the_fit_did(sharpel, name, flags):
    sharpel("fit", INPUTS / name, *flags.split(), "-o", "out")
    sharpel("transform", "out/model.npz", INPUTS / name, "-o", "new")
    pd.testing.assert_frame_equal(pd.read_csv("new/scores.csv"), pd.read_csv("out/scores.csv"))


def test_the_fits_colour_does_not_name_new_rows(sharpel):
    birds = INPUTS / "units_differ.csv"
    sharpel("fit", birds, "--color", "mass_g", "-o", "out")
    sharpel("transform", "out/model.npz", birds, "-o", "new")
    assert list(pd.read_csv("new/scores.csv"))[:3] == ["row", "bird", "PC1"]


def test_a_transposed_model_matches_rows_by_name_and_takes_plain_files(sharpel):
    spectra = pd.read_csv(INPUTS / "samples_in_columns.csv", index_col=0)
    sharpel("fit", INPUTS / "samples_in_columns.csv", "--transpose", "-o", "out")
    expected = pd.read_csv("out/scores.csv")["PC1"]
    for table, flags in ((spectra[::-1], []), (spectra.T, ["--no-transpose"])):
        sharpel("transform", "out/model.npz", "-", *flags, "-o", "new", input=table.to_csv())
        assert_allclose(pd.read_csv("new/scores.csv")["PC1"], expected)
    one = spectra[["leaf3"]].copy()
    one.iloc[5] = np.nan
    assert "1 empty cell" in sharpel("transform", "out/model.npz", "-", input=one.to_csv()).stderr
    refused = sharpel("transform", "out/model.npz", "-", input=spectra[1:].to_csv(), status=1)
    assert "needs row '900'" in refused.stderr


def test_the_fits_flags_settle_only_what_is_open(sharpel):
    text = "ä:b\n1.234:2\n3.456:7\n2.111:3\n"
    flags = [
        "--separator",
        ":",
        "--decimal",
        "comma",
        "--encoding",
        "cp850",
        "-k",
        "1",
        "-o",
        "out",
    ]
    sharpel("fit", "-", *flags, input=text.encode("cp850"))
    expected = pd.read_csv("out/scores.csv")["PC1"]
    for new in (text.encode("cp850"), "ä,b\n1234.0,2\n3456,7\n2111,3\n"):
        sharpel("transform", "out/model.npz", "-", "-o", "new", input=new)
        assert_allclose(pd.read_csv("new/scores.csv")["PC1"], expected)


def test_a_code_that_stands_once_in_a_further_column_is_part_of_the_hint(read, plain):
    plain -= 40
    plain.iloc[3:9, 0], plain.iloc[20, 2] = 99, 99
    assert re.search("99 stands in 7 cells.*add --na 99.$", read(plain.to_csv(index=False))[1])


def test_parts_of_a_date_are_pointed_out(read, plain):
    text = plain.assign(Month=np.arange(80) // 28 + 1, Day=np.arange(80) % 28).to_csv(index=False)
    assert read(text)[1].endswith("--label Month --label Day.")
    assert not read(text, label=("Month", "Day"))[1]


def test_genes_are_told_by_their_identifiers_too(read, plain):
    genes = plain.iloc[:, :3].set_axis([f"ENSG{row:011}" for row in range(80)])
    assert "add --transpose" in read(genes.rename_axis("Name").to_csv())[1]


@pytest.mark.parametrize(
    "form", [{"float_format": "%.2f"}, {"float_format": "%.4e"}, {"sep": ";", "decimal": ","}]
)
def test_transform_finds_wavelengths_however_they_are_written(sharpel, form):
    spectra = pd.read_csv(INPUTS / "samples_in_columns.csv").astype(float).round(2)
    text = spectra.to_csv(index=False, **form)
    sharpel("fit", "-", "--transpose", "-o", "out", input=text)
    sharpel("transform", "out/model.npz", "-", "-o", "new", input=text)
    pd.testing.assert_frame_equal(pd.read_csv("new/scores.csv"), pd.read_csv("out/scores.csv"))

"""The formats other than delimited text, archives, and the limits on a file."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from sharpel_gpu.cli.reading import limits

VALUES = np.array([[5, 3], [4, 6], [1, 8]])
FRAME = pd.DataFrame(VALUES, columns=["a", "b"])
CSV = FRAME.to_csv(index=False).encode()


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def npy(array):
    return saved(lambda file: np.save(file, array))


def mat(format="5", **variables):
    return saved(lambda file: scipy.io.savemat(file, variables, format=format, do_compression=True))


def zipped(files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return saved(write)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def test_workbook_with_cover_title_and_margin(read):
    rows = [[None, datetime(2024, 1, day), *row] for day, row in enumerate(VALUES.tolist(), 1)]
    content = workbook(
        Cover=[["Report", 2024]],
        Data=[["Title"], [], [None, "when", "a", "b"], *rows],
        Other=[["x"], [1.234], [2]],
    )
    table, cautions = read(content)
    assert_array_equal(table.values, VALUES)
    assert_array_equal(table.row_numbers, [4, 5, 6])
    assert table.row_labels([0]) == ["2024-01-01"]
    assert "Sheet 'Data' was read" in cautions
    for sheet in ("other", "3"):
        assert_array_equal(read(content, sheet=sheet)[0].values, [[1.234], [2]])
    with pytest.raises(ValueError, match="no sheet 'Nope', only 'Cover', 'Data', 'Other'"):
        read(content, sheet="Nope")


def test_decimal_mark_applies_only_to_a_workbooks_text(read):
    content = workbook(Data=[["a"], [1.234], ["2,5"], ["1.234"]])
    assert_array_equal(read(content, decimal=",")[0].values[:, 0], [1.234, 2.5, 1234])


def test_parquet_types(read):
    frame = pd.DataFrame(
        {
            "whole": pd.array([1, None], "Int64"),
            "single": np.float32([0.5, 2]),
            "exact": [Decimal("1.234"), Decimal("2.5")],
            "as text": ["1,200.5", "NA"],
            "kind": pd.Categorical(["x", "x"]),
            "when": pd.to_datetime(["2024-01-05", "2024-01-06"]),
            "ok": [True, False],
            "nested": [[1], [2, 3]],
        },
        index=pd.Index([70, 12], name="key"),
    )
    table, _ = read(saved(frame.to_parquet))
    assert_array_equal(table.values, [[1, 0.5, 1.234, 1200.5], [np.nan, 2, 2.5, np.nan]])
    assert set(table.labels) == {"key", "kind", "when", "ok", "nested"}
    assert table.labels["when"].to_pylist() == ["2024-01-05", "2024-01-06"]
    with_comma, _ = read(saved(frame[["exact"]].to_parquet), decimal=",")
    assert_array_equal(with_comma.values[:, 0], [1.234, 2.5])


@pytest.mark.parametrize(
    "content",
    [
        *[npy(VALUES.astype(dtype)) for dtype in ("f8", "f2", ">f4", "u1")],
        npy(np.asfortranarray(VALUES)),
        npy(np.rec.fromarrays(VALUES.T, names="a,b")),
        gzip.compress(npy(VALUES)),
        gzip.compress(saved(pd.DataFrame(VALUES, columns=["a", "b"]).to_parquet)),
        gzip.compress(workbook(Data=[["a", "b"], *VALUES.tolist()])),
        saved(FRAME.to_feather),
        gzip.compress(saved(FRAME.to_feather)),
        *[
            saved(lambda f, v=v: FRAME.to_stata(f, write_index=False, version=v))
            for v in (114, 118)
        ],
        FRAME.to_json(orient="records", lines=True),
        mat(X=VALUES),
        mat("4", X=VALUES.astype(float)),
        mat(X=scipy.sparse.csc_array(VALUES.astype(float))),
        mat(study={"name": "trial", "X": VALUES}),
        mat(a=VALUES[:, 0], b=VALUES[:, 1], rate=50),
        zipped({"d/t.csv": CSV, "README.txt": "Of 2024", "__MACOSX/d/._t.csv": "\0"}),
        zipped({"t.csv.gz": gzip.compress(CSV)}),
        zipped({"t.xlsx": workbook(Data=[["a", "b"], *VALUES.tolist()])}),
    ],
    ids=lambda _: "",
)
def test_binary_forms(read, content):
    assert_array_equal(read(content)[0].values, VALUES)


def test_npy_is_mapped_and_can_be_cut(read):
    content = npy(VALUES.astype(float))
    assert isinstance(read(content)[0].values, np.memmap)
    table, _ = read(content, columns=("2",), skip_rows=(range(2, 3),))
    assert_array_equal(table.values, [[3], [8]])
    assert_array_equal(table.row_numbers, [1, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.ones((2, 2), complex)), "complex"),
        (npy(np.array([[{}]])), "Python objects"),
        (npy([[1, 2], [3, np.inf]]), "Row 2, column 'column_2': 'inf'"),
        (npy(VALUES)[:-8], "cut short"),
        (saved(pd.DataFrame({"a": [1]}).to_parquet)[:-20], "cut short"),
        (workbook(Data=[["a"], [1]])[:-100], "cut short"),
        (saved(lambda file: np.savez(file, VALUES, VALUES)), "'arr_0.npy', 'arr_1.npy'.*--sheet"),
        (saved(FRAME.to_feather)[:-20], "cut short"),
        (saved(FRAME.to_stata)[:200], "cut short"),
        (mat(X=VALUES)[:-20], "cut short"),
        (mat(name="text"), "no matrix"),
        (b"MATLAB 7.3 MAT-file, Platform", "-v7"),
        ('{"a": 1}\n{"a": 2}\n{"a": \n', "Row 3 is not a JSON object"),
        (FRAME.to_json(), "JSON, XML or HTML"),
        ("@relation r\n@attribute a real\n", "lacks its"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "'a.csv', 'b.csv'. Choose one with --sheet"),
        (zipped({"README.md": "x"}), "holds no table"),
        (workbook(Data=[]), "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_one_of_several_tables_is_chosen_by_sheet(read):
    content = mat(y=[[1], [2], [4]], X=VALUES, small=np.eye(2))
    table, cautions = read(content)
    assert_array_equal(table.values, VALUES)
    assert "'X', not 'y', 'small'. Choose with --sheet" in cautions
    assert_array_equal(read(content, sheet="small")[0].values, np.eye(2))
    archive = zipped({"d/one.csv": "x\n1\n2\n", "d/two.csv": CSV})
    for name in ("d/two.csv", "two.csv", "two", "2"):
        assert_array_equal(read(archive, sheet=name)[0].values, VALUES)


def test_arff_has_names_categories_and_sparse_rows(read):
    table, _ = read(Path(__file__).parent / "inputs/named.arff")
    expected, _ = scipy.io.arff.loadarff(Path(__file__).parent / "inputs/named.arff")
    assert table.columns == ["length", "width", "mass", "speed"]
    assert_array_equal(table.values, expected.tolist())
    table, _ = read(
        "% made up\n@RELATION r\n@ATTRIBUTE 'leaf size' REAL\n@attribute n integer\n"
        "@attribute who string\n@attribute class {0,1}\n@DATA\n"
        "1.234, ?, 'O\\'Hara, J', 1 % odd\n% a note\n{1 7, 2 'x y'}\n"
    )
    assert (table.columns, table.row_numbers.tolist()) == (["leaf size", "n"], [8, 10])
    assert_array_equal(table.values, [[1.234, np.nan], [0, 7]])
    assert table.labels["who"].to_pylist() == ["O'Hara, J", "x y"]
    assert table.labels["class"].to_pylist() == ["1", "0"]


def test_json_lines_may_nest_and_lack_keys(read):
    table, _ = read(
        '{"who": "r", "m": {"a": 1.234}, "ok": true}\n\n'
        '{"b": 2, "who": "s", "m": {"a": "<2"}}\n{"who": "t", "m": {"a": null}, "b": 5}\n'
    )
    assert (table.columns, table.row_numbers.tolist()) == (["m.a", "b"], [1, 3, 4])
    assert_array_equal(table.values, [[1.234, np.nan], [1.3, 2], [np.nan, 5]])


def test_stata_labels_name_the_rows(read):
    frame = FRAME.assign(kind=pd.Categorical(list("xyx")), when=pd.date_range("2024", periods=3))
    table, _ = read(saved(lambda file: frame.to_stata(file, write_index=False)))
    assert_array_equal(table.values, VALUES)
    assert table.labels["kind"].to_pylist() == list("xyx")


@pytest.mark.parametrize("separator", ", \t:")
def test_too_many_columns_are_refused(read, monkeypatch, separator):
    monkeypatch.setattr(limits, "MOST_COLUMNS", 50)
    line = separator.join(["1.5"] * 50) + "\n"
    assert read(line * 2, separator=separator)[0].values.shape == (2, 50)
    for content in (line * 2 + "1" + separator + line, npy(np.ones((2, 51)))):
        with pytest.raises(ValueError, match="limit of 50 columns"):
            read(content, separator=separator if isinstance(content, str) else None)


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda text: zipped({"t.csv": text})]
)
def test_a_file_that_swells_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "_ALWAYS_UNPACKED", 2_000_000)
    with pytest.raises(ValueError, match="limit of 500 times its size"):
        read(pack(CSV + b"\n" * 3_000_000))
    assert_array_equal(read(pack(CSV + b"\n" * 100_000))[0].values, VALUES)


def test_one_huge_row_is_refused_before_the_others_are_padded(read):
    with pytest.raises(ValueError, match=r"Row 902 has 30,001 cells.*--skip-rows 902"):
        read("a,b\n" + "1,2\n" * 900 + "1," * 30_000)


def test_a_far_cell_is_refused_before_the_sheet_is_loaded(read, limit_memory):
    limit_memory(10**9)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    with pytest.raises(MemoryError, match=r"XFD100000.*limit here is 1\.0 GB"):
        read(saved(book.save))

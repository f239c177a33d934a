"""Workbooks, Parquet and .npy."""

import gzip
import io
from datetime import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

VALUES = np.array([[5, 3], [4, 6], [1, 8]])


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def npy(array):
    return saved(lambda file: np.save(file, array))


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
        (workbook(Data=[["a"], [1]])[:-100], "cannot be read as a workbook"),
        (saved(lambda file: np.savez(file, VALUES)), "cannot be read as a workbook"),
        (workbook(Data=[]), "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_far_cell_is_refused_before_the_sheet_is_loaded(read, limit_memory):
    limit_memory(10**9)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    with pytest.raises(MemoryError, match=r"XFD100000.*limit here is 1\.0 GB"):
        read(saved(book.save))

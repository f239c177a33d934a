"""Whatever stands above and below the numbers, the numbers come out, and the rest is named."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sharpel_gpu.cli.reading import table as table_module

INPUTS = Path(__file__).parent / "inputs"
VALUES = np.random.default_rng(0).normal(20, 2, (14, 5)).round(2)
NAMES = "id,a,b,c,d,e\n"
BODY = "".join(f"s{i},{','.join(map(str, row))}\n" for i, row in enumerate(VALUES))
PLAIN = "".join(line.split(",", 1)[1] for line in BODY.splitlines(keepends=True))


def summary(name, values):
    return f"{name},{','.join(f'{value:.2f}' for value in values)}\n"


def levels(*rows, index_name=None):
    frame = pd.DataFrame(VALUES, [f"s{i}" for i in range(14)], pd.MultiIndex.from_arrays(rows))
    return frame.rename_axis(index=index_name, columns=["kind", "dose"]).to_csv(lineterminator="\n")


ABOVE = {
    "units": (NAMES + "-,m,kg,K,Pa,s\n", "Row 2"),
    "units of a ratio": (NAMES + "text,m,kg,1,Pa,s\n", "Row 2"),
    "some units": (NAMES + ",m,,,,\n", "Row 2"),
    "units above": ("-,mg/L,mg/L,%,°C,kg\n" + NAMES, ""),
    "questions and codes": (
        NAMES + "Who,Q one,Q two,Q 3,Q four,Q five\nk,l,m,n,o,p\n",
        "Rows 2, 3",
    ),
    "question on two lines": (NAMES + 'Who,Q1,Q2,Q3,Q4,"Q\n5"\nk,l,m,n,o,p\n', "Rows 2, 4"),
    "second axis": (NAMES + "nm,400,450,500,550,600\n", "Row 2"),
    "column numbers": (NAMES + ",1,2,3,4,5\n", "Row 2"),
    "units and axis": (NAMES + "-,m,kg,K,Pa,s\nnm,400,450,500,550,600\n", "Rows 2, 3"),
    "settings": ("".join(f"Setting {i},{i}.5\n" for i in range(300)) + NAMES, ""),
    "padded settings": ("".join(f"Setting {i},{i}.5,,,,\n" for i in range(40)) + NAMES, ""),
    "settings by column": ("Gain,8,8,8,8,8\nTime,100,200,100,300,100\n" + NAMES, "rows 1, 2"),
    "calibration": ("Fit," + "0.5," * 30 + "1\n" + NAMES, ""),
    "prose": ("Run 7 of 12 on 3 May 2024 at 20 C and 40 % RH\n" * 40 + NAMES, ""),
    "many comments": ("# 1 2 3; 4; 5; 6, 7, 8, 9, 10, 11\n" * 1500 + NAMES, ""),
    "commented numbers": ("!id,1,2,3,4,5\n!n,21,19,20,22,18\n" + NAMES, ""),
    "comment below the names": (NAMES + "# checked\n", ""),
    "commented names": ("# made by a logger\n# " + NAMES, ""),
    "sizes": ("#1.2\n14,5\n" + NAMES, ""),
}


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(("above", "caution"), ABOVE.values(), ids=ABOVE)
def test_header_blocks(read, above, caution, separator):
    table, cautions = read((above + BODY).replace(",", separator))
    assert_array_equal(table.values, VALUES)
    assert table.columns == list("abcde")
    assert table.row_numbers[0] == above.count("\n") + 1
    assert caution in cautions if caution else not cautions


@pytest.mark.parametrize(
    ("content", "first_name"),
    [
        (levels(list("xxyyy"), [0, 10, 0, 10, 5]), "0"),
        (levels(list("xxyyy"), [0, 10, 0, 10, 5], index_name="sample"), "0"),
        (levels([2020, 2020, 2021, 2021, 2021], list("abcde"), index_name="sample"), "a"),
        (levels([2020, 2020, 2021, 2021, 2021], [1, 2, 1, 2, 3], index_name="sample"), "1"),
        (levels(list("xxyyy"), list("abcde")), "a"),
        (",Abs,Abs,Abs,Abs,Abs\nsample,400,410,420,430,440\n" + BODY, "400"),
        ("sample,400,410,420,430,440\n,nm,nm,nm,nm,nm\n" + BODY, "400"),
        ("@ title x\n@ view 1 2 3\n" + PLAIN.replace(",", " "), "column_1"),
        ("Temp,25,25,25,25,25\nsample,400,410,420,430,440\n" + BODY, "400"),
        ("400,410,420,430,440\n25000,24390,23810,23256,22727\n" + PLAIN, "400"),
        ("Station 4, 45.5, north\nYear 2024\n" + ("a,b,c,d,e\n" + PLAIN).replace(",", "  "), "a"),
        ("#YY MM DD hh mm\n#yr m/s m/s hPa degC\n" + PLAIN.replace(",", " "), "#YY"),
        ("% 3 channels, 14 samples\n% a b c d e\n" + PLAIN.replace(",", " "), "a"),
        ("# gain 1, 2, 3, 4\n# made on day 3\n" + PLAIN, "column_1"),
        ("@relation r\n" + "@attribute x real\n" * 5 + "@data\n" + PLAIN, "x"),
    ],
    ids=lambda value: value[:12],
)
def test_names_among_other_levels(read, content, first_name):
    table, _ = read(content)
    assert_array_equal(table.values, VALUES)
    assert table.columns[0] == first_name


def test_settings_above_two_columns(read):
    table, _ = read("TITLE,oil\nNPOINTS,3\nXUNITS,nm\nx,y\n400,0.5\n410,0.25\n420,0.75\n")
    assert_array_equal(table.values, [[400, 0.5], [410, 0.25], [420, 0.75]])
    assert table.columns == ["x", "y"]


BELOW = {
    "footnotes": "\nSource: a survey, 2020, page 3, and, more, and, more\n* provisional\n",
    "footnote with a year": "Source: a survey,2020\n",
    "comment": "# 14 rows, 5 columns\n",
    "end mark": "END\n",
    "total": summary("Total", VALUES.sum(0)),
    "statistics": summary("Mean", VALUES.mean(0))
    + summary("SD", VALUES.std(0, ddof=1))
    + summary("CV", np.ones(5))
    + summary("Max", VALUES.max(0)),
    "total and note": summary("TOTAL:", VALUES.sum(0)) + "Prepared by the office, May 2024\n",
    "a table of facts": "\nRows,14\nOperator,Al\nVersion,2.5\n",
    "the header again": NAMES,
}


@pytest.mark.parametrize("below", BELOW.values(), ids=BELOW)
@pytest.mark.parametrize("is_labelled", [True, False])
def test_footers(read, below, is_labelled):
    body = BODY if is_labelled else BODY.replace("s", "")
    table, cautions = read(NAMES + body + below)
    assert_array_equal(table.values[:, -5:], VALUES)
    assert str(16 + below.startswith("\n")) in cautions


def test_a_word_under_an_index_starts_the_footer_in_any_language(read):
    table, cautions = read(NAMES + BODY.replace("s", "") + summary("Yhteensä", VALUES.sum(0)))
    assert_array_equal(table.values, VALUES)
    assert "Left out row 16" in cautions


def test_statistics_without_a_name_are_pointed_out(read):
    below = summary("", VALUES.mean(0)) + summary("", VALUES.std(0))
    assert "--skip-rows 16:17" in read(NAMES + BODY + below)[1]


def test_pandas_levels_on_both_axes(read):
    rows = pd.MultiIndex.from_product([["A", "B"], range(7)], names=["site", "run"])
    columns = pd.MultiIndex.from_arrays([list("xxxxx"), [2020, 2020, 2021, 2021, 2021]])
    table, _ = read(pd.DataFrame(VALUES, rows, columns).to_csv())
    assert_array_equal(table.values[:, -5:], VALUES)


def test_a_footer_is_found_across_blocks(read, monkeypatch):
    monkeypatch.setattr(table_module, "BLOCK_CELLS", 1)
    for copies in (1, 2, 7, 8):
        table, _ = read(NAMES + BODY * copies + BELOW["footnotes"])
        assert_array_equal(table.values, np.tile(VALUES, (copies, 1)))


def test_remarks_inside_the_body(read):
    table, cautions = read(NAMES + BODY + "# restarted\n" + NAMES + BODY)
    assert_array_equal(table.values, np.tile(VALUES, (2, 1)))
    assert "rows 16, 17" in cautions


@pytest.mark.parametrize(
    "row",
    [
        "s99,900.5,-700.25,800.5,950.5,-650.5\n",
        "blank,0,0,0,0,0\n",
        ",20.5,21.5,19.5,18.5,22.5\n",
        "Max,20.5,21.5,19.5,18.5,22.5\n",
        "#3,20.5,21.5,19.5,18.5,22.5\n",
        "*s99,20.5,21.5,19.5,18.5,22.5\n",
        "s99,20.5,,,,\n",
    ],
)
def test_an_odd_first_or_last_row_is_still_data(read, row):
    table, cautions = read(NAMES + row + BODY + row)
    assert table.n_rows == 16
    assert "eft out" not in cautions


def test_words_in_the_data_do_not_cost_the_rows_above(read):
    lines = BODY.splitlines(keepends=True)
    for words in ("s99,lost,torn,wet,dry,old\n", "s99,>1,>2,>3,>4,>5\n"):
        with pytest.raises(ValueError, match=r"Row 4, column 'a'.*--skip-rows 4"):
            read("".join([NAMES, *lines[:2], words, *lines[2:]]))


def test_hints_for_two_tables_and_subtotals_lead_to_the_right_rows(read):
    two = NAMES + BODY + "id,v,w,x,y,z\n" + BODY[: BODY.index("s9")]
    with pytest.raises(ValueError, match=r"--header-row 16.*--skip-rows 16:") as refusal:
        read(two)
    assert "--na" not in str(refusal.value)
    assert_array_equal(read(two, header_row=16)[0].values, VALUES[:9])
    assert_array_equal(read(two, skip_rows=(range(16, 99),))[0].values, VALUES)
    with pytest.raises(ValueError, match=r"'Subtotal' is not a finite number. Leave the row out"):
        read("a,b,c,d,e\n" + PLAIN + "Subtotal,1,2,3,4\n" + PLAIN)
    subtotals = NAMES + (BODY + summary("Subtotal", VALUES.sum(0))) * 2
    assert "Rows 16, 31 hold the totals" in read(subtotals)[1]
    assert "--skip-rows 16,31" in read(NAMES + (BODY + summary("Subtotal", VALUES[0])) * 2)[1]


def test_subtotals_named_after_their_groups_go_with_the_grand_total(read):
    groups = (BODY + summary(name, VALUES.sum(0)) for name in ("North total", "Total South"))
    text = NAMES + "".join(groups) + summary("Grand Total", 2 * VALUES.sum(0))
    assert_array_equal(read(text)[0].values, np.vstack([VALUES, VALUES]))
    table, cautions = read(NAMES + BODY + summary("Total protein", VALUES[3]) + BODY)
    assert (table.n_rows, cautions) == (29, "")


def test_a_workbook_has_the_same_rule(read):
    file = io.BytesIO()
    columns = pd.MultiIndex.from_arrays([list("xxyyy"), [400, 410, 420, 430, 440]])
    frame = pd.DataFrame(VALUES, [f"s{i}" for i in range(14)], columns)
    pd.concat([frame, frame.mean().to_frame("Average").T]).to_excel(file, startrow=2, startcol=1)
    table, _ = read(file.getvalue())
    assert_array_equal(table.values, VALUES)
    assert table.columns[0] == "400"


@pytest.mark.parametrize(
    ("name", "shape", "last_name", "first_row", "n_empty"),
    [
        ("two_axis_rows.csv", (20, 12), "1220", 3, 0),
        ("logger_toa5.dat", (24, 5), "WS", 5, 0),
        ("units_row_labelled.csv", (24, 3), "wind", 3, 0),
        ("geo_series_matrix.txt", (40, 6), "GSM905", 14, 0),
        ("long_comments.csv", (8, 3), "dhi", 32, 0),
        ("total_in_numeric_column.csv", (12, 4), "output", 2, 0),
        ("year_and_stars.csv", (31, 5), "Apr", 2, 2),
    ],
)
def test_files_in_the_shapes_of_real_ones(read, name, shape, last_name, first_row, n_empty):
    table, _ = read(INPUTS / name)
    assert (table.values.shape, table.columns[-1]) == (shape, last_name)
    assert (table.row_numbers[0], table.n_empty) == (first_row, n_empty)


def test_a_given_header_row_keeps_rows_of_numbers_but_not_comments(read):
    table, cautions = read(INPUTS / "two_axis_rows.csv", header_row=1)
    assert table.n_rows == 21
    assert "--skip-rows 2" in cautions
    table, _ = read(INPUTS / "geo_series_matrix.txt", header_row=4)
    assert (table.n_rows, table.columns[0]) == (40, "liver 0")

"""Text files as people save them give the numbers of a clean file, or a message."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sharpel_gpu.cli.reading import table as table_module

HEADER = "name,a,b,c\n"
BODY = "Zoë,1234.5,2,-0.25\nBob,22.25,3000,0.5\nCy,3.5,7,0.125\nDi,4.75,5,1.5\n"
CLEAN = HEADER + BODY
VALUES = [[1234.5, 2, -0.25], [22.25, 3000, 0.5], [3.5, 7, 0.125], [4.75, 5, 1.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "decomposed accent": CLEAN.replace("ë", "e\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  " + CLEAN.replace(",", "  \t ").replace("\n", " \n  "),
    "padded": CLEAN.replace(",", " ,\xa0 "),
    "quoted": '"' + CLEAN.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("3000", "3.000"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234").replace("3000", "3 000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,,\n",
    "trailing separators below the header": HEADER + BODY.replace("\n", ",\n"),
    "blank first column": "," + CLEAN.replace("\n", "\n,"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n"),
    "titles": "Results, spring\nYear,2024\n\n" + CLEAN,
    "padded titles": "Results,,,\nOperator,Al,,\n,,,\n" + CLEAN,
    "comments": "# one, two, three, four\n" + CLEAN,
    "group names": ",Size,,Shape\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_saved_forms_read_like_the_clean_file(read, content):
    table, cautions = read(content)
    assert_array_equal(table.values, VALUES)
    assert table.columns == ["a", "b", "c"]
    assert table.row_labels(range(4)) == ["Zoë", "Bob", "Cy", "Di"]
    assert not cautions


@pytest.mark.parametrize(
    ("content", "caution"),
    [
        (CLEAN.encode("cp1252"), "--encoding"),
        (HEADER + ",cm,kg,m/s\n" + BODY, "Row 2 ('cm', 'kg', 'm/s') was taken for units"),
        (CLEAN + "Total,1265,3014,1.875\n", "Row 6 holds the totals"),
        (CLEAN + "Source: a survey\n", "Left out row 6"),
        (CLEAN + "Ed,,NA,\n", "Left out row 6"),
    ],
)
def test_what_is_left_out_or_guessed_is_said(read, content, caution):
    table, cautions = read(content)
    assert_array_equal(table.values, VALUES)
    assert table.row_labels([0]) == ["Zoë"]
    assert caution in cautions


@pytest.mark.parametrize(
    ("content", "caution"),
    [
        (CLEAN + "Mean,316,753,0.4\n", "--skip-rows 6"),
        (CLEAN + "Ed,5\n", "fewer than 4 cells in row 6"),
        ("a,b\ncm,kg\n5,3\n4,6\n", "The names are from row 1"),
        ("a,b\n1,5 kg\n4,6 kg\n2,7 kg\n", "'b' has units in its cells"),
        ("a,b\n1,3\n4,lost\n2,lost\n7,lost\n", "--na=lost"),
        ("n,b\n" + "".join(f"{row},{row**2}\n" for row in range(9)), "--label n"),
    ],
)
def test_doubtful_content_gets_a_caution(read, content, caution):
    assert caution in read(content)[1]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("+1.5E3", 1500), (".5", 0.5), ("1.5D+02", 150), ("−2", -2), ("１２", 12)],
        *[("(3.5)", -3.5), ("3.5-", -3.5), ("-$1,200.50", -1200.5), ("4 €", 4), ("12.5%", 0.125)],
        *[("1'234.5", 1234.5), ("12,34,567", 1234567), ("0.30000000000000004", 0.1 + 0.2)],
        *[(word, np.nan) for word in ("", "NA", "n/a", "NaN", "NULL", "-", "?", "#DIV/0!")],
    ],
)
def test_spellings_of_a_number(read, cell, value):
    table, _ = read(f'a,b\n1.5,2\n2.5,1\n"{cell}",4\n')
    assert_array_equal(table.values[:, 0], [1.5, 2.5, value])
    assert table.n_empty == np.isnan(value)


@pytest.mark.parametrize(
    ("content", "columns", "first_row"),
    [
        ("2,1,3\n3,2,1\n1,3,2\n", ["column_1", "column_2", "column_3"], [2, 1, 3]),
        ("Al,5.1,3.5\nBo,4.9,3\n", ["column_2", "column_3"], [5.1, 3.5]),
        ("7.5,,\n1.5,9,3\n2.5,8,4\n", ["column_1", "column_2", "column_3"], [7.5, np.nan, np.nan]),
        ("400,410,420\n.1,.5,.2\n.3,.2,.4\n", ["400", "410", "420"], [0.1, 0.5, 0.2]),
        ("0,1,2\n.1,.5,.2\n.3,.2,.4\n", ["0", "1", "2"], [0.1, 0.5, 0.2]),
        ("land,2020,2021\nAl,5,3\nBo,4,6\n", ["2020", "2021"], [5, 3]),
        ("sample,0.5,9,2\nAl,5,3,1\nBo,4,6,1\n", ["0.5", "9", "2"], [5, 3, 1]),
        (",a,b\n0,5,3\n1,4,6\n", ["a", "b"], [5, 3]),
        (",0,1\n0,5,3\n1,4,6\n2,1,1\n", ["0", "1"], [5, 3]),
        ("Unnamed: 0,a,b\n0,5,3\n1,4,6\n", ["a", "b"], [5, 3]),
        ('"a" "b"\n"1" 5 3\n"2" 4 6\n', ["a", "b"], [5, 3]),
        ("a\tb\ng1\t5\t3\ng2\t4\t6\n", ["a", "b"], [5, 3]),
        ("# a b\n5 3\n4 6\n", ["a", "b"], [5, 3]),
        ("patient_id,day,a\n17,45296,3\n12,45297,6\n", ["a"], [3]),
        ("when,ok,a\n31.01.2024,TRUE,3\n2024-02-01 10:00,FALSE,6\n", ["a"], [3]),
        ("a,a,a_2\n5,3,1\n4,6,2\n", ["a", "a_3", "a_2"], [5, 3, 1]),
        ("a\n1,5\n2,25\n", ["a"], [1.5]),
        ("a,b\n1,5\n2,25\n", ["a", "b"], [1, 5]),
        ("name\ta\tb\nPlot 1\t5\t3\nPlot 2\t4\t6\n", ["a", "b"], [5, 3]),
        ('name,a\n"two\nlines, here",5\nBo,4\n', ["a"], [5]),
        ("a,b\n1.234,5.678\n2.345,1.001\n", ["a", "b"], [1.234, 5.678]),
        ("a;b\n1.5;1,5\n2.5;2,5\n", ["a", "b"], [1.5, 1.5]),
    ],
)
def test_headers_and_index_columns(read, content, columns, first_row):
    table, _ = read(content)
    assert table.columns == columns
    assert_array_equal(table.values[0], first_row)


@pytest.mark.parametrize(
    ("content", "message", "remedy", "first_row"),
    [
        (
            "a,b\n1,oops\n2,3\n4,5\n",
            "Row 2, column 'b': 'oops'.*--na=oops",
            {"na": ("oops",)},
            [1, np.nan],
        ),
        ("a,b\n1,2\n\n3,10²\n4,5\n", "Row 4, column 'b'.*--label b", {"label": ("b",)}, [1]),
        ("a,b\n1,1e999\n2,3\n", "Row 2, column 'b'.*--na=inf", {"na": ("inf",)}, [1, np.nan]),
        ("a;b\n1.234;2\n3;4\n", "Row 2, column 'a'.*--decimal", {"decimal": ","}, [1234, 2]),
        ("a\tb\n1.234\t2\n512\t4\n", "Row 2, column 'a'.*--decimal", {"decimal": "."}, [1.234, 2]),
        ('a,b\n"1,234",2\n3,4\n', "Row 2, column 'a'.*--decimal", {"decimal": "."}, [1234, 2]),
        ("1,2,3\n5,9,2\n7,1,4\n", "Row 1.*--no-header", {"no_header": True}, [1, 2, 3]),
        ("1,2,3\n5,9,2\n7,1,4\n", "--header-row 1", {"header_row": 1}, [5, 9, 2]),
        ("a,b\n1,2,9\n3,4\n5,1\n2,2\n", "Row 2 has 3 cells", {"skip_rows": (range(2, 3),)}, [3, 4]),
        (
            "a b c\n1 2\n3 4 1\n5 1 2\n",
            "Row 2 has 2 cells",
            {"skip_rows": (range(2, 3),)},
            [3, 4, 1],
        ),
        ("a:b\n5:3\n4:6\n", "no numbers.*--separator", {"separator": ":"}, [5, 3]),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, content, message, remedy, first_row):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_array_equal(read(content, **remedy)[0].values[0], first_row)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "is empty"),
        (HEADER, "no numbers"),
        ('a,b\n1,x\n2,"y\n3,z\n4,w\n', "Row 3 has a quotation mark"),
        ("a;b\n1,5;2\n2,5;3\n3.5;4\n", "Row 4, column 'a': '3.5'"),
        ("a,b\n1.5,2,3\n2.5,3,4\n", "Row 1 has 2 names"),
        ('[{"a": 1, "b": 2}]', "JSON"),
        (bytes(range(256)) * 4, "not a table"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
    ],
)
def test_unusable_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_non_latin_code_page(read):
    cities = ["Москва", "Новосибирск", "Нижний Новгород", "Екатеринбург"]
    text = "город;температура воздуха\n" + "".join(f"{city};1,5\n" for city in cities)
    guessed, cautions = read(text.encode("cp1251"))
    assert guessed.row_labels(range(4)) == cities
    assert "cp1251" in cautions
    told, cautions = read(text.encode("koi8-r"), encoding="koi8-r")
    assert (told.row_labels(range(4)), cautions) == (cities, "")


def test_later_blocks_can_settle_a_column(read, monkeypatch):
    monkeypatch.setattr(table_module, "BLOCK_CELLS", 1)
    start = "a;b;note\n" + "5;;\n" * 40
    table, _ = read(start + "1,5;7;late\n")
    assert_array_equal(table.values[-2:], [[5, np.nan], [1.5, 7]])
    assert (table.row_labels([39, 40]), table.n_empty) == (["", "late"], 40)
    with pytest.raises(ValueError, match="Row 42, column 'a'"):
        read(start + "oops;7;\n")


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"columns": ("c,a",)}, ["c", "a"]),
        ({"columns": ("A:3",)}, ["a", "b"]),
        ({"exclude": ("b", "4")}, ["a"]),
        ({"weights": "b"}, ["a", "c"]),
        ({"label": ("b",)}, ["a", "c"]),
    ],
)
def test_choosing_columns(read, options, columns):
    table, _ = read(CLEAN, **options)
    assert table.columns == columns
    assert_array_equal(table.values, np.array(VALUES)[:, ["abc".index(name) for name in columns]])
    assert table.row_labels([1]) == ["3000" if "label" in options else "Bob"]
    assert set(table.set_aside) == {"name", "a", "b", "c"} - set(columns)


def test_a_number_can_mean_missing(read):
    table, _ = read("a,b\n-999.0,2\n3,4\n", na=("-999",))
    assert_array_equal(table.values, [[np.nan, 2], [3, 4]])

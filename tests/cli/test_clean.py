"""`sharpel clean`: only the wrong cells change, and the file stays as it was saved."""

import codecs
import csv
import gzip
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sharpel_gpu.cli import cleaning
from sharpel_gpu.cli.cleaning.copy import as_text
from sharpel_gpu.cli.cleaning.notation import _example, _notation
from sharpel_gpu.cli.reading import table as table_module

NAMES = ["lot", "name", "day", "mass", "count", "length", "depth", "volume", "serial"]
# Far above what chance gives, so that only the gross errors are replaced.
STRICT = ("--cutoff", "10", "--no-report")
FAULTS = {(4, 3): "-9999", (20, 4): "NA", (33, 5): "", (41, 4): "90000"}


def rows(faults=FAULTS):
    """Return sixty rows of texts, whose five measurements follow one size."""
    rng = np.random.default_rng(0)
    sizes = np.outer(rng.uniform(2, 4, 60), [5, 100, 20, 1, 40]) * rng.normal(1, 0.01, (60, 5))
    cells = [
        [
            *(f"{7 * i:03d}", f'Zoë, "{i}"', f"2024-01-{1 + i % 28:02d}"),
            *(f"{size:.{decimals}f}" for size, decimals in zip(row, [2, 0, 1, 3, 1], strict=True)),
            str(9007199254740993 + 2 * i * i),
        ]
        for i, row in enumerate(sizes)
    ]
    for (i, j), text in faults.items():
        cells[i][j] = text
    return cells


def written(cells, separator=",", mark=".", end="\n", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows([NAMES, *([cell.replace(".", mark) for cell in row] for row in cells)])
    return text.getvalue()


def changes(folder="sharpel-clean"):
    return pd.read_csv(f"{folder}/changes.csv", dtype=str, keep_default_na=False)


def checked_repairs(texts):
    """Check new texts against the true ones, and return them by their cells."""
    found, true = dict(zip(FAULTS, texts, strict=True)), rows({})
    for (i, j), text in found.items():
        assert float(text) == pytest.approx(float(true[i][j]), rel=0.05)
        assert len(text.partition(".")[2]) == len(true[i][j].partition(".")[2])
    return found


@pytest.mark.parametrize(
    ("encoding", "style"),
    [
        ("utf-8", {}),
        ("utf-8-sig", {"end": "\r\n", "quoting": csv.QUOTE_ALL}),
        ("cp1252", {"separator": ";", "mark": ",", "end": "\r\n"}),
        ("utf-8", {"mark": ","}),
        ("utf-16", {"separator": "\t", "end": "\r\n"}),
        ("utf-16-be", {"separator": "|", "end": "\r"}),
    ],
)
def test_every_other_byte_stays(sharpel, monkeypatch, encoding, style):
    monkeypatch.setattr(table_module, "BLOCK_CELLS", 1)
    end = style.get("end", "\n")

    def saved(cells):
        return f"Trial é{end}{end}{written(cells, **style)}{end}Source: us".encode(encoding)

    Path("dirty.csv").write_bytes(saved(rows()))
    sharpel("clean", "dirty.csv", *STRICT)
    new = checked_repairs(changes()["new"].str.replace(",", "."))
    assert Path("sharpel-clean/cleaned.csv").read_bytes() == saved(rows(new))
    assert Path("dirty.csv").read_bytes() == saved(rows())


def test_the_list_of_changes_and_the_summary(sharpel):
    result = sharpel("clean", "-", *STRICT, "--json", input=gzip.compress(written(rows()).encode()))
    found, record = changes(), json.loads(result.stdout)
    assert list(found) == ["row", "label", "column", "old", "new", "residual", "reason"]
    assert found[["row", "label", "column", "old", "reason"]].to_numpy().tolist() == [
        ["6", 'Zoë, "4"', "mass", "-9999", "too low"],
        ["22", 'Zoë, "20"', "count", "NA", "missing"],
        ["35", 'Zoë, "33"', "length", "", "missing"],
        ["43", 'Zoë, "41"', "count", "90000", "too high"],
    ]
    assert float(found["residual"][0]) < -10 < 10 < float(found["residual"][3])
    assert (record["n_replaced"], record["n_filled"], record["columns"]) == (2, 2, NAMES[3:8])
    assert {each["old"] for each in record["largest_changes"]} == {"-9999", "90000"}


def test_gaps_alone_and_missing_codes(sharpel):
    sharpel("clean", "-", "--gaps-only", "--na", "-9999", input=written(rows()))
    assert changes()["old"].tolist() == ["-9999", "NA", ""]
    assert ",90000," in Path("sharpel-clean/cleaned.csv").read_text(encoding="utf-8")


def test_replacing_much_of_the_table_draws_a_warning(sharpel):
    assert "of all cells" not in sharpel("clean", "-", *STRICT, input=written(rows())).stderr
    assert "of all cells" in sharpel("clean", "-", "--cutoff", "0.2", input=written(rows())).stderr


def test_rare_detections_and_rare_categories_stay(sharpel):
    frame = pd.DataFrame(rows(), columns=NAMES).assign(Cd="<0.5", group=[1, 2] * 30)
    frame.loc[5:12, "Cd"] = ["0.6", "0.7", "0.55", "0.8", "0.62", "0.9", "450", "-9999"]
    frame.loc[30, "group"] = 999
    assert "Much of column 'Cd'" in sharpel("clean", "-", *STRICT, input=frame.to_csv()).stderr
    assert set(changes()["old"]) == {"-9999", "NA", "", "90000"}
    assert "Cd" in set(changes()["column"])


def test_an_earlier_model_cleans_one_new_row(sharpel):
    sharpel("clean", "-", "-o", "out", *STRICT, input=written(rows()))
    model = Path("out/model.npz").read_bytes()
    flags = ("--model", "out/model.npz", "-o", "out", *STRICT)
    sharpel("clean", "-", *flags, input=written(rows()[20:21], ";", ","))
    (new,) = changes("out")["new"]
    assert int(new) == pytest.approx(int(rows({})[20][4]), rel=0.05)
    assert Path("out/model.npz").read_bytes() == model


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "jsonl"])
def test_other_formats_become_csv(sharpel, suffix):
    text = dict.fromkeys(["lot", "serial"], str)
    frame = pd.read_csv(io.StringIO(written(rows({**FAULTS, (2, 1): "=1+1"}))), dtype=text)
    save = {"xlsx": frame.to_excel, "parquet": frame.to_parquet, "jsonl": frame.to_json}[suffix]
    if suffix == "xlsx":
        frame.loc[2, "name"] = "+A1"  # openpyxl would store the other as a formula.
    lines = {"orient": "records", "lines": True} if suffix == "jsonl" else {}
    save(f"dirty.{suffix}", index=False, **lines)
    assert "apostrophe before 1 cell" in sharpel("clean", f"dirty.{suffix}", *STRICT).stderr
    assert Path("sharpel-clean/cleaned.csv").read_bytes().startswith(codecs.BOM_UTF8)
    cleaned = pd.read_csv("sharpel-clean/cleaned.csv", dtype=text)
    frame.loc[2, "name"] = "'" + frame.loc[2, "name"]
    for (i, j), new in zip(FAULTS, changes()["new"], strict=True):
        frame.iloc[i, j] = float(new)
        assert float(new) == pytest.approx(float(rows({})[i][j]), rel=0.05)
    pd.testing.assert_frame_equal(cleaned, frame, check_dtype=False)
    assert (cleaned["count"] % 1 == 0).all()


def test_an_array_on_disk(sharpel, limit_memory):
    values = np.tile(np.array([row[3:8] for row in rows({})], dtype=float), (40, 1))
    values[2000, 1] = -9999
    np.save("dirty.npy", values)
    limit_memory(400_000)
    assert "kept on disk" in sharpel("clean", "dirty.npy", *STRICT).stderr
    cleaned = np.loadtxt("sharpel-clean/cleaned.csv", delimiter=",")
    assert np.argwhere(cleaned != values).tolist() == [[2000, 1]]


def test_padded_cells_and_short_rows(sharpel):
    cells = [row[3:8] for row in rows({(4, 3): "-999.99"})]
    lines = ["".join(f"{cell:>9}" for cell in row) + "\n" for row in [NAMES[3:8], *cells]]
    sharpel("clean", "-", *STRICT, input="".join(lines))
    lines[5] = lines[5].replace("-999.99", changes()["new"][0].rjust(7))
    assert Path("sharpel-clean/cleaned.csv").read_text() == "".join(lines)

    del cells[9][3:]
    sharpel("clean", "-", "--gaps-only", input="\n".join(map(",".join, [NAMES[3:8], *cells])))
    line = Path("sharpel-clean/cleaned.csv").read_text().splitlines()[10]
    assert line.split(",") == [*cells[9], *changes()["new"]]


@pytest.mark.parametrize("flags", ["--transpose", "--pivot id,variable,value", "--log"])
def test_a_reshaped_table_is_cleaned_in_its_own_layout(sharpel, flags):
    def saved(faults):
        cells = [row[3:8] for row in rows(faults | {(7, 6): "<9", (8, 6): "<LOD"})]
        frame = pd.DataFrame(cells, [f"s{i}" for i in range(60)], NAMES[3:8]).rename_axis("id")
        if "pivot" in flags:
            return frame.reset_index().melt("id").to_csv(index=False, lineterminator="\n")
        return (frame.T if "transpose" in flags else frame).to_csv(lineterminator="\n")

    sharpel("clean", "-", *flags.split(), *STRICT, input=saved(FAULTS | {(4, 3): "9999"}))
    found = changes().set_index("old")
    new = checked_repairs(found["new"][["9999", "NA", "", "90000"]])
    assert Path("sharpel-clean/cleaned.csv").read_text() == saved(new)
    line = saved(new).splitlines()[int(found["row"]["9999"]) - 1].split(",")
    assert (line[0], new[4, 3] in line) == (found["label"]["9999"], True)


@pytest.mark.parametrize(
    ("cells", "value", "text"),
    [
        ({"1.50": 1.5, "2.25": 2.25}, 3.1, "3.10"),
        ({"12.0": 12, "7.0": 7}, 9.4, "9.0"),
        ({"1.200e+01": 12, "7.000e+00": 7}, 9.4, "9.000e+00"),
        ({"1.5": 1.5, "2.25": 2.25, "3": 3}, 3.1001, "3.1"),
        ({"0.4487": 0.4487, "6629": 6629, "13.09": 13.09}, 250.248, "250.2"),
        ({"1.5e-07": 1.5e-7, "2.5e-06": 2.5e-6}, 3.14e-7, "3.1e-07"),
        ({"12,5 %": 0.125, "3,0 %": 0.03}, 0.0712, "7,1 %"),
        ({"$1,200.50": 1200.5, "($3.00)": -3}, -4321.987, "-$4,321.99"),
        ({"1.234": 1234, "987": 987}, 2500.4, "2.500"),
        ({"0.25": 0.25, "-0.50": -0.5}, -0.001, "0.00"),
    ],
)
def test_a_new_value_is_written_like_its_column(cells, value, text):
    examples = [_example(*cell) for cell in cells.items()] * 5
    assert _notation(examples, ".", None).written(value)[0] == text


def test_only_what_would_run_gets_an_apostrophe():
    for cell in ("=1+1", " =A1", "@SUM(1)", "+1+1", "-2+3", "-ve", "+cmd|x", '="a"&B1'):
        assert as_text(cell) == f"'{cell}"
    for cell in (
        "-1.5",
        "-1,5e-3",
        "-$3",
        "-5 %",
        "-",
        "+/-",
        "-inf",
        "+44 20 79",
        '="007"',
        "a=b",
    ):
        assert as_text(cell) == cell


def test_the_report_leads_with_the_worst_change(sharpel):
    name = "<img src=x>"
    sharpel("clean", "-", "--cutoff", "10", input=written(rows({**FAULTS, (4, 1): name})))
    page = Path("sharpel-clean/report.html").read_text(encoding="utf-8")
    wrong = changes().query("reason != 'missing'")
    order = wrong["residual"].astype(float).abs().sort_values(ascending=False).index
    assert re.findall(r'data-label="was"><b>(.*?)</b>', page) == wrong["old"][order].tolist()
    assert page.index('id="replaced"') < page.index('id="filled"') < page.index('id="warnings"')
    low, high = map(float, re.search(r'>mass<.*?"usual">(\S+) to (\S+)<', page, re.S).groups())
    assert 10 < low < 12 < 18 < high < 20
    assert name not in page


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--cutoff 0", 2, "--cutoff"),
        ("--cutoff nan", 1, "cutoff must be"),
        ("--cutoff 4 --gaps-only", 1, "contradict"),
        ("--model fit/model.npz", 1, "SharpEl model"),
        ("--model fit/model.npz --log", 1, "--log would shape a new fit"),
        ("-o .", 1, "is the input"),
    ],
)
def test_refusals_leave_nothing(sharpel, flags, status, message):
    Path("cleaned.csv").write_text(written(rows({})), encoding="utf-8")
    sharpel("fit", "cleaned.csv", "--no-report", "-o", "fit")
    assert message in sharpel("clean", "cleaned.csv", *flags.split(), status=status).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["cleaned.csv", "fit"]


def test_an_interrupted_run_leaves_earlier_results_whole(sharpel, monkeypatch):
    sharpel("clean", "-", "-o", "out", *STRICT, input=written(rows()))
    before = {path: path.read_bytes() for path in Path("out").iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(cleaning.ChangeLog, "add", interrupt)
    sharpel("clean", "-", "-o", "out", input=written(rows()[5:]), status=1)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_the_parts_of_a_date_are_never_changed(sharpel, frame):
    frame.assign(Month=[10] * 59 + [1], visits_per_day=range(60)).to_csv("data.csv", index=False)
    found = json.loads(sharpel("clean", "data.csv", "--json", "--no-report").stdout)
    assert "Month" in found["set_aside"]
    assert "visits_per_day" in found["columns"]


def test_a_filled_code_draws_a_warning(sharpel, frame):
    frame.assign(trt=[1, 2] * 29 + [None] * 2, stage=[1, 2, 3] * 20).to_csv("data.csv", index=False)
    assert "add --label trt." in sharpel("clean", "data.csv", *STRICT).stderr
    assert "codes" not in sharpel("clean", "data.csv", *STRICT, "--label", "trt").stderr


def test_doubtful_changes_are_counted(sharpel):
    Path("data.csv").write_text(written(rows()), encoding="utf-8")
    output = sharpel("clean", "data.csv", "--cutoff", "0.5", "--no-report").stdout
    count = (pd.to_numeric(changes().residual).abs() <= 6).sum()
    assert f"\n{count} replaced cells had a residual within 6" in output
    assert "residual" not in sharpel("clean", "data.csv", "--cutoff", "6", "--no-report").stdout


def test_times_with_a_stray_number_are_no_marks_of_missing_values(read):
    times = [f"13:{minute:02d}" for minute in range(29)]
    for cells, is_hinted in [(times, False), (["lost"] * 29, True)]:
        lines = [f"{i * i % 7},{i % 5},{cell}" for i, cell in enumerate([*cells, "1330"])]
        table, cautions = read("\n".join(["a,b,caught", *lines]))
        assert table.columns == ["a", "b"]
        assert ("--na" in cautions) == is_hinted

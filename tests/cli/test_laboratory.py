"""Files as laboratories write them: detection limits, logarithms, long tables and notes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu.cli.reading import table as table_module
from tests.cli.test_blocks import BODY, NAMES, PLAIN, VALUES

INPUTS = Path(__file__).parent / "inputs"


def test_cells_below_a_limit_count_as_a_share_of_it(read, monkeypatch):
    monkeypatch.setattr(table_module, "BLOCK_CELLS", 1)
    written = pd.read_csv(INPUTS / "below_detection.csv", index_col=0, dtype=str)
    expected = written.map(lambda cell: 0.65 * float(cell[1:]) if "<" in cell else float(cell))
    table, cautions = read(INPUTS / "below_detection.csv")
    assert_allclose(table.values, expected)
    assert (table.values.shape, table.n_empty) == ((50, 6), 0)
    assert "20 cells" in cautions
    assert "limit" in cautions


@pytest.mark.parametrize(
    ("cell", "limit"),
    [
        *[(cell, 0.5) for cell in ("<0,5", "< 0,5", "≤0,5", "<=5e-1", "<LOD (0,5)", "<0,5 (LOQ)")],
        *[(cell, 1.5) for cell in ("<LOD", "< loq", "<DL", "BDL", "b.d.l.", "not detected")],
    ],
)
def test_spellings_of_a_limit(read, cell, limit):
    table, _ = read(f"id;a;b\nr;{cell};{cell}\ns;2,5;1,5\nt;1,5;7\nu;{cell};3\nv;{cell};4\n")
    assert_allclose(table.values[:, 0], [0.65 * limit, 2.5, 1.5, 0.65 * limit, 0.65 * limit])
    assert table.values[0, 1] == pytest.approx(0.65 * limit)


def test_what_only_resembles_a_limit(read):
    assert np.isnan(read("a,b\n1,3\n<0.9,5\n2,9\n", na=("<0.9",))[0].values[1, 0])
    assert read("age,b\n<18,3\n18-65,5\n<18,9\n")[0].columns == ["b"]
    assert read("id,<5,<10\nr,1.5,3\ns,2.5,1\nt,0.5,9\n")[0].columns == ["<5", "<10"]
    assert "all below its detection limit" in read("a,b\n<1,3\n<1,5\n<1,9\n")[1]
    with pytest.raises(ValueError, match="Row 3, column 'a': '<0'"):
        read("a,b\n1,3\n<0,5\n2,9\n")


def test_the_least_value_is_that_of_the_variable_however_the_file_is_laid_out(read):
    turned, _ = read("id,r,s,t\nZn,<LOD,20,30\nCd,2,<LOD,4\n", transpose=True)
    long = "s,v,x\nr,Zn,<LOD\ns,Zn,20\nt,Zn,30\nr,Cd,2\ns,Cd,<LOD\nt,Cd,4\n"
    for table in (turned, read(long, pivot="s,v,x")[0]):
        assert_allclose(table.values, [[13, 2], [20, 1.3], [30, 4]])


def test_skew_draws_a_hint_that_log_ends(read):
    path = INPUTS / "skewed_trace_elements.csv"
    assert "--log" in read(path)[1]
    table, cautions = read(path, log=True)
    assert_allclose(table.values, np.log(pd.read_csv(path, index_col=0)))
    assert not cautions


def test_log_of_zeros_and_of_negative_values(read):
    table, cautions = read("a,b\n0,3\n2,5\n8,\n", log=True)
    assert_allclose(np.exp(table.values), [[1.3, 3], [2, 5], [8, np.nan]])
    assert "1 zero of column 'a'" in cautions
    with pytest.raises(ValueError, match=r"'b' is -5 in row 3.*--na=-5.*--exclude b"):
        read("a,b\n1,3\n2,-5\n8,1\n", log=True)


@pytest.mark.usefixtures("no_report")
def test_the_model_remembers_log_and_its_limits(sharpel):
    frame = pd.read_csv(INPUTS / "skewed_trace_elements.csv", index_col=0)
    frame.iloc[0, 0], frame.iloc[1, 1] = 0, 3.3e14
    sharpel("fit", "-", "--robust", "--log", "-o", "out", input=frame.to_csv())
    assert 3.3e14 in pd.read_csv("out/cells.csv")["value"].tolist()
    result = sharpel("transform", "out/model.npz", "-", "-o", "new", input=frame[:3].to_csv())
    assert "--log, as for the fit" in result.stderr
    pd.testing.assert_frame_equal(pd.read_csv("new/scores.csv"), pd.read_csv("out/scores.csv")[:3])
    with pytest.warns(UserWarning, match="np.log"):
        RobustPCA.load("out/model.npz")


def test_a_long_table_is_pointed_out_and_spread(read):
    path = INPUTS / "long_format.tsv"
    assert "--pivot SampleID,Assay,NPX." in read(path)[1]
    table, cautions = read(path, pivot="SampleID,Assay,NPX")
    wide = pd.read_csv(path, sep="\t").pivot(index="SampleID", columns="Assay", values="NPX")
    assert_array_equal(table.values, wide)
    assert (table.columns, table.row_labels(range(11))) == (list(wide), list(wide.index))
    assert not cautions
    assert read(path, pivot="1,2,4", exclude=("*_B",))[0].columns == list(
        wide.drop(columns="Protein_B")
    )


def test_a_design_with_several_measurements_is_not_long(read):
    rows = (f"{'AB'[i % 2]},t{i // 2},{line}" for i, line in enumerate(PLAIN.splitlines(True)))
    assert "--pivot" not in read("site,day,a,b,c,d,e\n" + "".join(rows))[1]


def test_pivot_keeps_a_samples_labels_and_refuses_repeats(read):
    text = "s,g,v,x\nr,G,a,1\nr,G,b,2\nt,H,b,9\nu,H,a,\nu,H,b,5\n"
    table, _ = read(text, pivot="s,v,x", color="g")
    assert_array_equal(table.values, [[1, 2], [np.nan, 9], [np.nan, 5]])
    assert (table.labels["g"].to_pylist(), table.n_empty) == (list("GHH"), 2)
    with pytest.raises(ValueError, match="s 'r' and v 'b' are repeated, in rows 3 and 7"):
        read(text + "r,G,b,4\n", pivot="s,v,x")
    with pytest.raises(ValueError, match="Row 7, column 'v' is empty"):
        read(text + "r,G,,4\n", pivot="s,v,x")
    with pytest.raises(ValueError, match="three different columns"):
        read(text, pivot="s,x")


@pytest.mark.usefixtures("no_report")
def test_a_pivoted_model_takes_long_and_wide_files(sharpel):
    long = pd.read_csv(INPUTS / "long_format.tsv", sep="\t")
    wide = long.pivot(index="SampleID", columns="Assay", values="NPX")
    sharpel("fit", INPUTS / "long_format.tsv", "--pivot", "SampleID,Assay,NPX", "-o", "out")
    expected = SharpElPCA.load("out/model.npz").transform(wide)[:, 0]
    for text in (long[::-1].to_csv(index=False), wide[::-1].to_csv()):
        sharpel("transform", "out/model.npz", "-", "-o", "new", input=text)
        assert_allclose(pd.read_csv("new/scores.csv")["PC1"][::-1], expected, atol=1e-9)


@pytest.mark.usefixtures("no_report")
def test_protein_groups(sharpel, read):
    path = INPUTS / "proteinGroups.txt"
    assert "'Peptide counts (all)' has lists" in read(path)[1]
    result = sharpel("fit", path, "--columns", "LFQ*", "--transpose", "--json")
    assert json.loads(result.stdout)["n_rows"] == 12
    assert '167 zeros look like "not detected"' in result.stderr


def test_zeros_among_counts_draw_no_warning(read):
    counts = np.random.default_rng(0).negative_binomial(1, 0.1, (60, 6))
    assert "not detected" not in read(pd.DataFrame(counts, columns=list("abcdef")).to_csv())[1]


@pytest.mark.parametrize(
    ("pattern", "names"),
    [("a*", ["a*"]), ("A*", ["a*"]), ("?b", ["ab", "Bb"]), ("b*", ["Bb"]), ("*[g]", ["m [g]"])],
)
def test_patterns_yield_to_exact_names(read, pattern, names):
    assert read("a*,ab,Bb,m [g],z\n" + PLAIN, columns=(pattern,))[0].columns == names
    with pytest.raises(ValueError, match=r"no column 'q\*'"):
        read(NAMES + BODY, columns=("q*",))


@pytest.mark.parametrize(
    "notes",
    [
        "unit,g,g,g,g,g\nmethod,ICP,ICP,AAS,AAS,AAS\nLOD,0.1,0.2,0.1,0.05,0.3\nlab,A,A,B,B,B\n",
        "unit,g,g,g,g,g\nLOD,<0.1,<0.2,<0.1,<0.05,<0.3\n",
        "code,6010,6010,6020,6020,7000\nlab,A,3,B,B,C\nbatch,1,1,x,2,2\nnote,ok,ok,redo,ok,ok\n",
    ],
)
def test_rows_of_notes_are_left_out(read, notes):
    table, cautions = read(NAMES + notes + BODY)
    assert_array_equal(table.values, VALUES)
    assert table.columns == list("abcde")
    assert "Rows 2" in cautions


def test_notes_that_might_be_data_are_named_all_at_once(read):
    text = NAMES + "unit,g,g,g,g,g\ntarget,20.1,19.5,20.2,21.5,20.5\nlab,A,A,B,B,B\n" + BODY
    with pytest.raises(ValueError, match="--skip-rows 2:4;"):
        read(text)
    assert_array_equal(read(text, skip_rows=(range(2, 5),))[0].values, VALUES)


def test_a_word_near_the_top_of_one_column_is_no_note(read):
    with pytest.raises(ValueError, match="--skip-rows"):
        read("a\n5\nlost\n" + "".join(f"{value}\n" for value in VALUES[:, 0]))


def test_a_second_table_with_the_same_header_stops_the_run(read):
    path = INPUTS / "stacked_tables.csv"
    with pytest.raises(ValueError, match=r"--skip-rows 41: .*--header-row 43.*--skip-rows 42:43"):
        read(path)
    assert read(path, skip_rows=(range(41, 99),))[0].values.shape == (36, 5)
    assert read(path, header_row=43)[0].values.shape == (12, 5)
    assert read(path, skip_rows=(range(42, 44),))[0].values.shape == (48, 5)
    joined = "".join(f"Logger export, page {page}\n{NAMES}{BODY}\n" for page in (1, 2))
    assert_array_equal(read(joined)[0].values, np.tile(VALUES, (2, 1)))

"""The commands, from arguments to files."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu.cli import jobs, main
from sharpel_gpu.cli.console import in_flags
from sharpel_gpu.cli.folder import MANIFEST

pytestmark = pytest.mark.usefixtures("no_report", "frame")


def contents(folder):
    return {
        path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name != MANIFEST
    }


def test_fit_writes_what_the_estimator_computes(sharpel, frame):
    result = sharpel("fit", "data.csv", "-o", "out")
    model = SharpElPCA(2).fit(frame)
    found = model.outlier_map(frame)
    scores = pd.read_csv("out/scores.csv")
    assert set(contents("out")) == {"report.html", "scores.csv", "loadings.csv", "model.npz"}
    assert list(scores) == [
        *("row", "name", "PC1", "PC2", "score_distance", "orthogonal_distance", "is_outlier")
    ]
    assert_array_equal(scores["row"], np.arange(2, 62))
    assert_allclose(scores[["PC1", "PC2"]], model.transform(frame), atol=1e-12)
    assert_allclose(scores["orthogonal_distance"], found.orthogonal_distance, atol=1e-12)
    assert_array_equal(scores["is_outlier"], found.is_outlier)
    assert_allclose(pd.read_csv("out/loadings.csv", index_col="column").T, model.components_)
    assert_allclose(SharpElPCA.load("out/model.npz").transform(frame), model.transform(frame))
    assert result.stdout.split("Furthest out:\n")[1].splitlines()[0].split()[-1] == "s7"
    assert result.stderr.splitlines() == [
        "Read data.csv (separated by commas; header in row 1): 60 rows, 4 columns used, "
        "0 empty cells.",
        "Set aside: 'name' (text).",
    ]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("-k all --no-center --no-screen", {"n_components": None, "center": False}),
        ("-k 0.9 --scale --device cpu --threads 1", {"n_components": 0.9, "scale": True}),
        ("--max-nonzero 2", {"max_nonzero": 2}),
        ("--penalty 20 --projection l2", {"penalty": 20, "projection": "l2"}),
        ("-k 1 --refine trim --progress", {"n_components": 1, "refine": "trim"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Component 3 is decided")
def test_flags_reach_the_estimator(sharpel, frame, flags, options):
    record = json.loads(sharpel("fit", "data.csv", "--json", *flags.split()).stdout)
    model = SharpElPCA(**options).fit(frame)
    assert (record["columns"], record["n_rows"]) == (list("abcd"), 60)
    assert_allclose(record["components"], model.components_, atol=1e-12)
    assert_allclose(record["objectives"], model.objectives_, atol=1e-9)
    assert SharpElPCA.load("sharpel-fit/model.npz").projection == model.projection


def test_every_estimator_option_has_a_flag():
    flags = {parameter.name for parameter in main.commands["fit"].params}
    flags |= {"n_components", "verbose"}  # --components and --progress
    assert {*SharpElPCA().get_params(), *RobustPCA().get_params()} <= flags


def test_weights_from_standard_input(sharpel, frame):
    weights = np.arange(60) % 4
    text = frame.assign(w=weights).to_csv()
    record = json.loads(sharpel("fit", "-", "--weights", "w", "--json", input=text).stdout)
    assert_allclose(record["components"], SharpElPCA().fit(frame, None, weights).components_)


def test_one_column_gets_one_component(sharpel):
    record = json.loads(sharpel("fit", "data.csv", "--columns", "b", "--json").stdout)
    assert record["components"] == [[1]]


def test_empty_cells_are_counted_and_sparse_rows_stop_nothing(sharpel, frame):
    frame.iloc[3, 1:] = np.nan
    text = frame.to_csv()
    assert "Warning: Filling in 3 empty cells" in sharpel("fit", "-", "-k1", input=text).stderr
    sharpel("fit", "-", input=text)
    assert np.isfinite(pd.read_csv("sharpel-fit/scores.csv")["PC2"]).all()
    refused = sharpel("fit", "-", "--missing", "raise", input=text, status=1)
    assert "Row 5, column 'b' is empty" in refused.stderr


def test_transform_matches_columns_by_name(sharpel, frame):
    sharpel("fit", "data.csv", "-o", "out")
    expected = pd.read_csv("out/scores.csv")

    def transform(table, status=0):
        return sharpel("transform", "out/model.npz", "-", input=table.to_csv(), status=status)

    transform(frame.assign(extra=1.5)[["d", "extra", "b", "a", "c"]].rename(columns=str.upper))
    pd.testing.assert_frame_equal(pd.read_csv("sharpel-transform/scores.csv"), expected)
    assert "1 empty cell" in transform(frame[:1].assign(c=np.nan)).stderr
    assert np.isfinite(pd.read_csv("sharpel-transform/scores.csv")["PC1"]).all()
    assert "needs column 'c'" in transform(frame.drop(columns="c"), status=1).stderr

    np.save("new.npy", frame.to_numpy())
    assert "by position" in sharpel("transform", "out/model.npz", "new.npy").stderr
    assert_allclose(pd.read_csv("sharpel-transform/scores.csv")["PC2"], expected["PC2"])


def test_transform_without_names_needs_the_same_width(sharpel, frame):
    np.save("narrow.npy", frame.to_numpy()[:, :3])
    np.save("wide.npy", frame.to_numpy())
    sharpel("fit", "narrow.npy", "-o", "out")
    assert "has 3 columns" in sharpel("transform", "out/model.npz", "wide.npy", status=1).stderr
    sharpel("transform", "out/model.npz", "wide.npy", "--exclude", "4")
    assert contents("sharpel-transform")["scores.csv"] == contents("out")["scores.csv"]


def test_transform_knows_a_header_of_numbers_from_the_model(sharpel, frame):
    frame.columns = ["7", "2", "9", "4"]
    SharpElPCA().fit(frame).save("model.npz")
    result = sharpel("transform", "model.npz", "-", "--json", input=frame[:1].to_csv(index=False))
    assert json.loads(result.stdout)["n_rows"] == 1


def test_names_cannot_become_formulas(sharpel, frame):
    frame.columns = ["=a", "+b", "-c", "@d"]
    frame.index = pd.Index(["=1+1", 'é,"x"', *frame.index[2:]], name="PC1")
    sharpel("fit", "-", "-o", "out", input=frame.to_csv())
    assert pd.read_csv("out/loadings.csv")["column"].tolist() == ["'=a", "'+b", "'-c", "'@d"]
    assert pd.read_csv("out/scores.csv")["PC1_2"][:2].tolist() == ["'=1+1", 'é,"x"']


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("fit absent.csv", 2, "does not exist"),
        ("fit data.csv -k 0", 2, "not a count"),
        ("fit data.csv --skip-rows 5:2", 2, "--skip-rows"),
        ("fit data.csv --device gpu", 2, "cuda:N"),
        ("fit data.csv --device cuda:99", 1, "--device cuda:99 needs"),
        ("fit data.csv -k 5", 1, "-k 4 or less"),
        ("fit data.csv --columns nmae", 1, "Did you mean 'name'"),
        ("fit data.csv --exclude name:d", 1, "No column is left"),
        ("fit data.csv --color nmae", 1, "--color: there is no column"),
        ("fit data.csv --transpose --weights a", 1, "--transpose"),
        ("fit data.csv -k auto", 1, "-k auto does not apply without --robust"),
        ("fit data.csv --whiten", 1, "--whiten does not apply without --robust"),
        ("fit data.csv --robust --projection l1", 1, "--projection does not apply with --robust"),
        ("fit data.csv --robust --no-center --penalty 1", 1, "--no-center, --penalty do not"),
        ("fit data.csv --robust --skip-rows 5: -k 3", 1, "-k 2 or less"),
        ("fit data.csv --weights a", 1, "weight must be"),
        ("fit data.csv --sheet 1", 1, "--sheet does not apply"),
        ("fit data.csv --encoding nope", 1, "--encoding"),
        ("fit data.csv --refine trim --penalty 1", 1, "--penalty"),
        ("fit data.csv --header-row 1 --no-header", 1, "contradict"),
        ("fit data.csv -o data.csv/out", 1, "Cannot write to the folder"),
        ("transform data.csv data.csv", 1, "model"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_nothing(sharpel, arguments, status, message):
    result = sharpel(*arguments.split(), status=status)
    (error,) = [line for line in result.stderr.splitlines() if not line.startswith(("Read", "Set"))]
    assert error.startswith("Error: ")
    assert message in error
    assert not result.stdout
    assert [path.name for path in Path().iterdir()] == ["data.csv"]


def test_the_input_is_never_overwritten(sharpel):
    Path("scores.csv").hardlink_to("data.csv")
    before = contents(".")
    assert "is the input" in sharpel("fit", "data.csv", "-o", ".", status=1).stderr
    assert contents(".") == before


def test_only_a_commands_own_results_are_replaced(sharpel):
    Path("out").mkdir()
    Path("out/scores.csv").write_text("exam,score\n")
    assert "moved aside to scores.kept-1.csv" in sharpel("fit", "data.csv", "-o", "out").stderr
    assert "Warning" not in sharpel("fit", "data.csv", "-k", "1", "-o", "out").stderr
    fitted = contents("out")
    assert fitted["scores.kept-1.csv"] == b"exam,score\n"

    transform = ("transform", "out/model.npz", "data.csv", "--skip-rows", "9:", "-o", "out")
    assert "moved aside to scores.kept-2.csv" in sharpel(*transform).stderr
    assert "Warning" not in sharpel(*transform).stderr
    assert contents("out")["scores.kept-2.csv"] == fitted["scores.csv"]
    assert len(pd.read_csv("out/scores.csv")) == 7

    edited = Path("out/scores.csv").read_bytes().replace(b"s1", b"t1")
    Path("out/scores.csv").write_bytes(edited)
    sharpel(*transform)
    assert contents("out")["scores.kept-3.csv"] == edited
    assert len(contents("out")) == 7


def test_a_copy_of_the_folder_is_still_the_commands_own(sharpel):
    sharpel("fit", "data.csv", "-o", "out")
    shutil.copytree("out", "copy", copy_function=shutil.copyfile)
    assert "Warning" not in sharpel("fit", "data.csv", "-k", "1", "-o", "copy").stderr
    assert contents("copy").keys() == contents("out").keys()


@pytest.mark.parametrize("damage", ["{", "[]", '{"scores.csv": 3}'])
def test_a_damaged_manifest_costs_no_file(sharpel, damage):
    sharpel("fit", "data.csv", "-o", "out")
    before = contents("out")
    Path("out", MANIFEST).write_text(damage)
    sharpel("fit", "data.csv", "-k", "1", "-o", "out")
    assert contents("out")["scores.kept-1.csv"] == before["scores.csv"]


def test_the_folder_of_a_release_without_a_manifest_is_accepted(sharpel):
    Path("out").mkdir()
    Path("out/scores.csv").write_text("row\n")
    os.utime(
        "out/scores.csv", ns=(0, 1_700_000_000_027_365_000)
    )  # as that release marked this file
    assert "Warning" not in sharpel("fit", "data.csv", "-o", "out").stderr
    assert len(pd.read_csv("out/scores.csv")) == 60


def test_no_report_leaves_no_outdated_one_but_keeps_the_users(sharpel):
    sharpel("fit", "data.csv", "-o", "out")
    assert "Removed out" in sharpel("fit", "data.csv", "-o", "out", "--no-report").stderr
    assert set(contents("out")) == {"scores.csv", "loadings.csv", "model.npz"}
    Path("out/report.html").write_text("mine")
    sharpel("fit", "data.csv", "-o", "out", "--no-report")
    assert contents("out")["report.html"] == b"mine"


def test_the_report_gets_the_colour_and_the_cautions(sharpel, frame, monkeypatch):
    calls = []
    monkeypatch.setattr(
        jobs, "write_report", lambda *given: (given[0].touch(), calls.append(given))
    )
    text = frame.assign(Batch=np.arange(60) % 3, d=frame["d"] * 100).to_csv()
    sharpel("fit", "-", "--color", "batch", input=text)
    ((_, _, table, _, cautions, _, color),) = calls
    assert (color, list(table.labels), table.columns) == ("Batch", ["name", "Batch"], list("abcd"))
    assert "decided by column 'd'" in cautions[0]


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ('Use scale=True or refine="trim".', "Use --scale or --refine trim."),
        (
            "Try RobustPCA (--robust on the command line), or n_components=3.",
            "Try --robust, or -k 3.",
        ),
        (
            "Column 'scale=True' isn't in RobustPCA.csv",
            "Column 'scale=True' isn't in RobustPCA.csv",
        ),
    ],
)
def test_messages_name_flags(message, shown):
    assert in_flags(message) == shown


def test_an_interrupted_run_leaves_earlier_results_whole(sharpel, monkeypatch):
    sharpel("fit", "data.csv", "-o", "out")
    before = contents("out")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(jobs, "write_report", interrupt)
    sharpel("fit", "data.csv", "-k", "1", "-o", "out", status=1)
    assert contents("out") == before


def imports_of(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "sharpel_gpu", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.split("|")[-1].strip() for line in result.stderr.splitlines()}, result.stdout


def test_help_loads_nothing_heavy():
    imported, printed = imports_of("--help")
    assert "click" in imported
    assert not imported & {"numpy", "pandas", "pyarrow", "matplotlib", "sklearn", "numba"}
    assert all(name in printed for name in ("fit", "transform", "demo", "doctor"))


def test_a_small_fit_without_a_report_loads_only_what_it_needs(tmp_path):
    imported, _ = imports_of("fit", tmp_path / "data.csv", "--no-report", "-o", tmp_path / "out")
    assert "sklearn" in imported
    assert not imported & {"matplotlib", "jinja2", "dask", "cupy", "pyarrow.parquet"}

"""What the release with model format 3 saved and answered. Never regenerate these fixtures."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from sharpel_gpu import RobustDetector, RobustImputer, RobustPCA, SharpElPCA
from sharpel_gpu.cli import main
from tests.estimator import test_release_2

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_3"
#: Each model as it was asked for, and the table of tables.npz that has new rows for it.
MODELS = {
    "one_view": (RobustPCA(), "normal"),
    "two_views": (RobustPCA(3, scale=True, whiten=True), "skewed"),
    "group_left_out": (RobustPCA("auto"), "grouped"),
    "group_kept": (RobustPCA(0.9, keep_groups=True), "grouped"),
    "code_and_empty_column": (RobustPCA(scale=True), "coded"),
    "sharpel_imputing": (SharpElPCA(missing="impute", scale=True), "skewed"),
    "imputer": (RobustImputer(4.0), "skewed"),
    "detector": (RobustDetector(0.99), "grouped"),
}
STEPS = ("imputer", "detector")  # They have no files of their own.


def table(name):
    with np.load(FOLDER / "tables.npz") as tables:
        rows = tables[name]
    return pd.DataFrame(rows).add_prefix("assay ") if name == "skewed" else rows


def answers(model, X):
    if isinstance(model, RobustImputer):
        return {"transform": np.asarray(model.transform(X))}
    if isinstance(model, RobustDetector):
        methods = ("score_samples", "decision_function", "predict")
        return {name: getattr(model, name)(X) for name in methods}
    found = test_release_2.answers(model, X)
    if isinstance(model, RobustPCA):
        found |= {"score_samples": model.score_samples(X)}
        found |= {"fills": np.asarray(model.repair(X, cutoff=np.inf))}
    return found


def assert_gives_its_answers(model, name):
    asked, table_name = MODELS[name]
    assert model.get_params() == asked.get_params()
    found = answers(model, table(table_name))
    with np.load(FOLDER / f"{name}.answers.npz") as released:
        for key, expected in released.items():
            np.testing.assert_allclose(found[key], expected, rtol=1e-8, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name", MODELS)
def test_released_pickles_give_their_answers_and_can_be_pickled_again(name):
    model = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert_gives_its_answers(model, name)
    assert_gives_its_answers(pickle.loads(pickle.dumps(model)), name)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in STEPS])
def test_released_files_give_their_answers_and_can_be_saved_again(tmp_path, name):
    kind = type(MODELS[name][0])
    model = kind.load(FOLDER / f"{name}.npz")
    assert_gives_its_answers(model, name)
    model.save(tmp_path / "again.npz")
    assert_gives_its_answers(kind.load(tmp_path / "again.npz"), name)


def test_a_model_of_the_command_line_reads_and_scores_as_it_did(tmp_path):
    """It came from `sharpel fit assays.csv --robust --log --groups site --label sample`."""
    paths = (str(FOLDER / name) for name in ("command.npz", "assays.csv"))
    result = CliRunner().invoke(main, ["transform", *paths, "-o", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    found, released = (pd.read_csv(folder / "scores.csv") for folder in (tmp_path / "out", FOLDER))
    pd.testing.assert_frame_equal(found[released.columns], released, rtol=1e-5)

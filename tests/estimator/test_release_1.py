"""What the release with model format 1 saved and printed. Never regenerate these fixtures."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from sklearn.datasets import load_iris

from sharpel_gpu import SharpElPCA
from sharpel_gpu.cli import main

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_1"
IRIS = load_iris(as_frame=True).data
OPTIONS = {
    "plain": {},
    "scaled": {"n_components": 3, "scale": True, "projection": "l2"},
    "trimmed": {"refine": "trim"},
    "imputing": {"missing": "impute"},
}
MAP_FIELDS = [
    "score_distance",
    "orthogonal_distance",
    "score_cutoff",
    "orthogonal_cutoff",
    "is_outlier",
]


def table(name):
    return IRIS if name == "scaled" else IRIS.to_numpy()


def opened(name, kind):
    path = FOLDER / f"{name}.{kind}"
    return SharpElPCA.load(path) if kind == "npz" else pickle.loads(path.read_bytes())


def assert_gives_released_results(model, name):
    found = model.outlier_map(table(name))
    with np.load(FOLDER / "results.npz") as released:
        scores = model.transform(table(name))
        np.testing.assert_allclose(scores, released[f"{name}.scores"], atol=1e-9)
        for field in MAP_FIELDS:
            expected = released[f"{name}.{field}"]
            np.testing.assert_allclose(getattr(found, field), expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["npz", "pickle"])
@pytest.mark.parametrize("name", OPTIONS)
def test_released_models_open_whole_and_can_be_saved_again(tmp_path, name, kind):
    model = opened(name, kind)
    assert model.get_params() == SharpElPCA(**OPTIONS[name]).get_params()
    model.save(tmp_path / "again.npz")
    for each in (model, SharpElPCA.load(tmp_path / "again.npz"), pickle.loads(pickle.dumps(model))):
        assert_gives_released_results(each, name)
        with np.load(FOLDER / f"{name}.npz") as stored:
            for key in ("components", "center", "scale", "pivots", "objectives"):
                np.testing.assert_array_equal(getattr(each, f"{key}_"), stored[key])


@pytest.mark.parametrize("name", ["plain", "scaled", "trimmed"])
def test_fits_give_the_released_results(name):
    assert_gives_released_results(SharpElPCA(**OPTIONS[name]).fit(table(name)), name)


def assert_holds(found, released):
    """Later releases may add keys, but keep those that were there."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(found[key], value)
    elif isinstance(released, list):
        for pair in zip(found, released, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(released) if isinstance(released, float) else released)


def test_the_command_prints_the_released_json(tmp_path):
    arguments = ["fit", str(FOLDER / "iris.csv"), "--json", "-o", str(tmp_path)]
    printed = CliRunner().invoke(main, arguments).stdout
    released = json.loads((FOLDER / "fit.json").read_text("utf-8"))
    assert_holds(json.loads(printed.splitlines()[-1]), released)

"""What the release with model format 2 saved and answered. Never regenerate these fixtures."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sharpel_gpu import RobustPCA, SharpElPCA

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_2"
#: Each model as it was asked for, and the table of tables.npz that it was fitted to and then given.
MODELS = {
    "robust": (RobustPCA(), "dirty"),
    "robust_scaled": (RobustPCA(3, scale=True, whiten=True), "wine"),
    "robust_auto": (RobustPCA("auto"), "wide"),
    "robust_share": (RobustPCA(0.9, scale=True), "narrow"),
    "sharpel_penalty": (SharpElPCA(penalty=5.0, scale=True), "complete"),
    "sharpel_sparse": (SharpElPCA(max_nonzero=3, refine="l1"), "complete"),
    "sharpel_imputing": (SharpElPCA(3, missing="impute", scale=True), "wine"),
    "sharpel_l2": (SharpElPCA(missing="impute", projection="l2", refine="trim"), "dirty"),
}


def table(name):
    with np.load(FOLDER / "tables.npz") as tables:
        rows = tables[name]
    return pd.DataFrame(rows).add_prefix("assay ") if name == "wine" else rows


def answers(model, X):
    scores = model.transform(X)
    found = {"transform": scores, "inverse_transform": model.inverse_transform(scores)}
    for level in (0.975, 0.99):
        fields = vars(model.outlier_map(X, level))
        found |= {f"outlier_map.{level}.{field}": value for field, value in fields.items()}
    if isinstance(model, RobustPCA):
        found |= {f"cell_map.{field}": value for field, value in vars(model.cell_map(X)).items()}
        found |= {"repair": np.asarray(model.repair(X)), "score": model.score(X)}
    public = (name for name in vars(model) if name.endswith("_") and name != "feature_names_in_")
    return found | {name: getattr(model, name) for name in public}


@pytest.mark.parametrize("kind", ["npz", "pickle"])
@pytest.mark.parametrize("name", MODELS)
def test_released_models_give_their_answers_and_can_be_saved_again(tmp_path, name, kind):
    (asked, table_name), path = MODELS[name], FOLDER / f"{name}.{kind}"
    model = type(asked).load(path) if kind == "npz" else pickle.loads(path.read_bytes())
    assert model.get_params() == asked.get_params()
    model.save(tmp_path / "again.npz")
    for each in (
        model,
        type(asked).load(tmp_path / "again.npz"),
        pickle.loads(pickle.dumps(model)),
    ):
        found = answers(each, table(table_name))
        with np.load(FOLDER / f"{name}.answers.npz") as released:
            for key, expected in released.items():
                np.testing.assert_allclose(found[key], expected, rtol=1e-8, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name", ["sharpel_penalty", "sharpel_sparse"])
def test_the_papers_method_fits_as_it_did(name):
    asked, table_name = MODELS[name]
    model = SharpElPCA(**asked.get_params()).fit(table(table_name)[:-20])
    with np.load(FOLDER / f"{name}.answers.npz") as released:
        np.testing.assert_allclose(model.components_, released["components_"], atol=1e-9)

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sharpel_gpu import RobustDetector, RobustImputer, RobustPCA, SharpElPCA
from sharpel_gpu._execution.devices import gpu_problem


@pytest.mark.filterwarnings(
    "ignore:The data ran out",
    "ignore:The MAD of",
    "ignore:Most cells are zero",
    "ignore:The outlier map flags",
    "ignore:The table is worth",
)
@parametrize_with_checks(
    [
        SharpElPCA(),
        SharpElPCA(1, scale=True, missing="impute", projection="l2"),
        RobustPCA(),
        RobustPCA("auto", scale=True, whiten=True),
        RobustImputer(),
        RobustDetector(),
    ]
)
def test_the_estimator_contract(estimator, check):
    # With CuPy installed and no driver, scikit-learn's check fails where it should skip.
    if getattr(check, "keywords", {}).get("array_namespace") == "cupy" and gpu_problem():
        pytest.skip("needs a GPU")
    check(estimator)


def test_grid_search_in_two_processes():
    X, y = load_wine(return_X_y=True)
    pipeline = make_pipeline(SharpElPCA(scale=True), LogisticRegression())
    search = GridSearchCV(pipeline, {"sharpelpca__n_components": [1, 3]}, cv=3, n_jobs=2).fit(X, y)
    assert search.best_params_ == {"sharpelpca__n_components": 3}
    assert search.best_score_ > 0.8


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_in_and_out(rng, library):
    X = rng.normal(size=(30, 3))
    frame = library.DataFrame(dict(zip("abc", X.T, strict=True)))
    pca = SharpElPCA().set_output(transform=library.__name__)
    scores = pca.fit_transform(frame)
    assert isinstance(scores, library.DataFrame)
    assert list(scores.columns) == ["sharpelpca0", "sharpelpca1"]
    assert list(pca.feature_names_in_) == ["a", "b", "c"]
    np.testing.assert_array_equal(scores.to_numpy(), SharpElPCA().fit_transform(X))
    assert pca.inverse_transform(scores).shape == X.shape
    with pytest.raises(ValueError, match="same order"):
        pca.transform(frame[["b", "a", "c"]])
    assert not hasattr(pca.fit(X), "feature_names_in_")


def test_a_failed_fit_leaves_the_model_as_it_was(rng):
    X = rng.normal(size=(30, 3))
    pca = SharpElPCA()
    scores = pca.fit_transform(X)
    with pytest.raises(ValueError, match="NaN"):
        pca.fit(np.full((30, 5), np.nan))
    np.testing.assert_array_equal(pca.transform(X), scores)

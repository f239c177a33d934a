import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError

from sharpel_gpu import SharpElPCA
from sharpel_gpu._support.arrays import to_numpy

IRIS = load_iris(as_frame=True).data
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "model_v1.npz"


def assert_same_model(model, other, X):
    assert model.get_params() == other.get_params()
    assert vars(model).keys() == vars(other).keys()
    np.testing.assert_allclose(model.transform(X), other.transform(X), atol=1e-9)
    for field, value in vars(model.outlier_map(X)).items():
        np.testing.assert_allclose(value, getattr(other.outlier_map(X), field), atol=1e-9)


def test_a_version_1_file_opens_whole():
    model = SharpElPCA.load(VERSION_1)
    assert list(model.feature_names_in_) == list(IRIS.columns)
    assert_same_model(model, SharpElPCA(2, scale=True, penalty=1.5).fit(IRIS), IRIS)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_files_and_pickles_hold_host_arrays(xp, tmp_path, dtype):
    X = IRIS.to_numpy(dtype)
    pca = SharpElPCA(np.int64(2), refine="trim", missing="impute", penalty=np.longdouble(0)).fit(
        xp.asarray(X)
    )
    pca.save(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    pickled = pickle.dumps(pca)
    assert xp.name == "numpy" or xp.name.encode() not in pickled
    for restored in (SharpElPCA.load(str(tmp_path / "model")), pickle.loads(pickled)):
        assert restored.components_.dtype == dtype
        np.testing.assert_array_equal(restored.components_, to_numpy(pca.components_))
        assert_same_model(restored, pca, X)


def test_a_model_for_a_missing_gpu_still_transforms(tmp_path):
    pca = SharpElPCA().fit(IRIS)
    scores = pca.transform(IRIS)
    pca.set_params(device="cuda:99").save(tmp_path / "model.npz")
    np.testing.assert_allclose(SharpElPCA.load(tmp_path / "model.npz").transform(IRIS), scores)


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"PK")
        raise KeyboardInterrupt

    path = tmp_path / "model.npz"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        SharpElPCA.load(VERSION_1).save(path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"earlier"]


def test_an_unfitted_model_is_not_saved(tmp_path):
    with pytest.raises(NotFittedError):
        SharpElPCA().save(tmp_path / "model.npz")


def test_truncated_files(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "model.npz"
    for length in range(2, len(whole), 199):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            SharpElPCA.load(path)


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2\n", pickle.dumps([1])])
def test_foreign_files(tmp_path, content):
    (tmp_path / "model.npz").write_bytes(content)
    with pytest.raises(ValueError, match="not a sharpel_gpu model"):
        SharpElPCA.load(tmp_path / "model.npz")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a sharpel_gpu model"),
        ({"format_version": 4}, "version 4.*Upgrade"),
        ({"center": np.zeros(3)}, "damaged"),
        ({"scale": np.full(4, np.nan)}, "damaged"),
        ({"scale": np.array([None] * 4)}, "damaged"),
    ],
)
def test_altered_files(tmp_path, change, message):
    with np.load(VERSION_1) as archive:
        np.savez(tmp_path / "model.npz", **(dict(archive) | change))
    with pytest.raises(ValueError, match=message):
        SharpElPCA.load(tmp_path / "model.npz")

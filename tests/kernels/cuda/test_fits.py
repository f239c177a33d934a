"""Whole fits, with the CUDA source doing the screening and the medians on the CPU shim."""

import json

import numpy as np
import pytest
from sklearn import datasets

from sharpel_gpu import SharpElPCA, fit_line, kernels
from sharpel_gpu.kernels.tangent import cuda
from tests.kernels.cuda import shim
from tests.kernels.cuda.cases import MEDIANS, TANGENTS, built
from tests.kernels.cuda.tools import ROOT


@pytest.fixture(autouse=True)
def through_the_shim(module, monkeypatch):
    medians = shim.Module(built(MEDIANS))
    monkeypatch.setattr(kernels, "tangents", module.body(TANGENTS))
    monkeypatch.setattr(kernels, "weighted_medians", medians.body(MEDIANS))
    yield
    assert medians.launches


@pytest.mark.filterwarnings("ignore::UserWarning")  # What a fit says of these tables.
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits"])
def test_fits_give_the_answers_of_pcal1(module, name, center):
    answers = json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text("utf-8"))
    expected = answers["median_centered" if center else "uncentered"]
    data = getattr(datasets, f"load_{name}")().data
    pca = SharpElPCA(len(expected["components"]), center=center, device="cpu").fit(data)

    assert module.launches
    signs = np.sign(np.vecdot(pca.components_, expected["components"]))[:, None]
    np.testing.assert_allclose(pca.components_ * signs, expected["components"], atol=1e-9)
    np.testing.assert_allclose(pca.objectives_, expected["objectives"], rtol=1e-9)


@pytest.mark.parametrize(("n_rows", "layout"), [(300, cuda.TILED), (3000, cuda.STREAMED)])
def test_pivots_too_close_for_float32_are_told_apart_in_float64(module, rng, n_rows, layout):
    data = np.outer(rng.standard_normal(n_rows), rng.uniform(1, 2, 8))
    data += 1e-7 * rng.standard_normal(data.shape)
    found, expected = fit_line(data), fit_line(data, screen=False)

    launched = {name for name, _ in module.launches}
    assert launched == {cuda.kernel_name(dtype, layout) for dtype in (np.float32, np.float64)}
    assert found.pivot == expected.pivot
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)

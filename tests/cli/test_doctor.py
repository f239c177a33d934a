"""`sharpel doctor`. tests/kernels/cuda/test_stand_in.py runs the GPU cases without a card."""

import importlib
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from sharpel_gpu import __version__
from sharpel_gpu._execution import gpus
from sharpel_gpu.kernels import cuda
from sharpel_gpu.kernels.posterior import cpu as posterior
from sharpel_gpu.kernels.tangent import cpu

doctor = importlib.import_module("sharpel_gpu.cli.doctor")


def run():
    result = CliRunner().invoke(doctor.doctor, catch_exceptions=False)
    return result.exit_code, re.sub(" +", " ", result.output)


@pytest.fixture
def no_cupy(monkeypatch):
    monkeypatch.setattr(gpus, "install_problem", lambda: "CuPy is not installed. Install it.")
    monkeypatch.setattr(doctor, "_CUPY_PACKAGES", ("no-such-cupy",))


@pytest.fixture
def small_fits(monkeypatch):
    monkeypatch.setattr(doctor, "_COMPARED_SHAPES", ((100, 10),))
    monkeypatch.setattr(doctor, "_WARMING_SHAPE", (120, 6))


@pytest.fixture
def no_other_jobs(monkeypatch):
    monkeypatch.setattr(doctor, "_other_results", lambda device: {})
    monkeypatch.setattr(doctor, "_ESTIMATORS", ("SharpElPCA",))


def test_importing_the_command_loads_nothing_heavy():
    code = "import sys, sharpel_gpu.cli.doctor; print({'numpy', 'cupy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.usefixtures("no_cupy")
def test_without_a_gpu_it_gives_versions_the_remedy_and_the_path():
    status, output = run()
    assert status == 0
    assert output.isascii()
    assert f"sharpel-gpu {__version__}" in output
    assert f"numpy {np.__version__}" in output
    assert "Numba kernels work" in output
    assert output.count("CuPy is not installed. Install") == 1
    assert "1,000 x 100 CPU: the job is too small" in output
    assert "10,000 x 3,000 CPU: no GPU is usable" in output


@pytest.mark.usefixtures("no_cupy")
def test_two_cupy_packages_are_called_a_conflict(monkeypatch):
    monkeypatch.setattr(doctor, "_CUPY_PACKAGES", ("cupy-cuda12x", "cupy-cuda13x"))
    monkeypatch.setattr(doctor, "_version", {"cupy-cuda12x": "14.2", "cupy-cuda13x": "14.2"}.get)
    assert "Uninstall all, and install one" in run()[1]


@pytest.mark.usefixtures("no_cupy")
def test_a_check_that_raises_is_reported_and_the_rest_still_runs(monkeypatch):
    def broken(*_):
        raise OSError("no compiler")

    monkeypatch.setattr(cpu, "tangents", broken)
    status, output = run()
    assert status == 1
    assert "Numba kernels FAILED: OSError: no compiler" in output
    assert "--device auto" in output


@pytest.mark.usefixtures("no_cupy")
def test_a_wrong_numba_posterior_is_reported(monkeypatch):
    right = posterior.screened_posterior
    monkeypatch.setattr(posterior, "screened_posterior", lambda x, *rest: right(x + 1e-6, *rest))
    status, output = run()
    assert status == 1
    assert "FAILED: the posterior kernel disagrees" in output


@pytest.mark.skipif(os.name != "posix", reason="nvidia-smi is played by a shell script")
@pytest.mark.usefixtures("no_cupy")
@pytest.mark.parametrize(
    ("has_cupy", "visible", "expected"), [(True, "0", 1), (True, "", 0), (False, "0", 0)]
)
def test_cards_that_cupy_does_not_see(monkeypatch, tmp_path, has_cupy, visible, expected):
    listing = "Tesla V100, 7.0, 580.65.06\nNVIDIA L4, 8.9, 580.65.06\nNVIDIA L4, 8.9, 550.54"
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{listing}'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(doctor, "_version", lambda _: "14.2" if has_cupy else None)
    status, output = run()
    assert status == expected
    assert re.findall(r"takes the (\w+) extra", output) == ["cuda12", "cuda13", "cuda12"]


@pytest.mark.gpu
@pytest.mark.usefixtures("small_fits", "no_other_jobs")
def test_a_card_that_cannot_compute_fails_and_the_others_are_still_checked(monkeypatch):
    import cupy

    monkeypatch.setattr(gpus, "_probe", lambda gpu: 1 / gpu)
    status, output = run()
    assert status == 1
    assert "CuPy FAILED: CuPy cannot compute on GPU 0" in output
    assert output.count("results differ by") == cupy.cuda.runtime.getDeviceCount() - 1


@pytest.mark.gpu
@pytest.mark.usefixtures("small_fits")
def test_each_gpu_is_described_compared_with_the_cpu_and_warmed(monkeypatch, tmp_path):
    import cupy

    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    status, output = run()
    assert status == 0, output
    count = cupy.cuda.runtime.getDeviceCount()
    assert re.search(r"driver API \d+\.\d, runtime \d+\.\d, NVRTC \d+\.\d", output)
    assert len(re.findall(r"card .+, sm_\d+, [\d.]+ of [\d.]+ GB free", output)) == count
    assert (
        len(re.findall("(tangent|median|regression|posterior) kernel works", output)) == 5 * count
    )
    timed = r"(\w+) 100 x 10 CPU [\d.]+ \+ [\d.]+ s, GPU [\d.]+ \+ [\d.]+ s; results differ"
    assert re.findall(timed, output) == ["SharpElPCA", "RobustPCA"] * count
    assert output.isascii()
    assert "10,000 x 3,000 cuda:0" in output
    assert output.count("other jobs same results") == count
    assert all(
        gpus.is_compiled(0, kind) for kind in ("line", "sharpel", "robust", "transform", "cells")
    )


@pytest.mark.gpu
@pytest.mark.usefixtures("small_fits", "no_other_jobs")
def test_a_kernel_that_fails_its_check_is_reported(monkeypatch):
    monkeypatch.setattr(cuda, "_problems", {})
    monkeypatch.setattr(cuda, "_self_check", lambda program: "is broken")
    status, output = run()
    assert status == 1
    assert "median kernel FAILED: is broken; the slower portable kernel runs instead" in output
    assert "SharpElPCA 100 x 10 CPU" in output


@pytest.mark.gpu
@pytest.mark.usefixtures("small_fits")
def test_other_answers_on_the_gpu_are_reported(monkeypatch):
    timed_fit = doctor._timed_fit
    monkeypatch.setattr(
        doctor,
        "_timed_fit",
        lambda name, data, device: timed_fit(name, data + (device != "cpu") * data**2, device),
    )
    monkeypatch.setattr(doctor, "_other_results", lambda device: {"repair": len(device)})
    status, output = run()
    assert status == 1
    assert "SharpElPCA 100 x 10 FAILED" in output
    assert "RobustPCA 100 x 10 FAILED" in output
    assert "other jobs FAILED: other results than the CPU's: repair" in output

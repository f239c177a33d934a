import functools
import importlib.util
import os

# scikit-learn skips its array-API checks unless SciPy sees this before it is imported.
os.environ.setdefault("SCIPY_ARRAY_API", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from sharpel_gpu._execution import devices

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and (problem := devices.gpu_problem()):
        pytest.skip(f"needs a GPU: {problem}")


def pytest_make_parametrize_id(val, argname):
    # Parallel workers must agree on the names, and compressed bytes carry the time they were made.
    return argname if isinstance(val, bytes) else None


class Backend:
    """Puts NumPy test data into one array library, on one device."""

    def __init__(self, name, convert):
        self.name = name
        self._convert = convert

    def asarray(self, data):
        return self._convert(np.array(data))


def _backend(name):
    if name == "numpy":
        return Backend(name, np.asarray)
    module = importlib.import_module(name)
    if name == "array_api_strict":
        return Backend(name, functools.partial(module.asarray, device=module.Device("device1")))
    if name == "torch":
        module.set_num_threads(1)  # Its threads spin against those of parallel test runs.
    return Backend(name, module.asarray)


# PyTorch is too large a download to ask of everyone, so its cases exist only where it does.
_OPTIONAL = ["torch"] if importlib.util.find_spec("torch") else []


@pytest.fixture(
    params=["numpy", "array_api_strict", *_OPTIONAL, pytest.param("cupy", marks=pytest.mark.gpu)]
)
def xp(request, monkeypatch):
    """Each back end in turn."""
    # CPU tensors would go through NumPy; keep them in PyTorch, as tensors on a GPU are.
    monkeypatch.setattr(devices, "_host_view", lambda data: data)
    return _backend(request.param)


@pytest.fixture(autouse=True)
def _screen_small_tables_too(monkeypatch):
    """Most tests' tables are so small that they would be solved whole, and test no screening."""
    monkeypatch.setattr("sharpel_gpu.core.sharpel.screening._LEAST_RATIOS", 0)


@pytest.fixture(autouse=True)
def _compile_for_small_tables_too(request, monkeypatch):
    """Or few tests would reach the Numba bodies. array-api-strict reaches the portable ones."""
    if not request.node.get_closest_marker("uncompiled"):
        monkeypatch.setattr("sharpel_gpu._execution.costs._SMALL_VALUES", 0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)

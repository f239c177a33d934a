import functools
import sys

import pytest

from sharpel_gpu.kernels.tangent import cuda
from tests.cuda import shim
from tests.cuda.tools import missing, require_program


@pytest.fixture(scope="session")
def compiler():
    if sys.platform != "linux":
        missing("the CPU shim for CUDA needs Linux")
    return require_program("g++")


@pytest.fixture(scope="session")
def library(compiler, tmp_path_factory):
    """The shipped kernel, built for the CPU."""
    return shim.build(tmp_path_factory.mktemp("shim"), cuda.source())


@pytest.fixture
def module(library):
    return shim.Module(library)


@pytest.fixture
def few_blocks(monkeypatch):
    """Make small calls take the paths of huge ones: full blocks, and several launches."""
    monkeypatch.setattr(cuda, "TILED", cuda.TILED._replace(blocks=2))
    monkeypatch.setattr(cuda, "STREAMED", cuda.STREAMED._replace(blocks=2))


@pytest.fixture
def first_use(monkeypatch):
    """Forget compiled kernels and their verdicts, for one test."""
    monkeypatch.setattr(cuda, "_problems", {})
    monkeypatch.setattr(cuda, "_compiled", functools.cache(cuda._compiled.__wrapped__))

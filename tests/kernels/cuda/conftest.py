import functools
import sys

import pytest

from sharpel_gpu._support.arrays import map_arrays, to_numpy
from sharpel_gpu.kernels import cuda as programs
from sharpel_gpu.kernels.tangent import cuda
from tests.kernels.cuda import shim
from tests.kernels.cuda.cases import TANGENTS, built
from tests.kernels.cuda.tools import missing, require_program


@pytest.fixture(scope="session")
def compiler():
    if sys.platform != "linux":
        missing("the CPU shim for CUDA needs Linux")
    return require_program("g++")


@pytest.fixture
def module(compiler):
    """The shipped tangent kernels, on the CPU."""
    return shim.Module(built(TANGENTS))


@pytest.fixture(params=["forward", "reversed", pytest.param("card", marks=pytest.mark.gpu)])
def body_of(request):
    """Gives a program's primitive on NumPy arrays: in each order of threads, and on a card."""
    if request.param == "card":
        return lambda program: functools.partial(_on_card, program)
    request.getfixturevalue("compiler")
    reverse = request.param == "reversed"
    return lambda program: shim.Module(built(program), reverse=reverse).body(program)


def _on_card(program, *case):
    import cupy

    return map_arrays(program.run(*map_arrays(case, cupy.asarray)), to_numpy)


@pytest.fixture
def few_blocks(monkeypatch):
    """Make small calls take the paths of huge ones: full blocks, and several launches."""
    monkeypatch.setattr(cuda, "TILED", cuda.TILED._replace(blocks=2))
    monkeypatch.setattr(cuda, "STREAMED", cuda.STREAMED._replace(blocks=2))


@pytest.fixture
def first_use(monkeypatch):
    """Forget compiled kernels and their verdicts, for one test."""
    monkeypatch.setattr(programs, "_problems", {})
    monkeypatch.setattr(programs, "_compiled", functools.cache(programs._compiled.__wrapped__))

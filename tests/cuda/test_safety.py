"""Memory, barriers and arguments: what a card would get wrong silently. Each check can fail."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sharpel_gpu.kernels.tangent import cuda
from tests.cuda import shim
from tests.cuda.cases import assert_matches_portable
from tests.cuda.tools import ROOT, missing

BARRIER_LINES = [
    number for number, line in enumerate(cuda.source().splitlines(), 1) if "__syncthreads()" in line
]


def mutated(old, new):
    assert old in cuda.source()
    return cuda.source().replace(old, new, 1)


def check_both_layouts_and_orders(library, **options):
    for reverse in (False, True):
        kernel = shim.Module(library, reverse=reverse, **options).tangents
        for shape in [(64, 64, 128), (4, 4, 2048)]:
            assert_matches_portable(kernel, *cuda.exact_case(*shape, np.float32))


@pytest.mark.parametrize("line", BARRIER_LINES)
def test_removing_any_barrier_is_noticed(library, line):
    check_both_layouts_and_orders(library)
    with pytest.raises(AssertionError, match="Mismatched elements"):
        check_both_layouts_and_orders(library, removed_barrier=line)


@pytest.mark.usefixtures("compiler")
def test_a_divergent_barrier_is_noticed(tmp_path):
    source = mutated("__syncthreads();", "if (threadIdx.x < 32) __syncthreads();")
    with pytest.raises(RuntimeError, match="different barriers"):
        check_both_layouts_and_orders(shim.build(tmp_path, source, ["-O0"]))


@pytest.fixture
def run_sanitized(compiler, tmp_path):
    runtime = subprocess.check_output([compiler, "-print-file-name=libasan.so"], text=True).strip()
    if not Path(runtime).is_absolute():
        missing("needs libasan, the AddressSanitizer runtime of g++")

    def run(source, sanitizers="address"):
        flags = ["-O0", f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
        return subprocess.run(
            [sys.executable, "-m", "tests.cuda.cases", shim.build(tmp_path, source, flags)],
            env={**os.environ, "LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"},
            cwd=ROOT,
            capture_output=True,
            text=True,
        )

    return run


def test_clean_under_the_address_and_undefined_behaviour_sanitizers(run_sanitized):
    result = run_sanitized(cuda.source(), "address,undefined")
    assert (result.returncode, result.stdout) == (0, "all cases match\n"), result.stderr


@pytest.mark.parametrize(
    ("old", "new", "report"),
    [
        ("row < share.n_rows ?", "row <= share.n_rows ?", "heap-buffer-overflow"),
        ("columns[TILE_ROWS][PADDED]", "columns[TILE_ROWS - 1][PADDED]", "global-buffer-overflow"),
    ],
    ids=["global memory", "shared memory"],
)
def test_an_access_out_of_bounds_is_noticed(run_sanitized, old, new, report):
    assert f"AddressSanitizer: {report}" in run_sanitized(mutated(old, new)).stderr


def test_arguments_have_the_names_and_order_of_the_signature():
    parameters = re.search(r"\btangents\(([^)]*)\)", cuda.source())[1].split(",")
    assert tuple(parameter.split()[-1] for parameter in parameters) == cuda.Arguments._fields


@pytest.mark.parametrize(
    "wrong",
    [
        {"n_rows": np.int32(8)},
        {"n_rows": 8.0},
        {"slopes": np.ones((2, 3))},
        {"pivots": np.int64(0)},
    ],
    ids=["narrow integer", "python float", "wide slopes", "scalar for array"],
)
def test_an_argument_of_the_wrong_type_is_noticed(module, wrong):
    """The shim holds every launch in this package to the signature that g++ compiled."""

    def get_function(name):
        return lambda grid, block, arguments: module.get_function(name)(
            grid, block, cuda.Arguments(*arguments)._replace(**wrong)
        )

    with pytest.raises(TypeError, match="but got"):
        cuda.launch_all(get_function, *cuda.exact_case(2, 3, 8, np.float32))

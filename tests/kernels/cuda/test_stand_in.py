import re
import subprocess
import sys

import pytest

from tests.kernels.cuda.tools import ROOT, require_nvrtc


@pytest.mark.usefixtures("compiler")
def test_gpu_tests_pass_on_the_stand_in_for_cupy():
    require_nvrtc()
    paths = [
        "tests/kernels/cuda/test_card.py",
        "tests/kernels/cuda/test_placement.py",
        "tests/cli/test_doctor.py",
    ]
    # In a process of its own, since array-api-compat remembers which module is CuPy.
    plugins = ["-p", "tests.kernels.cuda.stand_in", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", "-q", *plugins, "-m", "gpu", *paths]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"^\d+ passed(, \d+ deselected)? in ", result.stdout, re.M), result.stdout

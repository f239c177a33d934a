"""Skip a test whose tool is missing, or fail it where all tools are meant to be installed."""

import os
import shutil
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


def missing(reason):
    if os.environ.get("SHARPEL_REQUIRE_TOOLS") == "1":
        pytest.fail(f"{reason}, and SHARPEL_REQUIRE_TOOLS=1")
    pytest.skip(reason)


def require_program(name):
    """Return the path of a program, which may sit in an environment that is not activated."""
    path = shutil.which(name) or shutil.which(name, path=sysconfig.get_path("scripts"))
    return path or missing(f"needs {name}, which is not on the PATH")


def require_nvrtc():
    try:
        from cupy.cuda import nvrtc

        nvrtc.getVersion()
    except (ImportError, RuntimeError, OSError) as error:
        missing(f"needs CuPy and NVRTC, which the nvrtc extra installs ({error})")

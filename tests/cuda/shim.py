"""Run tangents.cu on the CPU, behind the interface of a cupy.RawModule; see shim.h."""

import ctypes
import subprocess
import threading
from pathlib import Path

import numpy as np

from sharpel_gpu.kernels.tangent import cuda
from tests.cuda.compiler import KERNEL_NAMES

MANGLED = {"float32": "f", "float64": "d", "int64": "x"}
# The fibers and the shared memory are static.
_one_launch_at_a_time = threading.Lock()


def build(folder, source, flags=("-O3",)):
    """Compile CUDA source into a shared library, and return its path."""
    (folder / "kernel.cu").write_text(source)
    exports = [f"EXPORT_KERNEL({index}, {name})" for index, name in enumerate(KERNEL_NAMES)]
    # AddressSanitizer guards the shared arrays of a template only if it has internal linkage.
    lines = ["namespace {", '#include "kernel.cu"', "}", *exports]
    (folder / "main.cpp").write_text("\n".join(lines))
    header = Path(__file__).with_suffix(".h")
    command = ["g++", *cuda.COMPILE_OPTIONS, *flags, "-shared", "-fPIC", "-include", header]
    subprocess.run([*command, "main.cpp", "-o", "kernel.so"], cwd=folder, check=True)
    return folder / "kernel.so"


class Launch(ctypes.Structure):
    _fields_ = (
        ("grid_x", ctypes.c_int),
        ("grid_y", ctypes.c_int),
        ("threads", ctypes.c_int),
        ("reversed", ctypes.c_int),
        ("removed_barrier", ctypes.c_int),
        ("arguments", ctypes.POINTER(ctypes.c_void_p)),
    )


def _mangled_type(argument):
    if not isinstance(argument, np.ndarray | np.generic):
        return type(argument).__name__
    pointer = "P" if isinstance(argument, np.ndarray) else ""
    return pointer + MANGLED.get(argument.dtype.name, argument.dtype.name)


class Module:
    def __init__(self, path, *, reverse=False, removed_barrier=0):
        self.library = ctypes.CDLL(str(path))
        self.options = (reverse, removed_barrier)
        self.launches = []

    def get_function(self, name):
        index = KERNEL_NAMES.index(name)
        signature = self.library[f"signature_{index}"]
        signature.restype = ctypes.c_char_p

        def launch(grid, block, arguments):
            with _one_launch_at_a_time:
                expected = signature().decode().replace("K", "").split()
                passed = [_mangled_type(argument) for argument in arguments]
                if passed != expected:
                    raise TypeError(f"{name} takes {expected}, but got {passed}")
                self.launches.append((name, grid))
                self._run(self.library[f"run_{index}"], grid, block, arguments)

        return launch

    def _run(self, function, grid, block, arguments):
        assert 1 <= grid[0] < 2**31
        assert 1 <= grid[1] < 2**16
        cells = [
            np.array(each.ctypes.data if isinstance(each, np.ndarray) else each)
            for each in arguments
        ]
        addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        if not function(ctypes.byref(Launch(*grid, *block, *self.options, addresses))):
            raise RuntimeError("the threads of a block wait at different barriers")

    def tangents(self, columns, pivots, slopes):
        """The primitive, through the production launcher."""
        return cuda.launch_all(self.get_function, columns, pivots, slopes)

"""Run CUDA source on the CPU, behind the interface of a cupy.RawModule; see shim.h."""

import atexit
import ctypes
import functools
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sharpel_gpu.kernels.cuda import COMPILE_OPTIONS

MANGLED = {"float32": "f", "float64": "d", "int64": "x", "bool": "b"}
# What every card allows a block, less the most that a kernel with dynamic memory has as static.
MOST_DYNAMIC_BYTES = 47 * 1024
# The fibers and the shared memory are static.
_one_launch_at_a_time = threading.Lock()
_folder = tempfile.TemporaryDirectory()
atexit.register(_folder.cleanup)


class Library(NamedTuple):
    path: str
    kernels: tuple[str, ...]


@functools.cache
def build(source, kernels, flags=("-O2",)):
    """Compile CUDA source into a shared library."""
    folder = Path(tempfile.mkdtemp(dir=_folder.name))
    (folder / "kernel.cu").write_text(source.replace("extern __shared__ long long on_chip[];", ""))
    exports = [f"EXPORT_KERNEL({index}, {name})" for index, name in enumerate(kernels)]
    # AddressSanitizer guards the shared arrays of a template only if it has internal linkage.
    lines = ["namespace {", '#include "kernel.cu"', "}", *exports]
    (folder / "main.cpp").write_text("\n".join(lines))
    header = Path(__file__).with_suffix(".h")
    command = ["g++", *COMPILE_OPTIONS, *flags, "-shared", "-fPIC", "-include", header]
    subprocess.run([*command, "main.cpp", "-o", "kernel.so"], cwd=folder, check=True)
    return Library(str(folder / "kernel.so"), kernels)


class Launch(ctypes.Structure):
    _fields_ = (
        ("grid_x", ctypes.c_int),
        ("grid_y", ctypes.c_int),
        ("threads", ctypes.c_int),
        ("shared_bytes", ctypes.c_int),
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
    def __init__(self, library, *, reverse=False, removed_barrier=0):
        self.library, self.kernels = ctypes.CDLL(library.path), library.kernels
        self.options = (reverse, removed_barrier)
        self.launches = []

    def get_function(self, name):
        index = self.kernels.index(name)
        signature = self.library[f"signature_{index}"]
        signature.restype = ctypes.c_char_p

        def launch(grid, block, arguments, *, shared_mem=0):
            with _one_launch_at_a_time:
                expected = signature().decode().replace("K", "").split()
                passed = [_mangled_type(argument) for argument in arguments]
                if passed != expected:
                    raise TypeError(f"{name} takes {expected}, but got {passed}")
                self.launches.append((name, grid))
                self._run(
                    self.library[f"run_{index}"], (*grid, 1)[:2], block, shared_mem, arguments
                )

        return launch

    def _run(self, function, grid, block, shared_bytes, arguments):
        assert shared_bytes <= MOST_DYNAMIC_BYTES
        assert 1 <= grid[0] < 2**31
        assert 1 <= grid[1] < 2**16
        cells = [
            np.array(each.ctypes.data if isinstance(each, np.ndarray) else each)
            for each in arguments
        ]
        addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        launch = Launch(*grid, *block, shared_bytes, *self.options, addresses)
        if not function(ctypes.byref(launch)):
            raise RuntimeError("the threads of a block wait at different barriers")

    def body(self, program):
        """Return a primitive that runs here, through the production launcher."""
        return functools.partial(program.launch, self.get_function)

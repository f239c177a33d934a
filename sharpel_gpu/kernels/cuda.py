"""What the CUDA bodies share: compiling the source, checking it on the card, and falling back."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import resources
from typing import Any, TypeAlias

import numpy as np

from sharpel_gpu._execution.gpus import is_out_of_memory
from sharpel_gpu._support.arrays import Array, map_arrays, to_numpy

#: CuPy adds -ftz=true.
COMPILE_OPTIONS = ("--std=c++17",)

#: Finds a kernel by name. That is called as a `cupy.RawKernel` is: grid, block, arguments.
GetFunction: TypeAlias = Callable[[str], Callable[..., None]]

# These mirror block.cuh.
_LEAST_THREADS, MOST_THREADS = 32, 256
_SLOT_BYTES = 16
# Fewer would leave a thread more time at barriers than at work.
_ITEMS_PER_THREAD = 4


@dataclass(frozen=True)
class Program:
    """CUDA source, with the means to run it and to tell whether it works."""

    name: str
    files: tuple[str, ...]  #: In this folder. They are joined in this order.
    kernels: tuple[str, ...]  #: As C++ names them.
    #: Takes a `GetFunction`, then the primitive's arguments as CuPy or NumPy arrays.
    launch: Callable[..., Any]
    portable: Callable[..., Any]
    cases: Callable[[], Iterable[tuple[Any, ...]]]  #: Arguments for the check, on the host.
    tolerance: float = 0.0
    relative_tolerance: float = 0.0
    written: str = ""  #: Source that follows the files.

    def source(self) -> str:
        """Return the text to compile."""
        folder = resources.files(__package__)
        texts = (folder.joinpath(file).read_text(encoding="ascii") for file in self.files)
        return "\n".join(texts) + self.written

    def run(self, first: Array, *others: Any) -> Any:
        """Evaluate the primitive, unchecked, on the device of its first argument."""
        with first.device:
            return self.launch(_compiled(self), first, *others)

    def __call__(self, first: Array, *others: Any) -> Any:
        """Evaluate the primitive: by the kernel if it works on that device, or else portably."""
        body = self.portable if self.problem(first.device) else self.run
        with first.device:
            return body(first, *others)

    def is_right(self, found: Any, case: tuple[Any, ...]) -> bool:
        """Say whether results on the host are those of the portable body."""
        pairs = zip(found, self.portable(*case), strict=True)  # of results, or of the rows of one
        return all(
            np.allclose(*pair, rtol=self.relative_tolerance, atol=self.tolerance, equal_nan=True)
            for pair in pairs
        )

    def problem(self, device: Any) -> str | None:
        """Say what is wrong with the kernel on a CuPy device, if anything.

        The check runs, and warns, once for each device.
        """
        key = (device.id, self)
        with _problems_lock:
            if key in _problems:
                return _problems[key]
            with device:
                problem = _problems[key] = _self_check(self)
        if problem:
            warnings.warn(
                f"The {self.name} kernel on GPU {device.id} {problem}. The portable kernel runs on "
                "the GPU in its place, with the same results but more slowly. Please report this "
                "with the output of `sharpel doctor`.",
                RuntimeWarning,
                stacklevel=2,
            )
        return problem


_problems: dict[tuple[int, Program], str | None] = {}
_problems_lock = threading.Lock()


@functools.cache
def _compiled(program: Program) -> GetFunction:
    """Return a look-up of the program's kernels. CuPy builds them for each device that asks."""
    import cupy

    return cupy.RawModule(
        code=program.source(), options=COMPILE_OPTIONS, name_expressions=program.kernels
    ).get_function


def _self_check(program: Program) -> str | None:
    """Run the program's cases on the current device, and say what went wrong."""
    import cupy

    for case in program.cases():
        try:
            # Compared on the host, where that needs no more kernels to be compiled.
            found = map_arrays(program.run(*map_arrays(case, cupy.asarray)), to_numpy)
        # The compiler, the driver and the runtime have no narrower base class in common.
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return f"failed to compile or run ({type(error).__name__}: {error})"
        if not program.is_right(found, case):
            return "disagrees with the portable one"
    return None


def block_threads(n_items: int) -> int:
    """Return the threads for a block that has a row to itself.

    They depend on nothing but its length, so a row's sums are the same in any batch on any card.
    """
    wanted = 1 << (max(n_items - 1, 0) // _ITEMS_PER_THREAD).bit_length()
    return min(max(wanted, _LEAST_THREADS), MOST_THREADS)


def slot_bytes(threads: int) -> int:
    """Return the shared memory that the reductions of block.cuh need at launch."""
    return threads * _SLOT_BYTES


def strided(array: Array) -> tuple[Any, ...]:
    """Return an array and its strides as kernel arguments. CuPy passes on its address alone."""
    return array, *map(np.int64, array.strides)

"""Compile tangents.cu as CuPy would, with no driver, and read the assembler's figures."""

import re
from typing import NamedTuple

import numpy as np

from sharpel_gpu.kernels.tangent import cuda

ARCHITECTURES = (75, 80, 86, 89, 90, 120)
KERNEL_NAMES = [
    cuda.kernel_name(dtype, layout) for dtype in (np.float32, np.float64) for layout in cuda.LAYOUTS
]
# What cupy.cuda.compiler appends to the options of a RawModule.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Usage(NamedTuple):
    symbol: str
    registers: int
    shared_bytes: int
    local_bytes: int  # Spills, and arrays that did not go into registers.


def compile_for(architecture):
    """Return the cubin, and the Usage of each kernel by name."""
    from cupy.cuda import nvrtc

    options = [*cuda.COMPILE_OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}"]
    program = nvrtc.createProgram(cuda.source(), "tangents.cu", [], [])
    try:
        for name in KERNEL_NAMES:
            nvrtc.addNameExpression(program, name)
        try:
            nvrtc.compileProgram(program, [*options, "--ptxas-options=-v"])
        except nvrtc.NVRTCError as error:
            raise AssertionError(nvrtc.getProgramLog(program)) from error
        log = nvrtc.getProgramLog(program)
        assert "warning" not in log, log
        usages = {name: _usage(log, nvrtc.getLoweredName(program, name)) for name in KERNEL_NAMES}
        # CuPy cuts off the last byte, which is a zero, as if the cubin were a C string.
        return nvrtc.getCUBIN(program) + b"\0", usages
    finally:
        nvrtc.destroyProgram(program)


def _usage(log, symbol):
    section = log.split(f"Function properties for {symbol}")[1]

    def figure(unit):
        return int(re.search(rf"(\d+) {unit}", section)[1])

    local = sum(figure(f"bytes {kind}") for kind in ("stack frame", "spill stores", "spill loads"))
    return Usage(symbol, figure("registers"), figure("bytes smem"), local)

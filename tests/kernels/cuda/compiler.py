"""Compile the CUDA sources as CuPy would, with no driver, and read the assembler's figures."""

import re
from typing import NamedTuple

from sharpel_gpu.kernels.cuda import COMPILE_OPTIONS

# CUDA 13 starts at 75.
ARCHITECTURES = (60, 70, 75, 80, 86, 89, 90, 120)
# What cupy.cuda.compiler appends to the options of a RawModule.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Usage(NamedTuple):
    symbol: str
    registers: int
    shared_bytes: int
    local_bytes: int  # Spills, and arrays that did not go into registers.


def supported_architectures():
    """Return those of ARCHITECTURES that the installed NVRTC compiles for."""
    from cupy.cuda import nvrtc

    return [each for each in ARCHITECTURES if each in nvrtc.getSupportedArchs()]


def compile_for(architecture, program):
    """Return the cubin, and the Usage of each kernel by name."""
    from cupy.cuda import nvrtc

    options = [*COMPILE_OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}"]
    handle = nvrtc.createProgram(program.source(), "kernel.cu", [], [])
    try:
        for name in program.kernels:
            nvrtc.addNameExpression(handle, name)
        try:
            nvrtc.compileProgram(handle, [*options, "--ptxas-options=-v"])
        except nvrtc.NVRTCError as error:
            raise AssertionError(nvrtc.getProgramLog(handle)) from error
        log = nvrtc.getProgramLog(handle)
        # CUDA 12.9 says that it is the last to support the oldest cards.
        assert not re.search("warning(?!.*Architectures prior to)", log), log
        usages = {name: _usage(log, nvrtc.getLoweredName(handle, name)) for name in program.kernels}
        # CuPy cuts off the last byte, which is a zero, as if the cubin were a C string.
        return nvrtc.getCUBIN(handle) + b"\0", usages
    finally:
        nvrtc.destroyProgram(handle)


def _usage(log, symbol):
    section = log.split(f"Function properties for {symbol}")[1].split("Compiling entry")[0]

    def figure(unit):
        return int(re.search(rf"(\d+) {unit}", section)[1])

    local = sum(figure(f"bytes {kind}") for kind in ("stack frame", "spill stores", "spill loads"))
    shared = figure("bytes smem") if "smem" in section else 0
    return Usage(symbol, figure("registers"), shared, local)

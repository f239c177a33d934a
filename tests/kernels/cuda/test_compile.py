import pytest

from tests.kernels.cuda.cases import PROGRAMS
from tests.kernels.cuda.compiler import ARCHITECTURES, compile_for, supported_architectures
from tests.kernels.cuda.shim import MOST_DYNAMIC_BYTES
from tests.kernels.cuda.tools import require_nvrtc


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("name", PROGRAMS)
def test_compiles_with_nvrtc_and_does_not_spill(name, architecture):
    require_nvrtc()
    if architecture < 75 and architecture not in supported_architectures():
        pytest.skip("needs the NVRTC of CUDA 12")
    cubin, usages = compile_for(architecture, PROGRAMS[name])
    assert cubin.startswith(b"\x7fELF")
    dynamic_bytes = MOST_DYNAMIC_BYTES if "extern __shared__" in PROGRAMS[name].source() else 0
    for kernel, usage in usages.items():
        assert usage.registers > 0, kernel
        assert usage.local_bytes == 0, kernel
        assert usage.shared_bytes + dynamic_bytes <= 48 * 1024, kernel

import pytest

from tests.cuda.compiler import ARCHITECTURES, KERNEL_NAMES, compile_for
from tests.cuda.tools import require_nvrtc


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_compiles_with_nvrtc_and_does_not_spill(architecture):
    require_nvrtc()
    cubin, usages = compile_for(architecture)
    assert cubin.startswith(b"\x7fELF")
    assert list(usages) == KERNEL_NAMES
    for name, usage in usages.items():
        assert usage.local_bytes == 0, name
        assert 0 < usage.shared_bytes <= 48 * 1024, name

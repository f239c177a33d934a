"""On a GPU each read waits for the device. array-api-strict shows every one that a fit makes."""

import array_api_compat
import array_api_strict as strict
import numpy as np
import pytest

from sharpel_gpu import SharpElPCA
from sharpel_gpu._execution import batches
from sharpel_gpu._support.arrays import all_to_numpy, map_arrays
from tests.awkward import draw

M = 10


def reads_of_a_fit(n, monkeypatch):
    """Return the number of values that each read carried; a size counts as one."""
    data, reads = strict.asarray(draw("planted line", 0, n, M), device=strict.Device("device1")), []
    array_type = type(data)

    def count(owner, name, size):
        original = getattr(owner, name)

        def counted(array, *args, **kwargs):
            reads.append(size(array, *args))
            return original(array, *args, **kwargs)

        patch.setattr(owner, name, counted)

    with monkeypatch.context() as patch:
        patch.setattr(batches, "_HOST_ELEMENTS", 2**24)  # as large as a GPU's batches
        for name in ("__bool__", "__int__", "__float__", "__index__", "__dlpack__", "to_device"):
            count(array_type, name, lambda array, *_: array.size)
        count(array_api_compat.array_namespace(data), "nonzero", lambda *_: 1)
        SharpElPCA(2, scale=True).fit(data)
    return reads


@pytest.mark.parametrize("sizes", [(100, 1000), (2000, 100_000)], ids=["sorted whole", "bracketed"])
def test_reads_do_not_grow_with_the_rows_and_carry_no_data(monkeypatch, sizes):
    few, many = (reads_of_a_fit(n, monkeypatch) for n in sizes)
    # Other data can take a round or two more.
    assert 10 < len(many) <= len(few) + 15
    assert np.max(few + many) <= M


def test_a_record_comes_to_the_host_whole(xp, rng):
    floats = rng.normal(size=(3, 4))
    record = floats, (floats[0] > 0, None, 2.5), floats.T, np.array(7.0), floats[:0]
    found = all_to_numpy((*map_arrays(record, xp.asarray), floats))
    np.testing.assert_equal(found, (*record, floats))
    assert [np.shape(each) for each in found[2:]] == [(4, 3), (), (0, 4), (3, 4)]

"""Cases for the kernel. As a program, it runs them on a library built with sanitizers."""

import sys

import numpy as np

from sharpel_gpu.kernels.tangent import cuda, portable
from tests.cuda import shim

DTYPES = [np.float32, np.float64]
# (pivots, columns, rows), on both sides of each size in the kernel.
TILED_SHAPES = [(1, 1, 1), (3, 2, 8), (64, 64, 32), (63, 65, 33), (65, 130, 95), (33, 5, 1100)]
STREAMED_SHAPES = [(1, 2, 1024), (4, 4, 2048), (3, 9, 2049), (5, 3, 4500), (32, 1, 1025)]
SHAPES = TILED_SHAPES + STREAMED_SHAPES


def assert_matches_portable(kernel, *case):
    np.testing.assert_array_equal(kernel(*case), portable.tangents(*case), strict=True)


if __name__ == "__main__":
    for shape in SHAPES:
        for dtype in DTYPES:
            kernel = shim.Module(sys.argv[1], reverse=dtype is np.float64).tangents
            assert_matches_portable(kernel, *cuda.exact_case(*shape, dtype))
    print("all cases match")

"""Tables that strain ties, bounds and rounding. Each takes a generator and a shape."""

import numpy as np
from hypothesis import strategies as st

from benchmarks.datasets import hard_cases, planted_line


def _repeated_columns(rng, n, m, noise):
    base = rng.normal(size=(n, max(1, m // 2)))
    return base[:, rng.integers(base.shape[1], size=m)] + noise * rng.normal(size=(n, m))


def _with_zeros(rng, n, m):
    X = rng.normal(size=(n, m)) * (rng.random((n, m)) < 0.3)
    X[:, rng.integers(m)] = 0
    X[0, rng.integers(m)] = 1
    return X


KINDS = {
    "planted line": lambda rng, n, m: planted_line(rng, n, m).rows,
    "noise": lambda rng, n, m: rng.normal(size=(n, m)),
    "cauchy": lambda rng, n, m: rng.standard_cauchy((n, m)),
    "signs": lambda rng, n, m: rng.choice([-1.0, 1.0], (n, m)),
    "small integers": lambda rng, n, m: rng.integers(-2, 4, (n, m)) + 7.0 * np.eye(n, m),
    "tenths": lambda rng, n, m: rng.integers(1, 4, (n, m)) * 0.1,
    "zeros": _with_zeros,
    "duplicate columns": lambda rng, n, m: _repeated_columns(rng, n, m, 0),
    "nearly duplicate columns": lambda rng, n, m: _repeated_columns(rng, n, m, 1e-10),
    "60 orders apart": lambda rng, n, m: rng.normal(size=(n, m)) * 10 ** rng.uniform(-30, 30, m),
    "offset 1e12": lambda rng, n, m: rng.normal(size=(n, m)) + 1e12,
} | {
    name: lambda rng, n, m, name=name: hard_cases(rng, n, m)[name]
    for name in hard_cases(np.random.default_rng(0), 1, 1)
}

seeds = st.integers(0, 2**32 - 1)


def draw(kind, seed, n, m):
    return KINDS[kind](np.random.default_rng(seed), n, m)

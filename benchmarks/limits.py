"""The other bars: projection, growth, memory, screening at its worst, and the cold start."""

import functools
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator

import numpy as np
from scipy.linalg import hadamard

from benchmarks.datasets import planted_line
from benchmarks.measure import hardware, in_turn, load_kernels, timed
from benchmarks.peers import r_package_version, run_r
from benchmarks.tables import duration, print_table, verdict
from sharpel_gpu import SharpElPCA, fit_line, project

_FIRST_FIT = """
import time, numpy
X = numpy.random.default_rng(0).normal(size=(2000, 300))
started = time.perf_counter()
from sharpel_gpu import fit_line
fit_line(X, device="cpu")
print(time.perf_counter() - started)
"""

_fit = functools.partial(fit_line, device="cpu")


def _planted(n: int, m: int) -> np.ndarray:
    return planted_line(np.random.default_rng(0), n, m).rows


def _noise(n: int, m: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, m))


def _at_most(what: str, seconds: float, other: float, bar: float) -> list[str]:
    ratio = seconds / other
    measured = f"{duration(seconds)} / {duration(other)} = {ratio:.2f}"
    return [what, measured, verdict(f"≤ {bar}", ratio <= bar)]


def _projection(*, peer: bool) -> Iterator[list[str]]:
    rows = _planted(2000, 300)
    components = SharpElPCA(5, center=False, device="cpu").fit(rows).components_
    scores, seconds = timed(lambda: project(rows, components))
    what = "pcaL1's `l1projection` / `project`, 2,000 × 300, k = 5"
    if peer:
        theirs = run_r("pcaL1", "l1projection(X, V)$scores", {"X": rows, "V": components.T})
        errors = [np.abs(rows - each @ components).sum() for each in (scores, theirs.value)]
        np.testing.assert_allclose(*errors, rtol=1e-9)
        ratio = theirs.seconds / seconds
        measured = f"{duration(theirs.seconds)} / {duration(seconds)} = {ratio:.0f}"
        yield [what, measured, verdict("≥ 30", ratio >= 30)]
    else:
        yield [what, f"not run / {duration(seconds)}", ""]
    rows, pca = _planted(1_000_000, 20), SharpElPCA(3, device="cpu")
    both, fit = (timed(functools.partial(call, rows))[1] for call in (pca.fit_transform, pca.fit))
    yield _at_most("`fit_transform` / `fit`, 1,000,000 × 20, k = 3", both, fit, 10)


def _growth() -> Iterator[list[str]]:
    for small, large, bar in [
        ((2000, 300), (20_000, 300), 12),
        ((100_000, 20), (1_000_000, 20), 12),
        ((2000, 200), (2000, 2000), 110),
        ((200, 1200), (200, 12_000), 110),
    ]:
        for name, draw in [("section 6.1", _planted), ("noise", _noise)]:
            times = (timed(functools.partial(_fit, draw(*shape)))[1] for shape in (large, small))
            what = "{:,} × {:,} / {:,} × {:,}, {}".format(*large, *small, name)
            yield _at_most(what, *times, bar)


def _memory() -> Iterator[list[str]]:
    for n, m in [(200, 12_000), (1_000_000, 20)]:
        rows = _planted(n, m)
        tracemalloc.start()  # It sees every NumPy array, and the kernel allocates nothing itself.
        _fit(rows)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        bar = max(350, 4 * rows.nbytes // 10**6)
        what = f"Extra memory for {n:,} × {m:,} ({rows.nbytes / 1e6:.0f} MB)"
        yield [what, f"{peak:.0f} MB", verdict(f"< {bar} MB", peak < bar)]


def _worst_screening(known: dict[str, float]) -> Iterator[list[str]]:
    """Try tables on which screening can drop little, or has little to save."""
    rng = np.random.default_rng(0)
    base = rng.normal(size=600)
    tables = {
        "all pivots tie (Hadamard)": hadamard(256),
        "all pivots tie (circulant)": np.array([np.roll(base, shift) for shift in range(40)]),
        "all pivots tie (identity)": np.eye(300),
        "copies of two columns": np.tile(rng.normal(size=(40, 2)), 400),
        "copies of two columns, few rows": np.tile(rng.normal(size=(12, 2)), 600),
        "random signs": rng.choice([-1.0, 1.0], (24, 1000)),
        "noise, few rows": rng.normal(size=(4, 2000)),
        "noise, two columns": rng.normal(size=(2_000_000, 2)),
    }
    if known:
        label, ratio = max(known.items(), key=lambda entry: entry[1])
        yield [
            f"Screened / unscreened, the worst above: {label}",
            f"{ratio:.2f}",
            verdict("≤ 1.3", ratio <= 1.3),
        ]
    for name, rows in tables.items():
        times = in_turn([functools.partial(_fit, rows, screen=each) for each in (True, False)], 5.0)
        yield _at_most(
            "Screened / unscreened, {:,} × {:,}, {}".format(*rows.shape, name), *times, 1.3
        )


def _cold_start() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for what in ("compiling the kernel", "with the kernel cached"):
            printed = subprocess.check_output([sys.executable, "-c", _FIRST_FIT], env=environment)
            yield [f"Import and first fit of 2,000 × 300, {what}", duration(float(printed)), ""]
    command = [sys.executable, "-m", "sharpel_gpu", "--help"]
    _, seconds = timed(lambda: subprocess.check_output(command), 1.0)
    yield ["`sharpel --help`", duration(seconds), verdict("< 0.3 s", seconds < 0.3)]


def report(screening: dict[str, float], *, peer: bool) -> None:
    """Print the table. `screening` has the screened / unscreened time of cases already run."""
    parts = _projection(peer=peer), _growth(), _memory(), _worst_screening(screening), _cold_start()
    print_table("Other bars", ["What", "Measured", "Bar"], (row for part in parts for row in part))


if __name__ == "__main__":
    print(hardware())
    load_kernels()
    report({}, peer=bool(r_package_version("pcaL1")))

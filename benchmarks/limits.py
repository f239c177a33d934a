"""Other measurements: projection, growth, memory, screening at its worst, and the cold start."""

import functools
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Collection, Iterator

import numpy as np
from scipy.linalg import hadamard

from benchmarks.datasets import planted_line
from benchmarks.measure import Session, in_turn, timed
from benchmarks.peers import run_r
from benchmarks.tables import duration, print_table
from sharpel_gpu import SharpElPCA, fit_line, project

SECTIONS = ("projection", "growth", "memory", "screening", "start")
#: The most that screening may cost, as a multiple of sorting every pivot.
WORST_SCREENING = 1.3

_FIRST_FIT = """
import time, numpy
X = numpy.random.default_rng(0).normal(size={shape})
started = time.perf_counter()
import sharpel_gpu
sharpel_gpu.{call}
print(time.perf_counter() - started)
"""

_fit = functools.partial(fit_line, device="cpu")


def _planted(n: int, m: int) -> np.ndarray:
    return planted_line(np.random.default_rng(0), n, m).rows


def _noise(n: int, m: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, m))


def _ratio(session: Session, what: str, seconds: float, other: float, bar: float) -> list[str]:
    session.at_most(what, seconds / other, bar)
    return [what, f"{duration(seconds)} / {duration(other)} = {seconds / other:.2f}"]


def _projection(session: Session, *, peer: bool) -> Iterator[list[str]]:
    if session.wants(what := "pcaL1's `l1projection` / `project`, 2,000 × 300, k = 5"):
        rows = _planted(2000, 300)
        components = SharpElPCA(5, center=False, device="cpu").fit(rows).components_
        scores, seconds = timed(lambda: project(rows, components))
        if peer:
            theirs = run_r("pcaL1", "l1projection(X, V)$scores", {"X": rows, "V": components.T})
            errors = [np.abs(rows - each @ components).sum() for each in (scores, theirs.value)]
            np.testing.assert_allclose(*errors, rtol=1e-9)
            session.at_least(what, ratio := theirs.seconds / seconds, 150)
            yield [what, f"{duration(theirs.seconds)} / {duration(seconds)} = {ratio:.0f}"]
        else:
            yield [what, f"not run / {duration(seconds)}"]
    if session.wants(what := "`fit_transform` / `fit`, 1,000,000 × 20, k = 3"):
        rows, pca = _planted(1_000_000, 20), SharpElPCA(3, device="cpu")
        times = (timed(functools.partial(call, rows))[1] for call in (pca.fit_transform, pca.fit))
        yield _ratio(session, what, *times, 10)


def _growth(session: Session) -> Iterator[list[str]]:
    for small, large, bar in [
        ((2000, 300), (20_000, 300), 12),
        ((100_000, 20), (1_000_000, 20), 12),
        ((2000, 200), (2000, 2000), 110),
        ((200, 1200), (200, 12_000), 110),
    ]:
        for name, draw in [("section 6.1", _planted), ("noise", _noise)]:
            if session.wants(what := "{:,} × {:,} / {:,} × {:,}, {}".format(*large, *small, name)):
                calls = (functools.partial(_fit, draw(*shape)) for shape in (large, small))
                yield _ratio(session, what, *(timed(call)[1] for call in calls), bar)


def _memory(session: Session) -> Iterator[list[str]]:
    for n, m in [(200, 12_000), (1_000_000, 20)]:
        megabytes = 8 * n * m / 1e6
        if not session.wants(what := f"Extra memory for {n:,} × {m:,} ({megabytes:.0f} MB)"):
            continue
        rows = _planted(n, m)
        tracemalloc.start()  # It sees every NumPy array, and the kernels allocate nothing.
        _fit(rows)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        session.at_most(what, peak, max(350, 4 * megabytes))
        yield [what, f"{peak:.0f} MB"]


def _worst_screening(session: Session) -> Iterator[list[str]]:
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
    for name, rows in tables.items():
        if session.wants(
            what := "Screened / unscreened, {:,} × {:,}, {}".format(*rows.shape, name)
        ):
            calls = [functools.partial(_fit, rows, screen=each) for each in (True, False)]
            yield _ratio(session, what, *in_turn(calls), WORST_SCREENING)


def _cold_start(session: Session) -> Iterator[list[str]]:
    for name, shape, call in [
        ("`fit_line`", (2000, 300), "fit_line(X, device='cpu')"),
        ("`SharpElPCA.fit_transform`", (150, 4), "SharpElPCA(2, device='cpu').fit_transform(X)"),
        ("`SharpElPCA.fit_transform`", (2000, 300), "SharpElPCA(5, device='cpu').fit_transform(X)"),
        ("`RobustPCA.fit_transform`", (2000, 300), "RobustPCA(5, device='cpu').fit_transform(X)"),
    ]:
        if not session.wants(what := "Import and first {} of {:,} × {:,}".format(name, *shape)):
            continue
        command = [sys.executable, "-c", _FIRST_FIT.format(shape=shape, call=call)]
        with tempfile.TemporaryDirectory() as cache:
            for state in ("compiling", "with the kernels cached"):
                seconds = subprocess.check_output(
                    command, env=os.environ | {"NUMBA_CACHE_DIR": cache}
                )
                yield [f"{what}, {state}", duration(float(seconds))]
    if session.wants(what := "`sharpel --help`"):
        command = [sys.executable, "-m", "sharpel_gpu", "--help"]
        _, seconds = timed(lambda: subprocess.check_output(command), 1.0)
        session.at_most(what, seconds, 0.3)
        yield [what, duration(seconds)]


def report(session: Session, sections: Collection[str], *, peer: bool) -> None:
    """Print the table of those of `sections` that are among `SECTIONS`."""
    measures = (
        functools.partial(_projection, peer=peer),
        _growth,
        _memory,
        _worst_screening,
        _cold_start,
    )
    if chosen := [each for name, each in zip(SECTIONS, measures, strict=True) if name in sections]:
        rows = (row for measure in chosen for row in measure(session))
        print_table(session.titled("Other measurements"), ["What", "Measured"], rows)

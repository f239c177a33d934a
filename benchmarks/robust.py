"""Time RobustPCA beside MacroPCA and scikit-learn's PCA, and see how it grows with the table."""

import argparse
import functools
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
from sklearn.decomposition import PCA

from benchmarks.datasets import low_rank
from benchmarks.measure import Session, hardware, in_turn, timed
from benchmarks.peers import MACRO_PCA, r_package_version, run_r
from benchmarks.tables import duration, print_table
from sharpel_gpu import RobustPCA

K = 5
SHAPES = [(2000, 300), (20_000, 50), (200, 2000)]
GROWTHS = [
    ((2000, 50), (20_000, 50)),
    ((20_000, 50), (200_000, 50)),
    ((2000, 100), (2000, 1000)),
    ((200, 2000), (200, 20_000)),
    ((60, 5000), (60, 50_000)),
]


def dirty(shape: tuple[int, int]) -> np.ndarray:
    """Draw a table of rank 5 with 2% wrong cells and 5% gaps."""
    rng = np.random.default_rng(0)
    X = low_rank(rng, *shape, K)
    X += (rng.random(shape) < 0.02) * rng.choice([-20, 20], shape)
    return np.where(rng.random(shape) < 0.05, np.nan, X)


def _ours(X: np.ndarray) -> Callable[[], np.ndarray]:
    return functools.partial(RobustPCA(K, device="cpu").fit_transform, X)


def _size(shape: tuple[int, int]) -> str:
    return f"{shape[0]:,} × {shape[1]:,}"


def _speed_row(shape: tuple[int, int], session: Session, *, peer: bool) -> list[str]:
    X = dirty(shape)
    _, ours = timed(_ours(X))
    filled = np.where(np.isnan(X), np.nanmedian(X, axis=0), X)
    _, ordinary = timed(lambda: PCA(K, random_state=0).fit_transform(filled), 1.0)
    beside = ["not installed", ""]
    if peer:
        theirs = run_r("cellWise", f"{MACRO_PCA.format(k=K)}$scores", {"X": X}).seconds
        session.at_least(f"MacroPCA / RobustPCA, {_size(shape)}", theirs / ours, 15)
        beside = [duration(theirs), f"{theirs / ours:.0f}×"]
    return [_size(shape), duration(ours), *beside, duration(ordinary)]


def _peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _growth_row(small: tuple[int, int], large: tuple[int, int], session: Session) -> list[str]:
    calls, label = [_ours(dirty(small)), _ours(dirty(large))], f"{_size(small)} to {_size(large)}"
    peaks, times = [_peak_bytes(call) for call in calls], in_turn(calls)
    session.at_most(f"Time, {label}", times[1] / times[0], 12)
    session.at_most(f"Memory, {label}", peaks[1] / peaks[0], 12)
    return [
        label,
        f"{duration(times[0])} to {duration(times[1])}: {times[1] / times[0]:.1f}×",
        f"{peaks[0] / 1e6:,.0f} to {peaks[1] / 1e6:,.0f} MB: {peaks[1] / peaks[0]:.1f}×",
    ]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sections", nargs="+", choices=["speed", "growth"], default=["speed", "growth"]
    )
    sections, session = parser.parse_args().sections, Session()
    version = r_package_version("cellWise")
    print(hardware())
    print(f"cellWise {version}" if version else "cellWise, which has MacroPCA, is not installed.")
    warnings.simplefilter("ignore", UserWarning)  # Most rows here do have a wrong cell.
    _ours(dirty((300, 100)))()  # Compile or load the kernels.
    if "speed" in sections:
        print_table(
            session.titled("`fit_transform`"),
            ["Table", "RobustPCA", "MacroPCA", "Ratio", "scikit-learn PCA"],
            (_speed_row(shape, session, peer=bool(version)) for shape in SHAPES),
        )
    if "growth" in sections:
        rows = (_growth_row(*pair, session) for pair in GROWTHS)
        print_table(session.titled("Ten times the table"), ["Tables", "Time", "Peak memory"], rows)
    if session.bars:
        print_table("The project's own bars", ["What", "Measured", "Bar"], session.bars)


if __name__ == "__main__":
    main()

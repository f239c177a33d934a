"""Time RobustPCA beside MacroPCA and an imputer with PCA, and see how it grows with the table."""

import argparse
import functools
import tracemalloc
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer

from benchmarks.datasets import low_rank
from benchmarks.measure import Session, hardware, in_turn, timed
from benchmarks.peers import MACRO_PCA, r_package_version, run_r
from benchmarks.tables import duration, print_table
from sharpel_gpu import RobustPCA

K = 5
SPELLS = 5
#: Rows, columns and components. MacroPCA would take many minutes on the last two.
SHAPES = [(2000, 300, K), (20_000, 50, K), (200, 2000, K), (200_000, 100, K), (5000, 784, 20)]
PEER_SHAPES = SHAPES[:3]
#: Skewed or discrete, so their cells are judged in two views.
REAL = {"breast cancer": load_breast_cancer, "digits": load_digits}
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


def _ours(X: np.ndarray, k: int = K) -> Callable[[], np.ndarray]:
    return functools.partial(RobustPCA(k, device="cpu").fit_transform, X)


def _size(shape: tuple[int, int]) -> str:
    return f"{shape[0]:,} × {shape[1]:,}"


def _ordinary(X: np.ndarray, k: int) -> np.ndarray:
    return PCA(k, random_state=0).fit_transform(SimpleImputer().fit_transform(X))


def _speed_row(label: str, X: np.ndarray, k: int, session: Session | None) -> list[str]:
    """Time a table. Bars are noted only in a `session`."""
    fitted = RobustPCA(k, device="cpu").fit(X)
    # In spells, not call by call: the idle threads of scikit-learn's BLAS would spin on our cores.
    calls = _ours(X, k), lambda: _ordinary(X, k), lambda: fitted.transform(X[:1])
    spells = [[timed(call, 0.5)[1] for call in calls] for _ in range(SPELLS)]
    ours, ordinary, one_row = np.median(spells, axis=0)
    tables = _peak_bytes(_ours(X, k)) / X.nbytes
    if session is not None:
        session.at_most(f"RobustPCA / imputer and PCA, {label}", ours / ordinary, 4)
        session.at_most(f"One row in ms, {label}", one_row * 1e3, 0.4)
        session.at_most(f"Peak in tables, {label}", tables, 4)
    times = duration(ours), duration(ordinary), f"{ours / ordinary:.1f}×", duration(one_row)
    return [label, str(k), *times, f"{tables:.1f}"]


def _speed_rows(session: Session) -> Iterator[list[str]]:
    for n_rows, n_columns, k in SHAPES:
        yield _speed_row(_size((n_rows, n_columns)), dirty((n_rows, n_columns)), k, session)
    for name, load in REAL.items():
        X = load().data
        yield _speed_row(f"{name}, {_size(X.shape)}", X, K, None)


def _peer_row(shape: tuple[int, int], session: Session) -> list[str]:
    X = dirty(shape)
    ours = timed(_ours(X), 1.0)[1]
    theirs = run_r("cellWise", f"{MACRO_PCA.format(k=K)}$scores", {"X": X}).seconds
    session.at_least(f"MacroPCA / RobustPCA, {_size(shape)}", theirs / ours, 50)
    return [_size(shape), duration(ours), duration(theirs), f"{theirs / ours:.0f}×"]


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
    choices = ["speed", "macropca", "growth"]
    parser.add_argument("--sections", nargs="+", choices=choices, default=choices)
    sections, session = parser.parse_args().sections, Session()
    version = r_package_version("cellWise")
    print(hardware())
    print(f"cellWise {version}" if version else "cellWise, which has MacroPCA, is not installed.")
    warnings.simplefilter("ignore", UserWarning)  # Most rows here do have a wrong cell.
    _ours(dirty((300, 100)))()  # Compile or load the kernels.
    if "speed" in sections:
        header = ["Table", "k", "RobustPCA", "SimpleImputer and PCA", "Ratio"]
        header += ["`transform` of one row", "Peak, in tables"]
        print_table(session.titled("`fit_transform`"), header, _speed_rows(session))
    if "macropca" in sections and version:
        rows = (_peer_row(shape[:2], session) for shape in PEER_SHAPES)
        header = ["Table", "RobustPCA", "MacroPCA", "Ratio"]
        print_table(session.titled("Beside MacroPCA"), header, rows)
    if "growth" in sections:
        rows = (_growth_row(*pair, session) for pair in GROWTHS)
        print_table(session.titled("Ten times the table"), ["Tables", "Time", "Peak memory"], rows)
    if session.bars:
        print_table("The project's own bars", ["What", "Measured", "Bar"], session.bars)


if __name__ == "__main__":
    main()

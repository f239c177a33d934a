"""Time sharpel_gpu beside pcaL1, a plain NumPy sort and scikit-learn's PCA, and check its bars."""

import argparse
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn import datasets
from sklearn.decomposition import PCA

from benchmarks import limits
from benchmarks.datasets import hard_cases, planted_line
from benchmarks.measure import (
    RESULTS,
    Work,
    hardware,
    inspected,
    load_kernels,
    multiply_adds_per_second,
    timed,
)
from benchmarks.peers import r_package_version, run_r
from benchmarks.tables import duration, print_table, verdict
from sharpel_gpu import SharpElPCA, fit_line
from sharpel_gpu._execution.devices import gpu_problem

OURS = "sharpel_gpu"
# The kernel spends five vector instructions on an element. A core with two multiply-add units, as
# recent x86 cores have, is taken to issue at most four vector instructions a cycle.
_KERNEL_INSTRUCTIONS = 5
_PEAK_PER_MULTIPLY_ADD = 2


class Case(NamedTuple):
    """A table to fit, uncentred."""

    name: str
    rows: np.ndarray
    k: int = 1
    bar: float | None = None  # the least speed-up over pcaL1

    @property
    def label(self) -> str:
        """Name the case and its size."""
        n, m = self.rows.shape
        return f"{n:,} × {m:,}, {self.name}" + (f", k = {self.k}" if self.k > 1 else "")


class Outcome(NamedTuple):
    """The times of each contender on one case."""

    case: Case
    seconds: dict[str, float]
    agree: bool
    work: Work


def cases(*, full: bool) -> Iterator[Case]:
    """Yield the cases. Each has its own seeded generator, so none depends on the others."""
    rng = functools.partial(np.random.default_rng, 0)
    if full:
        yield Case("section 6.1", planted_line(rng(), 2000, 2000).rows, bar=800)
    yield Case("section 6.1", planted_line(rng(), 2000, 300).rows, bar=400)
    yield Case("Gaussian noise", rng().normal(size=(2000, 300)), bar=250)
    yield Case("section 6.1", planted_line(rng(), 100, 500).rows, bar=100)
    yield Case("section 6.1", planted_line(rng(), 100_000, 20).rows, bar=150)
    yield Case("section 6.1", planted_line(rng(), 2000, 150).rows, k=5)
    yield Case("digits", datasets.load_digits().data, k=5)
    yield Case("breast cancer", datasets.load_breast_cancer().data, k=5)
    for name, rows in hard_cases(rng(), 2000, 150).items():
        yield Case(name, rows)
    yield Case("random signs", rng().choice([-1.0, 1.0], (2000, 150)))


def sort_every_pivot(rows: np.ndarray, k: int) -> np.ndarray:
    """Run the paper's procedure as a NumPy user would write it, and return the objectives."""
    objectives, basis = [], np.empty((0, rows.shape[1]))
    for _ in range(k):
        columns, best = np.ascontiguousarray(rows.T), (math.inf, rows[0])
        for pivot in columns[columns.any(axis=1)]:
            used = pivot != 0
            ratios = columns[:, used] / pivot[used]
            order = np.argsort(ratios, axis=1)
            weight = np.cumsum(np.abs(pivot[used])[order], axis=1)
            each = np.arange(len(columns))
            slopes = ratios[each, order[each, np.argmax(weight > weight[:, -1:] / 2, axis=1)]]
            cost = np.abs(columns - np.outer(slopes, pivot)).sum()
            best = min(best, (cost, slopes), key=lambda line: line[0])
        direction = best[1] - basis.T @ (basis @ best[1])
        basis = np.vstack([basis, direction / np.linalg.norm(direction)])
        rows = rows - np.outer(rows @ basis[-1], basis[-1])
        objectives.append(best[0])
    return np.array(objectives)


def our_objectives(case: Case, device: str = "cpu", *, screen: bool = True) -> np.ndarray:
    """Fit a case, from host data to host results."""
    if case.k == 1:
        return np.array([fit_line(case.rows, screen=screen, device=device).objective])
    return SharpElPCA(case.k, center=False, screen=screen, device=device).fit(case.rows).objectives_


def run_case(case: Case, *, peer: bool) -> Outcome:
    """Time every contender that is there, and compare their objectives with ours."""
    ours = functools.partial(our_objectives, case)
    runs = {OURS: timed(ours)}
    work = sorted((inspected(ours) for _ in range(5)), key=lambda each: each.seconds)[2]
    if gpu_problem() is None:
        runs["on the GPU"] = timed(lambda: ours("cuda"))
    if peer:
        call = f"sharpel1pca(X, {case.k}, center = FALSE)$minobjectives"
        repeats = 3 if case.rows.size * case.rows.shape[1] * case.k < 5e7 else 1
        value, seconds = run_r("pcaL1", call, {"X": case.rows}, repeats=repeats)
        runs["pcaL1"] = value.ravel(), seconds
    runs["NumPy sort"] = timed(lambda: sort_every_pivot(case.rows, case.k))
    runs["screen=False"] = timed(lambda: ours(screen=False))
    # An objective is a difference of sums of the data, and cannot be more exact than they are.
    noise = 1e-14 * np.abs(case.rows).sum()
    agree = all(
        np.allclose(found, runs[OURS][0], rtol=1e-9, atol=noise) for found, _ in runs.values()
    )
    runs["scikit-learn PCA"] = timed(lambda: PCA(case.k, random_state=0).fit(case.rows), 1.0)
    return Outcome(case, {name: seconds for name, (_, seconds) in runs.items()}, agree, work)


def _speed_row(outcome: Outcome) -> list[str]:
    case, seconds = outcome.case, outcome.seconds
    ratio = seconds.get("pcaL1", math.nan) / seconds[OURS]
    against_peer = ["not run", ""]
    if "pcaL1" in seconds:
        against_peer = [
            f"{ratio:,.0f}×",
            verdict(f"{case.bar}×", ratio >= case.bar) if case.bar else "",
        ]
    agree = "yes" if outcome.agree else "NO"
    return [case.label, *map(duration, seconds.values()), *against_peer, agree]


def _work_row(outcome: Outcome, peak: float) -> list[str]:
    case, work = outcome.case, outcome.work
    passes = work.elements / (case.k * case.rows.size * case.rows.shape[1])
    rate = work.elements / work.kernel_seconds
    return [
        case.label,
        f"{passes:.1f}",
        f"{work.pivots_sorted / case.k:.1f}",
        f"{work.kernel_seconds / work.seconds:.0%}",
        f"{1e9 / rate:.3f}",
        f"{_KERNEL_INSTRUCTIONS * rate / peak:.0%}",
    ]


def plot(outcomes: list[Outcome], path: Path) -> None:
    """Draw each contender's time for each case."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1.2 + 0.35 * len(outcomes)), layout="constrained")
    axes = figure.subplots()
    labels = [outcome.case.label for outcome in outcomes]
    for name, marker in zip(outcomes[0].seconds, "osD^xv", strict=False):
        axes.plot([outcome.seconds[name] for outcome in outcomes], labels, marker, label=name)
    axes.set(xscale="log", xlabel="seconds")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print the tables and write the figure. Exit with an error if any objectives disagree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="add 2000 × 2000: about half an hour")
    parser.add_argument("--figure", type=Path, default=RESULTS / "speed.png")
    options = parser.parse_args()
    peer = r_package_version("pcaL1")
    print(hardware())
    print(f"pcaL1 {peer}" if peer else "pcaL1 is not installed, so no bar against it is checked.")
    print(f"No GPU column: {problem}" if (problem := gpu_problem()) else "With a GPU.", flush=True)

    load_kernels()
    outcomes = [run_case(case, peer=bool(peer)) for case in cases(full=options.full)]
    header = ["Table", *outcomes[0].seconds, "Against pcaL1", "Bar", "Objectives agree"]
    print_table("Fits", header, map(_speed_row, outcomes))
    peak = _PEAK_PER_MULTIPLY_ADD * multiply_adds_per_second()
    print_table(
        "Work for each line",
        ["Table", "Passes", "Pivots sorted", "Kernel's time", "ns an element", "Of vector peak"],
        (_work_row(outcome, peak) for outcome in outcomes),
    )
    plot(outcomes, options.figure)
    screening = {o.case.label: o.seconds[OURS] / o.seconds["screen=False"] for o in outcomes}
    limits.report(screening, peer=bool(peer))
    if not all(outcome.agree for outcome in outcomes):
        raise SystemExit("Some objectives disagree.")


if __name__ == "__main__":
    main()

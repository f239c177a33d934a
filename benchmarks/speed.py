"""Time sharpel_gpu beside pcaL1, a NumPy sort and scikit-learn's PCA."""

import argparse
import functools
import math
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn import datasets
from sklearn.decomposition import PCA

from benchmarks import jobs, limits
from benchmarks.datasets import hard_cases, planted_line
from benchmarks.measure import (
    RESULTS,
    Session,
    Work,
    cpu_name,
    hardware,
    inspected,
    load_kernels,
    multiply_adds_per_second,
    timed,
)
from benchmarks.peers import r_package_version, run_r
from benchmarks.tables import duration, print_table
from sharpel_gpu import SharpElPCA, fit_line
from sharpel_gpu._execution.devices import gpu_problem

OURS = "sharpel_gpu"
CONTENDERS = ("pcaL1", "NumPy sort", "screen=False", "scikit-learn PCA")
SECTIONS = ("fits", "jobs", "paths", "threads", *limits.SECTIONS)
# The multiply-adds for each element of a tangent; one at slope zero takes one.
_TANGENT_MULTIPLY_ADDS = 3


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
        yield Case("section 6.1", planted_line(rng(), 2000, 2000).rows, bar=1500)
    yield Case("section 6.1", planted_line(rng(), 2000, 300).rows, bar=600)
    yield Case("Gaussian noise", rng().normal(size=(2000, 300)), bar=350)
    yield Case("section 6.1", planted_line(rng(), 100, 500).rows, bar=100)
    yield Case("section 6.1", planted_line(rng(), 100_000, 20).rows, bar=450)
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


def run_case(case: Case, contenders: Collection[str]) -> Outcome:
    """Time every contender that is there, and compare their objectives with ours."""
    ours = functools.partial(our_objectives, case)
    runs = {OURS: timed(ours)}
    work = sorted((inspected(ours) for _ in range(3)), key=lambda each: each.seconds)[1]
    if gpu_problem() is None:
        runs["on the GPU"] = timed(lambda: ours("cuda"))
    if "pcaL1" in contenders:
        call = f"sharpel1pca(X, {case.k}, center = FALSE)$minobjectives"
        repeats = 3 if case.rows.size * case.rows.shape[1] * case.k < 5e7 else 1
        value, seconds = run_r("pcaL1", call, {"X": case.rows}, repeats=repeats)
        runs["pcaL1"] = value.ravel(), seconds
    if "NumPy sort" in contenders:
        runs["NumPy sort"] = timed(lambda: sort_every_pivot(case.rows, case.k))
    if "screen=False" in contenders:
        runs["screen=False"] = timed(lambda: ours(screen=False))
    # An objective is a difference of sums of the data, and cannot be more exact than they are.
    noise = 1e-14 * np.abs(case.rows).sum()
    agree = all(
        np.allclose(found, runs[OURS][0], rtol=1e-9, atol=noise) for found, _ in runs.values()
    )
    if "scikit-learn PCA" in contenders:
        runs["scikit-learn PCA"] = timed(lambda: PCA(case.k, random_state=0).fit(case.rows), 1.0)
    return Outcome(case, {name: seconds for name, (_, seconds) in runs.items()}, agree, work)


def _speed_row(outcome: Outcome, session: Session) -> list[str]:
    case, seconds = outcome.case, outcome.seconds
    against_peer = "not run"
    if "pcaL1" in seconds:
        against_peer = f"{(ratio := seconds['pcaL1'] / seconds[OURS]):,.0f}×"
        if case.bar:
            session.at_least(f"{case.label}, against pcaL1", ratio, case.bar)
    if "screen=False" in seconds:
        ratio = seconds[OURS] / seconds["screen=False"]
        session.at_most(f"Screened / unscreened, {case.label}", ratio, limits.WORST_SCREENING)
    times = map(duration, seconds.values())
    return [case.label, *times, against_peer, session.agreement(outcome.agree)]


def _work_row(outcome: Outcome, peak: float) -> list[str]:
    case, work = outcome.case, outcome.work
    a_pass = case.k * case.rows.size * case.rows.shape[1]
    multiply_adds = _TANGENT_MULTIPLY_ADDS * work.tangent_elements + work.origin_elements
    return [
        case.label,
        f"{work.sifted_elements / a_pass:.1f}",
        f"{work.tangent_elements / a_pass:.1f}",
        f"{work.pivots_sorted / case.k:.1f}",
        f"{(work.kernel_seconds + work.sieve_seconds) / work.seconds:.0%}",
        f"{multiply_adds / work.kernel_seconds / peak:.0%}" if multiply_adds else "",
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


def fits(session: Session, options: argparse.Namespace, contenders: Collection[str]) -> None:
    """Print the table of single fits and that of their work, and draw the figure."""
    chosen = [case for case in cases(full=options.full) if session.wants(case.label)]
    if not (outcomes := [run_case(case, contenders) for case in chosen]):
        return
    print_table(
        session.titled("Fits"),
        ["Table", *outcomes[0].seconds, "Against pcaL1", "Objectives agree"],
        (_speed_row(outcome, session) for outcome in outcomes),
    )
    peak = multiply_adds_per_second()
    print_table(
        f"Work for each line: {cpu_name()}, one thread",
        [
            "Table",
            "Passes sifted",
            "Passes in floats",
            "Pivots sorted",
            "Kernels' time",
            "Of multiply-add peak",
        ],
        (_work_row(outcome, peak) for outcome in outcomes),
    )
    plot(outcomes, options.figure)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--sections", nargs="+", choices=SECTIONS, default=SECTIONS, help="run only these")
    add("--cases", nargs="+", default=(), help="run only rows whose label holds one, as 2000x300")
    add("--contenders", nargs="*", choices=CONTENDERS, default=CONTENDERS, help="of the fits")
    add("--full", action="store_true", help="add the fit of 2000 × 2000: about half an hour")
    add("--figure", type=Path, default=RESULTS / "speed.png")
    return parser.parse_args()


def main() -> None:
    """Print the tables and write the figure. Exit with an error if any answers disagree."""
    options = _options()
    session, version = Session(options.cases), r_package_version("pcaL1")
    contenders = [name for name in options.contenders if version or name != "pcaL1"]
    print(hardware())
    print(f"pcaL1 {version}" if version else "pcaL1 is not installed.")
    print(f"No GPU column: {problem}" if (problem := gpu_problem()) else "With a GPU.", flush=True)

    warnings.simplefilter("ignore", UserWarning)  # What a fit says of these tables is known.
    load_kernels()
    if "fits" in options.sections:
        fits(session, options, contenders)
    if "jobs" in options.sections:
        jobs.whole_jobs(session)
    if "paths" in options.sections:
        jobs.paths(session)
    if "threads" in options.sections:
        jobs.serial_shares(session)
    limits.report(session, options.sections, peer="pcaL1" in contenders)
    if session.bars:
        print_table("The project's own bars", ["What", "Measured", "Bar"], session.bars)
    if not session.all_agree:
        raise SystemExit("Some answers disagree.")


if __name__ == "__main__":
    main()

"""Whole jobs, as users call them: beside another checkout, and on one thread and on all."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA

from benchmarks.datasets import heavy_tailed, planted_line
from benchmarks.measure import Session, in_turn, timed
from benchmarks.tables import duration, print_table
from sharpel_gpu import SharpElPCA, fit_line, penalty_path
from sharpel_gpu._execution.threads import default_thread_count

THIS_CHECKOUT = Path(__file__).parent.parent

# It uses the public interface alone, so that it runs in any checkout. Each line of input asks for
# one run, which lets two checkouts take turns.
_WORKER = """
import json, pathlib, sys, time, warnings
import numpy as np
import sharpel_gpu
checkout, table, k, refine = json.loads(sys.argv[1])
assert pathlib.Path(sharpel_gpu.__file__).is_relative_to(checkout), sharpel_gpu.__file__
warnings.simplefilter("ignore")
X, pca = np.load(table), sharpel_gpu.SharpElPCA(k, refine=refine, device="cpu")
small = np.random.default_rng(0).normal(size=(300, 60))
tall, noise = np.tile(small[:, :3], (120, 1)), np.random.default_rng(0).standard_t(2, (1000, 256))
for each in (small, small + 1e5, small.T, tall, noise):  # Load every kernel.
    sharpel_gpu.SharpElPCA(2, center=False, device="cpu").fit_transform(each)
print("ready", flush=True)
for _ in sys.stdin:
    started = time.perf_counter()
    pca.fit(X)
    fitted = time.perf_counter()
    scores = pca.transform(X)
    seconds = [fitted - started, time.perf_counter() - fitted]
    error = np.abs(X - pca.inverse_transform(scores)).sum()
    print(json.dumps([*seconds, error, pca.pivots_.tolist()]), flush=True)
"""
# A checkout is run until it has had this long, or this many runs.
_PATIENCE, _MOST_RUNS = 6.0, 7


class Job(NamedTuple):
    """A `fit_transform` of rank 5 plus noise; or with `refine`, the fit alone."""

    n: int
    m: int
    k: int
    bar: float  # the least speed-up over the first release
    refine: str | None = None

    @property
    def label(self) -> str:
        """Name the job and its size."""
        option = f', `refine="{self.refine}"`, fit only' if self.refine else ""
        return f"{self.n:,} × {self.m:,}, k = {self.k}{option}"

    def rows(self) -> np.ndarray:
        """Draw the table."""
        return heavy_tailed(np.random.default_rng(0), self.n, self.m)


JOBS = [
    Job(2000, 300, 5, 4),
    Job(100_000, 50, 5, 4),
    Job(5000, 784, 20, 4),
    Job(200, 5000, 5, 4),
    Job(2000, 300, 5, 8, "l1"),
]


class Run(NamedTuple):
    """What a checkout made of a job."""

    fit: float
    transform: float
    error: float  # the L1 distance of the table from its projection
    pivots: list[int]


def _side_by_side(job: Job, rows: np.ndarray, checkouts: list[Path]) -> list[Run]:
    """Return each checkout's median run, from processes that take turns."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(table := str(Path(folder, "table.npy")), rows)
        workers = [
            subprocess.Popen(
                [sys.executable, "-c", _WORKER, json.dumps([str(at), table, job.k, job.refine])],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(at)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            for at in checkouts
        ]
        runs: list[list[Run]] = [[] for _ in workers]
        try:
            for worker in workers:
                if worker.stdout.readline() != "ready\n":
                    raise SystemExit("A checkout could not start; its error is above.")
            for _ in range(_MOST_RUNS):
                for worker, done in zip(workers, runs, strict=True):
                    if sum(run.fit + run.transform for run in done) < _PATIENCE:
                        print(file=worker.stdin, flush=True)
                        done.append(Run(*json.loads(worker.stdout.readline())))
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()
    return [
        done[0]._replace(
            fit=statistics.median(run.fit for run in done),
            transform=statistics.median(run.transform for run in done),
        )
        for done in runs
    ]


def _job_row(job: Job, session: Session, other: Path | None) -> list[str]:
    rows = job.rows()
    runs = _side_by_side(job, rows, [each.resolve() for each in (THIS_CHECKOUT, other) if each])
    parts = [run[: 1 if job.refine else 2] for run in runs]
    _, peer = timed(lambda: PCA(job.k, random_state=0).fit_transform(rows), 1.0)
    cells = [job.label, *(" + ".join(map(duration, each)) for each in parts)]
    if other:
        ratio = sum(parts[1]) / sum(parts[0])
        ours, theirs = runs
        same = ours.pivots == theirs.pivots and np.isclose(ours.error, theirs.error, rtol=1e-8)
        session.at_least(f"{job.label}, against the other checkout", ratio, job.bar)
        cells += [f"{ratio:.1f}×", session.agreement(bool(same))]
    return [*cells, duration(peer)]


def whole_jobs(session: Session, other: Path | None) -> None:
    """Print the times of `fit` and `transform`, beside those of another checkout if given."""
    compared = ["Other checkout", "Speed-up", "Answers agree"] if other else []
    print_table(
        session.titled("`fit_transform`, rank 5 plus 0.1·t(2) noise"),
        ["Table", "Fit + transform", *compared, "scikit-learn PCA"],
        (_job_row(job, session, other) for job in JOBS if session.wants(job.label)),
    )


def _path_rows(session: Session) -> Iterator[list[str]]:
    rng = functools.partial(np.random.default_rng, 0)
    for name, rows in [
        ("section 6.1", planted_line(rng(), 2000, 300).rows),
        ("Gaussian noise", rng().normal(size=(2000, 300))),
        ("rank 5", heavy_tailed(rng(), 2000, 300)),
    ]:
        if not session.wants(label := f"2,000 × 300, {name}"):
            continue
        together = functools.partial(penalty_path, rows, device="cpu")
        path = together()

        def separately(rows: np.ndarray = rows, penalties: np.ndarray = path.penalties) -> list:
            return [fit_line(rows, penalty=each, device="cpu").coefficients for each in penalties]

        same = np.array_equal(path.coefficients, separately())
        shared, alone = in_turn([together, separately])
        session.at_most(f"`penalty_path` / separate fits, {label}", shared / alone, 1 / 3)
        times = duration(shared), duration(alone), f"{shared / alone:.2f}"
        yield [label, *times, session.agreement(same)]


def paths(session: Session) -> None:
    """Print the cost of the default penalty path."""
    header = ["Table", "`penalty_path`", "50 separate fits", "Ratio", "Answers agree"]
    print_table(session.titled("Penalty paths"), header, _path_rows(session))


def _serial_rows(session: Session, count: int) -> Iterator[list[str]]:
    for n, m in [(2000, 2000), (2000, 300), (100, 500), (100_000, 20)]:
        if session.wants(label := f"`fit_line`, {n:,} × {m:,}, section 6.1"):
            rows = planted_line(np.random.default_rng(0), n, m).rows
            calls = [
                functools.partial(fit_line, rows, device="cpu", n_threads=t) for t in (1, count)
            ]
            yield _serial_row(label, count, *in_turn(calls))
    for job in JOBS:
        if session.wants(label := f"`SharpElPCA`, {job.label}"):
            rows, method = job.rows(), "fit" if job.refine else "fit_transform"
            models = [
                SharpElPCA(job.k, refine=job.refine, device="cpu", n_threads=t) for t in (1, count)
            ]
            calls = [functools.partial(getattr(model, method), rows) for model in models]
            yield _serial_row(label, count, *in_turn(calls, least_rounds=1))


def _serial_row(label: str, count: int, one: float, many: float) -> list[str]:
    share = (count * many / one - 1) / (count - 1)
    return [label, duration(one), duration(many), f"{one / many:.2f}×", f"{share:.0%}"]


def serial_shares(session: Session) -> None:
    """Print the serial share at which Amdahl's law gives the measured gain (Karp and Flatt)."""
    if (count := default_thread_count()) < 2:
        print("\nThe serial share takes two threads or more to measure.")
        return
    header = ["Job", "1 thread", f"{count} threads", "Gain", "Serial share"]
    print_table(session.titled("Threads"), header, _serial_rows(session, count))

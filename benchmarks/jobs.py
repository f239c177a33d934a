"""Whole jobs, as users call them: beside scikit-learn's PCA, and on one thread and on all."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA

from benchmarks.datasets import heavy_tailed, planted_line
from benchmarks.measure import Session, in_turn, timed
from benchmarks.tables import duration, print_table
from sharpel_gpu import SharpElPCA, fit_line, penalty_path
from sharpel_gpu._execution.threads import default_thread_count


class Job(NamedTuple):
    """A `fit_transform` of rank 5 plus noise; or with `refine`, the fit alone."""

    n: int
    m: int
    k: int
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
    Job(2000, 300, 5),
    Job(100_000, 50, 5),
    Job(5000, 784, 20),
    Job(200, 5000, 5),
    Job(2000, 300, 5, "l1"),
]


def _job_row(job: Job) -> list[str]:
    rows, pca = job.rows(), SharpElPCA(job.k, refine=job.refine, device="cpu")
    steps = [pca.fit] if job.refine else [pca.fit, pca.transform]
    calls = [functools.partial(step, rows) for step in steps]
    for call in calls:  # A first call may compile, which `timed` would take for a long job.
        call()
    _, peer = timed(lambda: PCA(job.k, random_state=0).fit_transform(rows), 1.0)
    return [job.label, " + ".join(map(duration, in_turn(calls))), duration(peer)]


def whole_jobs(session: Session) -> None:
    """Print the times of `fit` and `transform`."""
    print_table(
        session.titled("`fit_transform`, rank 5 plus 0.1·t(2) noise"),
        ["Table", "Fit + transform", "scikit-learn PCA"],
        (_job_row(job) for job in JOBS if session.wants(job.label)),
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

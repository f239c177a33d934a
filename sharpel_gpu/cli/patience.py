"""Say beforehand when a fit will take long."""

import click

from sharpel_gpu import SharpElPCA
from sharpel_gpu._execution.costs import Job, cpu_seconds
from sharpel_gpu._execution.devices import choose_device
from sharpel_gpu._execution.threads import default_thread_count

_LONG_SECONDS = 60
# Sorting every pivot takes about this many times as long. Under 12 rows nothing is screened.
_SORTING_FACTOR, _LEAST_SCREENED_ROWS = 8, 12


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return "a minute"


def announce_long_fit(model: SharpElPCA, shape: tuple[int, int]) -> None:
    """Print the estimate of a fit on this machine's CPU, if that is over a minute."""
    wanted = shape[1] if model.n_components is None else model.n_components
    # A share takes one line at the least. No line is sought once the rows have run out.
    count = min(wanted, shape[0]) if isinstance(wanted, int) else 1
    job = Job("sharpel", shape, count, model.refine, model.missing == "impute")
    seconds = cpu_seconds(job, model.n_threads or default_thread_count())
    if not model.screen or shape[0] < _LEAST_SCREENED_ROWS:
        seconds *= _SORTING_FACTOR
    if seconds > _LONG_SECONDS and choose_device(model.device, job, model.n_threads).gpu is None:
        click.echo(
            f"Notice: fitting {shape[0]:,} x {shape[1]:,} may take about {_duration(seconds)}, and "
            "far longer if the table is mostly noise. SharpEl compares every pair of columns; "
            "--robust does not, and is much quicker on wide tables.",
            err=True,
        )

"""Fit every method to planted lines, and tabulate and plot the discordances."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from benchmarks.datasets import Planted, discordance
from benchmarks.studies.command import Study, style
from benchmarks.tables import print_table

# Each method's discordances, of shape (replications,), or the reason why it has none.
Outcome = dict[str, np.ndarray | str]
Draw = Callable[[np.random.Generator, float], Planted]


def trials(
    study: Study, draw: Draw, levels: Sequence[float], *, long: bool = False
) -> list[Outcome]:
    """Return the outcome at each level. `draw` must give tables of one shape at all levels.

    A replication has the same random numbers at every level, so that only the level differs.
    """
    planted = [draw(study.rng(run), level) for level in levels for run in range(study.replications)]
    outcomes: list[Outcome] = [{} for _ in levels]
    stack = np.stack([each.rows for each in planted])
    for method, fits in study.contest.fit(stack, 1, long=long).items():
        if isinstance(fits, str):
            by_level = [fits] * len(levels)
        else:
            pairs = zip(planted, fits.components[:, 0], strict=True)
            found = [discordance(each.direction, line) for each, line in pairs]
            by_level = np.reshape(found, (len(levels), -1))
        for outcome, values in zip(outcomes, by_level, strict=True):
            outcome[method] = values
    return outcomes


def scientific(value: float) -> str:
    """Write a small number with two digits."""
    return f"{value:#.2g}" if value >= 0.01 else f"{value:.1e}".replace("e-0", "e-")


def print_means(title: str, columns: Sequence[str], outcomes: Sequence[Outcome]) -> None:
    """Print the mean discordances, a row for each method and a column for each outcome."""

    def cell(values: np.ndarray | str) -> str:
        return values if isinstance(values, str) else scientific(values.mean())

    rows = ([method, *(cell(each[method]) for each in outcomes)] for method in outcomes[0])
    print_table(title, ["method", *columns], rows)


def plot_means(axes: Axes, levels: Sequence[float], outcomes: Sequence[Outcome]) -> None:
    """Plot each method's mean discordance and its standard error, where it has them."""
    for method in outcomes[0]:
        points = [
            (level, values.mean(), values.std(ddof=1) / np.sqrt(len(values)))
            for level, outcome in zip(levels, outcomes, strict=True)
            if not isinstance(values := outcome[method], str)
        ]
        if points:
            axes.errorbar(*np.transpose(points), elinewidth=0.6, **style(method))
    axes.set(yscale="log", ylim=(1e-6, 2), ylabel="mean discordance")
    axes.grid(alpha=0.25)

"""Wrong cells, and sweeps of the contamination that show where each method breaks down."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.datasets import Planted, planted_line, wrong_cells
from benchmarks.studies.command import start
from benchmarks.studies.trials import Draw, Outcome, plot_means, print_means, trials
from benchmarks.tables import print_table

# A mean discordance above this, an angle of 8°, counts as broken down.
_BROKEN = 0.01
_SHARES = (0, 2, 5, 10, 15, 20, 30, 40)
_TABLE_SHIFTS = (50, 500)


class Sweep(NamedTuple):
    """One kind of contamination, at rising levels."""

    title: str
    quantity: str
    unit: str  # a format for a level
    levels: Sequence[float]
    draw: Draw
    long: bool = True


def _outlying_rows(m: int) -> Draw:
    return lambda rng, percent: planted_line(rng, 100, m, percent / 100)


def _shifted_cells(rng: np.random.Generator, shift: float) -> Planted:
    return wrong_cells(rng, 300, 100, shift=shift)


def _more_cells(rng: np.random.Generator, percent: float) -> Planted:
    return wrong_cells(rng, 300, 100, share=percent / 100)


_SWEEPS = (
    Sweep("rows, 100 × 10", "outlying rows, %", "{}%", _SHARES, _outlying_rows(10), long=False),
    Sweep("rows, 100 × 100", "outlying rows, %", "{}%", _SHARES, _outlying_rows(100)),
    Sweep("cells ±50, 300 × 100", "wrong cells, %", "{}%", (0, 5, 10, 20, 30, 40), _more_cells),
    Sweep("5% of cells, 300 × 100", "shift", "±{}", (20, 50, 100, 200, 300, 500), _shifted_cells),
)


def breaking_point(sweep: Sweep, outcomes: Sequence[Outcome], method: str) -> str:
    """Name the first level at which a method is broken down."""
    for level, outcome in zip(sweep.levels, outcomes, strict=True):
        if isinstance(values := outcome[method], str):
            return values
        if values.mean() > _BROKEN:
            return sweep.unit.format(level)
    return f"holds at {sweep.unit.format(sweep.levels[-1])}"


def main(argv: Sequence[str] | None = None) -> None:
    """Print the wrong-cells table and the breaking points, and plot the sweeps."""
    study = start(__doc__, argv)
    print_means(
        "Mean discordance with 5% of the cells of 300 × 100 shifted",
        [f"±{shift}" for shift in _TABLE_SHIFTS],
        trials(study, _shifted_cells, _TABLE_SHIFTS),
    )
    swept = [(each, trials(study, each.draw, each.levels, long=each.long)) for each in _SWEEPS]
    print_table(
        f"First level with a mean discordance above {_BROKEN}",
        ["method", *(sweep.title for sweep in _SWEEPS)],
        ([method, *(breaking_point(*each, method) for each in swept)] for method in swept[0][1][0]),
    )
    figure = Figure(figsize=(12, 8), layout="constrained")
    for axes, (sweep, outcomes) in zip(figure.subplots(2, 2).flat, swept, strict=True):
        plot_means(axes, sweep.levels, outcomes)
        axes.axhline(_BROKEN, color="gray", linestyle=":")
        axes.set(title=sweep.title, xlabel=sweep.quantity)
    study.save(figure, "breakdown")


if __name__ == "__main__":
    main()

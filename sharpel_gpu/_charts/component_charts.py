"""Charts of the components themselves."""

from collections.abc import Sequence

import numpy as np

from sharpel_gpu._charts.axis import Axis, fitted_axis
from sharpel_gpu._charts.chart import (
    BLUE,
    GREY,
    NOTE_LETTERS,
    PALE,
    PALETTE,
    Bars,
    Chart,
    Curve,
    Dots,
    Note,
    Rule,
)
from sharpel_gpu._charts.columns import SpectralAxis, column_axis, only_peaks, shortened
from sharpel_gpu._charts.model import Model, further_shares, measure, shares

MOST_PEAKS = 4
_MOST_TICKS = 12


def scree(model: Model) -> Chart:
    """Chart the components' shares, those of the next directions, and the running total."""
    kept, further = 100 * shares(model), 100 * further_shares(model)
    totals = np.cumsum(np.concatenate([kept, further]))
    numbers = np.arange(1, len(totals) + 1)
    ticks = [(number, str(number)) for number in numbers[:: -(-len(numbers) // _MOST_TICKS)]]
    chart = Chart(
        Axis("Component", 0.2, len(numbers) + 0.8, ticks),
        Axis(f"Share of {measure(model)} (%)", 0, 104),
        [Bars(numbers[: len(kept)], kept, BLUE, "kept" if len(further) else "each")],
    )
    if len(further):
        chart.layers.append(Bars(numbers[len(kept) :], further, PALE, "left out"))
    chart.layers.append(Curve(numbers, totals, GREY, "running total", 1.5))
    if len(numbers) <= 3 * _MOST_TICKS:
        chart.layers.append(Dots(numbers, totals, GREY))
    return chart


def loading_bars(title: str, values: np.ndarray, names: Sequence[str]) -> Chart:
    """Chart a named bar for each loading, from the top down."""
    positions = np.arange(len(values))
    ticks = [(float(j), name) for j, name in enumerate(shortened(names, 30))]
    return Chart(
        fitted_axis(title, values, also=(0,), bulk=values),
        Axis("", len(values) - 0.4, -0.6, ticks),
        [Bars(positions, values, BLUE, upright=False), Rule(0, upright=True)],
    )


def loading_curve(
    title: str, values: np.ndarray, names: Sequence[str], spectrum: SpectralAxis | None
) -> Chart:
    """Chart the loadings as a curve, and name its peaks."""
    # A column off the spectrum, such as a reference value, may dwarf the rest.
    bulk = values if spectrum is None else values[spectrum.columns]
    chart = Chart(
        column_axis(names, spectrum),
        fitted_axis(title, values, also=(0,), bulk=bulk),
        [Curve(np.arange(len(values)), values, BLUE), Rule(0, upright=False)],
    )
    sizes = np.abs(only_peaks(values, spectrum))
    peaks = np.argsort(-sizes, kind="stable")[:MOST_PEAKS]
    chart.annotate([Note(j, values[j], names[j]) for j in peaks if sizes[j]], MOST_PEAKS)
    return chart


def penalty_path(penalties: np.ndarray, coefficients: np.ndarray, names: Sequence[str]) -> Chart:
    """Chart each column's coefficient, (p, m), and name those that outlast the others."""
    rising = np.argsort(penalties, kind="stable")
    penalties, coefficients = penalties[rising], coefficients[rising]
    lasting = np.lexsort((-np.abs(coefficients).sum(axis=0), -(coefficients != 0).sum(axis=0)))
    names = shortened(names, NOTE_LETTERS)
    colours = dict(zip(lasting.tolist(), PALETTE, strict=False))
    lines = [
        Curve(penalties, path, colours[j], names[j], 1.6)
        if j in colours
        else Curve(penalties, path, PALE, width=0.7)
        for j, path in enumerate(coefficients.T)
    ]
    chart = Chart(
        # Penalties are often spaced by a factor, which would crowd half of them at one end.
        fitted_axis("Penalty", penalties, bulk=penalties[: len(penalties) // 2 + 1]),
        fitted_axis("Coefficient", coefficients, also=(0,), bulk=coefficients),
        [*sorted(lines, key=lambda line: bool(line.label))],
    )
    if len(penalties) == 1:
        chart.layers += [Dots(line.x, line.y, line.colour) for line in lines]
    return chart

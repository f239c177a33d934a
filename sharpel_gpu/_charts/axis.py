"""An axis's limits, scale and ticks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

# An axis is compressed if the middle four fifths of the values, or their middle half, would
# otherwise fill less of it than this.
_LEAST_BULK, _LEAST_CORE = 0.25, 0.1
# How often asinh is applied, and its unit in widths of the middle half. The gentlest that gives
# ample room is taken, since a strong one makes a round cloud look like a ring.
_COMPRESSIONS = ((1, 4), (1, 2), (1, 1), (1, 0.5), (2, 1), (2, 0.5))
_AMPLE = 1.5
_MARGIN = 0.05
_MOST_TICK_LETTERS = 30
_TICK_LETTER = 1 / _MOST_TICK_LETTERS  # as a share of a short axis
# Far enough from the largest float that margins and differences stay finite.
_LARGEST = 1e305

Tick = tuple[float, str]


@dataclass(frozen=True)
class Axis:
    """Linear, or compressed: asinh, once or twice, of the distance from `origin` in `unit`s."""

    title: str
    low: float
    high: float
    ticks: Sequence[Tick] | None = None  # None for round numbers
    compressions: int = 0
    origin: float = 0.0
    unit: float = 1.0

    def forward(self, values: np.ndarray | Sequence[float] | float) -> np.ndarray:
        """Map values to a scale on which equal steps are equally long."""
        with np.errstate(over="ignore"):
            steps = _bounded((_bounded(values) - self.origin) / self.unit)
        for _ in range(self.compressions):
            steps = np.arcsinh(steps)
        return steps

    def inverse(self, steps: np.ndarray) -> np.ndarray:
        """Undo `forward`."""
        with np.errstate(over="ignore"):
            for _ in range(self.compressions):
                steps = np.sinh(steps)
            return _bounded(steps * self.unit + self.origin)

    def fraction(self, values: np.ndarray | Sequence[float] | float) -> np.ndarray:
        """Return where values lie, from 0 at `low` to 1 at `high`. Those beyond stay at the end."""
        start, end = self.forward([self.low, self.high])
        return (np.clip(self.forward(values), *sorted([start, end])) - start) / (end - start)

    def marks(self) -> Sequence[Tick]:
        """Return the ticks, few enough to be read on a phone."""
        if self.ticks is not None:
            return self.ticks
        values = self._spaced_powers() if self.compressions else round_numbers(self.low, self.high)
        ticks = [(value, _tick_text(value)) for value in values]
        return ticks[::2] if sum(len(text) for _, text in ticks) > _MOST_TICK_LETTERS else ticks

    def _spaced_powers(self) -> list[float]:
        """Return round distances from the origin, leaving out those that would crowd."""
        candidates = [self.origin]
        first = math.floor(math.log10(self.unit)) - 1
        last = math.ceil(math.log10(max(self.high - self.origin, self.origin - self.low)))
        for digit in (1, 3):
            steps = [digit * 10.0**power for power in range(first, last + 1)]
            candidates += [self.origin + sign * step for step in steps for sign in (1, -1)]
        inside = [value for value in candidates if self.low <= value <= self.high]
        kept: dict[float, tuple[float, float]] = {}
        for value, place in zip(inside, self.fraction(inside).tolist(), strict=True):
            reach = _TICK_LETTER * (1 + max(len(_tick_text(value)), 3)) / 2
            if all(abs(place - other) >= reach + its for other, its in kept.values()):
                kept[value] = place, reach
        return sorted(kept)


def fitted_axis(
    title: str,
    values: np.ndarray,
    *,
    also: Sequence[float] = (),
    bulk: np.ndarray | None = None,
) -> Axis:
    """Return an axis that holds `values` and `also`, compressed if a few would crowd the rest.

    `bulk` has the values that need room; by default, the middle four fifths of `values`.
    """
    values, extra = _known(values), _known(np.asarray(also))
    everything = np.concatenate([values, extra])
    low, high = (everything.min(), everything.max()) if len(everything) else (0.0, 0.0)
    if high - low <= max(1e-12 * abs(high), 1 / _LARGEST):
        reach = abs(high) / 10 if abs(high) > 100 / _LARGEST else 1.0
        return Axis(title, float(low - reach), float(high + reach))
    core = bulk
    if bulk is None and len(values):
        bulk, core = np.quantile(values, [(0.1, 0.9), (0.25, 0.75)], method="nearest")
    axis = Axis(title, float(low), float(high))
    if bulk is not None and core is not None:
        axis = _with_room(axis, *(np.append(_known(each), extra) for each in (bulk, core)))
    ends = axis.forward([low, high])
    low, high = axis.inverse(ends + _MARGIN * np.ptp(ends) * np.array([-1, 1]))
    return replace(axis, low=float(low), high=float(high))


def _with_room(axis: Axis, bulk: np.ndarray, core: np.ndarray) -> Axis:
    """Compress an axis until the bulk of its values, and their core, fill enough of it."""
    # What spans only rounding noise, or values that tie, is not worth enlarging.
    if not len(core) or np.ptp(bulk) <= 1e-12 * np.abs(bulk).max():
        return axis
    core = core if np.ptp(core) > 1e-3 * np.ptp(bulk) else bulk
    width = float(np.ptp(core))
    middle = float(core.min()) + width / 2
    origin = 0.0 if abs(middle) < 2 * width else round(middle, -math.floor(math.log10(width)))

    def room(axis: Axis) -> float:
        return min(
            np.ptp(axis.fraction(bulk)) / _LEAST_BULK, np.ptp(axis.fraction(core)) / _LEAST_CORE
        )

    if room(axis) < 1:
        for compressions, unit in _COMPRESSIONS:
            axis = replace(axis, compressions=compressions, origin=origin, unit=unit * width)
            if room(axis) >= _AMPLE:
                break
    return axis


def round_numbers(low: float, high: float, most: int = 6) -> list[float]:
    """Return up to `most` evenly spaced round numbers from `low` to `high`."""
    for step in _round_steps((high - low) / most):
        multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
        if len(multiples) <= most:
            break
    return [multiple * step for multiple in multiples]


def _round_steps(about: float) -> Iterator[float]:
    power = 10.0 ** math.floor(math.log10(max(about, 1e-307)))
    return (digit * power for digit in (1, 2, 5, 10, 20))


def written(value: float, digits: int) -> str:
    """Return a number to so many digits, with no exponent if it is of everyday size."""
    value = float(f"{value:.{digits}g}") + 0.0
    if value == 0 or 1e-4 <= abs(value) < 1e7 or not math.isfinite(value):
        return f"{value:.15g}"
    return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")


def _tick_text(value: float) -> str:
    text = written(value, 13)
    for suffix, size in (("M", 1e6), ("k", 1e3)):
        if 1e4 <= abs(value) < 1e9 and abs(value) >= size and value % (size / 10) == 0:
            text = written(value / size, 13) + suffix
            break
    return text.replace("-", "−")


def _bounded(values: np.ndarray | Sequence[float] | float) -> np.ndarray:
    return np.clip(np.asarray(values, dtype=float), -_LARGEST, _LARGEST)


def _known(values: np.ndarray) -> np.ndarray:
    return _bounded(values[np.isfinite(values)])

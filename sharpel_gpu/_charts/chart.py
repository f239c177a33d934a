"""A chart as plain records. matplotlib draws them for `plot`, and a template for the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sharpel_gpu._charts.axis import Axis
from sharpel_gpu._support.messages import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then three of Tol's.
BLUE, RED, GREEN, GREY, PALE, INK = "#0072b2", "#d55e00", "#009e73", "#666666", "#b8bec4", "#1c2128"
PALETTE = (BLUE, "#e69f00", GREEN, "#cc79a7", "#56b4e9", RED, "#332288", "#999933", "#882255")

# Text as a share of a small chart, so that names which are apart there are apart everywhere.
_LETTER_WIDTH, LINE_HEIGHT = 0.023, 0.055
_OVERHANG = 0.03
NOTE_LETTERS = 22


@dataclass
class Dots:
    """Rows, or other points."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    shape: str = "circle"  # or "triangle", "diamond"
    rows: np.ndarray | None = None  # the row that each dot stands for


@dataclass
class Curve:
    """A curve, broken at NaN."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    width: float = 1.0
    row: int | None = None  # that the curve stands for


@dataclass
class Bars:
    """Bars from zero."""

    positions: np.ndarray
    lengths: np.ndarray
    colour: str
    label: str = ""
    upright: bool = True


@dataclass
class Rule:
    """A straight line across the chart."""

    value: float
    upright: bool
    dashed: bool = False


@dataclass
class Arrow:
    """An arrow from (0, 0)."""

    x: float
    y: float


@dataclass
class Note:
    """A name beside a point."""

    x: float
    y: float
    text: str
    side: int = 1  # to the right of the point, −1 for the left, 0 for centred
    lift: int = 0  # in lines of text; a thread ties a lifted note to its point


Layer = Dots | Curve | Bars | Rule | Arrow | Note


@dataclass
class Chart:
    """Two axes and what is drawn on them, from back to front."""

    x: Axis
    y: Axis
    layers: list[Layer] = field(default_factory=list)

    def legend(self) -> list[Dots | Curve | Bars]:
        """Return the layers that have a label."""
        return [
            each for each in self.layers if isinstance(each, Dots | Curve | Bars) and each.label
        ]

    def annotate(self, notes: Sequence[Note], most: int, *, movable: bool = False) -> None:
        """Add up to `most` notes, each where it fits and overlaps no earlier one.

        A `movable` note may also go above or below its point, as one at an arrow's tip should
        rather than turn back onto the arrow.
        """
        taken: list[tuple[float, float, float]] = []
        for note in notes:
            text = printable(note.text, NOTE_LETTERS)
            across, up = float(self.x.fraction(note.x)), float(self.y.fraction(note.y))
            reach = _LETTER_WIDTH * (len(text) + 1)
            for side, lift in _places(note, movable):
                start, level = across + (side - 1) * reach / 2, up + lift * LINE_HEIGHT
                is_inside = -_OVERHANG <= start <= 1 + _OVERHANG - reach and 0 <= level <= 1
                if is_inside and not any(
                    abs(level - other) < 0.99 * LINE_HEIGHT and left - reach < start < right
                    for left, right, other in taken
                ):
                    taken.append((start, start + reach, level))
                    self.layers.append(Note(note.x, note.y, text, side, lift))
                    break
            if len(taken) == most:
                return


def _places(note: Note, movable: bool) -> list[tuple[int, int]]:
    """Return the sides and lifts that a note may take, best first."""
    if not movable:
        return [(note.side, 0), (-note.side, 0)]
    outwards = 1 if note.y >= 0 else -1
    lifts = (outwards * lines for lines in (1, -1, 2, -2, 3, -3, 4, -4))
    return [
        (note.side, 0),
        *((side, lift) for lift in lifts for side in (0, note.side, -note.side)),
    ]

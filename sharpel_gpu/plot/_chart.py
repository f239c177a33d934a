"""A chart as plain records. matplotlib draws them for `plot`, and a template for the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sharpel_gpu._support.messages import printable
from sharpel_gpu.plot._axis import Axis

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then three of Tol's.
BLUE, RED, GREEN, GREY, PALE, INK = "#0072b2", "#d55e00", "#009e73", "#666666", "#b8bec4", "#1c2128"
PALETTE = (BLUE, "#e69f00", GREEN, "#cc79a7", "#56b4e9", RED, "#332288", "#999933", "#882255")

# Text as a share of a small chart, so that names which are apart there are apart everywhere.
_LETTER_WIDTH, LINE_HEIGHT = 0.023, 0.055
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
class Line:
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
    side: int = 1  # to the right of the point, or −1 for the left
    lift: int = 0  # in lines of text


Layer = Dots | Line | Bars | Rule | Arrow | Note


@dataclass
class Chart:
    """Two axes and what is drawn on them, from back to front."""

    x: Axis
    y: Axis
    layers: list[Layer] = field(default_factory=list)

    def legend(self) -> list[Dots | Line | Bars]:
        """Return the layers that have a label."""
        return [each for each in self.layers if isinstance(each, Dots | Line | Bars) and each.label]

    def annotate(self, notes: Sequence[Note], most: int, lifts: Sequence[int] = (0,)) -> None:
        """Add up to `most` notes, each where it fits and overlaps no earlier one."""
        taken: list[tuple[float, float, float]] = []
        for note in notes:
            text = printable(note.text, NOTE_LETTERS)
            across, up = float(self.x.fraction(note.x)), float(self.y.fraction(note.y))
            reach = _LETTER_WIDTH * (len(text) + 1)
            side = note.side if 0 <= across + note.side * reach <= 1 else -note.side
            start, end = sorted((across, across + side * reach))
            # A note that has had to turn back would lie on its own arrow.
            allowed = lifts if side == note.side else lifts[1:] or lifts
            for lift in (each if note.y >= 0 else -each for each in allowed):
                level = up + lift * LINE_HEIGHT
                if 0 <= level <= 1 and not any(
                    abs(level - other) < 0.99 * LINE_HEIGHT and start < right and left < end
                    for left, right, other in taken
                ):
                    taken.append((start, end, level))
                    self.layers.append(Note(note.x, note.y, text, side, lift))
                    break
            if len(taken) == most:
                return

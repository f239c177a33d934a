"""The report of `clean`: each change beside its column's usual values."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from sharpel_gpu._charts.axis import written
from sharpel_gpu.cli import summary
from sharpel_gpu.cli.cleaning.log import Change, ChangeLog
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.reading.review import sampled
from sharpel_gpu.cli.report.render import render

_MOST_COLUMNS = 30
_MOST_TICKS = 40
_LONGEST_TEXT = 14
# The part of a strip, in percent, that the usual values fill. Others are squeezed in beside them.
_USUAL_FROM, _USUAL_TO = 25, 75


@dataclass
class Strip:
    """A column's usual values: the middle nine tenths of its cells, and where some of them lie."""

    low: float
    high: float
    ticks: list[float]

    @property
    def text(self) -> str:
        """The range in words, with the digits that tell its ends apart."""
        closeness = max(abs(self.low), abs(self.high)) / ((self.high - self.low) or math.inf)
        digits = min(3 + int(math.log10(max(closeness, 1))), 15)
        return " to ".join(dict.fromkeys(written(end, digits) for end in (self.low, self.high)))

    def place(self, value: float) -> float:
        """Return where a value lies on the strip, in percent."""
        half = (self.high - self.low) / 2
        offset = value - (self.low + half)
        reach = abs(offset) / (half or abs(self.low) / 10 or 1)
        if reach > 1:  # Ever closer to the end of the strip, and never beyond it.
            reach = 2 - 1 / (1 + math.log(reach))
        return 50 + math.copysign(reach, offset) * (_USUAL_TO - _USUAL_FROM) / 2


def write_changes(
    path: Path, table: NamedTable, log: ChangeLog, cutoff: float, model: str, cautions: list[str]
) -> None:
    """Write the page. `model` names an earlier fit's file, or is empty."""
    sample = sampled(table)

    @cache
    def strip(column: int) -> Strip | None:
        cells = sample[~np.isnan(sample[:, column]), column]
        cells = np.sort(table.as_in_file(cells[:: 1 + len(cells) // 10_000]))
        cells = cells[~np.isin(cells, [c.old_value for c in log.worst if c.variable == column])]
        if not cells.size:
            return None
        usual = cells[len(cells) // 20 : len(cells) - len(cells) // 20].tolist()
        return Strip(usual[0], usual[-1], cells[:: 1 + len(cells) // _MOST_TICKS].tolist())

    counts = log.replaced + log.filled
    order = np.lexsort((-log.filled, -log.replaced))[: min(np.count_nonzero(counts), _MOST_COLUMNS)]
    page = render(
        "changes.html.jinja",
        table=table,
        log=log,
        cutoff=None if math.isinf(cutoff) else cutoff,
        model=model,
        cautions=cautions,
        strip=strip,
        hint=_hint,
        brief=lambda text, value: _brief(text, value, log.decimal_mark),
        has_labels=bool(table.labels),
        columns=order.tolist(),
        n_more_columns=int(np.count_nonzero(counts)) - len(order),
        n_below=0 if table.is_below is None else int(table.is_below.sum()),
        reading=summary.how_it_was_read(table),
    )
    path.write_text(page, encoding="utf-8")


def _brief(text: str, value: float, mark: str) -> str:
    """Return a cell's text, or its first digits if it has too many to take in."""
    return text if len(text) <= _LONGEST_TEXT else f"≈{value:.7g}".replace(".", mark)


def _hint(change: Change) -> str:
    """Name a common slip that would explain the old value."""
    ratio = change.old_value / change.new_value if change.new_value else math.nan
    if -1.2 < ratio < -0.8:
        return "wrong sign?"
    if not 0 < ratio < math.inf:
        return ""
    power = round(math.log10(ratio))
    is_slip = 0 < abs(power) <= 6 and abs(math.log10(ratio) - power) < 0.06
    return f"about {10 ** abs(power):,} times {'too large' if power > 0 else 'too small'}" * is_slip

"""Colours for groups of rows."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sharpel_gpu._charts.axis import written
from sharpel_gpu._charts.chart import GREY, PALE, PALETTE
from sharpel_gpu._support.messages import printable

MOST_GROUPS = len(PALETTE) + 1
_COLOURS = (*PALETTE, "#000000")
_RAMP = ("#440154", "#3b528b", "#21918c", "#5ec962", "#e3c700")  # viridis, darkened at its end
# How Python, NumPy and pandas write a missing value.
_BLANKS = frozenset({"", "None", "nan", "<NA>", "NaT"})


class Group(NamedTuple):
    """One entry of the legend."""

    name: str
    colour: str
    members: np.ndarray  # (n,) of bool


def grouped(groups: Sequence[object]) -> list[Group]:
    """Give each group a colour. Many numbers fall into ranges; of many names, the rarest merge."""
    texts = np.array([str(group) for group in groups], dtype=object)
    counts = Counter(text for text in texts if text not in _BLANKS)
    numbers = {text: _number(text) for text in counts}
    is_numeric = all(map(math.isfinite, numbers.values()))
    is_named = np.array([text in counts for text in texts], dtype=bool)
    if is_numeric and len(counts) > MOST_GROUPS:
        found = _ranges(np.array([numbers.get(text, np.nan) for text in texts]))
    else:
        commonest = [text for text, _ in counts.most_common(MOST_GROUPS)]
        commonest.sort(key=numbers.__getitem__ if is_numeric else str.casefold)
        found = [
            Group(printable(text, 30), colour, texts == text)
            for text, colour in zip(commonest, _COLOURS, strict=False)
        ]
        is_rare = is_named & ~np.any([group.members for group in found], axis=0)
        found.append(Group(f"{len(counts) - MOST_GROUPS:,} more", PALE, is_rare))
    return [group for group in (*found, Group("no group", GREY, ~is_named)) if group.members.any()]


def _ranges(values: np.ndarray) -> list[Group]:
    """Split numbers into ranges that hold about as many rows each."""
    edges = np.nanquantile(values, np.linspace(0, 1, len(_RAMP) + 1)[1:-1])
    ranks = np.where(np.isnan(values), -1, np.searchsorted(edges, values))
    found = []
    for rank, colour in enumerate(_RAMP):
        if (members := ranks == rank).any():
            ends = dict.fromkeys(written(end(values[members]), 4) for end in (np.min, np.max))
            found.append(Group(" to ".join(ends), colour, members))
    return found


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan

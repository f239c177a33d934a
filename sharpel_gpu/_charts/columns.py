"""Tell whether the columns sample a curve, as a spectrum's do, and find a curve's peaks."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from sharpel_gpu._charts.axis import Axis, round_numbers, written
from sharpel_gpu._charts.model import Model, column_names, host
from sharpel_gpu._support.messages import printable

MOST_BARS = 40
_FEWEST_BARE_NUMBERS = 12
_LEAST_SMOOTHNESS = 0.75
# One number with anything around it: 1100, 1100.5 nm, X1100, nm_1100.
_NUMBERED = re.compile(r"(\D*?)((?:^-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D.*)?")


class SpectralAxis(NamedTuple):
    """The columns that lie on one axis, such as wavelengths; a reference value is not one."""

    columns: np.ndarray  # (s,), their positions
    places: np.ndarray  # (s,), the numbers in their names, rising or falling
    unit: str = ""  # what stands around those numbers


def find_spectrum(model: Model) -> SpectralAxis | None:
    """Return the columns that are numbered in order, if neighbours among them behave alike."""
    names = column_names(model)
    matches = {j: match for j, name in enumerate(names) if (match := _NUMBERED.fullmatch(name))}
    if not matches:
        return None
    form = Counter(match.group(1, 3) for match in matches.values()).most_common(1)[0][0]
    columns = np.array([j for j, match in matches.items() if match.group(1, 3) == form])
    places = np.array([float(matches[j][2].replace(",", ".")) for j in columns])
    # x1, x2, ... name the columns of any table, so it takes more of those to convince.
    is_count = places[0] in (0, 1) and places[-1] - places[0] == len(places) - 1
    fewest = MOST_BARS + 1 if is_count else _FEWEST_BARE_NUMBERS
    if len(columns) < max(fewest, 0.8 * len(names)) or not np.isfinite(places).all():
        return None
    steps = np.diff(places)
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    curves = [host(model.center_), *host(model.components_)[:3]]
    if max(_smoothness(curve[columns]) for curve in curves) < _LEAST_SMOOTHNESS:
        return None
    return SpectralAxis(columns, places, printable((form[1] or "").strip(" _()[]"), 20))


def _smoothness(curve: np.ndarray) -> float:
    """Return the correlation of each value with the next."""
    curve = curve / (np.abs(curve).max() or 1)
    curve = curve - curve.mean()
    return float(curve[1:] @ curve[:-1] / (curve @ curve or 1))


def only_peaks(curve: np.ndarray, spectrum: SpectralAxis | None) -> np.ndarray:
    """Zero the slopes of a spectrum's peaks and troughs, so that each counts once."""
    if spectrum is None:
        return curve
    from scipy.signal import find_peaks

    sizes = np.abs(curve[spectrum.columns])
    apart = max(2, len(sizes) // 40)
    found, _ = find_peaks(np.pad(sizes, 1), prominence=0.15 * sizes.max(), distance=apart)
    kept = curve.copy()
    kept[np.delete(spectrum.columns, found - 1)] = 0
    return kept


def shortened(names: Sequence[str], longest: int) -> list[str]:
    """Cut names to a length. If that makes some alike, cut the words that all share instead."""
    cut = [printable(name, longest) for name in names]
    if len(set(cut)) == len(set(names)):
        return cut
    words = [name.split(" ") for name in names]
    if shared := _shared_words([each[::-1] for each in words]):
        return shortened([" ".join(each[:-shared]) + "…" for each in words], longest)
    if shared := _shared_words(words):
        return [printable("…" + " ".join(each[shared:]), longest) for each in words]
    return cut


def _shared_words(names: list[list[str]]) -> int:
    """Count the words that all names begin with, leaving each name at least one."""
    alike = (len(set(words)) == 1 for words in zip(*(each[:-1] for each in names), strict=False))
    return sum(takewhile(bool, alike))


def column_axis(names: Sequence[str], spectrum: SpectralAxis | None) -> Axis:
    """Return an axis of the columns' positions, marked with round wavelengths or some names."""
    if spectrum is None:
        chosen = np.linspace(0, len(names) - 1, 6).round().astype(int)
        ticks = [(float(j), printable(names[j], 18)) for j in chosen]
    else:
        rising = np.argsort(spectrum.places)
        places, columns = spectrum.places[rising], spectrum.columns[rising]
        ticks = [
            (float(np.interp(place, places, columns)), written(place, 12))
            for place in round_numbers(places[0], places[-1])
        ]
    margin = 0.02 * len(names)
    return Axis(spectrum.unit if spectrum else "", -margin, len(names) - 1 + margin, ticks)

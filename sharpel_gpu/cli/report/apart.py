"""Say how a group that the fit left out differs from the other rows."""

import warnings

import numpy as np

from sharpel_gpu._charts.columns import SpectralAxis
from sharpel_gpu._charts.model import Model
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.report import why
from sharpel_gpu.cli.report.sample import Shown


def differences(
    model: Model, table: NamedTable, shown: Shown, group: int, spectrum: SpectralAxis | None
) -> list[why.Fault]:
    """Return the columns in which a group's median is furthest from that of the main body."""
    # A column may be empty in either, and the sample may hold none of a small group.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        own, rest = (
            np.nanmedian(shown.sample.values[shown.rows.group == number], axis=0)
            for number in (group, -1)
        )
        sizes = np.nan_to_num(np.abs(own - rest) / model.scale_)
    return [why.fault(table, j, own[j], rest[j]) for j in why.largest(sizes, spectrum, why.MINOR)]

"""Turn a command's flags into reading options, and keep in a model how its file was read."""

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from sharpel_gpu.cli.reading.options import Earlier, ReadOptions
from sharpel_gpu.cli.reading.review import sampled
from sharpel_gpu.cli.reading.roles import EXCLUDED, LABEL, with_flag
from sharpel_gpu.cli.reading.table import NamedTable

# Beyond this share of cells below a limit, their one substitute passes for a column's usual value.
_MUCH_BELOW = 0.4


def options_from(given: dict[str, Any]) -> ReadOptions:
    """Return the options that these flags set, or refuse those that contradict each other."""
    if given["no_header"] and given["header_row"]:
        raise ValueError("--header-row and --no-header contradict each other. Give one of them.")
    if given["transpose"] and given["pivot"]:
        raise ValueError("--pivot does not go with --transpose. Swap its first two columns.")
    if given.get("weights") and (given["transpose"] or given["pivot"]):
        flag = "--pivot" if given["pivot"] else "--transpose"
        raise ValueError(f"--weights takes a column, so it does not apply with {flag}.")
    chosen = {f.name: given[f.name] for f in fields(ReadOptions) if given.get(f.name) is not None}
    return ReadOptions(**chosen, refuse_gaps=given.get("missing") == "raise")


def remembered(options: ReadOptions, table: NamedTable) -> dict[str, Any]:
    """Return what a model keeps of how `table` was read: all but the rows that were skipped."""
    roles = dict(table.set_aside)
    for name in roles.keys() & {table.color, table.groups}:
        if not options.label:
            roles[name] = EXCLUDED  # It coloured the rows, and must not come to name them.
    least = [] if table.least is None else table.least.tolist()
    earlier = Earlier(
        options.sheet,
        options.encoding,
        options.separator,
        options.decimal,
        options.header_row,
        options.no_header,
        # By name, since a number or a range may mean other columns in the next file.
        [name for name, role in roles.items() if role == EXCLUDED],
        [name for name, role in roles.items() if role == LABEL],
        table.pivot,
        [value if value < np.inf else None for value in least],
    )
    flags = {"na": list(options.na), "transpose": options.transpose, "log": options.log}
    return flags | asdict(earlier) | _kinds_of_columns(table)


def _kinds_of_columns(table: NamedTable) -> dict[str, list[int]]:
    """Return what `clean` needs to know of the columns, and a few new rows would not show."""
    sample = np.exp(sampled(table)) if table.is_log else sampled(table)
    has_fractions = (np.abs(sample - np.round(sample)) > 1e-12 * np.abs(sample)).any(axis=0)
    below = np.zeros(0) if table.is_below is None else table.is_below.mean(axis=0)
    return {
        "whole": np.flatnonzero(~has_fractions).tolist(),
        "censored": np.flatnonzero(below > _MUCH_BELOW).tolist(),
    }


def recalled(
    options: ReadOptions,
    turned: bool | None,
    columns: tuple[str, ...],
    reading: dict[str, Any] | None,
) -> tuple[ReadOptions, str]:
    """Return the options for a model's new rows, and the fit's flags that they take over.

    `turned` is None unless --transpose or --no-transpose was given.
    """
    reading = reading or {}
    codes = [code for code in reading.get("na", []) if code not in options.na]
    turns = turned is None and not options.pivot and reading.get("transpose", False)
    transpose = bool(turns or turned)
    earlier = Earlier(**{f.name: reading[f.name] for f in fields(Earlier) if f.name in reading})
    if transpose != reading.get("transpose", False):
        earlier = replace(earlier, header_row=None, no_header=False, exclude=(), label=())
    options = replace(
        options,
        na=(*options.na, *codes),
        transpose=transpose,
        log=reading.get("log", False),
        model_columns=columns,
        earlier=earlier,
    )
    taken = [with_flag("--na", codes), "--transpose" * turns, "--log" * options.log]
    return options, " ".join(filter(None, taken))

"""Check the options that users pass, before any long work."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from sharpel_gpu._execution.devices import check_device
from sharpel_gpu._support.messages import listed


def is_number(value: object, kind: type = numbers.Real) -> bool:
    """Say whether `value` is a number of that kind; True and False are not."""
    return isinstance(value, kind) and not isinstance(value, bool)


def check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    """Refuse a value that is not among `choices`."""
    if not ((value is None or isinstance(value, str)) and value in choices):
        raise ValueError(f"{name} must be one of {listed(choices)}, not {value!r}.")


def check_flags(**flags: object) -> None:
    """Refuse anything but True and False: "no" would count as true."""
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_penalty(penalty: Any) -> None:
    """Refuse a penalty that is not a finite number from zero up."""
    if not (is_number(penalty) and 0 <= penalty < math.inf):
        raise ValueError(f"penalty must be a finite number, 0 or more, not {penalty!r}.")


def check_max_nonzero(max_nonzero: Any, penalty: float) -> None:
    """Refuse a limit on the non-zeros that is no count, or that comes with a penalty."""
    if max_nonzero is None:
        return
    if not (is_number(max_nonzero, numbers.Integral) and max_nonzero >= 1):
        raise ValueError(f"max_nonzero must be a whole number, 1 or more, not {max_nonzero!r}.")
    if penalty:
        raise ValueError(
            f"max_nonzero chooses each line's penalty, so it cannot go with penalty={penalty!r}. "
            "Give only one of them."
        )


def check_placement(device: Any, n_threads: Any) -> None:
    """Check the two options that say where to compute."""
    check_device(device)
    if not (n_threads is None or (is_number(n_threads, numbers.Integral) and n_threads >= 1)):
        raise ValueError(f"n_threads must be 1 or more, or None for all cores, not {n_threads!r}.")


def check_level(level: Any) -> None:
    """Refuse a level of the outlier map that is not from a half up to one."""
    if not (is_number(level) and 0.5 <= level < 1):
        raise ValueError(f"level must be at least 0.5 and below 1, such as 0.99, not {level!r}.")


def check_cutoff(cutoff: Any) -> None:
    """Refuse a cut-off for cells that is not above zero."""
    if not (is_number(cutoff) and cutoff > 0):
        raise ValueError(
            f"cutoff must be a number above 0, such as 3.5, or np.inf for none, not {cutoff!r}."
        )


def wanted_components(wanted: Any, n_columns: int, others: str) -> int | float:
    """Return a count or a share of components. `others` words what else the caller takes."""
    if is_number(wanted, numbers.Integral) and 1 <= wanted <= n_columns:
        return int(wanted)
    if is_number(wanted) and 0 < wanted < 1:
        return float(wanted)
    raise ValueError(
        f"n_components must be a whole number from 1 to n_features={n_columns}, a share "
        f"strictly between 0 and 1, {others}, not {wanted!r}."
    )

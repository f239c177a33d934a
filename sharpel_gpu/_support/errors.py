"""Warnings that point at the user's code, and that can name rows."""

import inspect
import warnings
from collections.abc import Callable, Sequence

_MOST_ROWS_NAMED = 5


class RowWarning(UserWarning):
    """A warning that names rows, which the command line renames by their place in the file.

    Its arguments are a text with `{rows}` in it, and the rows' positions.
    """

    def reworded(self, label_row: Callable[[int], str], suffix: str = "") -> str:
        """Return the message, with each row named by `label_row`."""
        text, rows = self.args
        shown = ", ".join(map(label_row, rows[:_MOST_ROWS_NAMED]))
        if len(rows) > _MOST_ROWS_NAMED:
            shown += f" and {len(rows) - _MOST_ROWS_NAMED:,} more"
        return str(text).replace("{rows}", shown + suffix, 1)

    def __str__(self) -> str:
        return self.reworded("row {}".format, " (counting from 0)")


def warn(caution: str | Warning) -> None:
    """Issue a `UserWarning` at the line of the user's code that called the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("sharpel_gpu.", "sklearn.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(caution, UserWarning, stacklevel=level)


def warn_of_empty_rows(rows: Sequence[int], *, filled: bool = False) -> None:
    """Say that these rows have no cell to compute from, and what they get instead."""
    outcome = "is filled with typical values" if filled else "has NaN scores, and no flag"
    warn(RowWarning(f"There is no observed cell in {{rows}}. Such a row {outcome}.", list(rows)))


def warn_not_converged(what: str, remedy: str) -> None:
    """Issue a `ConvergenceWarning`: `what`, such as "The robust fit", ended at its cap.

    `remedy` is a whole sentence that says what the user can do.
    """
    from sklearn.exceptions import ConvergenceWarning

    warn(ConvergenceWarning(f"{what} reached its limit of iterations before it settled. {remedy}"))

"""Make the estimator that the flags ask for, and refuse what does not suit it."""

import warnings
from typing import Any

import click
import numpy as np
import pandas as pd
from click.core import ParameterSource

from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu._estimator import load_model
from sharpel_gpu._execution.devices import requested_gpu
from sharpel_gpu._input.options import check_cutoff
from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.patience import announce_long_fit
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.scoring import naming_rows
from sharpel_gpu.cli.wording import counted, row_spans
from sharpel_gpu.core.robust.maps import CUTOFF

Flags = dict[str, Any]
Model = RobustPCA | SharpElPCA

_DEFAULT_COMPONENTS = 2


def from_flags(given: Flags, verbose: bool) -> Model:
    """Return the estimator, with the options that do not depend on the table."""
    kind, other = (RobustPCA, SharpElPCA) if given["robust"] else (SharpElPCA, RobustPCA)
    own = kind().get_params().keys()
    # The reader obeys --missing for both.
    foreign = _typed(given, other().get_params().keys() - own - {"missing"})
    if given["components"] == "auto" and not given["robust"]:
        foreign.append("-k auto")
    if given["groups"] and not given["robust"]:
        foreign.append("--groups")
    if foreign:
        does = "does" if len(foreign) == 1 else "do"
        place = (
            "with --robust. Leave out one or the other" if given["robust"] else "without --robust"
        )
        raise ValueError(f"{', '.join(foreign)} {does} not apply {place}.")
    if given["refine"] == "trim" and given["penalty"]:
        raise ValueError("--refine trim would undo --penalty. Drop one, or use --refine l1.")
    if given["scheduler"] and given["refine"] == "l1":
        raise ValueError("--refine l1 does not work with --scheduler. Try --refine trim.")
    model = kind(**{name: given[name] for name in own if name in given}, verbose=verbose)
    model._check_options()
    check_device(given)
    return model


def for_cleaning(given: Flags, verbose: bool) -> RobustPCA:
    """Return the model that --model names, or else one to fit."""
    check_device(given)
    if given["model"] is None:
        placement = {name: given[name] for name in ("device", "n_threads")}
        return RobustPCA("auto", scale=True, verbose=verbose, **placement)
    if of_fit := _typed(given, {"columns", "weights", "log", "groups", "scheduler"}):
        raise ValueError(f"{', '.join(of_fit)} would shape a new fit, and --model makes none.")
    model = load_model(given["model"])
    if not isinstance(model, RobustPCA):
        raise ValueError(
            f"{given['model']} is a SharpEl model, which does not judge cells. Give one from "
            "`sharpel clean` or `sharpel fit --robust`."
        )
    return model


def cutoff_from(given: Flags) -> float:
    """Return the residual beyond which `clean` replaces a cell."""
    if given["gaps_only"] and given["cutoff"] is not None:
        raise ValueError("--gaps-only and --cutoff contradict each other. Give one of them.")
    cutoff = np.inf if given["gaps_only"] else given["cutoff"] or CUTOFF
    check_cutoff(cutoff)
    return cutoff


def _typed(given: Flags, names: set[str]) -> list[str]:
    """Return the flags that were typed for these options, even with their default values."""
    context = click.get_current_context()
    return [
        flag.secondary_opts[0] if given[flag.name] is False else flag.opts[-1]
        for flag in context.command.params
        if flag.name in names
        and context.get_parameter_source(flag.name) is ParameterSource.COMMANDLINE
    ]


def check_device(given: Flags) -> None:
    """Refuse a GPU that is not there, unless a cluster's workers may have it."""
    if given["device"].startswith("cuda") and not given["scheduler"]:
        requested_gpu(given["device"])


def allow_gaps(model: Model, table: NamedTable) -> None:
    """Let the model take the table's empty cells, if it has any."""
    if isinstance(model, SharpElPCA):
        model.set_params(missing="impute" if table.n_empty else "raise")


def fit(model: Model, table: NamedTable, chunks: Any, components: int | float | str | None) -> None:
    """Fit a table in memory, or its Dask `chunks`. `components` is the value of -k."""
    if chunks is not None and getattr(model, "refine", None) == "l1":
        raise ValueError("--refine l1 needs the table in memory. Try --refine trim.")
    model.set_params(n_components=_component_count(components, table, model))
    allow_gaps(model, table)
    if isinstance(model, SharpElPCA) and chunks is None:
        announce_long_fit(model, (table.n_rows, len(table.columns)))
    # In a frame, so that the estimator's cautions name the columns.
    values = (
        pd.DataFrame(table.values, columns=table.columns, copy=False) if chunks is None else chunks
    )
    known = {} if table.groups is None else {"groups": _group_codes(table, table.groups)}
    with naming_rows(table):
        model.fit(values, sample_weight=table.weights, **known)
    model.feature_names_in_ = np.array(table.columns, dtype=object)


def _group_codes(table: NamedTable, column: str) -> np.ndarray:
    """Return a number for each row's group. Rows with an empty label form one more."""
    codes, labels = pd.factorize(table.labels[column].to_pandas())
    if len(labels) > max(1, 0.9 * table.n_rows):
        raise ValueError(
            f"--groups: {quoted(column)} has {len(labels):,} different values in "
            f"{counted(table.n_rows, 'row')}, so it names no groups. To name the rows, use --label."
        )
    if "" in labels:
        rows = np.asarray(table.row_numbers)[codes == labels.get_loc("")]
        warnings.warn(
            f"Column {quoted(column)} is empty in {row_spans(rows).text}, which were taken for one "
            "more group.",
            stacklevel=1,
        )
    return codes


def _component_count(
    asked: int | float | str | None, table: NamedTable, model: Model
) -> int | float | str | None:
    most = len(table.columns)
    limit = f"the {counted(most, 'column')} analysed"
    if isinstance(model, RobustPCA) and table.n_rows <= most:
        if table.n_rows == 1:
            raise ValueError(f"A robust fit needs more than the one row of {table.source}.")
        most, limit = table.n_rows - 1, f"{counted(table.n_rows, 'row')} can show"
    if asked is None:
        return min(_DEFAULT_COMPONENTS, most)
    if isinstance(asked, str):
        return None if asked == "all" else asked
    if asked > most:
        raise ValueError(f"-k {asked} is more than {limit}. Use -k {most} or less.")
    return asked

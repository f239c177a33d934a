"""The work behind `fit`, `transform` and `demo`. `given` holds the command's flags by name."""

import copy
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from sharpel_gpu import SharpElPCA
from sharpel_gpu._execution.devices import requested_gpu
from sharpel_gpu._support.messages import listed, quoted
from sharpel_gpu.cli import cluster, summary
from sharpel_gpu.cli.console import in_flags
from sharpel_gpu.cli.folder import output_files
from sharpel_gpu.cli.outputs import ScoreWriter, write_loadings
from sharpel_gpu.cli.reading import ReadOptions, Table, read_table
from sharpel_gpu.cli.reading.options import default_name
from sharpel_gpu.cli.reading.settings import options_from, recalled, remembered
from sharpel_gpu.cli.scoring import Findings, naming_sparse_rows, score
from sharpel_gpu.cli.wording import counted

Flags = dict[str, Any]

_FIT_FILES = ("report.html", "scores.csv", "loadings.csv", "model.npz")
_DEFAULT_COMPONENTS = 2


def run_fit(given: Flags) -> None:
    """Read a table, fit it, and write the results."""
    with ExitStack() as stack:
        paths = _fit_paths(given, "fit", [_input(given)], stack)
        cautions = stack.enter_context(_recorded_warnings())
        chosen = {name: given[name] for name in SharpElPCA().get_params() if name in given}
        model = SharpElPCA(**chosen, verbose=_shows_progress(given))
        _check_options(model, given)
        options = options_from(given)
        client = cluster.connect(given["scheduler"], stack)
        table = _read(given, options, stack)
        model.set_params(
            n_components=_component_count(given["components"], table),
            missing="impute" if table.n_empty else "raise",
        )
        chunks = cluster.as_chunks(table, client, given["n_threads"], stack)
        _fit(model, table, chunks)
        model._reading = remembered(options, table)
        summary.caution_about_order(model, table)
        findings = _write_scores(paths, model, table, chunks if client else None, given)
        _write_model(paths, model, table, findings, cautions, None)
    text = summary.components_text(model, table) + summary.outliers_text(table, findings)
    _announce(given, list(paths), text, summary.as_json(model, table, findings))


def run_transform(given: Flags) -> None:
    """Score a table with a saved model."""
    files = ["scores.csv"]
    with ExitStack() as stack:
        inputs = [_input(given), given["model"]]
        paths = stack.enter_context(output_files(given["output"], "transform", files, inputs))
        model = SharpElPCA.load(given["model"])
        n_columns = model.components_.shape[1]
        names = getattr(model, "feature_names_in_", map(default_name, range(n_columns)))
        _check_device(given)
        options, taken_over = recalled(given, tuple(names), model._reading)
        client = cluster.connect(given["scheduler"], stack)
        table = _read(given, options, stack, taken_over)
        if len(table.columns) != n_columns:
            raise ValueError(
                f"The model has {counted(n_columns, 'column')}, but {table.source} has "
                f"{len(table.columns)} to analyse ({listed(table.columns)}). Check --exclude and "
                "--label."
            )
        model.set_params(
            device=given["device"],
            n_threads=given["n_threads"],
            missing="impute" if table.n_empty else "raise",
            verbose=False,
        )
        chunks = cluster.as_chunks(table, client, None, stack) if client else None
        findings = _write_scores(paths, model, table, chunks, given)
    text = summary.outliers_text(table, findings)
    _announce(given, files, text, summary.as_json(model, table, findings))


def run_demo(given: Flags) -> None:
    """Fit the demo's table, and say how far each method moved."""
    from sharpel_gpu.cli import demo

    with ExitStack() as stack:
        paths = _fit_paths(given, "demo", [], stack)
        table, clean = demo.spoiled_table()
        model = SharpElPCA(demo.N_COMPONENTS)
        _fit(model, table, None)
        experiment = demo.measure(model, table, clean)
        findings = _write_scores(paths, model, table, None, given)
        _write_model(paths, model, table, findings, [], experiment)
    turned = {"pca": experiment.pca_degrees, "sharpel": experiment.sharpel_degrees}
    text = [
        *summary.paragraph(f"{table.source}. {experiment.story}"),
        "How far the first component turned:",
        f"  ordinary PCA {experiment.pca_degrees:5.1f} degrees",
        f"  SharpEl      {experiment.sharpel_degrees:5.1f} degrees",
        "",
        *summary.outliers_text(table, findings),
    ]
    record = summary.as_json(model, table, findings) | {"degrees_turned": turned}
    _announce(given, list(paths), text, record)


def write_report(*arguments: Any) -> None:
    """Write the report, whose libraries are loaded only now."""
    from sharpel_gpu.cli import report

    report.write_report(*arguments)


def _fit_paths(
    given: Flags, command: str, inputs: list[Path | None], stack: ExitStack
) -> dict[str, Path]:
    unwanted = ["report.html"] if given["no_report"] else []
    names = [name for name in _FIT_FILES if name not in unwanted]
    return stack.enter_context(output_files(given["output"], command, names, inputs, unwanted))


def _input(given: Flags) -> Path | None:
    return None if str(given["data"]) == "-" else given["data"]


def _shows_progress(given: Flags) -> bool:
    asked = given.get("progress")
    return sys.stderr.isatty() if asked is None else asked


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Keep each caution for the report, and still show it."""
    cautions: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if category is UserWarning and in_flags(message) not in cautions:
            cautions.append(in_flags(message))
        show(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield cautions


def _check_options(model: SharpElPCA, given: Flags) -> None:
    """Refuse a bad combination or a missing GPU before a long read."""
    if model.refine == "trim" and model.penalty:
        raise ValueError("--refine trim would undo --penalty. Drop one, or use --refine l1.")
    if given["scheduler"] and model.refine == "l1":
        raise ValueError("--refine l1 does not work with --scheduler. Try --refine trim.")
    _check_device(given)


def _check_device(given: Flags) -> None:
    # A cluster's workers may have a GPU that this machine lacks.
    if given["device"].startswith("cuda") and not given["scheduler"]:
        requested_gpu(given["device"])


def _read(given: Flags, options: ReadOptions, stack: ExitStack, taken_over: str = "") -> Table:
    table = read_table(_input(given), options, stack, given["output"], _shows_progress(given))
    if taken_over:
        table.notes.append(f"{taken_over}, as for the fit")
    for line in summary.how_it_was_read(table):
        click.echo(line, err=True)
    if table.n_empty:
        gaps = table.count_cells(np.isnan)
        worst = int(gaps.argmax())
        warnings.warn(
            f"Filling in {counted(table.n_empty, 'empty cell')} from the fitted components "
            f"({gaps[worst]:,} in column {quoted(table.columns[worst])}).",
            stacklevel=1,
        )
    return table


def _component_count(asked: int | float | str | None, table: Table) -> int | float | None:
    n_columns = len(table.columns)
    if asked is None:
        return min(_DEFAULT_COMPONENTS, n_columns)
    if isinstance(asked, str):
        return None
    if asked > n_columns:
        raise ValueError(
            f"-k {asked} is more than the {counted(n_columns, 'column')} analysed. Use "
            f"-k {n_columns} or less."
        )
    return asked


def _fit(model: SharpElPCA, table: Table, chunks: Any) -> None:
    if chunks is not None and model.refine == "l1":
        raise ValueError("--refine l1 needs the table in memory. Try --refine trim.")
    # In a frame, so that the estimator's cautions name the columns.
    values = (
        pd.DataFrame(table.values, columns=table.columns, copy=False) if chunks is None else chunks
    )
    with naming_sparse_rows(table):
        model.fit(values, sample_weight=table.weights)
    model.feature_names_in_ = np.array(table.columns, dtype=object)


def _write_scores(
    paths: dict[str, Path], model: SharpElPCA, table: Table, chunks: Any, given: Flags
) -> Findings:
    # The reader has put the columns in the model's order, so plain arrays will do.
    unnamed = copy.copy(model).set_params(verbose=False)
    vars(unnamed).pop("feature_names_in_", None)
    with paths["scores.csv"].open("wb") as file:
        writer = ScoreWriter(file, table, model.n_components_)
        return score(unnamed, table, chunks, writer, _shows_progress(given))


def _write_model(
    paths: dict[str, Path],
    model: SharpElPCA,
    table: Table,
    findings: Findings,
    cautions: list[str],
    experiment: Any,
) -> None:
    # Saved without this run's machine in it, so that it opens and runs anywhere.
    model.set_params(verbose=False, device="auto", n_threads=None)
    model.save(paths["model.npz"])
    write_loadings(paths["loadings.csv"], table.columns, model.components_)
    if "report.html" in paths:
        path = paths["report.html"]
        write_report(path, model, table, findings, cautions, experiment, table.color)


def _announce(given: Flags, files: list[str], text: list[str], record: Flags) -> None:
    if given["json"]:
        click.echo(json.dumps(record))
        return
    beside = f", with {', '.join(files[1:])} beside it" if files[1:] else ""
    click.echo("\n".join(["", *text, "", f"Wrote {given['output'] / files[0]}{beside}."]))

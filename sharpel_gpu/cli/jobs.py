"""The work behind `fit`, `transform`, `clean` and `demo`. `given` holds the flags by name."""

import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from sharpel_gpu import RobustPCA
from sharpel_gpu._charts.model import is_robust
from sharpel_gpu._estimator import load_model
from sharpel_gpu._estimator.cautions import about_cells_alone
from sharpel_gpu._support.messages import listed, quoted
from sharpel_gpu.cli import cleaning, cluster, estimator, summary
from sharpel_gpu.cli.console import in_flags
from sharpel_gpu.cli.estimator import Flags, Model
from sharpel_gpu.cli.folder import output_files
from sharpel_gpu.cli.outputs import write_loadings
from sharpel_gpu.cli.reading import NamedTable, ReadOptions, read_table
from sharpel_gpu.cli.reading.options import default_name
from sharpel_gpu.cli.reading.settings import options_from, recalled, remembered
from sharpel_gpu.cli.scoring import Findings, score
from sharpel_gpu.cli.wording import counted

_FIT_FILES = ("report.html", "scores.csv", "cells.csv", "loadings.csv", "model.npz")
_TRANSFORM_FILES = ("scores.csv", "cells.csv")
_CLEAN_FILES = ("cleaned.csv", "changes.csv", "report.html", "model.npz")


def run_fit(given: Flags) -> None:
    """Read a table, fit it, and write the results."""
    model = estimator.from_flags(given, _shows_progress(given))
    options = options_from(given)
    with ExitStack() as stack:
        paths = _output_paths(given, "fit", _FIT_FILES, model, stack)
        cautions = stack.enter_context(_recorded_warnings())
        client = cluster.connect(given["scheduler"], stack)
        table = _read(given, options, stack)
        chunks = cluster.as_chunks(table, client, given["n_threads"], stack)
        estimator.fit(model, table, chunks, given["components"])
        model._reading = remembered(options, table)
        findings = score(model, table, chunks if client else None, paths, _shows_progress(given))
        _write_model(paths, model, table, findings, cautions, None)
    # Not among the report's cautions: it explains this beside the shares.
    summary.caution_about_order(model, table)
    text = summary.components_text(model, table) + summary.outliers_text(table, findings)
    _announce(given, list(paths), text, summary.as_json(model, table, findings))


def run_transform(given: Flags) -> None:
    """Score a table with a saved model."""
    model = load_model(given["model"])
    estimator.check_device(given)
    with ExitStack() as stack:
        paths = _output_paths(given, "transform", _TRANSFORM_FILES, model, stack)
        client = cluster.connect(given["scheduler"], stack)
        table = _read_for(model, given, options_from(given), stack)
        estimator.allow_gaps(model, table)
        chunks = cluster.as_chunks(table, client, None, stack) if client else None
        findings = score(model, table, chunks, paths, _shows_progress(given))
    text = summary.outliers_text(table, findings)
    _announce(given, list(paths), text, summary.as_json(model, table, findings))


def run_clean(given: Flags) -> None:
    """Copy a table with its gaps filled and its wrong cells replaced."""
    progress = _shows_progress(given)
    model, cutoff = estimator.for_cleaning(given, progress), estimator.cutoff_from(given)
    options = replace(options_from(given), scale=True, cleans=True)
    files = _CLEAN_FILES[:-1] if given["model"] else _CLEAN_FILES
    with ExitStack() as stack:
        paths = _output_paths(given, "clean", files, model, stack)
        cautions = stack.enter_context(_recorded_warnings())
        if given["model"]:
            table = _read_for(model, given, options, stack)
        else:
            client = cluster.connect(given["scheduler"], stack)
            table = _read(given, options, stack)
            chunks = cluster.as_chunks(table, client, given["n_threads"], stack)
            with about_cells_alone():
                estimator.fit(model, table, chunks, "auto")
            model._reading = remembered(options, table)
        log = cleaning.clean(model, table, cutoff, paths, progress)
        if "model.npz" in paths:
            _save(model, paths["model.npz"])
        if "report.html" in paths:
            from sharpel_gpu.cli.report import write_changes

            earlier = str(given["model"] or "")
            write_changes(paths["report.html"], table, log, cutoff, earlier, cautions)
    _announce(
        given, list(paths), summary.changes_text(table, log), summary.changes_json(table, log)
    )


def run_demo(given: Flags) -> None:
    """Fit the demo's table, and say how far each method moved."""
    from sharpel_gpu.cli import demo

    model = RobustPCA()
    with ExitStack() as stack:
        paths = _output_paths(given, "demo", _FIT_FILES, model, stack)
        table, clean = demo.spoiled_table()
        estimator.fit(model, table, None, None)
        experiment, sharpel = demo.measure(model, table, clean)
        findings = score(model, table, None, paths, progress=False)
        _write_model(paths, model, table, findings, [], experiment)
    text = [
        *summary.paragraph(f"{table.source}. {experiment.story}"),
        "How far the plane of the components turned:",
        *(f"  {name:<12} {angle:5.1f} degrees" for name, angle in experiment.degrees.items()),
        "",
        "What RobustPCA (sharpel fit --robust) found:",
        *summary.outliers_text(table, findings),
    ]
    turned = {demo.JSON_KEYS[name]: angle for name, angle in experiment.degrees.items()}
    record = summary.own_results(sharpel) | summary.as_json(model, table, findings)
    _announce(given, list(paths), text, record | {"degrees_turned": turned})


def write_report(*arguments: Any) -> None:
    """Write the report, whose libraries are loaded only now."""
    from sharpel_gpu.cli import report

    report.write_report(*arguments)


def _output_paths(
    given: Flags, command: str, files: Sequence[str], model: Model, stack: ExitStack
) -> dict[str, Path]:
    is_wanted = {"report.html": not given.get("no_report"), "cells.csv": is_robust(model)}
    names = [name for name in files if is_wanted.get(name, True)]
    outdated = [name for name in files if name not in names]
    inputs = [_path(given[name]) for name in ("data", "model") if given.get(name)]
    return stack.enter_context(output_files(given["output"], command, names, inputs, outdated))


def _path(argument: Path) -> Path | None:
    return None if str(argument) == "-" else argument


def _shows_progress(given: Flags) -> bool:
    return sys.stderr.isatty() if given["progress"] is None else given["progress"]


@contextmanager
def _recorded_warnings() -> Iterator[list[str]]:
    """Keep each caution for the report, and still show it."""
    cautions: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, UserWarning) and in_flags(message) not in cautions:
            cautions.append(in_flags(message))
        show(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield cautions


def _read(given: Flags, options: ReadOptions, stack: ExitStack, taken_over: str = "") -> NamedTable:
    table = read_table(
        _path(given["data"]), options, stack, given["output"], _shows_progress(given)
    )
    if taken_over:
        table.notes.append(f"{taken_over}, as for the fit")
    for line in summary.how_it_was_read(table):
        click.echo(line, err=True)
    if table.n_empty and not options.cleans:
        gaps = table.count_cells(np.isnan)
        worst = int(gaps.argmax())
        warnings.warn(
            f"Filling in {counted(table.n_empty, 'empty cell')} from the rest of each row "
            f"({gaps[worst]:,} in column {quoted(table.columns[worst])}).",
            stacklevel=1,
        )
    return table


def _read_for(model: Model, given: Flags, options: ReadOptions, stack: ExitStack) -> NamedTable:
    """Read new rows as a saved model's own were read, and ready the model for them."""
    n_columns = model.components_.shape[1]
    names = getattr(model, "feature_names_in_", map(default_name, range(n_columns)))
    options, taken_over = recalled(options, given["transpose"], tuple(names), model._reading)
    table = _read(given, options, stack, taken_over)
    if len(table.columns) != n_columns:
        raise ValueError(
            f"The model has {counted(n_columns, 'column')}, but {table.source} has "
            f"{len(table.columns)} to analyse ({listed(table.columns)}). Check --exclude and "
            "--label."
        )
    model.set_params(device=given["device"], n_threads=given["n_threads"])
    return table


def _save(model: Model, path: Path) -> None:
    # Without this run's machine in it, so that it opens and runs anywhere.
    model.set_params(verbose=False, device="auto", n_threads=None).save(path)


def _write_model(
    paths: dict[str, Path],
    model: Model,
    table: NamedTable,
    findings: Findings,
    cautions: list[str],
    experiment: Any,
) -> None:
    _save(model, paths["model.npz"])
    write_loadings(paths["loadings.csv"], table.columns, model.components_)
    if "report.html" in paths:
        color = table.color or table.groups
        write_report(paths["report.html"], model, table, findings, cautions, experiment, color)


def _announce(given: Flags, files: list[str], text: list[str], record: Flags) -> None:
    if given["json"]:
        click.echo(json.dumps(record))
        return
    beside = f", with {', '.join(files[1:])} beside it" if files[1:] else ""
    click.echo("\n".join(["", *text, "", f"Wrote {given['output'] / files[0]}{beside}."]))

"""The work behind `fit`, `transform` and `demo`. `given` holds the command's flags by name."""

import copy
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from sharpel_gpu import SharpElPCA
from sharpel_gpu._support.messages import listed, quoted
from sharpel_gpu.cli import cluster, demo, summary
from sharpel_gpu.cli.outputs import ScoreWriter, output_files, write_loadings
from sharpel_gpu.cli.reading import ReadOptions, Table, read_table
from sharpel_gpu.cli.reading.options import default_name
from sharpel_gpu.cli.report import write_report
from sharpel_gpu.cli.scoring import Findings, naming_sparse_rows, score
from sharpel_gpu.cli.wording import counted

Flags = dict[str, Any]

_FIT_FILES = ("report.html", "scores.csv", "loadings.csv", "model.npz")
_DEFAULT_COMPONENTS = 2


def run_fit(given: Flags) -> None:
    """Read a table, fit it, and write the results."""
    with ExitStack() as stack:
        paths = stack.enter_context(output_files(given["output"], _FIT_FILES, [_input(given)]))
        cautions = stack.enter_context(_recorded_warnings())
        options = {name: given[name] for name in SharpElPCA().get_params() if name in given}
        model = SharpElPCA(**options, verbose=_shows_progress(given))
        _check_options(model, given)
        client = cluster.connect(given["scheduler"], stack)
        table = _read(given, stack)
        model.set_params(
            n_components=_component_count(given["components"], table),
            missing="impute" if table.n_empty else "raise",
        )
        chunks = cluster.as_chunks(table, client, given["n_threads"], stack)
        _fit(model, table, chunks)
        findings = _write_scores(paths, model, table, chunks if client else None, given)
        _write_model(paths, model, table, findings, cautions)
    text = summary.components_text(model, table) + summary.outliers_text(table, findings)
    _announce(given, _FIT_FILES, text, summary.as_json(model, table, findings))


def run_transform(given: Flags) -> None:
    """Score a table with a saved model."""
    files = ("scores.csv",)
    with ExitStack() as stack:
        inputs = [_input(given), given["model"]]
        paths = stack.enter_context(output_files(given["output"], files, inputs))
        model = SharpElPCA.load(given["model"])
        n_columns = model.components_.shape[1]
        names = getattr(model, "feature_names_in_", map(default_name, range(n_columns)))
        _check_options(SharpElPCA(device=given["device"]), given)
        client = cluster.connect(given["scheduler"], stack)
        table = _read(given, stack, model_columns=tuple(names))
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
    with output_files(given["output"], _FIT_FILES, []) as paths:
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
    _announce(given, _FIT_FILES, text, record)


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
        if category is UserWarning and str(message) not in cautions:
            cautions.append(str(message))
        show(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield cautions


def _check_options(model: SharpElPCA, given: Flags) -> None:
    """Refuse a bad combination or a missing GPU before a long read, by a tiny trial fit."""
    if model.refine == "trim" and model.penalty:
        raise ValueError("--refine trim would undo --penalty. Drop one, or use --refine l1.")
    if given["scheduler"] and model.refine == "l1":
        raise ValueError("--refine l1 does not work with --scheduler. Try --refine trim.")
    trial = copy.copy(model).set_params(
        n_components=1, missing="raise", screen=False, verbose=False
    )
    if given["scheduler"]:
        trial.set_params(device="cpu")  # The workers may have a GPU that this machine lacks.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial.fit(np.vander(np.arange(8.0), 3))


def _read(given: Flags, stack: ExitStack, **more: Any) -> Table:
    if given["no_header"] and given["header_row"]:
        raise ValueError("--header-row and --no-header contradict each other. Give one of them.")
    if given["missing"] == "raise":
        more["refuse_gaps"] = "Fill it in, or use --missing impute."
    if given["scheduler"]:
        more["refuse_gaps"] = "Cells cannot be filled in on a cluster; leave out --scheduler."
    chosen = {field.name: given[field.name] for field in fields(ReadOptions) if field.name in given}
    options = ReadOptions(**chosen, **more)
    table = read_table(_input(given), options, stack, given["output"], _shows_progress(given))
    for line in summary.how_it_was_read(table):
        click.echo(line, err=True)
    if table.n_empty:
        gaps = np.isnan(table.values[:]).sum(axis=0)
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
    experiment: demo.Experiment | None = None,
) -> None:
    # Saved without this run's machine in it, so that it opens and runs anywhere.
    model.set_params(verbose=False, device="auto", n_threads=None)
    model.save(paths["model.npz"])
    write_loadings(paths["loadings.csv"], table.columns, model.components_)
    write_report(paths["report.html"], model, table, findings, cautions, experiment)


def _announce(given: Flags, files: tuple[str, ...], text: list[str], record: Flags) -> None:
    if given["json"]:
        click.echo(json.dumps(record))
        return
    beside = f", with {', '.join(files[1:])} beside it" if files[1:] else ""
    click.echo("\n".join(["", *text, "", f"Wrote {given['output'] / files[0]}{beside}."]))

"""Gather what the page shows, and fill in its template."""

from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from sharpel_gpu import SharpElPCA, __version__
from sharpel_gpu._support.messages import printable
from sharpel_gpu.cli import summary, wording
from sharpel_gpu.cli.reading import Table
from sharpel_gpu.cli.report.comparison import compare, draw_sample
from sharpel_gpu.cli.report.figures import draw_figures
from sharpel_gpu.cli.scoring import Findings

if TYPE_CHECKING:
    from sharpel_gpu.cli.demo import Experiment

_MOST_COMPONENTS = 12


def write_report(
    path: Path,
    model: SharpElPCA,
    table: Table,
    findings: Findings,
    cautions: list[str],
    experiment: "Experiment | None",
    color: str | None = None,
) -> None:
    """Write the page. Its size does not grow with the number of rows."""
    sample = draw_sample(table, findings)
    comparison = compare(model, sample)
    labels = table.row_labels(sample.positions)
    if len(set(labels) - {""}) < 0.9 * len(labels):
        # A label that many rows share does not say which row a point is.
        labels = [f"row {table.row_numbers[position]}" for position in sample.positions]
    components = [
        (share, summary.leading_columns(component, table.columns, 4))
        for share, component in zip(
            model.explained_dispersion_ratio_[:_MOST_COMPONENTS], model.components_, strict=False
        )
    ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sharpel_gpu.cli.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(counted=wording.counted, printable=printable, number=wording.rounded)
    page = environment.get_template("page.html.jinja").render(
        version=__version__,
        model=model,
        table=table,
        findings=findings,
        worst=findings.worst[: summary.MOST_LISTED_OUTLIERS],
        components=components,
        comparison=comparison,
        n_sampled=len(sample.positions),
        figures=draw_figures(model, sample, labels, comparison),
        reading=summary.how_it_was_read(table),
        cautions=cautions,
        experiment=experiment,
    )
    path.write_text(page, encoding="utf-8")

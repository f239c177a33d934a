"""The `sharpel` command. Each subcommand imports its work late, so that --help is instant."""

from pathlib import Path
from typing import Any

import click

from sharpel_gpu import __version__
from sharpel_gpu.cli import doctor, flags
from sharpel_gpu.cli.console import OneLineErrors


@click.group(cls=OneLineErrors, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sharpel")
def main() -> None:
    """Find the main directions in a table, and its odd rows, by PCA that resists outliers.

    Try `sharpel demo`, then `sharpel fit data.xlsx --robust -k 3 -o out` or
    `sharpel clean data.csv -o out`.
    """


@main.command()
@flags.data
@flags.robust
@flags.components
@flags.output("sharpel-fit")
@flags.no_report
@flags.color
@flags.groups
@flags.column_choice
@flags.reading
@flags.missing
@flags.model
@flags.computing
def fit(**given: Any) -> None:
    """Analyse a table and write a report.

    DATA is a CSV, TSV, text, Excel, Parquet, Feather, JSON Lines, ARFF, Stata, MATLAB or .npy file,
    which may be compressed, or - for standard input. The output folder gets report.html,
    scores.csv, loadings.csv and model.npz.

    The fit is the paper's SharpEl, unless --robust is given, which refuses SharpEl's own flags:
    --no-center, --refine, --penalty, --max-nonzero, --projection and --no-screen.

    COLUMNS is a name, a number counted from 1, a range FIRST:LAST, a pattern such as 'LFQ*', or
    several with commas between.
    """
    from sharpel_gpu.cli.jobs import run_fit

    run_fit(given)


@main.command()
@click.argument("model", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@flags.data
@flags.output("sharpel-transform")
@flags.reading
@flags.missing
@flags.computing
def transform(**given: Any) -> None:
    """Score new rows with a saved model.

    MODEL is a model.npz from `sharpel fit`. The columns of DATA are matched to it by name, in any
    order, and DATA is read as the fit's file was. The output folder gets scores.csv, and
    cells.csv if the model is from --robust.
    """
    from sharpel_gpu.cli.jobs import run_transform

    run_transform(given)


@main.command()
@flags.data
@flags.output("sharpel-clean")
@flags.cleaning
@flags.no_report
@flags.groups
@flags.column_choice
@flags.reading
@flags.computing
def clean(**given: Any) -> None:
    """Fill a table's gaps and replace its wrong cells.

    DATA is any file that `sharpel fit` reads, and the columns' units do not matter. The output
    folder gets cleaned.csv, in which every other cell keeps its text; changes.csv, with a line for
    each change; report.html, to check them by; and model.npz.

    COLUMNS is a name, a number counted from 1, a range FIRST:LAST, a pattern such as 'LFQ*', or
    several with commas between.
    """
    from sharpel_gpu.cli.jobs import run_clean

    run_clean(given)


@main.command("demo")
@flags.output("sharpel-demo")
@flags.no_report
def demo_command(**given: Any) -> None:
    """See three kinds of PCA on a spoiled table.

    It takes real measurements that come with scikit-learn, spoils some cells, shows how far each
    method moves, and writes the same files as `sharpel fit --robust`. Nothing is downloaded.
    """
    from sharpel_gpu.cli.jobs import run_demo

    run_demo(given)


main.add_command(doctor.doctor)

"""The flags of the commands. Those that set an estimator option carry that option's name."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _component_count(text: str) -> int | float | str:
    if text in ("all", "auto"):
        return text
    if text.isdecimal() and int(text) > 0:
        return int(text)
    if re.fullmatch(r"0?\.\d+", text) and float(text) > 0:
        return float(text)
    raise click.BadParameter(
        f"{text!r} is not a count from 1 up, a fraction such as 0.9, all or auto."
    )


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise click.BadParameter("give one character, or comma, semicolon, tab or space.")
    return separator


def _decimal_mark(text: str) -> str:
    if text not in _DECIMAL_MARKS:
        raise click.BadParameter("give point or comma.")
    return _DECIMAL_MARKS[text]


def _device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", text):
        raise click.BadParameter("give auto, cpu, cuda or cuda:N.")
    return text


def _row_spans(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> tuple[range, ...]:
    spans = []
    for part in (part for text in texts for part in text.split(",")):
        ends = re.fullmatch(r"\s*(\d+)(?:[-:](\d*))?\s*", part)
        # "40:" goes on to the end of the file.
        last = ends and (sys.maxsize - 1 if ends[2] == "" else int(ends[2] or ends[1]))
        if not ends or not last or not 0 < int(ends[1]) <= last:
            raise click.BadParameter(f"{part!r} is not a row from 1 up, or a range such as 2:5.")
        spans.append(range(int(ends[1]), last + 1))
    return tuple(spans)


def _columns(flag: str, purpose: str) -> Decorator:
    return click.option(flag, multiple=True, metavar="COLUMNS", help=purpose)


def output(folder: str) -> Decorator:
    """Return the flags that say where results go."""
    return _together(
        click.option(
            "-o",
            "--output",
            type=click.Path(path_type=Path),
            default=folder,
            metavar="DIR",
            help=f"Folder for the results.  [default: {folder}]",
        ),
        click.option("--json", is_flag=True, help="Print one JSON object instead of the summary."),
    )


no_report = click.option("--no-report", is_flag=True, help="Save time: write no report.html.")

color = click.option(
    "--color",
    metavar="COLUMN",
    help="Colour the report's scores by this column, and do not analyse it.",
)

data = click.argument(
    "data", type=click.Path(exists=True, dir_okay=False, allow_dash=True, path_type=Path)
)

components = click.option(
    "-k",
    "--components",
    type=_component_count,
    metavar="K",
    help="How many components: a count, a share such as 0.9, all, or (with --robust) auto.  "
    "[default: 2]",
)

robust = click.option(
    "--robust",
    is_flag=True,
    help="Fit RobustPCA, which withstands wrong cells of any size and lists them in cells.csv.",
)

cleaning = _together(
    click.option(
        "--cutoff",
        type=click.FloatRange(min=0, min_open=True),
        metavar="NUMBER",
        help="Replace a cell that is more standard deviations than this from what its row "
        "predicts.  [default: 3.5]",
    ),
    click.option("--gaps-only", is_flag=True, help="Fill the gaps, and replace nothing."),
    click.option(
        "--model",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        metavar="FILE",
        help="Clean by the model.npz of an earlier `clean` or `fit --robust`, with no new fit.",
    ),
)

groups = click.option(
    "--groups",
    metavar="COLUMN",
    help="Column that names each row's group. A robust fit keeps them all, and judges each row "
    "within its own.",
)

column_choice = _together(
    _columns("--columns", "Analyse only these columns."),
    click.option("--weights", metavar="COLUMN", help="Column that holds each row's weight."),
    click.option(
        "--log",
        is_flag=True,
        help="Analyse logarithms, as suits concentrations and intensities. A zero counts as "
        "below the detection limit.",
    ),
)

reading = _together(
    _columns("--exclude", "Leave these columns out."),
    _columns("--label", "Name the rows by these columns, and do not analyse them."),
    click.option(
        "--transpose/--no-transpose",
        default=None,
        help="Each column of the file is a sample, as with spectra and genes. Other flags still "
        "mean the file's own rows and columns.",
    ),
    click.option(
        "--pivot",
        metavar="ROWS,COLUMNS,VALUES",
        help="Spread a long table, which has a row for each measurement: the columns that name "
        "the sample and the variable, and the one with the value.",
    ),
    click.option(
        "--sheet",
        metavar="NAME",
        help="Sheet of a workbook, variable of a .mat or file in a .zip, by name or number.",
    ),
    click.option(
        "--header-row",
        type=click.IntRange(min=1),
        metavar="N",
        help="Row that holds the column names; those above are skipped.",
    ),
    click.option("--no-header", is_flag=True, help="The table has no column names."),
    click.option(
        "--skip-rows",
        multiple=True,
        callback=_row_spans,
        metavar="ROWS",
        help="Rows of the file to leave out, such as 2,150:152 or 150: for the rest.",
    ),
    click.option(
        "--separator",
        type=_separator,
        metavar="CHAR",
        help="One character, or comma, semicolon, tab or space.",
    ),
    click.option("--decimal", type=_decimal_mark, metavar="[point|comma]", help="Decimal mark."),
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1251 or gbk."),
    click.option(
        "--na",
        multiple=True,
        metavar="TEXT",
        help="A further word or number that means missing, or COLUMN=NUMBER. May be repeated.",
    ),
)

missing = click.option(
    "--missing",
    type=click.Choice(["impute", "raise"]),
    default="impute",
    show_default=True,
    help="Fill in empty cells, or stop at the first.",
)

model = _together(
    click.option(
        "--scale/--no-scale",
        help="Divide each column by its spread; use it when units differ.  [default: no-scale]",
    ),
    click.option("--whiten", is_flag=True, help="With --robust: give the scores unit variance."),
    click.option(
        "--keep-groups",
        is_flag=True,
        help="With --robust: keep a small group that lies apart in the components.",
    ),
    click.option(
        "--center/--no-center",
        default=True,
        help="Subtract each column's median.  [default: center]",
    ),
    click.option(
        "--refine",
        type=click.Choice(["l1", "trim"]),
        help="Polish the fit: l1 if single cells are wrong, trim if whole rows are.",
    ),
    click.option(
        "--penalty",
        type=click.FloatRange(min=0),
        default=0.0,
        metavar="NUMBER",
        help="Push small loadings to zero.  [default: 0]",
    ),
    click.option(
        "--max-nonzero",
        type=click.IntRange(min=1),
        metavar="N",
        help="Choose each line's penalty so that it uses at most N columns.",
    ),
    click.option(
        "--projection",
        type=click.Choice(["l1", "l2"]),
        default="l1",
        show_default=True,
        help="Scores by least absolute error or by least squares.",
    ),
    click.option(
        "--screen/--no-screen",
        default=True,
        help="--no-screen sorts every pivot: same answer, much slower.",
    ),
)

computing = _together(
    click.option(
        "--device",
        type=_device,
        default="auto",
        metavar="[auto|cpu|cuda|cuda:N]",
        help="Where to compute.  [default: auto]",
    ),
    click.option(
        "--threads",
        "n_threads",
        type=click.IntRange(min=1),
        metavar="N",
        help="CPU threads.  [default: all]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Compute on a running Dask cluster."),
    click.option(
        "--progress/--no-progress",
        default=None,
        help="Show progress bars.  [default: only in a terminal]",
    ),
)

"""Read a table as people really save it: source → rows or batches → blocks → `NamedTable`."""

import secrets
import shutil
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from tqdm import tqdm

from sharpel_gpu._execution.memory import BYTES_PER_CELL
from sharpel_gpu._support.messages import in_bytes
from sharpel_gpu.cli import memory
from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.arrays import open_matlab, open_npy
from sharpel_gpu.cli.reading.collect import Collector
from sharpel_gpu.cli.reading.columnar import open_feather, open_parquet, open_stata
from sharpel_gpu.cli.reading.declared import open_arff, open_json_lines
from sharpel_gpu.cli.reading.detection import logarithms, with_substitutes
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.pivot import caution_if_long, pivoted
from sharpel_gpu.cli.reading.review import caution_about_analysis, caution_about_codes, sampled
from sharpel_gpu.cli.reading.roles import Roles, unanalysed
from sharpel_gpu.cli.reading.source import InputFile
from sharpel_gpu.cli.reading.table import NamedTable, Sheet
from sharpel_gpu.cli.reading.text import open_text
from sharpel_gpu.cli.reading.totals import without_totals
from sharpel_gpu.cli.reading.transpose import transposed
from sharpel_gpu.cli.reading.workbook import open_workbook

__all__ = ["NamedTable", "ReadOptions", "read_table"]

_OPENERS = {
    "text": open_text,
    "workbook": open_workbook,
    "Parquet": open_parquet,
    "Feather": open_feather,
    "Stata": open_stata,
    "NumPy": open_npy,
    "MATLAB": open_matlab,
    "ARFF": open_arff,
    "JSON Lines": open_json_lines,
}
_FORMATS_OF_OPTION = {
    "sheet": ["workbook", "MATLAB"],
    "encoding": ["text", "ARFF", "JSON Lines"],
    "separator": ["text", "ARFF"],
    "header_row": ["text", "workbook"],
}


def read_table(
    path: Path | None, options: ReadOptions, stack: ExitStack, scratch: Path, progress: bool = False
) -> NamedTable:
    """Read a file, or standard input if `path` is None.

    A table that is too large for memory is unpacked into the folder `scratch`, where it stays until
    `stack` closes. Cautions are raised as warnings.
    """
    member = options.sheet or options.earlier.sheet
    source = InputFile(path, member, memory.available_memory(), scratch, stack)
    if source.took_member:
        options = replace(options, sheet=None, earlier=replace(options.earlier, sheet=None))
    sheet = _open(source, options, stack)
    roles = Roles(sheet, options)
    on_disk, spill = _room(source, sheet, roles, options, scratch, stack)
    collector = Collector(sheet, roles, options, on_disk, spill)
    with progress_bar("Reading", sheet.n_rows, progress) as bar:
        for block in sheet.blocks:
            collector.add(block)
            if on_disk or sheet.n_rows is None:
                so_far = collector.bytes_needed
                total = source.projected(so_far) if source.format == "text" else so_far
                memory.require_memory(total, source.memory_limit, source.name)
            bar.update(len(block.row_numbers))
    table = collector.finish(source.name)

    if roles.keys:
        table = pivoted(table, [roles.names[j] for j in roles.keys], options)
    elif sheet.n_rows is None:
        table = without_totals(table)
    if options.transpose:
        table = transposed(table, sheet, options)
    table = with_substitutes(table, options)
    if options.model_columns:
        caution_about_codes(table, sampled(table))
    elif roles.keys or options.transpose or not caution_if_long(table):
        caution_about_analysis(table, options)
    table.original = sheet.original if options.cleans else None
    return logarithms(table) if options.log else table


def _room(
    source: InputFile,
    sheet: Sheet,
    roles: Roles,
    options: ReadOptions,
    scratch: Path,
    stack: ExitStack,
) -> tuple[bool, IO[bytes] | None]:
    """Return whether the table must stay on disk, and the file to unpack it into, if any."""
    n_cells = (sheet.n_rows or 0) * (len(roles.names) - len(unanalysed(roles.names, options)))
    needed, limit = n_cells * BYTES_PER_CELL, source.memory_limit
    if needed <= limit:
        return False, None
    shortage = f"about {in_bytes(needed)} of memory, and the limit here is {in_bytes(limit)}"
    for flag, is_given, remedy in [
        ("--transpose", options.transpose, "its samples in rows"),
        ("--pivot", roles.keys, "a column for each variable"),
        ("--log", options.log, "its logarithms"),
    ]:
        if is_given:
            raise MemoryError(
                f"With {flag}, {source.name} needs {shortage}. Save the table with {remedy}."
            )
    if source.path is None or source.format in ("MATLAB", "Stata"):
        memory.require_memory(needed, limit, source.name)
    if find_spec("dask") is None:
        raise MemoryError(
            f"{source.name} needs {shortage}. To work from disk, install Dask: "
            "pip install 'dask[array]'"
        )
    sheet.notes.append(f"too large for {in_bytes(limit)} of memory, so kept on disk")
    if sheet.array is None or options.skip_rows or options.na:
        return True, _spill_file(scratch, 8 * n_cells, source.name, stack)
    return True, None


def progress_bar(task: str, n_rows: int | None, shown: bool) -> tqdm:
    """Return a bar over rows that appears only if the task takes a while."""
    return tqdm(
        desc=task,
        total=n_rows,
        unit=" rows",
        unit_scale=True,
        delay=1,
        leave=False,
        disable=not shown,
    )


def _open(source: InputFile, options: ReadOptions, stack: ExitStack) -> Sheet:
    for option, formats in _FORMATS_OF_OPTION.items():
        if getattr(options, option) is not None and source.format not in formats:
            flag = "--" + option.replace("_", "-")
            raise ValueError(
                f"{flag} does not apply to {source.name}: its format is {source.format}."
            )
    sheet = _OPENERS[source.format](source, options, stack)
    limits.check_columns(len(sheet.names), source.name)
    sheet.notes[:0] = source.notes
    return sheet


def _spill_file(folder: Path, size: int, name: str, stack: ExitStack) -> IO[bytes]:
    free = shutil.disk_usage(folder).free
    if size > free:
        raise MemoryError(
            f"{name} is too large for memory, and unpacks to {in_bytes(size)} on disk, where the "
            f"limit is {in_bytes(free)}. Choose a folder with more room with -o."
        )
    # Not a NamedTemporaryFile: neither Windows nor a worker of another user could open that.
    path = folder.resolve() / f".sharpel-{secrets.token_hex(4)}.part"
    stack.callback(path.unlink, missing_ok=True)
    return stack.enter_context(path.open("xb"))

"""Read a table as people really save it: source → rows or batches → blocks → `NamedTable`."""

import secrets
import shutil
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from tqdm import tqdm

from sharpel_gpu._execution.memory import BYTES_PER_CELL
from sharpel_gpu._support.messages import in_bytes
from sharpel_gpu.cli import memory
from sharpel_gpu.cli.reading.binary import open_npy, open_parquet
from sharpel_gpu.cli.reading.collect import Collector
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.review import caution_about_analysis, caution_about_codes, sampled
from sharpel_gpu.cli.reading.roles import column_names, unanalysed
from sharpel_gpu.cli.reading.source import InputFile
from sharpel_gpu.cli.reading.table import NamedTable, Sheet
from sharpel_gpu.cli.reading.text import open_text
from sharpel_gpu.cli.reading.totals import without_totals
from sharpel_gpu.cli.reading.transpose import transposed
from sharpel_gpu.cli.reading.workbook import open_workbook

__all__ = ["NamedTable", "ReadOptions", "read_table"]

_FORMATS_OF_OPTION = {
    "sheet": ["workbook"],
    "encoding": ["text"],
    "separator": ["text"],
    "header_row": ["text", "workbook"],
}


def read_table(
    path: Path | None, options: ReadOptions, stack: ExitStack, scratch: Path, progress: bool = False
) -> NamedTable:
    """Read a file, or standard input if `path` is None.

    A Parquet file that is too large for memory is unpacked into the folder `scratch`, where it
    stays until `stack` closes. Cautions are raised as warnings.
    """
    limit = memory.available_memory()
    source = InputFile(path, limit, stack)
    sheet = _open(source, options, stack)
    n_cells = 0
    if sheet.n_rows is not None:
        left_out = set(unanalysed(column_names(sheet.names), options))
        n_cells = sheet.n_rows * (len(sheet.names) - len(left_out))
    needed = n_cells * BYTES_PER_CELL
    on_disk = needed > limit
    spill = None
    if on_disk:
        if options.transpose:
            raise MemoryError(
                f"--transpose needs about {in_bytes(needed)} of memory for {source.name}, and the "
                f"limit here is {in_bytes(limit)}. Save the table with its samples in rows."
            )
        if source.path is None:
            memory.require_memory(needed, limit, source.name)
        if find_spec("dask") is None:
            raise MemoryError(
                f"{source.name} needs about {in_bytes(needed)} of memory, and the limit here is "
                f"{in_bytes(limit)}. To work from disk, install Dask: pip install 'dask[array]'"
            )
        if sheet.array is None or options.skip_rows or options.na:
            spill = _spill_file(scratch, 8 * n_cells, source.name, stack)
        sheet.notes.append(f"too large for {in_bytes(limit)} of memory, so kept on disk")

    collector = Collector(sheet, options, on_disk, spill)
    with progress_bar("Reading", sheet.n_rows, progress) as bar:
        for block in sheet.blocks:
            collector.add(block)
            if on_disk or sheet.n_rows is None:
                so_far = collector.bytes_needed
                total = source.projected(so_far) if source.format == "text" else so_far
                memory.require_memory(total, limit, source.name)
            bar.update(len(block.row_numbers))
    table = collector.finish(source.name)
    if sheet.n_rows is None:
        table = without_totals(table)
    if options.transpose:
        table = transposed(table, sheet, options)
    if options.model_columns:
        caution_about_codes(table, sampled(table))
    else:
        caution_about_analysis(table, options)
    return table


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
            raise ValueError(f"{flag} does not apply to {source.name}, a {source.format} file.")
    if source.format == "parquet":
        return open_parquet(source, options, stack)
    opener = {"npy": open_npy, "workbook": open_workbook, "text": open_text}[source.format]
    return opener(source, options)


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

"""Read Parquet and .npy files, whose columns have types and whose size is known beforehand."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sharpel_gpu.cli.reading.numbers import NumberReader, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import column_names, unanalysed
from sharpel_gpu.cli.reading.source import InputFile
from sharpel_gpu.cli.reading.table import CellBlock, Sheet, block_rows

# Arrow works column by column, so batches of a wide table must not be too short.
_FEWEST_BATCH_ROWS = 512


def open_parquet(source: InputFile, options: ReadOptions, stack: ExitStack) -> Sheet:
    """Open a Parquet file. It is decoded a batch at a time, however large its row groups are."""
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(source.seekable(), buffer_size=1 << 16, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise _damaged(source, error) from error
    stack.callback(file.close)
    names = file.schema_arrow.names
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            yield from file.iter_batches(max(block_rows(len(names)), _FEWEST_BATCH_ROWS))
        except (pa.ArrowException, OSError) as error:
            raise _damaged(source, error) from error

    return Sheet(
        ["index" if name == "__index_level_0__" else name for name in names],
        _arrow_blocks(batches(), names, options),
        index_columns=[position for position, name in enumerate(names) if name in index],
        n_rows=file.metadata.num_rows,
    )


def open_npy(source: InputFile, options: ReadOptions) -> Sheet:
    """Open a .npy file, memory-mapped unless it is piped or compressed."""
    file = source.seekable()
    if b"|O" in source.head[10:256].split(b"\n")[0]:
        raise ValueError(f"{source.name} holds Python objects. Save it with dtype=float.")
    try:
        array = np.load(file, mmap_mode="r" if isinstance(file, Path) else None, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise _damaged(source, error) from error
    if array.dtype.names and array.ndim == 1:
        names = list(array.dtype.names)
        step = block_rows(len(names))
        parts = (array[start : start + step] for start in range(0, len(array), step))
        batches = (pa.record_batch([part[n].tolist() for n in names], names) for part in parts)
        return Sheet(names, _arrow_blocks(batches, names, options), n_rows=len(array))
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise ValueError(
            f"{source.name} holds an array of {array.dtype} with shape {array.shape}. Save real "
            "numbers in rows and columns."
        )
    array = array[:, None] if array.ndim == 1 else array
    return Sheet([""] * array.shape[1], _array_blocks(array), n_rows=len(array), array=array)


def _damaged(source: InputFile, error: Exception) -> ValueError:
    return ValueError(f"{source.name} is damaged or cut short ({error}). Copy or save it again.")


def _array_blocks(array: np.ndarray) -> Iterator[CellBlock]:
    step = block_rows(array.shape[1])
    for start in range(0, len(array), step):
        yield _array_block(np.asarray(array[start : start + step]), start)


def _array_block(part: np.ndarray, start: int) -> CellBlock:
    return CellBlock(
        start + 1 + np.arange(len(part)),
        part.astype(np.float64),
        np.zeros(part.shape, dtype=bool),
        lambda column: trimmed([str(cell).removesuffix(".0") for cell in part[:, column]]),
    )


def _arrow_blocks(
    batches: Iterable[pa.RecordBatch], written_names: list[str], options: ReadOptions
) -> Iterator[CellBlock]:
    names = column_names(written_names)
    readers = [NumberReader(1, options, ",") for _ in names]
    for position in unanalysed(names, options):
        readers[position].ignored[0] = True
    start = 1
    for batch in batches:
        if len(batch):
            yield _arrow_block(batch, start + np.arange(len(batch)), names, readers)
        start += len(batch)


def _arrow_block(
    batch: pa.RecordBatch, numbers: np.ndarray, names: list[str], readers: list[NumberReader]
) -> CellBlock:
    values = np.empty((len(batch), len(names)))
    is_word = np.zeros(values.shape, dtype=bool)
    for j, column in enumerate(batch.columns):
        if pa.types.is_decimal(column.type):
            # By way of text, which rounds correctly.
            column = column.cast(pa.string()).cast(pa.float64())
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            values[:, j] = column.to_numpy(zero_copy_only=False)
        elif pa.types.is_temporal(column.type):
            values[:, j] = np.nan
            is_word[:, j] = column.is_valid().to_numpy(zero_copy_only=False)
        else:
            read = readers[j].read(_as_text(column), numbers, [names[j]])
            values[:, j : j + 1], is_word[:, j : j + 1] = read
    return CellBlock(numbers, values, is_word, lambda j: _as_text(batch.column(j)))


def _as_text(column: pa.Array) -> pa.Array:
    try:
        text = pc.cast(column, pa.large_string())
    except pa.ArrowException:  # lists, structures and raw bytes
        cells = column.to_pylist()
        text = pa.array([None if cell is None else str(cell) for cell in cells], pa.large_string())
    if pa.types.is_timestamp(column.type):
        text = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    return trimmed(text.fill_null(""))

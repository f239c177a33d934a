"""Read Parquet, Feather and Stata files, whose columns have types and a known length."""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sharpel_gpu.cli.memory import require_memory
from sharpel_gpu.cli.reading.numbers import NumberReader, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import INDEX, column_names, unanalysed
from sharpel_gpu.cli.reading.source import InputFile, damaged
from sharpel_gpu.cli.reading.table import CellBlock, Original, Record, Sheet, block_rows

Batches = Callable[[int], Iterable[pa.RecordBatch]]  # from the start, of at most so many rows

# Arrow works column by column, so batches of a wide table must not be too short.
_FEWEST_BATCH_ROWS = 512


def open_parquet(source: InputFile, options: ReadOptions, stack: ExitStack) -> Sheet:
    """Open a Parquet file. It is decoded a batch at a time, however large its row groups are."""
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(source.seekable(), buffer_size=1 << 16, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise damaged(source.name, error) from error
    stack.callback(file.close)
    schema, n_rows = file.schema_arrow, file.metadata.num_rows
    return arrow_sheet(source, schema, file.iter_batches, n_rows, options)


def open_feather(source: InputFile, options: ReadOptions, stack: ExitStack) -> Sheet:
    """Open a Feather file, which is Arrow's own format."""
    import pyarrow.dataset

    if source.head.startswith(b"FEA1"):
        raise ValueError(f"{source.name} is in Feather's first format. Save it as version 2.")
    file = source.seekable()
    stream = pa.OSFile(str(file)) if isinstance(file, Path) else pa.BufferReader(file.getvalue())
    stack.callback(stream.close)
    try:
        reader = pa.ipc.open_file(stream)
        # From the batches' headers, without unpacking them.
        n_rows = pyarrow.dataset.IpcFileFormat().make_fragment(stream).count_rows()
    except (pa.ArrowException, OSError) as error:
        raise damaged(source.name, error) from error
    batch_bytes = 8 * len(reader.schema) * n_rows / max(1, reader.num_record_batches)
    require_memory(batch_bytes, source.memory_limit, f"Unpacking {source.name}")

    def batches(size: int) -> Iterator[pa.RecordBatch]:
        for whole in map(reader.get_batch, range(reader.num_record_batches)):
            yield from (whole.slice(start, size) for start in range(0, len(whole), size))

    return arrow_sheet(source, reader.schema, batches, n_rows, options)


def open_stata(source: InputFile, options: ReadOptions, _: ExitStack) -> Sheet:
    """Open a .dta file. A value that has a label is read as that label."""
    try:
        with pd.read_stata(source.seekable(), iterator=True) as reader:
            frame = reader.read()
    except (ValueError, struct.error, EOFError, StopIteration) as error:
        if "not unique" not in str(error):
            raise damaged(source.name, error) from error
        frame = pd.read_stata(source.seekable(), convert_categoricals=False)
    # Where only some values have labels, numbers and words are mixed.
    mixed = [name for name, dtype in frame.dtypes.items() if str(dtype) in ("category", "object")]
    table = pa.Table.from_pandas(frame.astype(dict.fromkeys(mixed, "string")), preserve_index=False)
    return arrow_sheet(source, table.schema, table.to_batches, len(table), options)


def arrow_sheet(
    source: InputFile, schema: pa.Schema, batches: Batches, n_rows: int, options: ReadOptions
) -> Sheet:
    """Return the sheet of a table that Arrow holds or decodes."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = ["index" if name == "__index_level_0__" else name for name in schema.names]

    def numbered() -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
        start = 1
        try:
            for batch in filter(len, batches(max(block_rows(len(names)), _FEWEST_BATCH_ROWS))):
                yield start + np.arange(len(batch)), batch
                start += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise damaged(source.name, error) from error

    def blocks() -> Iterator[CellBlock]:
        tidy = column_names(names)
        readers = [NumberReader(1, options, ",") for _ in names]
        for position in unanalysed(tidy, options):
            readers[position].ignored[0] = True
        return (_block(batch, numbers, tidy, readers) for numbers, batch in numbered())

    def records() -> Iterator[Record]:
        yield Record(0, names)
        for numbers, batch in numbered():
            columns = (_as_text(column).to_pylist() for column in batch.columns)
            yield from map(Record, numbers.tolist(), zip(*columns, strict=True))

    roles = {position: INDEX for position, name in enumerate(schema.names) if name in index}
    return Sheet(names, blocks(), Original(records), roles=roles, n_rows=n_rows)


def _block(
    batch: pa.RecordBatch, numbers: np.ndarray, names: list[str], readers: list[NumberReader]
) -> CellBlock:
    values = np.empty((len(batch), len(names)))
    is_word, is_below = np.zeros((2, *values.shape), dtype=bool)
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
            read = readers[j].read(trimmed(_as_text(column)), numbers, [names[j]])
            values[:, [j]], is_word[:, [j]], is_below[:, [j]] = read
    return CellBlock(
        numbers, values, is_word, is_below, lambda j: trimmed(_as_text(batch.column(j)))
    )


def _as_text(column: pa.Array) -> pa.Array:
    try:
        text = pc.cast(column, pa.large_string())
    except pa.ArrowException:  # lists, structures and raw bytes
        cells = column.to_pylist()
        text = pa.array([None if cell is None else str(cell) for cell in cells], pa.large_string())
    if pa.types.is_timestamp(column.type):
        text = pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    return text.fill_null("")

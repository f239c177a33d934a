"""Read NumPy's and MATLAB's files of arrays."""

import math
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from sharpel_gpu._support.messages import listed, quoted
from sharpel_gpu.cli.memory import require_memory
from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.columnar import arrow_sheet
from sharpel_gpu.cli.reading.numbers import trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.source import InputFile, damaged
from sharpel_gpu.cli.reading.table import CellBlock, Original, Record, Sheet, block_rows
from sharpel_gpu.cli.wording import named


def open_npy(source: InputFile, options: ReadOptions, _: ExitStack) -> Sheet:
    """Open a .npy file, memory-mapped unless it is piped or compressed."""
    file = source.seekable()
    if b"|O" in source.head[10:256].split(b"\n")[0]:
        raise ValueError(f"{source.name} holds Python objects. Save it with dtype=float.")
    try:
        array = np.load(file, mmap_mode="r" if isinstance(file, Path) else None, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise damaged(source.name, error) from error
    if array.dtype.names and array.ndim == 1:
        names = list(array.dtype.names)

        def batches(size: int) -> Iterator[pa.RecordBatch]:
            for part in (array[start : start + size] for start in range(0, len(array), size)):
                yield pa.record_batch([part[name].tolist() for name in names], names)

        schema = pa.schema([(name, pa.null()) for name in names])
        return arrow_sheet(source, schema, batches, len(array), options)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise ValueError(
            f"{source.name} holds an array of {array.dtype} with shape {array.shape}. Save real "
            "numbers in rows and columns."
        )
    return _array_sheet(array[:, None] if array.ndim == 1 else array, source)


def open_matlab(source: InputFile, options: ReadOptions, _: ExitStack) -> Sheet:
    """Open the matrix asked for, or the largest; or else take the vectors for columns."""
    arrays = dict(_numeric_arrays(_matlab_variables(source)))
    if not arrays:
        raise ValueError(
            f"{source.name} holds no matrix of real numbers. Save a MATLAB table with writetable."
        )
    matrices = [name for name, array in arrays.items() if min(array.shape) > 1]
    chosen = options.chosen_sheet(list(arrays), "variable")
    if chosen is None and not matrices:
        length = Counter(array.size for array in arrays.values()).most_common(1)[0][0]
        names = [name for name, array in arrays.items() if math.prod(array.shape) == length]
        stacked = np.column_stack([_dense(arrays[name], source).ravel() for name in names])
        sheet = _array_sheet(stacked, source, names)
    else:
        names = [chosen or max(matrices, key=lambda name: math.prod(arrays[name].shape))]
        sheet = _array_sheet(_dense(arrays[names[0]], source), source)
        sheet.notes.append(f"variable {quoted(names[0])}")
    if chosen is None and (others := [name for name in arrays if name not in names]):
        warnings.warn(
            f"Read {named('variable', names)}, not {listed(others)}. Choose with --sheet.",
            stacklevel=1,
        )
    return sheet


def _matlab_variables(source: InputFile) -> dict[str, Any]:
    from scipy.io import matlab

    if source.head.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{source.name} is in MATLAB's format 7.3. Save it again with '-v7'.")
    file = source.seekable()
    given = str(file) if isinstance(file, Path) else file
    try:
        listing = matlab.whosmat(given, appendmat=False)
        n_cells = sum(math.prod(shape) for _, shape, kind in listing if kind != "sparse")
        require_memory(16 * n_cells, source.memory_limit, f"Unpacking {source.name}")
        return matlab.loadmat(given, appendmat=False)
    except (matlab.MatReadError, ValueError, TypeError, IndexError, OSError, zlib.error) as error:
        raise damaged(source.name, error) from error


def _numeric_arrays(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the matrices and vectors by name, with those in the fields of structures."""
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            fields = {field: value[field].item() for field in value.dtype.names}
            yield from _numeric_arrays(fields, f"{prefix}{name}.")
        elif value.dtype.kind in "biuf" and value.ndim == 2 and math.prod(value.shape) > 1:
            yield prefix + name, value


def _dense(array: Any, source: InputFile) -> np.ndarray:
    require_memory(8 * math.prod(array.shape), source.memory_limit, f"Unpacking {source.name}")
    return array if isinstance(array, np.ndarray) else array.toarray()


def _array_sheet(array: np.ndarray, source: InputFile, names: list[str] | None = None) -> Sheet:
    limits.check_columns(array.shape[1], source.name)
    step = block_rows(array.shape[1])

    def blocks() -> Iterator[CellBlock]:
        for start in range(0, len(array), step):
            yield _block(np.asarray(array[start : start + step]), start)

    def records() -> Iterator[Record]:
        if names:
            yield Record(0, names)
        yield from (Record(number, _written(row)) for number, row in enumerate(array, start=1))

    written = names or [""] * array.shape[1]
    return Sheet(written, blocks(), Original(records), n_rows=len(array), array=array)


def _written(cells: np.ndarray) -> list[str]:
    numbers = cells.astype(np.uint8) if cells.dtype == bool else cells
    return [cell.removesuffix(".0") for cell in numbers.astype(str).tolist()]


def _block(part: np.ndarray, start: int) -> CellBlock:
    none = np.zeros(part.shape, dtype=bool)
    return CellBlock(
        start + 1 + np.arange(len(part)),
        part.astype(np.float64),
        none,
        none,
        lambda column: trimmed(_written(part[:, column])),
    )

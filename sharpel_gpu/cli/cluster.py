"""Hand a table to the estimator: in memory, from disk through Dask, or on a Dask cluster."""

import os
import warnings
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

import numpy as np

from sharpel_gpu._execution.threads import default_thread_count
from sharpel_gpu.cli import memory
from sharpel_gpu.cli.reading import NamedTable

_LARGEST_CHUNK_BYTES = 64_000_000
_CONNECT_SECONDS = 10


def connect(address: str | None, stack: ExitStack) -> Any:
    """Make the cluster at `address` Dask's scheduler until `stack` closes; return its client."""
    if address is None:
        return None
    if find_spec("distributed") is None:
        raise ImportError("--scheduler needs Dask: pip install 'dask[array,distributed]'")
    from distributed import Client

    try:
        client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
    except (OSError, ValueError) as error:
        raise RuntimeError(
            f"No Dask scheduler answers at {address}. Check that it runs, and that the address "
            "has the form tcp://HOST:8786."
        ) from error
    if not client.nthreads():
        warnings.warn(f"The cluster at {address} has no workers yet; waiting.", stacklevel=1)
    return client


def as_chunks(table: NamedTable, client: Any, n_threads: int | None, stack: ExitStack) -> Any:
    """Return the table as a Dask array, or None if it is best handled in this process's memory."""
    in_memory = isinstance(table.values, np.ndarray)
    if in_memory and client is None:
        return None
    import dask
    import dask.array

    if client is None:
        n_threads = n_threads or default_thread_count()
        stack.enter_context(dask.config.set(num_workers=n_threads))
        # Each thread works on a few chunks, and on several copies of each.
        size = memory.available_memory() // (32 * n_threads)
    else:
        size = (
            8 * table.n_rows * len(table.columns) // (2 * max(1, sum(client.nthreads().values())))
        )
    rows = max(1, int(min(size, _LARGEST_CHUNK_BYTES)) // (8 * len(table.columns)))
    if in_memory:
        # Sent once. As part of the task graph it would travel again with every pass.
        parts = [
            np.array(table.values[start : start + rows]) for start in range(0, table.n_rows, rows)
        ]
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.persist(dask.array.concatenate([dask.array.from_array(p, -1) for p in parts]))
    if client is not None:
        _require_shared_file(client, table)
    meta = np.empty((0, 0), table.values.dtype)
    return dask.array.from_array(table.values, (rows, -1), name=False, meta=meta, fancy=False)


def _require_shared_file(client: Any, table: NamedTable) -> None:
    path = getattr(table.values, "path", "")
    if not all(client.run(os.path.exists, path).values()):
        raise ValueError(
            f"{table.source} is too large to send to the workers, and they cannot see {path}. Put "
            "the input and the output folder on a file system that they share."
        )

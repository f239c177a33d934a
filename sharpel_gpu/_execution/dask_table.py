"""Dask arrays as tables: the core's block functions, mapped over row chunks.

Small arrays are NumPy arrays on the client. Each task moves them to its chunk's device, and its
results back, so the client needs no GPU.
"""

import copy
import math
import socket
from collections.abc import Callable
from typing import Any, NamedTuple

import array_api_compat
import dask
import dask.array as da
import dask.local
import dask.threaded
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from sharpel_gpu._execution.batches import even_slices, free_device_bytes
from sharpel_gpu._execution.devices import beside, has_gpu, requested_gpu
from sharpel_gpu._execution.table import Arrays, Block, Table, add_up, block_slices, load_block
from sharpel_gpu._support.arrays import Array, map_arrays, move, to_numpy, upload

# Every round trip costs milliseconds, so batches on the client are far larger than a cache.
_BUDGET = 2**22
# How many results one task adds up.
_FAN_IN = 8
# Tables stay in the workers' memory if it holds this many: a fit keeps about four alive, and
# workers start to spill when they are 60% full.
_TABLES_TO_HOLD = 8
# Chunks stay on the GPUs if they take at most this share of the free memory. Tasks need the rest.
_GPU_SHARE = 0.5
# A narrower table takes few passes, and a few numbers a row would be a large part of it.
_LEAST_COLUMNS_FOR_NOTES = 129


def with_whole_rows(data: da.Array) -> da.Array:
    """Return `data` with known chunk sizes and with each chunk spanning all columns."""
    if math.isnan(data.size):
        data = data.copy().compute_chunk_sizes()
    if data.numblocks[1] == 1 or data.size == 0:
        return data
    # Joining the columns of tall chunks would make huge ones.
    too_tall = max(data.chunks[0]) * data.shape[1] > 4 * _BUDGET
    return data.rechunk((max(1, _BUDGET // data.shape[1]) if too_tall else data.chunks[0], -1))


def delayed_chunks(data: da.Array) -> list[Any]:
    """Return a task for each chunk, with the steps that make it fused."""
    if not hasattr(data, "to_delayed"):  # as with the setting array.query-planning
        planned: Any = data.optimize()  # type: ignore[attr-defined]
        graph = HighLevelGraph.from_collections(planned.name, dict(planned.dask))
        return [Delayed(key, graph, layer=planned.name) for key in flatten(planned.__dask_keys__())]
    # One layer has nothing to fuse. If it is persisted, Dask 2025.1 would put keys for its chunks.
    return list(data.to_delayed(optimize_graph=len(data.dask.layers) > 1).ravel())


def _to_gpu(chunk: Array) -> Array:
    requested_gpu("cuda")  # Raises, with the reason, if this worker has no GPU.
    # An array from `from_delayed` says NumPy whatever its chunks are.
    return chunk if array_api_compat.is_cupy_array(chunk) else upload(chunk)


def refuse_numbered_gpu(device: str) -> None:
    """Refuse "cuda:N"."""
    if device.startswith("cuda:"):
        raise ValueError(
            f'device="{device}" names one GPU, but each Dask worker uses its own. Use "cuda".'
        )


def placed(data: da.Array, device: str) -> da.Array:
    """Move the chunks lazily to where `device` says. With "auto" they stay where they are."""
    on_gpu = array_api_compat.is_cupy_array(data._meta)
    if device == "cuda" and not on_gpu:
        return data.map_blocks(_to_gpu, meta=data._meta)
    if device == "cpu" and on_gpu:
        return data.map_blocks(to_numpy, meta=np.empty((0, 0), data.dtype))
    return data


class _Call(NamedTuple):
    """A block function and its arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    notes: int | None = None  # the number of the block's notes that come before the arguments

    def __call__(self, block: Block, notes: tuple[Any, ...] = ()) -> Any:
        like, args = block.columns, self.args
        if self.notes is not None:
            args = (tuple(_unpacked(*each) for each in notes[self.notes]), *args)
        return self.function(block, *map_arrays(args, lambda array: move(array, like)))


def _packed(results: list[Arrays]) -> list[Any]:
    """Keep each block's masks as bits, with the length of their rows."""
    return [
        [(np.packbits(a, axis=-1), a.shape[-1]) if a.dtype == bool else (a, None) for a in arrays]
        for arrays in results
    ]


def _unpacked(array: np.ndarray, length: int | None) -> np.ndarray:
    return array if length is None else np.unpackbits(array, axis=-1, count=length).view(np.bool_)


class _ChunkWork:
    """What a task does to its chunk. An opaque object, so that Dask leaves the arguments alone."""

    def __init__(
        self, maps: tuple[_Call, ...], last: _Call | None = None, add: bool = False
    ) -> None:
        self.maps, self.last, self.add = maps, last, add

    def on(self, block: Block, *notes: Any) -> Any:
        for call in self.maps:
            block = call(block, notes)
        return block if self.last is None else self.last(block)


def _run(
    work: _ChunkWork, chunk: Array | list[Block], weights: Array | None, *notes: list[Any]
) -> Any:
    """Do the work on a raw chunk or on the blocks of one, in cache-sized blocks."""
    like = chunk[0].columns if isinstance(chunk, list) else chunk
    with beside(like), np.errstate(all="ignore"):
        if isinstance(chunk, list):
            blocks = iter(chunk)
        else:
            weights = None if weights is None else move(weights, chunk)
            blocks = (load_block(chunk, weights, part) for part in block_slices(chunk))
        results = map(work.on, blocks, *notes)
        if work.last is None:
            return list(results)
        if work.add:
            return tuple(map(to_numpy, add_up(results)))
        # Copies, since a view would keep its whole block alive.
        return [tuple(np.array(to_numpy(part)) for part in result) for result in results]


def _add(*parts: Arrays) -> Arrays:
    with np.errstate(all="ignore"):
        return add_up(parts)


def _active_client() -> Any:
    """Return the client of the cluster that computes by default, or None if there is none."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def _computed(tasks: list[Any]) -> tuple[Any, ...]:
    # A round's slopes exist only on the client, so the advice in this warning does not apply.
    quiet = {"distributed.admin.large-graph-warning-threshold": "1GB"} if _active_client() else {}
    with dask.config.set(quiet):
        return tuple(dask.compute(*tasks, optimize_graph=False))


def _workers_can_hold(data: da.Array) -> bool:
    """Say whether a cluster is active and has memory to keep a fit's tables between passes."""
    if (client := _active_client()) is None:
        return False
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    memory = sum(worker["memory_limit"] or 0 for worker in workers)
    return bool(_TABLES_TO_HOLD * 8 * data.size <= memory)


def _own_gpu() -> tuple[tuple[str, str], int]:
    """Return which card this process computes on, and its free bytes; none if it has no card."""
    if not has_gpu("cuda"):
        return ("", ""), 0
    import cupy

    return (socket.gethostname(), cupy.cuda.Device().pci_bus_id), free_device_bytes()


def _gpus_can_hold(data: da.Array) -> bool:
    """Say whether the chunks can stay on the GPUs that compute them, between passes."""
    if (client := _active_client()) is not None:
        cards = dict(client.run(_own_gpu).values())  # Workers may share a card.
    elif dask.base.get_scheduler() in (None, dask.threaded.get, dask.local.get_sync):
        cards = dict([_own_gpu()])
    else:  # Other schedulers send each result back to this process.
        return False
    # Chunks are spread evenly, so the fullest card decides.
    return bool(data.nbytes <= _GPU_SHARE * len(cards) * min(cards.values(), default=0))


class DaskTable(Table):
    """A table of Dask chunks. Every pass is one task for each chunk, so graphs never grow.

    If the workers have room, each mapped table is kept there. If not, each pass reads the chunks
    again and repeats the maps, which takes no more memory than a few chunks. Chunks that were
    copied to GPUs stay there if they fit, so that passes repeat only the maps.
    """

    def __init__(self, chunks: list[tuple[Any, ...]], shape: tuple[int, int], hold: bool) -> None:
        self._chunks = chunks
        self._maps: tuple[_Call, ...] = ()
        self._hold = hold
        self.n_rows, self.n_columns = shape
        self.columns_per_pass = _BUDGET  # all of them: a pass may mean reading the disk
        self.has_weights = chunks[0][1] is not None
        self.like = np.zeros(1)
        # Whole columns reach the client only a few at a time, however small the table.
        self.budget = max(1, min(_BUDGET, math.prod(shape) // 4))

    @classmethod
    def from_rows(cls, rows: da.Array, weights: Array | None, device: str) -> Table:
        """Load an array from `placed`, with weights of shape (n,)."""
        heights = rows.chunks[0]
        chunk_weights = [None] * len(heights)
        if weights is not None:
            if not isinstance(weights, da.Array):
                weights = da.from_array(to_numpy(weights), chunks=(heights,))
            chunk_weights = delayed_chunks(weights.astype(np.float64).rechunk((heights,)))
        delayed = delayed_chunks(rows)
        from_host = array_api_compat.is_numpy_array(rows._meta)
        if device == "cuda" and from_host and _gpus_can_hold(rows):
            delayed = list(dask.persist(*delayed, optimize_graph=False))
        parts = zip(delayed, chunk_weights, heights, strict=True)
        chunks = [(chunk, weight) for chunk, weight, height in parts if height]
        # The workers' limits say nothing of GPU memory, so tables on a GPU are never held.
        hold = from_host and device != "cuda" and _workers_can_hold(rows)
        return cls(chunks, rows.shape, hold)._held()

    def _tasks(self, last: _Call | None = None, *, add: bool = False) -> list[Any]:
        # One node for all tasks, so that the arguments travel once to each worker.
        work = dask.delayed(_ChunkWork(self._maps, last, add), traverse=False)
        return [dask.delayed(_run)(work, *chunk) for chunk in self._chunks]

    def _held(self) -> "DaskTable":
        if self._hold:
            held = dask.persist(*self._tasks(), optimize_graph=False)
            self._chunks, self._maps = [(blocks, None) for blocks in held], ()
        return self

    def map(self, function: Callable[..., Block], *args: Any, **changes: Any) -> Table:
        """Return the table of the new blocks."""
        return self._mapped(_Call(function, args), changes)._held()

    def map_with_notes(
        self,
        note: Callable[..., Arrays],
        function: Callable[..., Block],
        *args: Any,
        **changes: Any,
    ) -> Table:
        """Map by notes, which the workers keep if they are small beside the table."""
        if self._hold or self.n_columns < _LEAST_COLUMNS_FOR_NOTES:
            return super().map_with_notes(note, function, *args, **changes)
        tasks = map(dask.delayed(_packed), self._tasks(_Call(note, args)))
        noted = zip(self._chunks, dask.persist(*tasks, optimize_graph=False), strict=True)
        table = self._mapped(_Call(function, args, len(self._chunks[0]) - 2), changes)
        table._chunks = [(*chunk, notes) for chunk, notes in noted]
        return table

    def _mapped(self, call: _Call, changes: dict[str, Any]) -> "DaskTable":
        table = copy.copy(self)
        table._maps = (*self._maps, call)
        vars(table).update(changes)
        return table

    def collect(self, function: Callable[..., Arrays], *args: Any) -> list[Arrays]:
        """Return each block's results, in row order."""
        chunks = _computed(self._tasks(_Call(function, args)))
        return [result for chunk in chunks for result in chunk]

    def sum(self, function: Callable[..., Arrays], *args: Any) -> Arrays:
        """Add up the blocks' results, by a tree that depends on the chunks alone."""
        tasks = self._tasks(_Call(function, args), add=True)
        while len(tasks) > 1:
            tasks = [dask.delayed(_add)(*tasks[part]) for part in even_slices(len(tasks), _FAN_IN)]
        return tuple(_computed(tasks)[0])

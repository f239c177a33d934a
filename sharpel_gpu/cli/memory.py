"""What the commands may hold in memory, and the refusal when a table needs more."""

from sharpel_gpu._execution.memory import available_memory
from sharpel_gpu._support.messages import in_bytes


def working_cells() -> int:
    """Return how many cells to score or plot at once; each takes a few dozen floats of scratch."""
    return min(2_000_000, available_memory() // 400)


def require_memory(needed: float, limit: int, what: str) -> None:
    """Refuse `what` if it needs more than `limit` bytes."""
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {in_bytes(needed)} of memory, and the limit here is "
            f"{in_bytes(limit)}. Use fewer rows or columns, or save the table as a plain .npy or "
            "Parquet file, which need not fit in memory."
        )

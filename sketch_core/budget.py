"""How a sample and its search share a memory budget."""

import math
from bisect import bisect_right

from .ids import MAX_ID_BYTES
from .index import LEAST_POINTS, Index
from .lsh import LSH
from .sample import Shape
from .tables import Tables

# Slots are provided as if ids were this short. Longer ones leave some unused.
_SHORT_ID_BYTES = 4
# The paper's form sizes its pool for ids of this length. Longer ones lower the sampling rate.
_PAPER_ID_BYTES = 64


def fit(empty: Shape, memory: int, indexed: bool, beside: int = 0) -> tuple[Shape, bool]:
    """The largest sample like `empty` that fits with all its arrays, and whether it is worth an index.

    `beside` is the bytes that each point takes outside the sample.
    """

    def overhead(capacity: int) -> int:
        index = Index.full_nbytes(empty.dim, capacity) if indexed else 0
        return empty._replace(capacity=capacity).bookkeeping_nbytes + index + capacity * beside

    def needed(capacity: int) -> int:
        return overhead(capacity) + capacity * (empty.row_bytes + _SHORT_ID_BYTES)

    capacity = bisect_right(range(memory), memory, key=needed) - 1
    if indexed and (capacity < LEAST_POINTS * 5 // 4 or empty.metric == "l1"):
        return fit(empty, memory, False, beside)
    if not indexed and memory < (least := needed(2) + 2 * MAX_ID_BYTES):
        raise ValueError(f"memory must be at least {least:,} bytes for {empty.dim} dimensions, got {memory:,}")
    return empty._replace(capacity=capacity, pool_bytes=memory - overhead(capacity)), indexed


def fit_paper(empty: Shape, lsh: LSH, n: int, rate: float) -> tuple[Shape, int]:
    """A sample that all but surely holds a share `rate` of `n` points, and its memory with the tables."""
    capacity = min(n, math.ceil(n * rate + 6 * math.sqrt(n * rate)) + 16)
    shape = empty._replace(
        capacity=capacity, pool_bytes=(capacity + capacity // 32 + 8) * (empty.row_bytes + _PAPER_ID_BYTES)
    )
    return shape, shape.pool_bytes + shape.bookkeeping_nbytes + Tables.full_nbytes(lsh, capacity)

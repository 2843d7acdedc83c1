"""S-ANN: near neighbours from a uniform sample of a stream."""

import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import search
from .base import DELETE, Changes, Sketch, State, stored_array
from .errors import MergeError, real_number, whole_number
from .ids import Ids, id_texts
from .jit import Array
from .neighbors import Neighbors
from .sample import Sample
from .tables import Tables, paper_lsh
from .units import format_bytes, parse_bytes
from .vectors import as_vectors, unit_vectors
from .window import WindowSpec

DEFAULT_MEMORY = "64MB"
MAX_MEMORY = 32 * 10**9
# The paper's form sizes its pool for ids of this length. Longer ones lower the sampling rate.
_PAPER_ID_BYTES = 64

IdsLike = Iterable[object] | str | int


class SANN(Sketch):
    """From "Sublinear Sketches for Approximate Nearest Neighbor and Kernel Density Estimation".

    Given `memory`, a hard limit, it keeps every id while they fit and a uniform sample after, and returns
    the exact nearest of those. Given the paper's `n`, `eta`, `radius` and `c` instead, it keeps a share
    n^-eta in hash tables, examines about 3L candidates, and returns none farther than `c * radius`.
    With a `window`, expired points are never returned and the sample is uniform over the window.

    >>> ann = SANN(dim=2, metric="l2", memory="1MB", seed=1)
    >>> ann.update([[0, 0], [3, 4], [9, 9]], ids=["a", "b", "c"])
    >>> ann.delete(["a"])
    >>> found = ann.query([0, 0], k=1)
    >>> found.ids[0], found.distances[0]
    (['b'], array([5.]))
    """

    kind = "sann"

    def __init__(
        self,
        dim: int,
        metric: str = "cosine",
        *,
        memory: int | str | None = None,
        window: WindowSpec = None,
        n: int | None = None,
        eta: float | None = None,
        radius: float | None = None,
        c: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(dim, metric, window, seed)
        self._numbered = False
        self._tables: Tables | None = None
        self._farthest = math.inf
        length = self.window.length if self.window else 0
        if n is None and eta is None and radius is None and c is None:
            self._max_nbytes = _checked_memory(parse_bytes(DEFAULT_MEMORY if memory is None else memory))
            self._form: dict[str, Any] = {"memory": self._max_nbytes}
            self._sample = Sample.within(self._max_nbytes, self.dim, length, self.seed)
        elif n is None or eta is None or radius is None or c is None or memory is not None:
            raise ValueError("give either memory, or all of n, eta, radius and c")
        else:
            self._form = {
                "n": whole_number("n", n, 2, 10**15),
                "eta": real_number("eta", eta, 0, 1),
                "radius": real_number("radius", radius, 1e-20, 1e20),
                "c": real_number("c", c, 1.001, 1000),
            }
            self._sample = self._paper_sample(length, **self._form)

    def _paper_sample(self, window: int, n: int, eta: float, radius: float, c: float) -> Sample:
        lsh = paper_lsh(self.dim, self.metric, n, radius, c, self.seed)
        # Rounded, because the last bit of a power differs between platforms.
        rate = float(f"{n**-eta:.9g}")
        capacity = min(n, math.ceil(n * rate + 6 * math.sqrt(n * rate)) + 16)
        pool_bytes = (capacity + capacity // 32 + 8) * (4 * self.dim + _PAPER_ID_BYTES)
        books = Sample.bookkeeping_nbytes(capacity, window)
        self._max_nbytes = _checked_memory(pool_bytes + books + Tables.full_nbytes(lsh, capacity))
        self._tables = Tables(lsh, capacity)
        self._farthest = c * radius
        return Sample(self.dim, capacity, pool_bytes, window, rate, self.seed)

    @property
    def params(self) -> dict[str, Any]:
        return super().params | self._form

    @property
    def nbytes(self) -> int:
        return self._sample.nbytes + (self._tables.nbytes if self._tables else 0)

    @property
    def max_nbytes(self) -> int:
        return self._max_nbytes

    def stored(self, *, at: int | None = None) -> int:
        """How many ids a query can find."""
        return int(self._visible(at)[0].sum())

    @property
    def sample_rate(self) -> float:
        """The share of live ids that a query can find."""
        return self._visible(None)[1]

    def update(self, vectors: ArrayLike, ids: IdsLike | None = None, *, timestamps: ArrayLike | None = None) -> None:
        """Insert vectors, or replace those whose id is known. Without `ids` they are numbered from 0.

        A window by time needs `timestamps`, in milliseconds and in any order. For a window of batches
        each call is one batch, unless `timestamps` numbers the batches.
        """
        checked = as_vectors(vectors, self.dim, self.metric)
        names = id_texts(range(self.seen, self.seen + len(checked)) if ids is None else ids)
        if len(names) != len(checked):
            raise ValueError(f"got {len(checked)} vectors but {len(names)} ids")
        self._change(Ids.pack(names), np.arange(len(checked)), checked, timestamps)
        self._numbered |= ids is None and len(checked) > 0

    def delete(self, ids: IdsLike) -> None:
        """Forget ids. Those that are not stored are ignored."""
        names = id_texts(ids)
        self._change(Ids.pack(names), np.full(len(names), DELETE), np.empty((0, self.dim), np.float32), 0)

    def apply(self, changes: Changes) -> None:
        self._change(changes.ids, changes.rows, changes.vectors, changes.timestamps)

    def _change(self, ids: Ids, rows: Array, vectors: Array, timestamps: ArrayLike | None) -> None:
        times = self._clock(len(vectors), timestamps, self._sample.newest)
        self._sample.apply(ids, rows, vectors, times, normalise=self.metric == "cosine")
        self.seen += len(vectors)
        self._index()

    def _index(self) -> None:
        if self._tables:
            self._tables.catch_up(self._sample.vectors, self._sample.take_dirty())

    def _visible(self, at: int | None) -> tuple[Array, float]:
        return self._sample.visible(self.window.cutoff(self._sample.newest, at) if self.window else -1)

    def query(
        self, queries: ArrayLike, k: int = 10, *, radius: float | None = None, at: int | None = None
    ) -> Neighbors:
        """Up to `k` stored points for each query, nearest first, and none farther than `radius`.

        `at` is the end of a window by time, in milliseconds; by default, the newest timestamp.
        """
        checked = as_vectors(queries, self.dim, self.metric)
        k = whole_number("k", k, 1, 2**31)
        farthest = min(self._farthest, math.inf if radius is None else real_number("radius", radius, 0, math.inf))
        visible, rate = self._visible(at)
        searched = int(visible.sum())
        if not searched:
            return Neighbors([[] for _ in checked], [np.empty(0) for _ in checked], rate, 0)
        distances, slots = self._nearest(checked, min(k, searched), visible)
        kept = (np.isfinite(distances) & (distances <= farthest)).sum(axis=1).tolist()
        return Neighbors(
            [self._sample.id_of(row[:count]) for row, count in zip(slots, kept, strict=True)],
            [row[:count] for row, count in zip(distances, kept, strict=True)],
            rate,
            searched,
        )

    def _nearest(self, queries: Array, k: int, visible: Array) -> tuple[Array, Array]:
        """Sorted distances and their slots, padded with infinity."""
        if self.metric == "cosine":
            queries = unit_vectors(queries)
        points, ranks = self._sample.vectors, self._sample.ranks
        gaps, slots = np.full((len(queries), k), np.inf), np.zeros((len(queries), k), np.int64)
        if self._tables:
            self._tables.search(points, ranks, visible, queries, gaps, slots)
        else:
            search.scan(points, ranks, visible, queries, self.metric == "l1", gaps, slots)
        order = np.lexsort((ranks[slots], gaps))
        gaps, slots = np.take_along_axis(gaps, order, 1), np.take_along_axis(slots, order, 1)
        if self.metric == "cosine":
            # Half the squared gap of unit vectors is 1 - cosine, without its cancellation near 0.
            return np.where(np.isfinite(gaps), np.minimum(gaps / 2, 2), gaps), slots
        return (np.sqrt(gaps) if self.metric == "l2" else gaps), slots

    def _absorb(self, other: Self) -> None:
        if self._numbered and other._numbered:
            raise MergeError("both sketches numbered their own vectors, so their ids clash. Give ids to update")
        self._numbered |= other._numbered
        self._sample.absorb(other._sample.state())
        self._index()

    def state(self) -> dict[str, Array]:
        return {"counts": np.array([self.seen, self._numbered], np.int64)} | self._sample.state()

    def restore(self, state: State) -> None:
        self.seen, numbered = stored_array(state, "counts", np.int64, 2).tolist()
        self._numbered = bool(numbered)
        self._sample.absorb(state)
        self._index()


def _checked_memory(memory: int) -> int:
    if memory > MAX_MEMORY:
        raise ValueError(f"that takes {format_bytes(memory)} of memory; the limit is {format_bytes(MAX_MEMORY)}")
    return memory

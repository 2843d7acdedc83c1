"""DynamicKDE: Gaussian and exponential kernel density, down to rare regions, under inserts and deletes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .base import State
from .budget import fit
from .density import Density
from .errors import one_of, real_number, whole_number
from .ids import Ids
from .jit import Array, aligned, frozen
from .keyed import Deletable
from .level_kernels import (
    CODE_SQUARES,
    FIRST_COPY,
    PRINT_BYTES,
    PRINT_WORDS,
    SUM_OF_SQUARES,
    Hashes,
    Kernel,
    find_deepest,
    sum_kernels,
)
from .parallel import in_parts
from .prints import CHUNK, Printer
from .radial import KERNELS
from .rows import encode_rows
from .sample import Sample, Shape, Stops
from .sample_kernels import RANKS
from .simd import LANES
from .units import format_bytes, parse_bytes
from .vectors import as_vectors
from .window import WindowSpec

_MAX_MEMORY = 32 * 10**9
# Points at which the kernel is e^-16 differ by 32 steps in each byte of their prints, well before bytes wrap.
_FAR_EXPONENT, _FAR_SQUARES = 16, 32**2
# Hashes exaggerate differences in weight, so levels follow a flatter kernel.
_TEMPERING = 0.8
_LAST_LEVEL = 31
_CATCH_UP_ROWS = 4096


@dataclass(frozen=True)
class KernelDensity(Density):
    #: The density of the points that one stored point stands for, were they at the query. 0 while all are stored.
    resolution: float

    @property
    def unresolved(self) -> Array:
        """For each query, whether its density is below what the memory limit can resolve."""
        return self.density < self.resolution


@dataclass(frozen=True)
class KernelSums:
    """For each query and copy, the sum of kernel values over `count` vectors. Those of partitions add up."""

    sums: Array
    #: For each query, the variance that comes from storing only a sample.
    variances: Array
    count: float
    sample_rate: float

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.sum([part.sums for part in parts], axis=0),
            np.sum([part.variances for part in parts], axis=0),
            sum(part.count for part in parts),
            min(part.sample_rate for part in parts),
        )

    def estimate(self) -> KernelDensity:
        count, copies = max(self.count, 1), self.sums.shape[1]
        # The median of a few has about this variance.
        spread = self.sums.var(axis=1, ddof=1) * np.pi / (2 * copies) if copies > 1 else self.sums[:, 0] ** 2
        return KernelDensity(
            np.minimum(np.median(self.sums, axis=1) / count, 1),
            np.sqrt(spread + self.variances) / count,
            round(self.count),
            min(1.0, (1 / self.sample_rate - 1) / count),
        )


class DynamicKDE(Deletable):
    """After "Dynamic Maintenance of Kernel Density Estimation Data Structure: From Practice to Theory".

    The mean of exp(-d^2 / 2 h^2), or of exp(-d / h), over the live ids, where h is `bandwidth`. P-stable hashes
    sort the points into levels by weight, and each of `copies` independent copies measures about `samples` of
    them, the heavier the likelier. The answer is the median, so the relative error does not grow as the density
    falls, and a query that misleads one copy does not mislead the rest. Past `memory`, a hard limit, it holds a
    uniform sample of the ids, and marks the densities that are too low for that.

    >>> kde = DynamicKDE(dim=2, kernel="exponential", bandwidth=5, seed=1)
    >>> kde.update([[0, 0], [3, 4], [9, 9]], ids=["a", "b", "c"])
    >>> kde.delete("c")
    >>> kde.query([0, 0]).density.round(3)  # exactly (1 + 1/e) / 2
    array([0.684])
    """

    kind = "dynamic_kde"
    metrics = ("cosine", "l2")

    def __init__(
        self,
        dim: int,
        metric: str = "l2",
        *,
        kernel: str = "gaussian",
        bandwidth: float | None = None,
        samples: int = 400,
        copies: int = 5,
        memory: int | str = "256MB",
        window: WindowSpec = None,
        seed: int = 0,
    ) -> None:
        super().__init__(dim, metric, window, seed)
        self.kernel = one_of("kernel", kernel, KERNELS)
        default = 0.1 if metric == "cosine" else 1.0
        self.bandwidth = real_number("bandwidth", default if bandwidth is None else bandwidth, 1e-12, 1e15)
        self.samples = whole_number("samples", samples, 8, 10**6)
        self.copies = whole_number("copies", copies, 1, 63)
        self.memory = parse_bytes(memory)
        self._shape = _kernel_of_gap(metric, kernel, self.bandwidth)
        far_gap = _FAR_EXPONENT ** (2 / self._shape.halves) / self._shape.factor
        self._printer = Printer(self.dim, math.sqrt(far_gap / _FAR_SQUARES), self.seed, PRINT_BYTES)
        exponents = _FAR_EXPONENT * (np.arange(256) * CODE_SQUARES / _FAR_SQUARES) ** (self._shape.halves / 2)
        levels = np.minimum(exponents * _TEMPERING / math.log(2), _LAST_LEVEL).astype(np.int64)
        edges = np.searchsorted(levels, np.arange(levels[-1] + 1))
        # The arrays for each slot are padded to whole chunks.
        self._fixed = self._printer.nbytes + levels.nbytes + edges.nbytes + CHUNK * (PRINT_BYTES + 2)
        least = self._fixed + 8 * self.dim + 8192
        if not least <= self.memory <= _MAX_MEMORY:
            raise ValueError(f"memory must be from {least:,} bytes to {format_bytes(_MAX_MEMORY)}, got {self.memory:,}")
        empty = Shape(self.dim, self.metric, self.window.length if self.window else 0, False, 0, 0)
        shape, _ = fit(empty, self.memory - self._fixed, False, PRINT_BYTES + 1)
        self._sample = Sample(shape, self.seed)
        slots = -(-shape.capacity // CHUNK) * CHUNK
        self._hashes = Hashes(aligned(slots * PRINT_WORDS, np.int32), np.zeros(slots, np.uint8), levels, edges)

    @property
    def params(self) -> dict[str, Any]:
        own = ("kernel", "bandwidth", "samples", "copies", "memory")
        return super().params | {name: getattr(self, name) for name in own}

    @property
    def nbytes(self) -> int:
        return self._fixed + self._sample.nbytes + self._sample.size * (PRINT_BYTES + 1)

    @property
    def max_nbytes(self) -> int:
        return self.memory

    def _change(self, ids: Ids, rows: Array, vectors: Array, timestamps: ArrayLike | None) -> None:
        sample = self._sample
        sample.apply(
            ids, sample.ranks(ids), rows, vectors, self._clock(len(vectors), timestamps, sample.newest), 0, Stops()
        )
        self._catch_up()

    def _catch_up(self) -> None:
        points, dirty = self._sample.points(), self._sample.take_dirty()
        dirty = dirty[dirty < len(points.rows)]
        find_deepest(points.keys, dirty, self.copies, self._hashes.deepest)
        for start in range(0, len(dirty), _CATCH_UP_ROWS):
            slots = dirty[start : start + _CATCH_UP_ROWS]
            prints = self._printer(frozen(points.rows[slots]), False).view(np.int32)
            self._hashes.prints.reshape(-1, PRINT_WORDS, LANES)[slots // LANES, :, slots % LANES] = prints

    def query(self, queries: ArrayLike, *, at: int | None = None, threads: int | None = None) -> KernelDensity:
        """Each query's mean kernel value over the live ids. `at` is the end of a window by time."""
        return self.sums(queries, at=at, threads=threads).estimate()

    def sums(self, queries: ArrayLike, *, at: int | None = None, threads: int | None = None) -> KernelSums:
        """The sums behind `query`, to be added to those of other partitions."""
        checked, sample = as_vectors(queries, self.dim, self.metric), self._sample
        points = sample.points(self.window.cutoff(sample.newest, at) if self.window else None)
        found, stored = np.zeros((len(checked), FIRST_COPY + self.copies)), sample.count_visible(points)

        def measure(part: slice) -> None:
            vectors, held = encode_rows(checked[part], self.metric == "cosine", False), len(points.rows)
            codes, sizes = np.empty(-(-held // CHUNK) * CHUNK, np.uint8), np.empty_like(self._hashes.edges)
            scratch = codes, sizes, np.empty(held, np.int64), np.empty(held)
            asked = vectors, self._printer(frozen(vectors), False).view(np.int32)
            sum_kernels(points, self._hashes, self._shape, stored, self.samples, asked, scratch, found[part])

        in_parts(len(checked), threads, measure)
        rate, sums = max(points.threshold, 1) / RANKS, found[:, FIRST_COPY:]
        deviations = np.maximum(found[:, SUM_OF_SQUARES] - sums.mean(axis=1) ** 2 / max(stored, 1), 0)
        return KernelSums(sums / rate, deviations * (1 - rate) / rate**2, stored / rate, rate)

    def _absorb(self, other: Self) -> None:
        self._sample.absorb(other._sample.state())
        self._catch_up()

    def state(self) -> dict[str, Array]:
        return super().state() | self._sample.state()

    def restore(self, state: State) -> None:
        super().restore(state)
        self._sample.absorb(state)
        self._catch_up()


def _kernel_of_gap(metric: str, kernel: str, bandwidth: float) -> Kernel:
    """Under cosine the distance is half the gap, and under l2 its root."""
    if metric == "cosine":
        return Kernel(1 / (math.sqrt(8) * bandwidth), 4) if kernel == "gaussian" else Kernel(1 / (2 * bandwidth), 2)
    return Kernel(1 / (2 * bandwidth**2), 2) if kernel == "gaussian" else Kernel(1 / bandwidth**2, 1)

"""Locality-sensitive hashing: signed random projections for cosine, p-stable for L2 and L1."""

import numpy as np
from numpy.typing import ArrayLike

from . import seeding
from .collision import collision_probability
from .errors import one_of, real_number, whole_number
from .jit import Array, kernel, step
from .limits import MAX_DIM, MAX_SEED, METRICS
from .projection import BLOCK, draw_cauchy, draw_rotations, padded_width, project_dense, project_gaussian
from .units import format_bytes
from .vectors import as_vectors

MAX_ROWS = 65_536
MAX_POWER = 256
MAX_CELLS = 2**32
MAX_FUNCTION_BYTES = 10**9
_DEFAULT_CELLS = 1024
# Coordinates are clamped here, in bucket widths, so that no sum overflows float32.
_FARTHEST = 1e20


class LSH:
    """`rows` hash functions, each of `power` concatenated hashes, with values below `cells`.

    Two points agree in a row with probability `kernel(distance)`. Where a row has more possible values
    than `cells` it is rehashed, and they also agree by accident one time in `cells`.

    >>> lsh = LSH(dim=2, metric="cosine", rows=4096, power=2, seed=1)
    >>> a, b = lsh.hash([[1, 0], [0, 1]])
    >>> round(float((a == b).mean()), 1), round(float(lsh.kernel(1.0)), 2)
    (0.2, 0.25)
    """

    def __init__(
        self,
        dim: int,
        metric: str = "cosine",
        *,
        rows: int,
        power: int = 1,
        bandwidth: float | None = None,
        cells: int | None = None,
        center: ArrayLike | None = None,
        seed: int = 0,
    ) -> None:
        self.dim = whole_number("dim", dim, 1, MAX_DIM)
        self.metric = one_of("metric", metric, METRICS)
        self.rows = whole_number("rows", rows, 1, MAX_ROWS)
        self.power = whole_number("power", power, 1, MAX_POWER)
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        self.bandwidth = _checked_bandwidth(metric, bandwidth)
        self.cells = _DEFAULT_CELLS if cells is None else whole_number("cells", cells, 2, MAX_CELLS)
        self.rehashed = metric != "cosine" or 2**self.power > self.cells
        if not self.rehashed:
            self.cells = 2**self.power
        self.center = None if center is None else _checked_center(center, self.dim)
        self._functions = self._draw()

    def _draw(self) -> tuple[Array, ...]:
        seed, width = self.seed, padded_width(self.dim)
        padded_rows = -(-self.rows // BLOCK) * BLOCK
        outputs = padded_rows * self.power
        count = outputs * self.dim if self.metric == "l1" else outputs // BLOCK * width
        if 4 * count > MAX_FUNCTION_BYTES:
            raise ValueError(
                f"{self.rows:,} rows of power {self.power} need {format_bytes(4 * count)} of hash functions; "
                f"the limit is {format_bytes(MAX_FUNCTION_BYTES)}"
            )
        nothing = np.empty(0, np.float32)
        rotations = scales = shifts = nothing
        if self.metric == "l1":
            weights, scales = draw_cauchy(seed, count), np.ones(outputs, np.float32)
        else:
            weights, rotations = seeding.signs(seed, "signs", count), draw_rotations(seed, width)
        if self.metric == "l2":
            # A projection on a direction of fixed length is not quite normal. A random length makes it so.
            scales = seeding.gaussian_lengths(seed, "lengths", outputs, width).astype(np.float32)
        if self.metric != "cosine":
            shifts = seeding.uniforms(seed, "shifts", outputs).astype(np.float32)
        salts = seeding.random_words(seed, "salts", padded_rows).astype(np.uint32)
        center = np.zeros(self.dim, np.float32) if self.center is None else self.center
        return center, rotations, weights, scales, shifts, salts

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._functions)

    def kernel(self, distance: ArrayLike) -> Array:
        """The exact chance that two points this far apart agree in a row, before rehashing."""
        return collision_probability(self.metric, distance, self.bandwidth) ** self.power

    def hash(self, vectors: ArrayLike) -> Array:
        """A uint32 matrix: for each vector, its cell in each row."""
        return self.hash_checked(as_vectors(vectors, self.dim, self.metric))

    def hash_checked(self, vectors: Array) -> Array:
        """`hash` for a matrix that has passed `as_vectors`."""
        codes = np.empty((len(vectors), self.rows), np.uint32)
        center, rotations, weights, scales, shifts, salts = self._functions
        _hash(
            vectors,
            center,
            self.bandwidth or 0.0,
            rotations,
            weights,
            scales,
            shifts,
            salts,
            self.cells if self.rehashed else 0,
            np.zeros(padded_width(self.dim), np.float32),
            np.empty(len(salts) * self.power, np.float32),
            np.empty(len(salts), np.uint32),
            codes,
        )
        return codes


def _checked_bandwidth(metric: str, bandwidth: float | None) -> float | None:
    if metric != "cosine":
        return real_number("bandwidth", 1.0 if bandwidth is None else bandwidth, 1e-30, 1e30)
    if bandwidth is not None:
        raise ValueError("bandwidth is for the l2 and l1 metrics; under cosine, raise power for a sharper kernel")
    return None


def _checked_center(center: ArrayLike, dim: int) -> Array:
    try:
        (vector,) = as_vectors(center, dim, "l2")
    except ValueError:
        raise ValueError(f"center must be one vector of {dim} finite numbers") from None
    return np.array(vector)


@step
def _mix(word: np.uint32) -> np.uint32:
    """MurmurHash3's 32-bit finaliser: a bijection in which every bit depends on every other."""
    word = np.uint32(np.uint32(word ^ (word >> 16)) * np.uint32(0x85EBCA6B))
    word = np.uint32(np.uint32(word ^ (word >> 13)) * np.uint32(0xC2B2AE35))
    return np.uint32(word ^ (word >> 16))


@step
def _prepare(vector: Array, center: Array, bandwidth: float, work: Array) -> None:
    """Centre and scale a vector into `work`: in bucket widths, or for cosine to a safe magnitude."""
    if bandwidth:
        scale = 1.0 / bandwidth
    else:
        bits, center_bits, largest = vector.view(np.uint32), center.view(np.uint32), np.uint32(0)
        for j in range(len(vector)):
            largest = max(largest, np.uint32(bits[j] & 0x7FFFFFFF), np.uint32(center_bits[j] & 0x7FFFFFFF))
        exponent = largest >> 23
        scale = 2.0**100 if exponent < 64 else 2.0**-100 if exponent > 180 else 1.0
    for j in range(len(vector)):
        work[j] = min(max((np.float64(vector[j]) - center[j]) * scale, -_FARTHEST), _FARTHEST)
    padding = work[len(vector) :]
    for j in range(len(padding)):
        padding[j] = 0


@step
def _concatenate_signs(projected: Array, salts: Array, rehash: bool, keys: Array) -> None:
    rows = len(keys)
    for row in range(rows):
        keys[row] = salts[row] if rehash else 0
    for first in range(0, len(projected), rows):
        part = projected[first : first + rows]
        if rehash:
            for row in range(rows):
                keys[row] = _mix(np.uint32(keys[row] + np.uint32(0x9E3779B9) + np.uint32(part[row] > 0)))
        else:
            for row in range(rows):
                keys[row] = np.uint32(keys[row] << 1) | np.uint32(part[row] > 0)


@step
def _concatenate_buckets(projected: Array, scales: Array, shifts: Array, salts: Array, keys: Array) -> None:
    for i in range(len(projected)):
        # Adding zero turns -0.0 into 0.0, so that each bucket has one bit pattern.
        projected[i] = np.floor(projected[i] * scales[i] + shifts[i]) + np.float32(0)
    buckets, rows = projected.view(np.uint32), len(keys)
    for row in range(rows):
        keys[row] = salts[row]
    for first in range(0, len(projected), rows):
        part = buckets[first : first + rows]
        for row in range(rows):
            keys[row] = _mix(np.uint32(np.uint32(keys[row] + np.uint32(0x9E3779B9)) ^ part[row]))


@kernel
def _hash(
    vectors: Array,
    center: Array,
    bandwidth: float,
    rotations: Array,
    weights: Array,
    scales: Array,
    shifts: Array,
    salts: Array,
    rehash_to: int,
    work: Array,
    projected: Array,
    keys: Array,
    codes: Array,
) -> None:
    # The hashes of one row come from different blocks. Were they orthogonal, the row's collision
    # probability would not be the power of a single hash's.
    for i in range(len(vectors)):
        _prepare(vectors[i], center, bandwidth, work)
        if len(rotations):
            project_gaussian(work, rotations, weights, projected)
        else:
            project_dense(work, vectors.shape[1], weights, projected)
        if bandwidth:
            _concatenate_buckets(projected, scales, shifts, salts, keys)
        else:
            _concatenate_signs(projected, salts, rehash_to > 0, keys)
        if rehash_to:
            for row in range(codes.shape[1]):
                codes[i, row] = (np.uint64(keys[row]) * np.uint64(rehash_to)) >> np.uint64(32)
        else:
            for row in range(codes.shape[1]):
                codes[i, row] = keys[row]

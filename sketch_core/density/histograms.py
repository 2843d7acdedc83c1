"""The windowed cells of SW-AKDE: one exponential histogram each."""

from typing import Self

import numpy as np

from ..common import seeding
from ..common.base import State, stored_array, stored_counts
from ..common.window import MAX_TIME
from ..native.jit import Array
from . import histogram_loops as loops
from .buffer_loops import count_staged, in_order, stage

# At the widest tolerance a cell keeps its newest and oldest buckets.
MIN_CELL_BYTES = 2 * loops.MAX_BUCKET_BYTES
_WIDENING = 1.5
_NO_FLOOR = -2 * MAX_TIME
_NO_DATA, _NO_STARTS = np.empty(0, np.uint8), np.empty(0, np.uint32)


class Histograms:
    """Counts of recent arrivals in `rows` by `cells` cells, each within `error` of the truth.

    Arrivals wait in an exact buffer. Each time it fills, it is sorted by time and added to the histograms
    in one pass. That happens at the same arrivals however the input is split.
    """

    def __init__(self, rows: int, cells: int, window: int, error: float, buffer: int, data_limit: int) -> None:
        self._window = window
        self._error = error
        self._data_limit = data_limit
        # Each row gets a slightly different tolerance. With equal ones, all rows would put their bucket edges at the
        # same counts, and their errors would not average out.
        self._tolerances = 2 * (1 - seeding.uniforms(0, "tolerances", rows) / 4)
        self._data = _NO_DATA
        self._starts = np.zeros(rows * cells + 1, np.uint32)
        self._codes = np.zeros((rows, buffer), np.min_scalar_type(cells - 1))
        self._times = np.zeros(buffer, np.int64)
        self._tally = np.zeros((rows, cells), np.uint16)
        self._waiting = 0
        self._widenings = 0
        self.newest = 0
        #: Arrivals up to this time had expired under an earlier, shorter window, and stay expired.
        self.floor = _NO_FLOOR

    @staticmethod
    def fixed_nbytes(rows: int, cells: int, buffer: int) -> int:
        """The size of everything but the buckets, which vary."""
        return 6 * rows * cells + 4 + (np.min_scalar_type(cells - 1).itemsize * rows + 8) * buffer + 8 * rows

    @property
    def nbytes(self) -> int:
        """The bytes in use."""
        arrays = (self._tolerances, self._data, self._starts, self._codes, self._times, self._tally)
        return sum(array.nbytes for array in arrays)

    @property
    def error(self) -> float:
        """The bound that holds now: the one asked for, unless the memory limit ever forced a wider one."""
        return self._widened(self._widenings)

    def _widened(self, times: int) -> float:
        error = self._error
        for _ in range(times):
            error *= _WIDENING
        return error

    def add(self, codes: Array, times: Array, sums: Array | None = None) -> None:
        """Count arrivals, given their `codes` (count, rows) and `times` (count,).

        If `sums` (count,) is given, each arrival adds to it the total of its cells' counts just before it came.
        """
        start = 0
        while start < len(times):
            first, part = self._waiting, slice(start, start + len(self._times) - self._waiting)
            before = None if sums is None else self._tally.copy()
            stage(codes[part], self._codes, first, self._tally)
            self._waiting += len(times[part])
            self._times[first : self._waiting] = times[part]
            if before is not None and sums is not None:
                self._count_in_turn(first, before, sums[part])
            self.newest = max(self.newest, int(times[part].max()))
            if self._waiting == len(self._times):
                self._rebuild(_NO_DATA, _NO_STARTS)
            start = part.stop

    def _count_in_turn(self, first: int, tally: Array, sums: Array) -> None:
        times = self._times[: self._waiting]
        cutoffs = np.maximum(np.maximum.accumulate(times[first:]), self.newest) - self._window
        cutoffs = np.maximum(cutoffs, self.floor)
        leavers = np.flatnonzero(times <= cutoffs[-1])
        # An arrival that has already expired is taken out again before the next one is scored.
        turns = np.maximum(np.searchsorted(cutoffs, times[leavers]), leavers - first + 1)
        order = np.argsort(turns)
        expiry = leavers[order], turns[order]
        loops.look_up_in_turn(self._data, self._starts, self._codes, first, tally, cutoffs, expiry, sums)

    def count(self, codes: Array, cutoff: int) -> tuple[Array, float]:
        """Estimate the arrivals after `cutoff` in each given cell, and the most that any is off by."""
        recent, times, cutoff = self._tally, self._times[: self._waiting], max(cutoff, self.floor)
        if self._waiting and times.min() <= cutoff:
            recent = np.zeros_like(self._tally)
            count_staged(self._codes, np.flatnonzero(times > cutoff), recent)
        counts = np.empty(codes.shape, np.float64)
        widest = loops.look_up(self._data, self._starts, recent, codes, cutoff, counts)
        return counts, widest / 2

    def absorb(self, other: Self) -> None:
        """Add another's histograms and buffer to these."""
        data, starts, waiting = other._data, other._starts, other._waiting
        codes = other._codes[:, :waiting].T.astype(np.uint32, order="C")
        times = other._times[:waiting].copy()
        self.newest, self.floor = max(self.newest, other.newest), max(self.floor, other.floor)
        self._widenings = max(self._widenings, other._widenings)
        self._rebuild(_NO_DATA, _NO_STARTS)
        self._rebuild(data, starts)
        self.add(codes, times)

    def take_over(self, other: Self) -> None:
        """Fill these empty histograms from others that have another window or limit."""
        if self._window > other._window and other.newest > other._window:
            self.floor = other.newest - other._window
        self.absorb(other)

    @property
    def has_floor(self) -> bool:
        """Whether the floor still cuts the window short."""
        return self.floor > max(self.newest - self._window, -1)

    def _rebuild(self, other_data: Array, other_starts: Array) -> None:
        """Flush the buffer into the histograms, or add other histograms. If they outgrow the limit, widen the error
        and retry.
        """
        waiting = in_order(self._times[: self._waiting])
        longest = sum(int(np.diff(starts).max(initial=0)) for starts in (self._starts, other_starts))
        scratch = np.empty((7, max(longest + 3 * self._waiting + 6, self._tally.shape[1])), np.int64)
        arrivals = self._waiting * len(self._codes)
        most = loops.MAX_BUCKET_BYTES * ((len(self._data) + len(other_data)) // 3 + arrivals)
        data = np.empty(min(most, self._data_limit), np.uint8)
        starts = np.empty_like(self._starts)
        widenings = 0
        while True:
            length = loops.rebuild(
                self._data,
                self._starts,
                other_data,
                other_starts,
                self._codes,
                waiting,
                self._tally,
                max(self.newest - self._window, self.floor),
                self._tolerances * self._widened(widenings),
                widenings > 0,
                scratch,
                data,
                starts,
            )
            if length >= 0:
                break
            widenings += 1
        self._data, self._starts = data[:length].copy(), starts
        self._widenings = max(self._widenings, widenings)
        self._waiting = 0
        self._tally[:] = 0

    def state(self) -> dict[str, Array]:
        """The histograms and the buffer, as named arrays."""
        floor: dict[str, Array] = {"floor": np.array([self.floor], np.int64)} if self.has_floor else {}
        return {
            "data": self._data,
            "starts": self._starts,
            "codes": self._codes[:, : self._waiting].copy(),
            "times": self._times[: self._waiting].copy(),
            "scalars": np.array([self.newest, self._widenings], np.int64),
            **floor,
        }

    def restore(self, state: State) -> None:
        """Load `state()`. Raises `ValueError` if it does not fit."""
        data = stored_array(state, "data", np.uint8, None).copy()
        starts = stored_array(state, "starts", np.uint32, len(self._starts)).copy()
        times = stored_array(state, "times", np.int64, None)
        codes = stored_array(state, "codes", self._codes.dtype, len(self._codes), len(times))
        newest, widenings = stored_array(state, "scalars", np.int64, 2).tolist()
        if (
            len(times) >= len(self._times)
            or codes.max(initial=0) >= self._tally.shape[1]
            or not 0 <= times.min(initial=0) <= times.max(initial=0) <= newest <= MAX_TIME
            or not 0 <= widenings < 1000
            or not _well_formed(data, starts)
            or not loops.holds_counts(data, starts, newest)
        ):
            raise ValueError("the histograms do not fit their parameters")
        self._data, self._starts, self.newest, self._widenings = data, starts, newest, widenings
        self.floor = min(stored_counts(state, "floor", 1)[0], newest) if "floor" in state else _NO_FLOOR
        self.add(codes.T.astype(np.uint32, order="C"), times)


def _well_formed(data: Array, starts: Array) -> bool:
    """Whether each cell is a whole number of buckets, and no varint is too long."""
    if starts[0] or starts[-1] != len(data) or (starts[1:] < starts[:-1]).any():
        return False
    used = starts[:-1] < starts[1:]
    last_bytes = data < 0x80
    if not last_bytes[starts[1:][used] - 1].all():
        return False
    if np.diff(np.flatnonzero(last_bytes), prepend=-1).max(initial=0) > loops.MAX_BUCKET_BYTES // 3:
        return False
    return not (np.add.reduceat(last_bytes, starts[:-1][used], dtype=np.uint32) % 3).any()

"""A column: rows of equal width in one block of memory, which grows, shrinks and closes its gaps in place."""

import mmap
import sys
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from .jit import CACHE_LINE, Array, compiled
from .simd import load, move_bytes, store

#: What a column takes besides its rows: room to start on a cache line, and for loads that read past its end.
COLUMN_PADDING = 2 * CACHE_LINE
# On Linux, a block of this size or more has pages of its own. The system resizes those without a copy, whereas growing
# blocks leave holes in the heap that soon add up to half their size.
_OWN_PAGES_FROM = 2**20 if sys.platform == "linux" else sys.maxsize
# Huge pages make scattered reads faster. Linux gives them to a mapping that asks, where it covers a whole one.
_HUGE_PAGE = 2**21
# The advice to join small pages into huge ones at once, which Linux has from 6.1 on and `mmap` does not name.
_MADV_COLLAPSE = 25


@compiled
def _compact(data: Array, kept: Array, width: int, new_width: int) -> None:
    """Move the first `new_width` bytes of each row whose entry in `kept` (rows,) is not 0 to the front of `data`."""
    target = 0
    for row in range(len(kept)):
        if kept[row]:
            distance = row * width - target
            if distance >= CACHE_LINE:
                # A store may run past its row, but cannot reach a row that is still to be read.
                for at in range(target, target + new_width, CACHE_LINE):
                    store(data, at, load(data, at + distance))
            elif distance:
                move_bytes(data, target, distance, new_width)
            target += new_width


def _in_huge_pages(size: int) -> int:
    """Linux starts a mapping of this rounded size on a huge page, so that moving it does not break those up."""
    return size + -size % _HUGE_PAGE


def _resize_pages(pages: mmap.mmap, size: int) -> None:
    before = len(pages)
    if size > before:
        pages.resize(_in_huge_pages(size))
    pages.resize(size)
    # The former end lay within a huge page's range, and so was given small pages.
    if before < _in_huge_pages(before) <= size:
        pages.madvise(_MADV_COLLAPSE, _in_huge_pages(before) - _HUGE_PAGE, _HUGE_PAGE)


def _zeros(size: int) -> Array:
    if size < _OWN_PAGES_FROM:
        return np.zeros(size, np.uint8)
    pages = mmap.mmap(-1, _in_huge_pages(size), mmap.MAP_PRIVATE)
    pages.resize(size)
    with suppress(OSError, AttributeError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


class Column:
    """Rows of `width` bytes. A view of them is valid until the next `resize`."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._block = np.zeros(COLUMN_PADDING, np.uint8)
        self._start, self._size = self._aligned_start(), 0

    def _aligned_start(self) -> int:
        return int(-self._block.ctypes.data % CACHE_LINE)

    def view(self, dtype: DTypeLike = np.uint8) -> Array:
        """All the rows, end to end."""
        return self._block[self._start : self._start + self._size].view(dtype)

    def resize(self, rows: int) -> None:
        """Make room for exactly this many rows, and keep the bytes that still fit."""
        size = rows * self.width
        if self._resize_in_place(size + COLUMN_PADDING):
            earlier = self._block
        else:
            earlier, self._block = self._block, _zeros(size + COLUMN_PADDING)
        start, kept = self._aligned_start(), min(size, self._size)
        if earlier is not self._block or start != self._start:
            self._block[start : start + kept] = earlier[self._start : self._start + kept]
        self._start, self._size = start, size

    def _resize_in_place(self, size: int) -> bool:
        """Returns False while any view of the block is alive, or if the block is of the wrong kind for this size."""
        pages, before = getattr(self._block.base, "obj", None), len(self._block)
        if isinstance(pages, mmap.mmap):
            del self._block
            with suppress(BufferError, OSError):
                _resize_pages(pages, size)
            self._block = np.frombuffer(pages, np.uint8)
            # Only whole pages are new.
            self._block[before : before + mmap.PAGESIZE] = 0
        elif size < _OWN_PAGES_FROM:
            with suppress(ValueError):
                self._block.resize(size)
        return len(self._block) == size

    def compact(self, kept: Array, width: int | None = None) -> None:
        """Keep the rows whose entry in `kept` (rows,) of uint8 is not 0, in order, and cut them to `width` bytes."""
        width = self.width if width is None else width
        _compact(self.view(), kept, self.width, width)
        self.width = width

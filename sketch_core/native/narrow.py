"""Unsigned numbers in as few bytes as the largest of them needs, end to end in a byte array.

Reading one may touch the seven bytes after it, so the array must be followed by that many.
"""

import numpy as np

from .jit import Array, compiled, inlined, signed
from .simd import eight_bytes, swap_bytes


def width_for(largest: int) -> int:
    """How many bytes each number takes. It is from two to four."""
    return min(max(-(-largest.bit_length() // 8), 2), 4)


@inlined
def all_ones(width: int) -> int:
    """The largest number of this width."""
    return (1 << 8 * width) - 1


@inlined
def number_at(array: Array, width: int, index: int) -> int:
    """Read one number."""
    return signed(eight_bytes(array, index * width) & all_ones(width))


@inlined
def big_endian(text: Array, at: int, size: int) -> int:
    """The number in one to eight bytes, highest byte first. It reads nothing beyond the array."""
    if at + 8 <= len(text):
        return signed(np.uint64(swap_bytes(eight_bytes(text, at))) >> np.uint64(64 - 8 * size))
    number = 0
    for i in range(size):
        number = number << 8 | signed(text[np.uint64(at + i)])
    return number


@inlined
def set_number(array: Array, width: int, index: int, number: int) -> None:
    """Write one number."""
    at = index * width
    # From the last byte back, so that any which lie beyond the width are overwritten.
    array[np.uint64(at + width - 1)] = number >> 24
    array[np.uint64(at + min(width - 1, 2))] = number >> 16
    array[np.uint64(at + 1)], array[np.uint64(at)] = number >> 8, number


@compiled
def _take(array: Array, width: int, indices: Array, numbers: Array) -> None:
    for i in range(len(indices)):
        numbers[i] = number_at(array, width, signed(indices[i]))


def numbers_at(array: Array, width: int, indices: Array) -> Array:
    """The numbers at some indices. Both are int32."""
    numbers = np.empty(len(indices), np.int32)
    _take(array, width, indices, numbers)
    return numbers

"""The byte products that are quickest on processors without VNNI. They add each two products in 16 bits, and so are
exact only for signed bytes whose pairs have small sums.
"""

from typing import Any

from .byte_tiles import _pair_products, _short_pair_products
from .jit import Array, inlined
from .simd import LANES, _add_byte_products, _has, _operation, _words, below, greatest, load, words

#: While each two adjacent signed bytes add up to at most this, either way, their products with any bytes fit.
MOST_PAIR_SUM = 128


@_operation
def add_small_products(_typing: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """As `add_byte_products`, but quicker, if the products add up in pairs within 16 bits, as for bytes below 128."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        if _has(context, "avx512vnni") or not _has(context, "avx2"):
            return _add_byte_products(context, builder, *values)
        pairs = _pair_products(context, builder, *values[1:])
        return builder.add(values[0], _short_pair_products(context, builder, pairs, pairs.type([1] * 2 * LANES)))

    return _words(_words, _words, _words), generate


@inlined
def large_pairs(fours: Array, at: int) -> int:
    """A bit for each of the sixteen words from `at` on that holds a pair of signed bytes with too large a sum. Words
    beyond the end of `fours` get none, but must be readable.
    """
    first = add_small_products(words(0), words(0x0101), load(fours, at))
    second = add_small_products(words(0), words(0x01010000), load(fours, at))
    most = greatest(greatest(first, words(0) - first), greatest(second, words(0) - second))
    return int(below(words(MOST_PAIR_SUM), most) & (1 << min(len(fours) - at, LANES)) - 1)


@inlined
def four_small_sums(columns: Array, starts: Any, step: int, rows: Any) -> tuple[Any, Any, Any, Any]:
    """Four sums of products. Sum i is for the signed bytes in the words `rows[i]`, and for sixteen columns of unsigned
    ones. Those have their first words at `starts[i]`, and each further ones `step` on.
    """
    a = b = c = d = words(0)
    for j in range(len(rows[0])):
        a = add_small_products(a, load(columns, starts[0] + j * step), words(rows[0][j]))
        b = add_small_products(b, load(columns, starts[1] + j * step), words(rows[1][j]))
        c = add_small_products(c, load(columns, starts[2] + j * step), words(rows[2][j]))
        d = add_small_products(d, load(columns, starts[3] + j * step), words(rows[3][j]))
    return a, b, c, d

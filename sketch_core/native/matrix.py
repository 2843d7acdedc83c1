"""Matrix products and orthogonalisation that add in one fixed order, which BLAS and NumPy do not promise."""

import numpy as np

from .jit import Array, aligned, compiled, frozen, inlined
from .simd import LANES, floats, load, store, total

# The product runs over this many rows of the left and the right matrix at a time, which then stay in the cache.
_HEIGHT, _DEPTH = 256, 128


@inlined
def _add_tile(four: tuple[Array, Array, Array, Array], step: int, panel: Array, out: Array, column: int) -> None:
    """Multiply `four` rows, whose numbers lie `step` apart, by the sixteen columns in a `panel`. The products are added
    to the first rows of `out`, from `column` on.
    """
    a = b = c = d = floats(0.0)
    for j in range(len(panel) // LANES):
        theirs, k = load(panel, j * LANES), np.uint64(j * step)
        a, b = a + theirs * floats(four[0][k]), b + theirs * floats(four[1][k])
        c, d = c + theirs * floats(four[2][k]), d + theirs * floats(four[3][k])
    for i, sums in enumerate((a, b, c, d)):
        store(out[i], column, load(out[i], column) + sums)


@compiled
def _multiply(left: Array, right: Array, out: Array, panel: Array) -> None:
    """Add the product of `left` (rows, depth) and `right` (depth, width) to `out`, four rows by 16 columns at a time.

    `panel` is scratch space.
    """
    width = right.shape[1]
    for first in range(0, len(right), _DEPTH):
        depth = min(_DEPTH, len(right) - first)
        for column in range(0, width, LANES):
            # Where they are, a column's numbers would all compete for a few places in the cache.
            for j in range(depth):
                store(panel, j * LANES, load(right, (first + j) * width + column))
            for row in range(0, len(left), 4):
                four = left[row, first:], left[row + 1, first:], left[row + 2, first:], left[row + 3, first:]
                _add_tile(four, 1, panel[: depth * LANES], out[row:], column)


def _zeros(rows: int, width: int) -> Array:
    return aligned(rows * width).reshape(rows, width)


def multiply(left: Array, right: Array) -> Array:
    """The product of two matrices, in float32. The width of `right` must be a multiple of 16."""
    padded = np.zeros((len(left) + -len(left) % 4, len(right)), np.float32)
    padded[: len(left)], out = left, _zeros(len(padded), right.shape[1])
    right, panel = frozen(np.ascontiguousarray(right, np.float32)), aligned(_DEPTH * LANES)
    for first in range(0, len(padded), _HEIGHT):
        _multiply(padded[first : first + _HEIGHT], right, out[first : first + _HEIGHT], panel)
    return out[: len(left)]


@compiled
def _gram(rows: Array, start: int, out: Array, panels: Array) -> None:
    """Add the products on and above the diagonal to `out`, and a few below it. Each of the `panels` is scratch space
    for sixteen columns.
    """
    for first in range(0, len(rows), _DEPTH):
        depth = min(_DEPTH, len(rows) - first)
        for j in range(depth):
            for number in range(len(panels)):
                store(panels[number], j * LANES, load(rows[first + j], start + number * LANES))
        for number, panel in enumerate(panels):
            for row in range(0, (number + 1) * LANES, 4):
                ours = panels[row // LANES, row % LANES :]
                _add_tile(
                    (ours, ours[1:], ours[2:], ours[3:]), LANES, panel[: depth * LANES], out[row:], number * LANES
                )


def gram(rows: Array, start: int, width: int) -> Array:
    """The products of `width` columns of the read-only `rows` with each other, from `start` on. Columns beyond the last
    count as zeros. All widths must be multiples of 16.
    """
    out = _zeros(width, width)
    _gram(rows, start, out, _zeros(min(width, rows.shape[1] - start) // LANES, _DEPTH * LANES))
    return np.triu(out) + np.triu(out, 1).T


@compiled
def _add_squares(rows: Array, sums: Array) -> None:
    whole = rows.shape[1] - rows.shape[1] % LANES
    for number, row in enumerate(rows):
        squares = floats(0.0)
        for i in range(0, whole, LANES):
            squares = squares + load(row, i) * load(row, i)
        sums[number] = total(squares)
        for rest in row[whole:]:
            sums[number] += rest * rest


def sq_lengths(rows: Array) -> Array:
    """Each row's squared length, in float32."""
    sums = np.empty(len(rows), np.float32)
    _add_squares(frozen(np.ascontiguousarray(rows, np.float32)), sums)
    return sums


@inlined
def _remove_from_four(rows: Array, done: int, first: int) -> None:
    """Subtract from four rows their parts along a finished one."""
    width = rows.shape[1]
    theirs, ours = done * width, first * width
    a = b = c = d = floats(0.0)
    for i in range(0, width, LANES):
        along = load(rows, theirs + i)
        a, b = a + along * load(rows, ours + i), b + along * load(rows, ours + width + i)
        c, d = c + along * load(rows, ours + 2 * width + i), d + along * load(rows, ours + 3 * width + i)
    a, b, c, d = floats(total(a)), floats(total(b)), floats(total(c)), floats(total(d))
    for i in range(0, width, LANES):
        along, at = load(rows, theirs + i), ours + i
        for product in (a, b, c, d):
            store(rows, at, load(rows, at) - along * product)
            at += width


@compiled
def orthonormalise(rows: Array) -> None:
    """Modified Gram-Schmidt on `rows` (count, width), in place. Both must be multiples of 16."""
    width = rows.shape[1]
    # The finished rows outgrow the cache, so eight share each pass over them.
    for first in range(0, len(rows), 8):
        for done in range(first):
            for four in (first, first + 4):
                _remove_from_four(rows, done, four)
        for done in range(first, first + 8):
            for row in range(done, first + 8):
                ours, theirs, products = row * width, done * width, floats(0.0)
                for i in range(0, width, LANES):
                    products = products + load(rows, ours + i) * load(rows, theirs + i)
                product = total(products)
                scale = 1 / np.sqrt(max(product, np.float32(1e-30))) if row == done else 1.0
                factor = floats(0.0 if row == done else product)
                for i in range(0, width, LANES):
                    store(rows, ours + i, load(rows, ours + i) * floats(scale) - load(rows, theirs + i) * factor)

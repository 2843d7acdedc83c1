"""Matrix products and orthogonalisation that add in one fixed order, which BLAS does not promise."""

import numpy as np

from .jit import Array, aligned, compiled, frozen, inlined
from .simd import LANES, floats, load, store, total

# The product runs over this many rows of the left and the right matrix at a time, which then stay in the cache.
_HEIGHT, _DEPTH = 256, 128


@compiled
def _multiply(left: Array, right: Array, out: Array, symmetric: bool, panel: Array) -> None:
    """Add the product of `left` (rows, depth) and `right` (depth, width) to `out`, four rows by 16 columns at a time.

    If the product is `symmetric`, what lies below the diagonal is mostly left out. `panel` is scratch space.
    """
    width = right.shape[1]
    for first in range(0, len(right), _DEPTH):
        depth = min(_DEPTH, len(right) - first)
        for column in range(0, width, LANES):
            # Where they are, a column's numbers would all compete for a few places in the cache.
            for j in range(depth):
                store(panel, j * LANES, load(right, (first + j) * width + column))
            for row in range(0, column + LANES if symmetric else len(left), 4):
                a = b = c = d = floats(0.0)
                w, x, y, z = left[row, first:], left[row + 1, first:], left[row + 2, first:], left[row + 3, first:]
                for j in range(depth):
                    theirs, k = load(panel, j * LANES), np.uint64(j)
                    a, b = a + theirs * floats(w[k]), b + theirs * floats(x[k])
                    c, d = c + theirs * floats(y[k]), d + theirs * floats(z[k])
                at = row * width + column
                for sums in (a, b, c, d):
                    store(out, at, load(out, at) + sums)
                    at += width


def _zeros(rows: int, width: int) -> Array:
    return aligned(rows * width).reshape(rows, width)


def multiply(left: Array, right: Array, symmetric: bool = False) -> Array:
    """The product of two matrices, in float32. The width of `right` must be a multiple of 16. It takes half the time
    if it is known to be `symmetric`.
    """
    padded = np.zeros((len(left) + -len(left) % 4, len(right)), np.float32)
    padded[: len(left)], out = left, _zeros(len(padded), right.shape[1])
    right, panel = frozen(np.ascontiguousarray(right, np.float32)), aligned(_DEPTH * LANES)
    height = len(padded) if symmetric else _HEIGHT
    for first in range(0, len(padded), height):
        _multiply(padded[first : first + height], right, out[first : first + height], symmetric, panel)
    return np.triu(out) + np.triu(out, 1).T if symmetric else out[: len(left)]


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

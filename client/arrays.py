"""Vectors as the wire carries them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: Messages stay below the brokers' default limit of a megabyte.
MESSAGE_BYTES = 800_000


def as_rows(vectors: ArrayLike) -> NDArray[Any]:
    """One vector or many, as a little-endian float32 matrix."""
    try:
        given = np.asarray(vectors)
    except ValueError:
        raise ValueError("vectors must all have the same length") from None
    if given.dtype.kind not in "fiub" or given.ndim not in (1, 2):
        raise ValueError(f"vectors must be one or more rows of numbers, got {given.dtype} of shape {given.shape}")
    if given.shape == (0,):
        given = given.reshape(0, 1)
    with np.errstate(over="ignore"):
        rows = np.ascontiguousarray(np.atleast_2d(given), "<f4")
    if not (finite := np.isfinite(rows).all(axis=1)).all():
        raise ValueError(f"vector {finite.argmin()} holds a number that is not finite as float32")
    return rows

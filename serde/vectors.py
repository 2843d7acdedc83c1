"""Vectors inside a decoded message, as little-endian float32 bytes."""

import struct

from ..sketch_core.errors import brief
from ..sketch_core.limits import MAX_DIM
from .errors import Refusal

_NUMBERS = frozenset((float, int))


def wrong_dimension(dim: int, got: object) -> Refusal:
    return Refusal("wrong_dimension", f"expected {dim} numbers, got {got}")


def read_vector(value: object, dim: int | None) -> bytes:
    """Without `dim`, a vector of any length within the limit."""
    if dim is None:
        length = len(value) // 4 if type(value) is bytes else len(value) if type(value) is list else 1
        dim = min(max(length, 1), MAX_DIM)
    if type(value) is bytes:
        if len(value) != 4 * dim:
            got = f"{len(value)} bytes, which is no whole number of float32" if len(value) % 4 else len(value) // 4
            raise wrong_dimension(dim, got)
        return value
    if type(value) is not list:
        raise Refusal("bad_vector", f"a vector must be a list of numbers, got {brief(value)}")
    if not _NUMBERS.issuperset(map(type, value)):
        place = next(i for i, number in enumerate(value) if type(number) not in _NUMBERS)
        raise Refusal("bad_vector", f"element {place} of the vector is not a number: {brief(value[place])}")
    if len(value) != dim:
        raise wrong_dimension(dim, len(value))
    try:
        return struct.pack(f"<{dim}f", *value)
    except (OverflowError, struct.error):
        raise Refusal("not_finite", "the vector holds a number that is not finite as float32") from None


def read_vectors(value: object, dim: int, limit: int) -> bytes:
    """A list of vectors, or one byte string that holds them row after row."""
    if type(value) is bytes:
        if len(value) % (4 * dim):
            raise wrong_dimension(dim, f"{len(value)} bytes, which is no whole number of such float32 vectors")
        count = len(value) // (4 * dim)
    elif type(value) is list:
        count = len(value)
    else:
        raise Refusal("bad_vector", f"vectors must be a list of vectors, got {brief(value)}")
    if count > limit:
        raise Refusal("too_many_vectors", f"the message holds {count:,} vectors; the limit is {limit:,}")
    if not count:
        raise Refusal("missing_vector", "the list of vectors is empty")
    if isinstance(value, bytes):
        return value
    rows = []
    for i, vector in enumerate(value):
        try:
            rows.append(read_vector(vector, dim))
        except Refusal as refusal:
            raise Refusal(refusal.code, f"vector {i}: {refusal.message}") from None
    return b"".join(rows)

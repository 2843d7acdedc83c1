"""The fast path for JSON: a record's list of numbers parsed straight into float32, with no Python floats.

The list is cut out and the short remainder takes the general path, with all its checks.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np

from ..sketch_core.ids import id_text, id_texts
from ..sketch_core.jit import Array, kernel, signed, step
from ..sketch_core.simd import bytes_reaching, eight_bytes, load, lowest_bit, words
from . import documents
from .errors import Refusal
from .limits import MAX_MESSAGE_BYTES
from .shapes import Content, Layout, plain_struct, read_document

# Shorter vectors are as quick by the general path.
_LEAST_DIM = 16
_POWERS = np.array([float(10**n) for n in range(61)])
_SPACE, _TAB, _NEWLINE, _RETURN, _OPEN, _CLOSE, _COMMA, _MINUS, _PLUS, _POINT, _ZERO, _E = b" \t\n\r[],-+.0e"
#: Stands in for the list. JSON has only one way to write a whole number, so counting its text finds any twin.
_MARK = 7_310_584_926_037
_MARK_TEXT = b"%d" % _MARK
_FAILED = -1
_VALUES_AT_ONCE = 32


@step
def _byte(text: Array, at: int) -> int:
    return signed(text[np.uint64(at)]) if at < len(text) else 0


@step
def _skip_spaces(text: Array, at: int) -> int:
    while _byte(text, at) <= _SPACE and _byte(text, at) in (_SPACE, _TAB, _NEWLINE, _RETURN):
        at += 1
    return at


@step
def _join_digits(eight: int) -> int:
    """The number whose decimal digits are these bytes, the first lowest."""
    eight = (eight * 10 + (eight >> 8)) & 0x00FF00FF00FF00FF
    eight = (eight * 100 + (eight >> 16)) & 0x0000FFFF0000FFFF
    return (eight * 10_000 + (eight >> 32)) & 0xFFFFFFFF


@step
def _padded(text: Array, at: int, count: int) -> int:
    """Up to eight of the `count` digits at a place, followed by zeros."""
    half = 4 * min(max(count, 0), 8)
    return _join_digits(eight_bytes(text, at) & 0x0F0F0F0F0F0F0F0F & ~(-1 << half << half))


@step
def _short_number(text: Array, at: int) -> tuple[int, float]:
    """`_number` for one digit, a point and up to 24 more, as in embeddings, with no branch that depends on them."""
    if at + 67 > len(text):
        return _FAILED, 0.0
    negative = signed(text[np.uint64(at)] == _MINUS)
    at += negative
    whole, fraction = signed(text[np.uint64(at)]) - _ZERO, load(text, at + 2)
    count = lowest_bit(~bytes_reaching(fraction, words(0x30303030)) | bytes_reaching(fraction, words(0x3A3A3A3A)))
    end = at + 2 + count
    if not (
        0 <= whole <= 9 and text[np.uint64(at + 1)] == _POINT and 0 < count <= 24 and _byte(text, end) | 0x20 != _E
    ):
        return _FAILED, 0.0
    leading = (whole * 10**8 + _padded(text, at + 2, count)) * 10**8 + _padded(text, at + 10, count - 8)
    return end, (leading + _padded(text, at + 18, count - 16) * 1e-8) / (1e16 - 2e16 * negative)


@step
def _digits(text: Array, at: int, mantissa: int) -> tuple[int, int, int]:
    """Append digits while they fit. Returns where they end, the mantissa, and how many it took."""
    taken = 0
    while at + 8 <= len(text) and mantissa < 10**10:
        eight = eight_bytes(text, at) - 0x3030303030303030
        if (eight | (eight + 0x0606060606060606)) & -0x0F0F0F0F0F0F0F10:
            break
        mantissa, at, taken = mantissa * 10**8 + _join_digits(eight), at + 8, taken + 8
    while 0 <= _byte(text, at) - _ZERO <= 9:
        if mantissa < 10**17:
            mantissa, taken = 10 * mantissa + _byte(text, at) - _ZERO, taken + 1
        at += 1
    return at, mantissa, taken


@step
def _number(text: Array, at: int, powers: Array) -> tuple[int, float]:
    """Where a JSON number ends, and its value to within two roundings of a double."""
    negative = _byte(text, at) == _MINUS
    start = first_digit = at + negative
    at, mantissa, taken = (start + 1, 0, 1) if _byte(text, start) == _ZERO else _digits(text, start, 0)
    exponent, valid = at - start - taken, at > start
    if _byte(text, at) == _POINT:
        start = at + 1
        at, mantissa, taken = _digits(text, start, mantissa)
        exponent, valid = exponent - taken, valid and at > start
    if _byte(text, at) | 0x20 == _E:
        sign = _byte(text, at + 1)
        start = at + 1 + (sign in (_MINUS, _PLUS))
        at, written, _ = _digits(text, start, 0)
        exponent, valid = exponent + (-written if sign == _MINUS else written), valid and at > start
    if not valid or abs(exponent) >= len(powers):
        return _FAILED, 0.0
    value = mantissa * powers[exponent] if exponent >= 0 else mantissa / powers[-exponent]
    # The whole number -0 is plain zero.
    return at, value * (1 - 2 * (negative and (mantissa != 0 or at > first_digit + 1)))


@step
def _find_list(text: Array, powers: Array, numbers: Array) -> tuple[int, int]:
    """Fill `numbers` from the first list of just so many. Returns the span between its brackets."""
    for opening in range(len(text)):
        at, count = opening, 0
        while count < len(numbers) and _byte(text, at) == (_COMMA if count else _OPEN):
            start = _skip_spaces(text, at + 1)
            at, numbers[count] = _short_number(text, start)
            if at == _FAILED:
                at, numbers[count] = _number(text, start, powers)
            if at == _FAILED:
                break
            at, count = _skip_spaces(text, at), count + 1
        if count == len(numbers) and _byte(text, at) == _CLOSE:
            return opening + 1, at
    return _FAILED, _FAILED


@kernel
def _find_lists(text: Array, ends: Array, powers: Array, vectors: Array, spans: Array) -> None:
    for i in range(len(vectors)):
        spans[i, 0], spans[i, 1] = _find_list(text[ends[i] : ends[i + 1]], powers, vectors[i])


def _cut_lists(values: Sequence[bytes], dim: int) -> tuple[Array, list[bytes]]:
    """Each value's list of `dim` numbers, and the rest of it with a mark in their place, or nothing."""
    vectors, spans = np.empty((len(values), dim), "<f4"), np.empty((len(values), 2), np.int64)
    # A few at a time, so that the joined text stays in the cache.
    for first in range(0, len(values), _VALUES_AT_ONCE):
        part = slice(first, first + _VALUES_AT_ONCE)
        ends = np.array([0, *accumulate(map(len, values[part]))])
        _find_lists(np.frombuffer(b"".join(values[part]), np.uint8), ends, _POWERS, vectors[part], spans[part])
    pairs = zip(values, spans.tolist(), strict=True)
    rests = (b"" if start == _FAILED else value[:start] + _MARK_TEXT + value[end:] for value, (start, end) in pairs)
    return vectors, [rest if rest.count(_MARK_TEXT) == 1 else b"" for rest in rests]


class QuickJson:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.applies = layout.format in ("auto", "json", "debezium") and layout.dim >= _LEAST_DIM
        self._most = max(1, 2**18 // layout.dim)
        self._decode_plain = None
        if layout.format != "debezium" and (plain := plain_struct(layout, tuple[int])):
            self._decode_plain = msgspec.json.Decoder(plain).decode

    def read_plain(self, values: Sequence[bytes | None]) -> tuple[Sequence[str], bytes] | None:
        """The ids and the vectors end to end, if every value holds an id, a list of numbers and nothing else."""
        shortest, dim = 2 * self._layout.dim, self._layout.dim
        usable = [value for value in values if value and shortest < len(value) <= MAX_MESSAGE_BYTES]
        if not (self.applies and self._decode_plain and values) or len(usable) < len(values):
            return None
        try:
            # A topic of another shape shows in its first value, before all are parsed.
            for part in (usable[:1], usable):
                vectors, rests = _cut_lists(part, dim)
                plain = list(map(self._decode_plain, rests))
            if all(item.vector == (_MARK,) for item in plain):
                return id_texts([item.id for item in plain]), vectors.tobytes()
        except (msgspec.DecodeError, ValueError):
            pass
        return None

    def read_all(self, values: Sequence[bytes | None]) -> Iterator[Content | None]:
        """For each, None unless it is valid, and its one vector is a plain list of numbers."""
        for first in range(0, len(values), self._most):
            usable = [
                value if value and value[0] in b"{[" and len(value) <= MAX_MESSAGE_BYTES else b""
                for value in values[first : first + self._most]
            ]
            vectors, rests = _cut_lists(usable, self._layout.dim)
            yield from (
                self._read(rest, vector.tobytes()) if rest else None
                for rest, vector in zip(rests, vectors, strict=True)
            )

    def _read(self, rest: bytes, vector: bytes) -> Content | None:
        if self._decode_plain:
            try:
                plain = self._decode_plain(rest)
                if plain.vector == (_MARK,):
                    return Content([id_text(plain.id)], vector)
            except (msgspec.DecodeError, ValueError):
                pass
        try:
            content = read_document(_put_back(documents.decode(rest, "json"), vector), self._layout)
        except Refusal:
            return None
        return content if content.vectors is vector and not content.packed else None


def _put_back(value: Any, vector: bytes) -> Any:
    if type(value) is dict:
        return {key: _put_back(member, vector) for key, member in value.items()}
    return vector if type(value) is list and len(value) == 1 and type(value[0]) is int and value[0] == _MARK else value


def warm_up() -> None:
    _cut_lists([b"[1]"], 1)

"""The fast path for JSON: a record's list of numbers parsed straight into float32, with no Python floats.

The list is cut out and the short remainder takes the general path, with all its checks.
"""

from typing import Any

import numpy as np

from ..sketch_core.jit import Array, kernel, signed, step
from ..sketch_core.simd import eight_bytes
from . import documents
from .errors import Refusal
from .limits import MAX_MESSAGE_BYTES
from .shapes import Content, Layout, read_document

# Shorter vectors are as quick by the general path.
_LEAST_DIM = 16
_POWERS = np.array([float(10**n) for n in range(61)])
_SPACE, _TAB, _NEWLINE, _RETURN, _OPEN, _CLOSE, _COMMA, _MINUS, _PLUS, _POINT, _ZERO, _E = b" \t\n\r[],-+.0e"
#: Stands in for the list. JSON has only one way to write a whole number, so counting its text finds any twin.
_MARK = 7_310_584_926_037
_MARK_TEXT = b"%d" % _MARK
_FAILED = -1


@step
def _byte(text: Array, at: int) -> int:
    return signed(text[np.uint64(at)]) if at < len(text) else 0


@step
def _skip_spaces(text: Array, at: int) -> int:
    while _byte(text, at) <= _SPACE and _byte(text, at) in (_SPACE, _TAB, _NEWLINE, _RETURN):
        at += 1
    return at


@step
def _digits(text: Array, at: int, mantissa: int) -> tuple[int, int, int]:
    """Append digits while they fit. Returns where they end, the mantissa, and how many it took."""
    taken = 0
    while at + 8 <= len(text) and mantissa < 10**10:
        eight = eight_bytes(text, at) - 0x3030303030303030
        if (eight | (eight + 0x0606060606060606)) & -0x0F0F0F0F0F0F0F10:
            break
        eight = (eight * 10 + (eight >> 8)) & 0x00FF00FF00FF00FF
        eight = (eight * 100 + (eight >> 16)) & 0x0000FFFF0000FFFF
        mantissa, at, taken = mantissa * 10**8 + ((eight * 10_000 + (eight >> 32)) & 0xFFFFFFFF), at + 8, taken + 8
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


@kernel
def _find_list(text: Array, powers: Array, numbers: Array) -> tuple[int, int]:
    """Fill `numbers` from the first list of just so many. Returns the span between its brackets."""
    for opening in range(len(text)):
        at, count = opening, 0
        while count < len(numbers) and _byte(text, at) == (_COMMA if count else _OPEN):
            at, numbers[count] = _number(text, _skip_spaces(text, at + 1), powers)
            if at == _FAILED:
                break
            at, count = _skip_spaces(text, at), count + 1
        if count == len(numbers) and _byte(text, at) == _CLOSE:
            return opening + 1, at
    return _FAILED, _FAILED


class QuickJson:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._numbers = np.empty(layout.dim, "<f4")
        self.applies = layout.format in ("auto", "json", "debezium") and layout.dim >= _LEAST_DIM

    def read(self, value: bytes | None) -> Content | None:
        """None unless the record is valid, and its one vector is a plain list of numbers."""
        if not value or value[0] not in b"{[" or len(value) > MAX_MESSAGE_BYTES:
            return None
        start, end = _find_list(np.frombuffer(value, np.uint8), _POWERS, self._numbers)
        remainder = value[:start] + _MARK_TEXT + value[end:]
        if start == _FAILED or remainder.count(_MARK_TEXT) != 1:
            return None
        vector = self._numbers.tobytes()
        try:
            content = read_document(_put_back(documents.decode(remainder, "json"), vector), self._layout)
        except Refusal:
            return None
        return content if content.vectors is vector and not content.packed else None


def _put_back(value: Any, vector: bytes) -> Any:
    if type(value) is dict:
        return {key: _put_back(member, vector) for key, member in value.items()}
    return vector if type(value) is list and len(value) == 1 and type(value[0]) is int and value[0] == _MARK else value


def warm_up() -> None:
    _find_list(np.frombuffer(b"[1]", np.uint8), _POWERS, np.empty(1, "<f4"))

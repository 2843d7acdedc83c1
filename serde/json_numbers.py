"""The fast path for JSON: a record's list of numbers parsed straight into float32, with no Python floats."""

from typing import Any

import msgspec
import numpy as np

from ..sketch_core.jit import Array, kernel
from .keys import read_id
from .limits import MAX_MESSAGE_BYTES, MAX_NESTING
from .shapes import Content, Layout

# Shorter vectors are as quick by the general path.
_LEAST_DIM = 16
_FARTHEST_EXPONENT = 60
_POWERS = np.array([float(10**n) for n in range(_FARTHEST_EXPONENT + 1)])
_MOST_MANTISSA = 10**17
_FIELDS = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_ID = msgspec.json.Decoder(int | str | None).decode
_SPACE, _OPEN, _CLOSE, _COMMA, _MINUS, _PLUS, _POINT, _ZERO, _E = b" [],-+.0e"


@kernel
def _parse(text: bytes, powers: Array, numbers: Array) -> bool:
    """Fill `numbers` from a list that is valid JSON, or return false if it is anything but so many numbers.

    The result is the nearest float32 unless a number lies within 1e-15 of halfway between two.
    """
    if text[0] != _OPEN or text[len(text) - 1] != _CLOSE:
        return False
    at, one = np.uint64(1), np.uint64(1)
    for i in range(len(numbers)):
        while text[at] <= _SPACE:
            at += one
        negative = text[at] == _MINUS
        at += np.uint64(negative)
        if np.uint8(text[at] - _ZERO) > 9:
            return False
        mantissa = exponent = 0
        while np.uint8(text[at] - _ZERO) <= 9:
            if mantissa >= _MOST_MANTISSA:
                return False
            mantissa = 10 * mantissa + (text[at] - _ZERO)
            at += one
        if text[at] == _POINT:
            at += one
            while np.uint8(text[at] - _ZERO) <= 9:
                if mantissa < _MOST_MANTISSA:
                    mantissa, exponent = 10 * mantissa + (text[at] - _ZERO), exponent - 1
                at += one
        if text[at] | 0x20 == _E:
            sign, written = -1 if text[at + one] == _MINUS else 1, 0
            at += np.uint64(2 if text[at + one] in (_MINUS, _PLUS) else 1)
            while np.uint8(text[at] - _ZERO) <= 9:
                written = min(10 * written + (text[at] - _ZERO), 10**6)
                at += one
            exponent += sign * written
        if abs(exponent) >= len(powers):
            return False
        value = mantissa * powers[exponent] if exponent >= 0 else mantissa / powers[-exponent]
        numbers[i] = -value if negative else value
        while text[at] <= _SPACE:
            at += one
        if text[at] != (_COMMA if i + 1 < len(numbers) else _CLOSE):
            return False
        at += one
    return True


class QuickJson:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._numbers = np.empty(layout.dim, np.float32)
        self.applies = layout.format in ("auto", "json") and layout.dim >= _LEAST_DIM

    def read(self, value: bytes | None) -> Content | None:
        """None for any record that is not plainly an id and a list of the right length."""
        if not value or value[0] != ord("{") or len(value) > MAX_MESSAGE_BYTES:
            return None
        try:
            fields = _FIELDS(value)
            raw, name = _pick(fields, self._layout.vector_field), _pick(fields, self._layout.id_field)
            name = None if name is None else _ID(name)
            if raw is None or not _parse(bytes(raw), _POWERS, self._numbers):
                return None
            # The fields that were skipped have had neither their UTF-8 nor their depth checked.
            value.decode()
            if len(value) - len(raw) > 2 * MAX_NESTING and value.count(b"[") + value.count(b"{") > MAX_NESTING:
                return None
        except (msgspec.DecodeError, ValueError, RecursionError):
            return None
        return Content(None if name is None else [read_id(name)], self._numbers.tobytes())


def _pick(fields: dict[str, Any], path: str) -> Any:
    if path in fields:
        return fields[path]
    first, dot, rest = path.partition(".")
    return _pick(_FIELDS(fields[first]), rest) if dot and first in fields else None


def warm_up() -> None:
    _parse(b"[1]", _POWERS, np.empty(1, np.float32))

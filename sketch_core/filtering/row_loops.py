"""Reading rows of fields without decoding them. A row is a msgpack array of nulls, scalars and arrays of scalars."""

from typing import NamedTuple

import numpy as np

from ..common.fields import MAX_ROW_BYTES
from ..common.ids import Ids
from ..native.jit import Array, allocating, compiled, frozen, inlined, signed
from ..native.narrow import big_endian
from ..native.simd import eight_bytes, swap_bytes

#: Values are ordered first by these kinds.
NULL, BOOLEAN, NUMBER, TEXT, LIST, UNKNOWN = range(6)
# The archive adds a group's key to a row.
_GROUP_BYTES = 11
# Rows are matched in runs of this many. Each first gets a verdict of 0, 1 or this.
_RUN, _UNSURE = 512, 2
_SHORT_TEXT, _TRUE, _FLOAT, _INT8, _TEXT8, _TEXT16, _LIST16 = 0xA0, 0xC3, 0xCB, 0xD0, 0xD9, 0xDA, 0xDC


def _first_bytes() -> tuple[Array, Array]:
    """What a value's first byte tells: its kind, and how many bytes follow, not counting long text or members."""
    kinds, sizes = np.full(256, UNKNOWN, np.uint8), np.zeros(256, np.uint8)
    kinds[:0x80] = kinds[0xE0:] = kinds[_FLOAT : _INT8 + 4] = NUMBER
    kinds[0xA0:0xC0] = kinds[[_TEXT8, _TEXT16]] = TEXT
    kinds[0x90:0xA0] = kinds[_LIST16] = LIST
    kinds[0xC0], kinds[[_TRUE - 1, _TRUE]] = NULL, BOOLEAN
    sizes[0xA0:0xC0], sizes[_FLOAT : _INT8 + 4] = range(32), [8, 1, 2, 4, 8, 1, 2, 4, 8]
    sizes[[_TEXT8, _TEXT16, _LIST16]] = 1, 2, 2
    return kinds, sizes


_KINDS, _SIZES = _first_bytes()
#: The length of a value where its first byte tells that, and otherwise 0.
_LENGTHS = ((_SIZES + 1) * (_KINDS < LIST) * ~np.isin(np.arange(256), (_TEXT8, _TEXT16))).astype(np.uint8)
TEXT_BUCKETS, _BUCKET_SHIFT, _MIXER = 2**12, 52, 0x1E3779B97F4A7C15


def text_bucket(text: bytes) -> int:
    """A hash of a text's last eight bytes, in which names and ids tend to differ."""
    return (int.from_bytes(text[-8:], "little") * _MIXER >> _BUCKET_SHIFT) % TEXT_BUCKETS


class Operands(NamedTuple):
    """The ascending values that a condition compares with, and its verdicts."""

    kinds: Array
    #: A number is the sum of two floats, which holds any 64-bit integer exactly.
    highs: Array
    lows: Array
    text: Array
    starts: Array
    #: (kinds, 2 * count + 1). Column 2i is for a value just below operand i, and column 2i + 1 for an equal one.
    accepts: Array
    #: How many halvings find a place among them.
    steps: int
    #: The least and the greatest of the numbers, and for each `text_bucket` whether a text in it may be accepted.
    lowest: float
    highest: float
    buckets: Array


@inlined
def _after_scalar(text: Array, at: int) -> int:
    first = text[np.uint64(at)]
    size = signed(_SIZES[first])
    return at + 1 + size + (big_endian(text, at + 1, size) if _TEXT8 <= first <= _TEXT16 else 0)


@inlined
def _members(text: Array, at: int) -> tuple[int, int]:
    """Where a value's scalars start, and how many there are. A scalar is its own only member."""
    first = text[np.uint64(at)]
    if _KINDS[first] != LIST:
        return at, signed(1)
    return (at + 3, big_endian(text, at + 1, 2)) if first == _LIST16 else (at + 1, signed(first & 15))


@inlined
def _number(text: Array, at: int) -> tuple[float, float]:
    """A number, a boolean or null, as the sum of two floats."""
    first = signed(text[np.uint64(at)])
    size = signed(_SIZES[first])
    if not size:
        return float(first if first < 0x80 else first - 256 if first >= 0xE0 else first == _TRUE), 0.0
    number = big_endian(text, at + 1, size)
    if first == _FLOAT:
        return float(np.int64(number).view(np.float64)), 0.0
    if first >= _INT8:
        number = number << (64 - 8 * size) >> (64 - 8 * size)
    return float(number), float(number >> 32) * 2.0**32 - float(number) + float(number & 0xFFFFFFFF)


@inlined
def _compare_text(text: Array, start: int, end: int, other: Array, other_start: int, other_end: int) -> int:
    for i in range(min(end - start, other_end - other_start)):
        apart = signed(text[np.uint64(start + i)]) - signed(other[np.uint64(other_start + i)])
        if apart:
            return apart
    return end - start - (other_end - other_start)


@inlined
def _sign(a: float, b: float) -> int:
    return signed(a > b) - signed(a < b)


@inlined
def _accepts(operands: Operands, text: Array, at: int, end: int) -> bool:
    """Find a scalar's place among the operands by binary search, and return the verdict for that place."""
    first = text[np.uint64(at)]
    kind, low, high = _KINDS[first], 0, len(operands.kinds)
    value, rest = (0.0, 0.0) if kind == TEXT else _number(text, at)
    start = at + 1 + (signed(_SIZES[first]) if first >= _TEXT8 else 0)
    equal = 0
    # No branch depends on how a comparison comes out, since the processor could not predict that.
    for _ in range(operands.steps):
        i = np.uint64(min((low + high) >> 1, len(operands.kinds) - 1))
        if kind == TEXT and operands.kinds[i] == TEXT:
            own_start, own_end = operands.starts[i], operands.starts[i + np.uint64(1)]
            order = _compare_text(text, start, end, operands.text, own_start, own_end)
        else:
            order = 4 * (signed(kind) - signed(operands.kinds[i])) + _sign(rest, operands.lows[i])
            order += 2 * _sign(value, operands.highs[i])
        equal |= order == 0
        above = -signed(order > 0)
        low, high = low + (above & (signed(i) + 1 - low)), signed(i) + (above & (high - signed(i)))
    return bool(operands.accepts[kind, np.uint64(2 * low + equal)])


@inlined
def _after_value(text: Array, start: int) -> int:
    at, count = _members(text, start)
    for _ in range(count):
        at = _after_scalar(text, at)
    return at


@inlined
def _find_field(text: Array, starts: Array, field: int, places: Array) -> None:
    """Fill `places` with where one field starts in each row."""
    for row in range(len(places)):
        places[row] = starts[row] + 1 + 2 * (text[np.uint64(starts[row])] == _LIST16)
    for _ in range(field):
        for row in range(len(places)):
            length = _LENGTHS[text[np.uint64(places[row])]]
            places[row] = places[row] + length if length else _after_value(text, places[row])


@inlined
def _screen_numbers(operands: Operands, text: Array, places: Array, scratch: Array, out: Array) -> None:
    """Give a verdict on each number that lies outside the operands' range, and `_UNSURE` on every other value."""
    firsts, following, last = scratch[0], scratch[1], len(text) - 9
    for row in range(len(places)):
        at = min(places[row], last)
        firsts[row], following[row] = text[np.uint64(at)], swap_bytes(eight_bytes(text, at + 1))
    lowest, highest, reals = operands.lowest, operands.highest, following.view(np.float64)
    under, over = signed(operands.accepts[NUMBER, 0]), signed(operands.accepts[NUMBER, -1])
    # With no table and no branch, the compiler does this for several rows at once.
    for row in range(len(places)):
        first, bits, real = firsts[row], following[row], reals[row]
        unused = 64 - (8 << (first & 3))
        whole = signed(np.uint64(bits) >> np.uint64(unused)) if first < _INT8 else bits >> unused
        is_small = (first < 0x80) | (first >= 0xE0)
        value = real if first == _FLOAT else float(first << 56 >> 56 if is_small else whole)
        is_number = (is_small | ((first >= _FLOAT) & (first < _INT8 + 4))) & (places[row] <= last)
        verdict = under if value < lowest else over if value > highest else _UNSURE
        out[row] = verdict if is_number else _UNSURE


@inlined
def _screen_texts(operands: Operands, text: Array, places: Array, out: Array) -> None:
    """Give a verdict on each text whose bucket rules it out, and `_UNSURE` on every other value."""
    for row in range(len(places)):
        start, verdict = places[row] + 1, _UNSURE
        length = signed(text[np.uint64(start - 1)]) - _SHORT_TEXT
        if length == _TEXT8 - _SHORT_TEXT:
            length, start = signed(text[np.uint64(start)]), start + 1
        elif np.uint64(length) > 31:
            length = 0
        if length and start + length >= 8:
            tail = np.uint64(eight_bytes(text, start + length - 8)) >> np.uint64(64 - 8 * min(length, 8))
            verdict = _UNSURE * operands.buckets[tail * np.uint64(_MIXER) >> np.uint64(_BUCKET_SHIFT)]
        out[row] = verdict


@inlined
def _any_accepted(operands: Operands, text: Array, start: int) -> bool:
    (at, count), found = _members(text, start), False
    for _ in range(count):
        end = _after_scalar(text, at)
        found, at = found | _accepts(operands, text, at, end), end
    return found


@allocating
def match(text: Array, starts: Array, field: int, operands: Operands, out: Array) -> None:
    """Set `out` (count,) where any member of a field is accepted, in the rows of `text` at `starts` (count,).

    A short loop settles nearly all numbers or texts, and only the rest are looked for among the operands.
    """
    scratch, verdicts = np.empty((3, _RUN), np.int64), np.empty(_RUN + 8, np.uint8)
    for first in range(0, len(starts), _RUN):
        own = out[first : first + _RUN]
        places = scratch[2, : len(own)]
        _find_field(text, starts[first:], field, places)
        if operands.lowest < np.inf and len(text) > 8:
            _screen_numbers(operands, text, places, scratch, verdicts)
        else:
            _screen_texts(operands, text, places, verdicts)
        for row in range(len(own)):
            own[row] = verdicts[row] == 1
        for eight in range(0, len(own), 8):
            if eight_bytes(verdicts, eight) & _UNSURE * 0x0101010101010101:
                for row in range(eight, min(eight + 8, len(own))):
                    if verdicts[row] == _UNSURE:
                        own[row] = _any_accepted(operands, text, places[row])


@inlined
def _checked_end(text: Array, at: int, limit: int, fields: int) -> int:
    """Where the row at `at` ends, or -1 unless it is a row of this many fields that ends by `limit`."""
    # The row itself comes first, and then each of its values.
    for field in range(-1, fields):
        if at >= limit or at + signed(_SIZES[text[at]]) >= limit:
            return -1
        is_list = _KINDS[text[at]] == LIST
        at, count = _members(text, at)
        if field < 0 and (not is_list or count != fields):
            return -1
        for _ in range(count if field >= 0 else 0):
            if at >= limit or _KINDS[text[at]] >= LIST or at + signed(_SIZES[text[at]]) >= limit:
                return -1
            at = _after_scalar(text, at)
    return at if at <= limit else -1


@compiled
def _measure(text: Array, starts: Array, limits: Array, fields: int, lengths: Array) -> None:
    """Fill `lengths` (count,) for the rows at `starts` (count,). It is negative for one that is malformed."""
    for row in range(len(starts)):
        lengths[row] = _checked_end(text, starts[row], limits[row], fields) - starts[row]


def row_lengths(packed: Ids, fields: int) -> Array:
    """The length of the row that each of these strings starts with. Raises `ValueError` if one has none."""
    starts, lengths = packed.starts, np.empty(len(packed), np.int64)
    if len(packed) and (starts[0] < 0 or starts[-1] > len(packed.text) or (np.diff(starts) <= 0).any()):
        raise ValueError("the fields do not divide their text")
    _measure(frozen(packed.text), frozen(starts[:-1]), frozen(starts[1:]), fields, lengths)
    if not 0 < lengths.min(initial=1) <= lengths.max(initial=1) <= MAX_ROW_BYTES + _GROUP_BYTES:
        raise ValueError("a point's fields are malformed")
    return lengths


def checked_rows(rows: Ids, fields: int) -> Ids:
    """Return rows that were stored, or raise `ValueError` unless each is exactly a row of this many fields."""
    if (row_lengths(rows, fields) != np.diff(rows.starts)).any():
        raise ValueError("a point's fields are malformed")
    return rows


@compiled
def _gather(text: Array, starts: Array, ends: Array, out: Array) -> None:
    """Copy the strings of `text` at `starts` (count,) to `out`, in which each ends at its entry of `ends` (count,)."""
    at = 0
    for i in range(len(starts)):
        distance = starts[i] - at
        for j in range(at, ends[i]):
            out[np.uint64(j)] = text[np.uint64(j + distance)]
        at = ends[i]


def gather(text: Array, starts: Array, lengths: Array) -> Ids:
    """The strings of `text` with these starts and lengths, end to end."""
    bounds = np.zeros(len(starts) + 1, np.int64)
    np.cumsum(lengths, out=bounds[1:])
    out = np.empty(int(bounds[-1]), np.uint8)
    _gather(frozen(text), frozen(starts.astype(np.int64, copy=False)), bounds[1:], out)
    return Ids(frozen(out), bounds)

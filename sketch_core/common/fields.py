"""Fields: the named values that are kept with a point, and the group that it belongs to.

A point's fields are stored as one *row*: a msgpack array of its values, in the order of their names. This module can be
imported without Numba.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any, NamedTuple, overload

import msgpack
import msgspec
import numpy as np
from numpy.typing import NDArray

from .errors import brief, suggestion
from .ids import MAX_ID_BYTES, Ids, id_text, id_texts

MAX_FIELDS = 32
MAX_NAME_BYTES = 128
#: The limit on all the fields of one point, as stored. Each value takes one to three bytes more than its own.
MAX_ROW_BYTES = 4096
_ROWS_AT_ONCE = 2**14
_SCALARS = frozenset((str, int, float, bool))
_PLAIN = frozenset((str, bool, type(None)))
_encode = msgspec.msgpack.Encoder().encode
Fields = dict[str, Any]


class Tags(NamedTuple):
    """What some vectors carry besides their ids. Each part has an entry for each vector, or is None."""

    #: The rows, laid end to end as ids are.
    fields: Ids | None = None
    #: The `group_keys`.
    groups: NDArray[np.int64] | None = None

    def take(self, places: NDArray[Any]) -> "Tags":
        """The tags of the vectors at these positions."""
        fields = None if self.fields is None else self.fields.take(places)
        return Tags(fields, None if self.groups is None else self.groups[places])

    def part(self, start: int, end: int) -> "Tags":
        """A view of the tags from `start` to before `end`."""
        fields = None if self.fields is None else self.fields.part(start, end)
        return Tags(fields, None if self.groups is None else self.groups[start:end])


NO_TAGS = Tags()


def field_names(names: object) -> tuple[str, ...]:
    """Return a valid list of field names, or raise `ValueError`. None means no fields."""
    if names is None:
        return ()
    if not isinstance(names, list | tuple) or len(names) > MAX_FIELDS:
        raise ValueError(f"fields must be a list of at most {MAX_FIELDS} names, got {brief(names)}")
    for name in names:
        if not isinstance(name, str) or not name.isprintable() or not 0 < len(name.encode()) <= MAX_NAME_BYTES:
            raise ValueError(f"a field's name must be 1 to {MAX_NAME_BYTES} bytes of printable text, got {brief(name)}")
        if name.startswith("$") or names.count(name) > 1:
            raise ValueError(f"the field {name!r} is named twice, or starts with $ as only a filter's operators may")
    return tuple(names)


def scalar(value: Any) -> str | int | float | bool:
    """Return text, a finite number or a boolean as its plain Python type, or raise `ValueError`."""
    if type(value) not in _SCALARS:
        value = value.item() if isinstance(value, np.generic) else value
        kind = next((kind for kind in (bool, str, int, float) if isinstance(value, kind)), None)
        if kind is None:
            raise ValueError(f"must be text, a number, a boolean or a list of those, got {brief(value)}")
        value = str.__str__(value) if kind is str else kind(value)
    if type(value) is float and not math.isfinite(value):
        raise ValueError(f"must be finite, got {value}")
    if type(value) is int and not -(2**63) <= value < 2**63:
        raise ValueError("holds a whole number beyond 64 bits; send it as text")
    if type(value) is str and not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            raise ValueError("holds text that is not valid Unicode") from None
    return value  # type: ignore[no-any-return]


def field_value(name: str, value: Any) -> Any:
    """Return a field's value in plain Python types, or raise a `ValueError` that names the field."""
    try:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return None if value is None else scalar(value)
        if len(value) > MAX_ROW_BYTES:
            raise ValueError(f"has {len(value):,} members; a point's fields may take {MAX_ROW_BYTES:,} bytes")
        return list(map(scalar, value))
    except ValueError as error:
        raise ValueError(f"the field {brief(name)} {error}") from None


def pack_row(names: Sequence[str], values: Iterable[Any]) -> bytes:
    """One point's row, from a value for each name. Raises `ValueError`."""
    checked = list(map(field_value, names, values))
    if len(row := _encode(checked)) > MAX_ROW_BYTES:
        largest = max(zip(names, checked, strict=True), key=lambda pair: len(_encode(pair[1])))[0]
        raise ValueError(
            f"the fields take {len(row):,} bytes, most of them {largest!r}; the limit is {MAX_ROW_BYTES:,}"
        )
    return row


def _is_plain(column: Sequence[Any]) -> bool:
    """Whether a column needs no conversion, and no check beyond those of encoding."""
    if not (kinds := set(map(type, column)) - _PLAIN):
        return True
    if not kinds <= {int, float}:
        return False
    numbers = column if set(map(type, column)) == kinds else [each for each in column if type(each) in kinds]
    # A NaN makes the sum NaN, and so fails the comparison.
    return bool(min(numbers) > -(2**63) and max(numbers) < 2**63 and sum(numbers) < math.inf)


def pack_columns(names: Sequence[str], columns: Sequence[Sequence[Any]]) -> list[bytes]:
    """Each point's row, from a column of values for each name. Raises `ValueError`."""
    try:
        if all(map(_is_plain, columns)):
            rows = list(map(_encode, zip(*columns, strict=True)))
            if max(map(len, rows), default=0) <= MAX_ROW_BYTES:
                return rows
    except UnicodeEncodeError:
        pass
    return [pack_row(names, values) for values in zip(*columns, strict=True)]


def join_rows(rows: Sequence[bytes]) -> Ids:
    """Lay rows end to end."""
    return Ids.from_lengths(b"".join(rows), np.fromiter(map(len, rows), np.int64, len(rows)))


def mappings_for(count: int, fields: object) -> Sequence[Mapping[str, Any]]:
    """The fields of `count` vectors, from one mapping for all or one each. Raises `ValueError`."""
    if fields is None or isinstance(fields, Mapping):
        return [fields or {}] * count
    each = [{} if one is None else one for one in fields] if isinstance(fields, Iterable) else [fields]
    if not all(issubclass(kind, Mapping) for kind in set(map(type, each))):
        raise ValueError(f"fields must be a dictionary, or a list with one for each vector; got {brief(fields)}")
    if len(each) != count:
        raise ValueError(f"got {count} vectors but the fields of {len(each)}")
    return each  # type: ignore[return-value]


def tags_for(count: int, names: Sequence[str], fields: object, grouped: bool, groups: object) -> Tags:
    """Check the `fields` and `groups` of an update, for a sketch that keeps these `names`. Raises `ValueError`."""
    if fields is None and not names and groups is None and not grouped:
        return NO_TAGS
    given = mappings_for(count, fields)
    for unknown in set(chain.from_iterable(given)).difference(names):
        raise ValueError(f"unknown field {brief(unknown)}; {known_fields(unknown, names)}")
    if grouped == (groups is None):
        raise ValueError("a grouped sketch needs groups" if grouped else "groups need a sketch with grouped=True")
    rows = join_rows(pack_columns(names, [[one.get(name) for one in given] for name in names])) if names else None
    if not grouped:
        return Tags(rows)
    one_for_all = not isinstance(groups, Iterable) or isinstance(groups, str | bytes)
    keys = np.repeat(group_key(groups), count) if one_for_all else group_keys(groups)
    if len(keys) != count:
        raise ValueError(f"got {count} vectors but {len(keys)} groups")
    return Tags(rows, keys)


def known_fields(unknown: object, names: Sequence[str]) -> str:
    """The end of a message about an unknown field."""
    if not names:
        return "no fields are kept: list them in `fields`"
    hint = suggestion(unknown, names)
    return hint if hint.startswith("known") else f"{hint} Known: {', '.join(sorted(names))}"


def group_text(value: object) -> str:
    """Return a group's name, or raise `ValueError`. As with ids, the integer 7 and the text "7" are one group."""
    try:
        return id_text(value)
    except ValueError:
        raise ValueError(
            f"a group must be text of 1 to {MAX_ID_BYTES} bytes, or a whole number; got {brief(value)}"
        ) from None


def group_key(value: object) -> int:
    """The 63 bits that stand for a group. The hash is cryptographic, so no tenant can choose another's key."""
    return _key_of(group_text(value))


@lru_cache(maxsize=2**14)
def _key_of(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) >> 1


def group_keys(values: Any) -> NDArray[np.int64]:
    """`group_key` of each value. Raises `ValueError`."""
    values = values if isinstance(values, list | np.ndarray) else list(values)
    try:
        names = id_texts(values)
    except ValueError:
        names = list(map(group_text, values))
    return np.fromiter(map(_key_of, names), np.int64, len(names))


def unpack_rows(names: Sequence[str], rows: Ids) -> list[Fields]:
    """Each row as a dictionary. Values beyond the names are left out."""
    array = b"\xdd" + len(rows).to_bytes(4) + rows.text[rows.starts[0] : rows.starts[-1]].tobytes()
    return [dict(zip(names, values, strict=False)) for values in msgpack.unpackb(array, unicode_errors="replace")]


def with_other_fields(rows: Ids | None, count: int, old: Sequence[str], new: Sequence[str]) -> Ids | None:
    """The rows of `count` points under the names `new`. A field that is not among `old` is null.

    A null takes a byte. In a row that has none to spare, the longest value becomes null too.
    """
    if tuple(old) == tuple(new) or not new:
        return rows if new else None
    packed = []
    for start in range(0, count, _ROWS_AT_ONCE):
        end = min(start + _ROWS_AT_ONCE, count)
        for fields in [{}] * (end - start) if rows is None else unpack_rows(old, rows.part(start, end)):
            values = list(map(fields.get, new))
            if len(row := _encode(values)) > MAX_ROW_BYTES:
                values[max(range(len(values)), key=lambda i: len(_encode(values[i])))] = None
                row = _encode(values)
            packed.append(row)
    return join_rows(packed)


class FieldLists(Sequence[list[Fields]]):
    """For each query, the fields of each of its neighbours. They are decoded when they are read."""

    def __init__(
        self, names: Sequence[str], rows: Ids, counts: NDArray[Any], places: NDArray[Any] | None = None
    ) -> None:
        """The `rows` are in the order of the neighbours, unless `places` says which is whose."""
        self._names, self._rows, self._places = names, rows, places
        self._counts, self._ends = counts, np.cumsum(counts)

    @cached_property
    def _in_order(self) -> Ids:
        return self._rows if self._places is None else self._rows.take(self._places)

    def __len__(self) -> int:
        return len(self._counts)

    @overload
    def __getitem__(self, query: int) -> list[Fields]: ...

    @overload
    def __getitem__(self, query: slice) -> list[list[Fields]]: ...

    def __getitem__(self, query: int | slice) -> Any:
        if isinstance(query, slice):
            return [self[each] for each in range(len(self))[query]]
        end = int(self._ends[query])
        return unpack_rows(self._names, self._in_order.part(end - int(self._counts[query]), end))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self))

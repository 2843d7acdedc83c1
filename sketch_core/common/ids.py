"""Ids as compiled loops take them: UTF-8 text laid end to end."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any, Self

import numpy as np

from .errors import brief

MAX_ID_BYTES = 256
_CHECKED_AT_ONCE = 2**16
IdsLike = Iterable[object] | str | int


def id_text(value: object) -> str:
    """Return an id as text, or raise `ValueError`. The integer 7 and the text "7" are both "7"."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        if abs(int(value)) >= 10 ** (MAX_ID_BYTES - 1):
            raise ValueError(f"an id must be 1 to {MAX_ID_BYTES} bytes long, got a longer number")
        return str(value)
    if not isinstance(value, str):
        raise ValueError(f"an id must be text or a whole number, got {brief(value)}")
    try:
        size = len(value.encode())
    except UnicodeEncodeError:
        raise ValueError(f"the id {brief(value)} is not valid Unicode") from None
    if not 0 < size <= MAX_ID_BYTES:
        raise ValueError(f"an id must be 1 to {MAX_ID_BYTES} bytes long, got {size}")
    return str(value)


def id_texts(ids: IdsLike) -> Sequence[str]:
    """`id_text` of one id or of many, without a Python loop where they are plain."""
    if isinstance(ids, range) and max(abs(ids.start), abs(ids.stop)) < 2**64:
        return list(map(str, ids))
    if isinstance(ids, np.ndarray):
        ids = np.atleast_1d(ids).tolist()
    values: list[Any] = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    kinds = set(map(type, values))
    if kinds == {int} and min(values) > -(2**64) and max(values) < 2**64:
        return list(map(str, values))
    if kinds == {str} and all(values) and max(map(len, values)) <= MAX_ID_BYTES and "".join(values).isascii():
        return values
    return list(map(id_text, values))


def split_ids(text: np.ndarray[Any, Any], lengths: np.ndarray[Any, Any]) -> list[str]:
    """The ids in `text`, where each has its length in bytes and is followed by a zero byte."""
    # Splitting at the zero bytes is many times faster than slicing, but is wrong if an id itself holds a zero.
    if len(ids := str(text.data, "utf-8").split("\0")) == len(lengths) + 1:
        ids.pop()
        return ids
    ends = np.cumsum(lengths + 1, dtype=np.int64) - 1
    return [str(text.data[end - length : end], "utf-8") for end, length in zip(ends, lengths.tolist(), strict=True)]


@dataclass(frozen=True)
class Ids:
    """Id `i` is `text[starts[i] : starts[i + 1]]`."""

    text: np.ndarray[Any, Any]
    starts: np.ndarray[Any, Any]

    @classmethod
    def pack(cls, texts: Sequence[str]) -> Self:
        """Pack ids that have passed `id_text`."""
        joined = "".join(texts)
        parts = texts if joined.isascii() else list(map(str.encode, texts))
        try:
            # This is a quarter quicker than NumPy, but fails unless each length fits a byte.
            lengths: np.ndarray[Any, Any] = np.frombuffer(bytes(map(len, parts)), np.uint8)
        except ValueError:
            lengths = np.fromiter(map(len, parts), np.int64, len(parts))
        return cls.from_lengths(joined.encode(), lengths)

    @classmethod
    def from_lengths(cls, text: bytes, lengths: np.ndarray[Any, Any]) -> Self:
        """Wrap ids that are already joined, given each one's length in bytes."""
        starts = np.zeros(len(lengths) + 1, np.int64)
        np.cumsum(lengths, dtype=np.int64, out=starts[1:])
        return cls(np.frombuffer(text, np.uint8), starts)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Concatenate several packs of ids."""
        text = b"".join(part.text[part.starts[0] : part.starts[-1]].tobytes() for part in parts)
        return cls.from_lengths(text, np.concatenate([np.diff(part.starts) for part in parts]))

    def checked(self) -> Self:
        """Return ids that were stored, or raise `ValueError` unless each is some bytes of UTF-8 within the text."""
        for first in range(0, len(self), _CHECKED_AT_ONCE):
            starts = self.starts[first : first + _CHECKED_AT_ONCE + 1]
            if starts[0] < 0 or starts[-1] > len(self.text) or (starts[1:] <= starts[:-1]).any():
                raise ValueError("the ids do not divide their text")
            str(self.text.data[starts[0] : starts[-1]], "utf-8")
            if (self.text[starts[:-1]] >> 6 == 0b10).any():
                raise ValueError("an id starts within a character")
        return self

    def part(self, start: int, end: int) -> Self:
        """A view of the ids from `start` to before `end`."""
        return type(self)(self.text, self.starts[start : end + 1])

    def take(self, places: np.ndarray[Any, Any]) -> Self:
        """A copy of the ids at these positions."""
        lengths = self.starts[places + 1] - self.starts[places]
        shifts = np.repeat(self.starts[places] + lengths - np.cumsum(lengths), lengths)
        return self.from_lengths(self.text[shifts + np.arange(len(shifts))].tobytes(), lengths)

    def at(self, place: int) -> str:
        """The id at one position."""
        text, starts = self._views
        return str(text[starts[place] : starts[place + 1]], "utf-8")

    @cached_property
    def _views(self) -> tuple[memoryview, memoryview]:
        """The text and the starts as memory views, which Python indexes several times as quickly as arrays."""
        return self.text.data, self.starts.data.cast("B").cast("q")

    def texts(self, errors: str = "strict") -> list[str]:
        """All the ids, as strings. `errors` is as for `bytes.decode`."""
        first, text = int(self.starts[0]), self.text.data
        if (whole := bytes(text[first : self.starts[-1]])).isascii():
            # Slicing one string is twice as quick as decoding each id.
            joined = whole.decode()
            return [joined[start:end] for start, end in pairwise((self.starts - first).tolist())]
        return [str(text[start:end], "utf-8", errors) for start, end in pairwise(self.starts.tolist())]

    def __len__(self) -> int:
        return len(self.starts) - 1

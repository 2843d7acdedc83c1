"""The rows of fields of a point log, end to end in the order of its slots."""

import numpy as np

from ..common.base import State, stored_array
from ..common.fields import MAX_ROW_BYTES
from ..common.ids import Ids
from ..filtering.filters import Filter
from ..filtering.row_loops import checked_rows, gather
from ..native.column import COLUMN_PADDING, Column
from ..native.jit import Array, compiled
from ..native.simd import move_bytes

#: Where a row starts is held in 32 bits.
MAX_MEMORY_WITH_FIELDS = 4 * 10**9


@compiled
def _compact(text: Array, starts: Array, kept: Array) -> int:
    """Close the gaps of the rows whose entry in `kept` (rows,) is 0. Returns how many rows are left."""
    size = target = source = 0
    for row in range(len(kept)):
        length = starts[row + 1] - source
        if kept[row]:
            if source > target:
                move_bytes(text, target, source - target, length)
            size, target = size + 1, target + length
            starts[size] = target
        source += length
    return size


class FieldColumn:
    """Row i is the text from start i to start i + 1."""

    def __init__(self, fields: int) -> None:
        self._fields, self._size = fields, 0
        self._text, self._starts = Column(1), Column(4)
        self._starts.resize(1)

    @staticmethod
    def nbytes_for(room: int, text_bytes: int) -> int:
        """The size after `resize` with these arguments."""
        return 4 * (room + 1) + text_bytes + 2 * COLUMN_PADDING

    @property
    def _bounds(self) -> Array:
        return self._starts.view(np.uint32)[: self._size + 1]

    @property
    def lengths(self) -> Array:
        """The length of each row."""
        return np.diff(self._bounds)

    @property
    def used(self) -> int:
        """The length of all the rows."""
        return int(self._bounds[-1])

    def resize(self, room: int, text_bytes: int, kept: Array | None) -> None:
        """Make room for this many rows of this many bytes in all. `kept` is 0 for each row that goes."""
        if kept is not None:
            self._size = _compact(self._text.view(), self._starts.view(np.uint32), kept)
        self._starts.resize(room + 1)
        self._text.resize(text_bytes)

    def append(self, rows: Ids, places: Array) -> None:
        """Add the rows at these positions, for which there must be room."""
        added, used = gather(rows.text, rows.starts[places], rows.starts[places + 1] - rows.starts[places]), self.used
        self._text.view()[used : used + len(added.text)] = added.text
        self._starts.view(np.uint32)[self._size + 1 :][: len(added)] = used + added.starts[1:]
        self._size += len(added)

    def rows(self, slots: Array) -> Ids:
        """The rows in these slots."""
        starts = self._bounds[slots]
        return gather(self._text.view(), starts, self._bounds[slots + 1] - starts)

    def matches(self, filter: Filter, slots: Array | None) -> Array:
        """For each of these slots, or of all, whether its row passes a filter. A blanked row reads as zeros."""
        return filter.matches(self._text.view(), self._bounds[:-1] if slots is None else self._bounds[slots])

    def state(self, live: Array) -> dict[str, Array]:
        """The rows as named arrays. Of a row whose entry in `live` is 0, only the length remains."""
        text = self._text.view()[: self.used].copy() if live.all() else self.rows(np.flatnonzero(live)).text
        return {"field_lengths": self.lengths.astype(np.uint16), "field_text": text}

    def read(self, state: State, live: Array) -> Ids:
        """The rows of a `state()`, with zeros for the dead ones. Raises `ValueError` if they are malformed."""
        lengths = stored_array(state, "field_lengths", np.uint16, len(live)).astype(np.int64)
        text = stored_array(state, "field_text", np.uint8, int(lengths[live].sum()))
        checked_rows(Ids.from_lengths(text.tobytes(), lengths[live]), self._fields)
        if lengths.max(initial=0) > MAX_ROW_BYTES or lengths.min(initial=MAX_ROW_BYTES) <= self._fields:
            raise ValueError("a point's fields are malformed")
        whole = np.zeros(int(lengths.sum()), np.uint8)
        whole[np.repeat(live, lengths)] = text
        return Ids.from_lengths(whole.tobytes(), lengths)

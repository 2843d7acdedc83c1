"""Points as the search sees them, whether in memory or in a run."""

from dataclasses import dataclass

import numpy as np

from ..ids import Ids
from ..jit import Array


@dataclass(frozen=True, eq=False)
class Table:
    #: A keyed hash of each point's id. They ascend, except in the buffer.
    keys: Array
    ids: Ids
    vectors: Array
    #: Padded with zeros to whole lanes.
    projections: Array
    #: The keys that it deletes from older tables, ascending.
    deleted: Array
    #: False where a later change has replaced or deleted a point. The one array that changes.
    alive: Array
    #: Only in a run: for each projection, the values that cut its sorted order into 256 equal parts.
    fences: Array | None = None
    #: For each 64 points and each projection, the parts that they lie in.
    codes: Array | None = None

    def rows_of(self, keys: Array) -> Array:
        """Where it holds any of these keys. It is quickest if they ascend."""
        if not len(self.keys):
            return np.empty(0, np.int64)
        rows = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        found: Array = rows[self.keys[rows] == keys]
        return found

    def give_way_to(self, newer: "Table") -> None:
        for keys in (newer.keys, newer.deleted):
            for start in range(0, len(keys), 2**16):
                self.alive[self.rows_of(keys[start : start + 2**16])] = False

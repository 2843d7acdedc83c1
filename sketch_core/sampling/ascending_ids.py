"""Ids that ascend, as row numbers, offsets and ULIDs do, and so need no hash table.

An id beyond the last of a point log cannot be in it, and any other is found by bisection. Dead points are passed over,
since a restored log no longer has their ids.
"""

import numpy as np

from ..common.ids import Ids
from ..native.jit import Array, compiled, inlined, signed
from .short_ids import is_number

# Ids are put in order by at most this many of their last bytes.
_SORTED_BY = 40


@inlined
def compare(ours: Array, theirs: Array) -> int:
    """Below, at or above 0 as one short spelling comes before, with or after another.

    Numbers are in numeric order, after all other ids. Those are in order of length, and then of their bytes.
    """
    backwards = is_number(ours)
    difference = signed(backwards) - signed(is_number(theirs)) or len(ours) - len(theirs)
    for i in range(0 if difference else len(ours)):
        at = np.uint64(len(ours) - 1 - i if backwards else i)
        if ours[at] != theirs[at]:
            return signed(ours[at]) - signed(theirs[at])
    return difference


@compiled
def ascend(text: Array, starts: Array, places: Array) -> bool:
    """Whether the spellings at some `places` (count,) ascend. `starts` (any,) divides `text`."""
    for i in range(1, len(places)):
        before, own = places[i - 1], places[i]
        if compare(text[starts[before] : starts[before + 1]], text[starts[own] : starts[own + 1]]) >= 0:
            return False
    return True


def order_of_arrival(ids: Ids, times: Array) -> Array:
    """The order of some points by time. Within one time, ids of the usual kinds ascend."""
    ends, lengths = ids.starts[1:], np.diff(ids.starts)
    from_last = range(1, min(int(lengths.max(initial=0)), _SORTED_BY) + 1)
    return np.lexsort([*(ids.text.take(ends - back, mode="clip") * (lengths >= back) for back in from_last), times])

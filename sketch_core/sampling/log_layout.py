"""The arrays of a point log and of the changes to it, as compiled loops read them."""

from typing import NamedTuple

import numpy as np

from ..native.jit import Array, inlined
from ..native.simd import (
    LANES,
    eight_bytes,
    load,
    load_bytes,
    total,
)
from .drops import HASH_RANGE
from .slot_table import SlotTable


def _thresholds() -> Array:
    """Steps of 4% down to a rate of 1/256, where most samples stay, and wider ones below."""
    values = [HASH_RANGE, HASH_RANGE]
    for divisor in [24] * 130 + [12] * 64 + [4] * 60:
        values.append(values[-1] - values[-1] // divisor)
    return np.array([*values, 0], np.int64)


#: A point's rank is the highest j for which its hash is below `THRESHOLDS[j]`. So the points of rank j and above are a
#: uniform sample. The rank `DEAD` marks a point that was removed.
THRESHOLDS = _thresholds()
DEAD, RANKS = 0, 256
#: Positions in `Log.scalars`. Only ids whose hash is below `ADMIT` are stored.
SIZE, TEXT_BYTES, NEWEST, ADMIT = range(4)
#: One in this many ids has its start recorded, and each run of this many slots its oldest time.
ID_RUN, TIME_RUN = 2 * LANES, 256
NO_TIME = 2**62
REFUSED, DROPPED = 1, 2
_FIRST_ONES = np.repeat(np.array([-1, 0], np.int32), ID_RUN)


class Log(NamedTuple):
    """A point log's arrays. Those from `starts` to `counts` follow from the others."""

    ranks: Array
    #: Each id's length in bytes, less 1, and all the ids end to end. Throughout, ids are spelt as in `short_ids`.
    lengths: Array
    text: Array
    #: The low `time_bytes` bytes of each time. No live point is so old that those leave its time in doubt.
    times: Array
    starts: Array
    oldest: Array
    table: SlotTable
    #: How many points have each rank.
    counts: Array
    dropped: Array
    scalars: Array
    time_bytes: int
    #: Both are 0 for the whole stream.
    window: int
    slice_length: int


class Batch(NamedTuple):
    """Changes in stream order. Id i is `text[starts[i] : starts[i + 1]]`, and a negative row is a delete."""

    text: Array
    starts: Array
    #: The hash of each id in full, which decides whether it is sampled, and that of its short spelling. The second
    #: is empty until the log has a table.
    hashes: Array
    table_hashes: Array
    rows: Array
    #: Indexed by row.
    times: Array
    #: Empty unless points have groups. It is `REFUSED` for an insert that its group has no room for, which only removes
    #: its id's earlier point. `commit` changes that to `DROPPED` unless the insert had expired anyway.
    refusals: Array


@inlined
def age(times: Array, time_bytes: int, newest: int, slot: int) -> int:
    """How much older than `newest` a live point is."""
    low = eight_bytes(times, slot * time_bytes)
    return int((newest - low) & ((1 << min(8 * time_bytes, 63)) - 1))


@inlined
def time_of(log: Log, slot: int) -> int:
    return int(log.scalars[NEWEST] - age(log.times, log.time_bytes, log.scalars[NEWEST], slot))


@inlined
def id_start(log: Log, slot: int) -> int:
    before, first = slot & (ID_RUN - 1), slot & -ID_RUN
    low = load_bytes(log.lengths, first) & load(_FIRST_ONES, ID_RUN - before)
    high = load_bytes(log.lengths, first + LANES) & load(_FIRST_ONES, ID_RUN - before + LANES)
    return int(log.starts[np.uint64(slot // ID_RUN)] + before + total(low + high))

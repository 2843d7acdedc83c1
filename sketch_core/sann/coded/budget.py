"""How a coded storage spends its memory: on as many planes as let every point stay."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...quantization.planes import SIGNATURE_PLANES
from ...quantization.training import block_width
from ...sampling.point_log import PointLog, Reserve
from .calibration import Calibration
from .segment import Segment

_LEAST_DIM = 16
# The shares of the memory that the axes of the first codec may take, those of a later one, and a head. A codec drops
# its weakest axes as its codes shorten, so it takes far less by the time that memory is tight.
_FIRST_AXES_SHARE, _AXES_SHARE, _HEAD_SHARE = 1 / 4, 1 / 8, 1 / 16
_MOST_HEAD_POINTS = 1024
_LEAST_SPARE = 16


def can_code(dim: int, metric: str, memory: int, tagged: bool = False) -> bool:
    """Whether codes are of any use. A rotation changes L1 distances, and a codec itself takes some memory."""
    return metric != "l1" and dim >= _LEAST_DIM and memory >= 50_000 + 1000 * dim + 200_000 * tagged


def codec_block(dim: int, memory: int, first: bool) -> int:
    """The width of a codec's blocks."""
    return block_width(dim, int((_FIRST_AXES_SHARE if first else _AXES_SHARE) * memory))


def head_points(dim: int, memory: int) -> int:
    """How many points a head gathers before a codec is learnt from them."""
    return min(_MOST_HEAD_POINTS, int(_HEAD_SHARE * memory) // (dim + 32))


class Allotment(NamedTuple):
    """The most planes that a segment may keep, the free slots, and what the log is to provide."""

    length: int
    spare: int
    reserve: Reserve


class Budget:
    """The size that a storage would have without its dead points, at any precision and number of free slots."""

    def __init__(self, log: PointLog, segments: Sequence[Segment], memory: int) -> None:
        self._log, self._segments, self._memory = log, segments, memory - Calibration.nbytes
        self._counts = [int(np.count_nonzero(log.ranks[segment.slots])) for segment in segments]
        self._reserve = log.reserves()
        # The segments share the mean of their floors. If each kept to its own, a high one would starve the others.
        floors = [
            (each.codec.least, count + 1)
            for each, count in zip(segments, self._counts, strict=True)
            if not each.is_head
        ]
        weight = sum(count for _, count in floors)
        self._floor = max(sum(least * count for least, count in floors) // max(weight, 1), SIGNATURE_PLANES)

    def _excess(self, length: int, spare: int) -> int:
        size, last = self._log.nbytes_for(self._reserve(spare)), self._segments[-1]
        for segment, count in zip(self._segments, self._counts, strict=True):
            if count or segment is last:
                room = count + spare * (segment is last)
                own = segment.length_under(length)
                size += segment.nbytes_for(room, own, segment.most_lists(room, own, segment is last))
        return size - self._memory

    def allot(self, most_spare: int) -> Allotment | None:
        """The highest precision that leaves enough free slots, or None if even the floor does not."""
        log = self._log

        def least_spare(length: int) -> int:
            # Using up the free slots leads to a pass over every code. So there are more where that pass costs more.
            share = min(max(length / 1000, 1 / 32 if log.live < log.size else 1 / 64), 1 / 8)
            return min(max(int(share * log.live), _LEAST_SPARE), most_spare)

        lengths = range(self._floor, max(self._floor, *(segment.codec.length for segment in self._segments)) + 1)
        if not (fitting := bisect_right(lengths, 0, key=lambda each: self._excess(each, least_spare(each)))):
            return None
        length = lengths[fitting - 1]
        spares = range(least_spare(length), most_spare + 1)
        spare = spares[bisect_right(spares, 0, key=lambda each: self._excess(length, each)) - 1]
        # With memory left over, the hash table is made large enough to last a while.
        least, table_room = self._reserve(spare), log.reserve.table_room
        roomy = least._replace(table_room=table_room if least.room <= table_room <= 2 * least.room else 2 * least.room)
        fits = least.table_room and log.nbytes_for(roomy) - log.nbytes_for(least) <= -self._excess(length, spare)
        return Allotment(length, spare, roomy if fits else least)

    def capacity(self) -> int:
        """How many points fit at the floor, beside the codecs that there are now."""
        more = range(self._memory // 32)
        return self._log.live + max(0, bisect_right(more, 0, key=lambda each: self._excess(self._floor, each)) - 1)

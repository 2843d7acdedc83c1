"""Answering `neighbors` from a copy of all this worker's shards of a stream, while those are nearly empty.

Visiting a shard then costs far more than searching its points. So they are visited only after one has changed.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec

from ...serde.queries import Partition
from ...sketch_core.native.jit import frozen
from ...sketch_core.sann.pool import Pool
from ..config.stream_config import StreamConfig
from ..features import ShardRequest
from ..features.neighbors import NEIGHBORS, as_partial
from ..state.coverage import Flawless, flawless_of
from ..state.repartition import minds_new_partitions
from ..state.shard import ShardKey
from ..state.shard_pass import locked
from ..state.shard_state import ShardState
from .partition_task import PartitionTask

# A copy lasts at most this long, and so does the finding that there can be none. Records are not held back so soon
# after a query, so none can be waiting unnoticed.
_LIFE_S = 1.0
# A copy of more numbers than this would take too long to make and to search.
_MOST_NUMBERS = 2**19


class Pooled(NamedTuple):
    """The points of some shards, and how far each shard had come."""

    stream: StreamConfig
    pool: Pool
    shards: dict[Partition, Flawless]
    #: Those as a message has them, and how a request names the shards if it needs no offset of them.
    encoded_shards: msgspec.Raw
    asked: frozenset[tuple[str, int, int]]

    def answer(self, request: ShardRequest) -> list[Any] | None:
        """The part of all the shards, or None if the request is too much work or is for other settings."""
        if request.kernel != self.stream.kernels[request.op] or not NEIGHBORS.is_light(request, len(self.pool)):
            return None
        nearest = self.pool.search(frozen(request.vectors), request.options["k"], request.options["radius"], request.at)
        return as_partial(nearest, self.stream.metric)


class Pools:
    """Keeps each stream's copy for as long as it is right. It belongs to the event loop."""

    def __init__(self, tasks: Mapping[ShardKey, PartitionTask]) -> None:
        self._tasks = tasks
        #: For each stream: its copy if it has one, and when that runs out. Ingest's threads remove entries too.
        self._copies: dict[str, tuple[Pooled | None, float]] = {}

    def find(self, stream: str, request: ShardRequest) -> Pooled | None:
        """The copy of a stream's shards, if there is one and the request is of a kind that it answers."""
        if request.op != NEIGHBORS.key or "filter" in request.options:
            return None
        pooled, until = self._copies.get(stream, (None, 0.0))
        return pooled if time.monotonic() < until else self._renew(stream)

    def _renew(self, stream: str) -> Pooled | None:
        until, tasks = time.monotonic() + _LIFE_S, [task for key, task in self._tasks.items() if key.stream == stream]
        states = [state for task in tasks if (state := task.settled(0))]
        self._copies[stream] = None, until
        if not states or len(states) < len(tasks):
            return None
        with locked(states, wait=False) as free:
            if not free or (pooled := _copy(states)) is None:
                return None
            # No shard can change before the entry is in place, so none of these calls is missed.
            self._copies[stream] = pooled, until
            for state in states:
                state.on_change = lambda: self._copies.pop(stream, None)
        tasks[0].expect_query()
        return pooled


def _copy(states: Sequence[ShardState]) -> Pooled | None:
    stream, shards, excerpts, numbers = states[0].shard.stream, {}, [], 0
    if stream.routed or "neighbors" not in stream.features:
        return None
    minds = minds_new_partitions(states[0].shard, "neighbors")
    for state in states:
        if state.shard.stream is not stream or not state.is_flawless:
            return None
        if (excerpt := state.excerpt or state.shard.sketches["neighbors"].excerpt()) is None:
            return None
        if (numbers := numbers + excerpt.rows.size) > _MOST_NUMBERS:
            return None
        state.excerpt, shards[state.key[1:]] = excerpt, flawless_of(state.shard, minds)
        excerpts.append(excerpt)
    in_messages = msgspec.Raw(msgspec.msgpack.encode(shards)), frozenset((*each, 0) for each in shards)
    return Pooled(stream, Pool(excerpts, stream.metric), shards, *in_messages)

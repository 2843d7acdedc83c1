"""One shard's part of an answer, together with what that part covers."""

from typing import Any, NamedTuple

import msgspec

from ...sketch_core.filtering.filters import fields_in
from ..config.stream_config import StreamConfig
from ..features import FEATURES, OPS, ShardRequest
from .observations import Clock
from .repartition import may_hold_stale_ids, regrouped_problem, stale_ids_problem, would_miss_deletes
from .shard import Shard, ShardKey

OTHER_SETTINGS = "its worker runs with other settings than the one that was asked"


class Answer(NamedTuple):
    """One partition's part of an answer."""

    #: Where several shards answered together, only one of them carries their part, and the others None.
    partial: Any
    #: Its entry in the reply's coverage. The key `facts` is for the coordinator, which takes it out.
    coverage: dict[str, Any]


class Flawless(msgspec.Struct, frozen=True, gc=False):
    """The short form of an `Answer` from a live shard that has no flaw, and whose part another shard carries."""

    next_offset: int
    #: The facts of these names, each -1 where there is none.
    newest: int
    partitions: int

    def spelt_out(self, stream: StreamConfig, at: int) -> Answer:
        """The long form, for a query with this `at`."""
        facts = {name: value for name in ("newest", "partitions") if (value := getattr(self, name)) >= 0}
        window = {"at": max(at, self.newest)} if stream.windowed_by_time else {}
        return Answer(None, {"next_offset": self.next_offset, "source": "live", **window, "facts": facts})


def flawless_of(shard: Shard, minds_new_partitions: bool) -> Flawless:
    """The short form for a shard that has no flaw."""
    progress = shard.progress
    newest = progress.newest_timestamp if progress.applied and shard.stream.windowed_by_time else -1
    partitions = (minds_new_partitions and progress.applied and shard.observed.partitions) or -1
    return Flawless(progress.next_offset, newest, partitions)


def can_answer(shard: Shard, request: ShardRequest) -> bool:
    """Whether the shard's settings give a part that the asking worker can use. In a rolling restart they may not."""
    if request.kernel not in (None, shard.stream.kernels[request.op]):
        return False
    given = request.options.get("filter")
    return not given or fields_in(given) <= set(shard.sketches[OPS[request.op].section or ""].fields)


def _since(shard: Shard, section: str | None, at: int) -> int | None:
    """The time before which this sketch lacks records or fields, while its window still reaches back that far."""
    if section is None:
        return None
    parts = (section, "fields") if "fields" in FEATURES[section].takes else (section,)
    starts = [Clock(*shard.observed.since[part]) for part in parts if part in shard.observed.since]
    if window := shard.stream.window_of(section):
        first = getattr(shard.clock(at), window.unit) - window.length
        starts = [start for start in starts if getattr(start, window.unit) > first]
    return max((start.ms for start in starts), default=None)


def coverage_of(shard: Shard, key: ShardKey, source: str, request: ShardRequest) -> dict[str, Any]:
    """Which records a shard's answer includes, and what may be wrong with it."""
    progress, section = shard.progress, OPS[request.op].section
    coverage: dict[str, Any] = {"next_offset": progress.next_offset, "source": source}
    facts: dict[str, Any] = {}
    if shard.stream.routed:
        # The coordinator turns these into an entry for each partition of the user's topics.
        facts |= {"sources": progress.sources or {}, "unheard": progress.mark("")}
    elif progress.lost:
        coverage["lost_records"] = progress.lost
    if shard.stream.windowed_by_time:
        coverage["at"] = max(request.at, progress.newest_timestamp)
        if progress.applied:
            facts["newest"] = progress.newest_timestamp
    if shard.observed.since and (since := _since(shard, section, request.at)) is not None:
        facts["since"] = since
    if shard.stream.routed:
        if progress.shards < 0:
            coverage["problem"] = regrouped_problem(key)
    elif may_hold_stale_ids(shard, section, request.at):
        coverage["problem"] = stale_ids_problem(key.stream, key.topic)
    elif shard.observed.partitions and would_miss_deletes(shard, section):
        # The coordinator may know of partitions that this shard has not noticed yet.
        facts["partitions"] = shard.observed.partitions
    if request.protocol > 1:
        coverage["facts"] = facts
    return coverage

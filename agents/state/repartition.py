"""What follows when a topic gains partitions.

Producers then send an id to another partition than before, so its delete or replacement misses the shard that holds
it. That shard's answers may include stale ids until its older records have left the window.
"""

from ...sketch_core.common.keyed import Deletable
from .shard import Shard, ShardKey

# Java producers take up to five minutes to notice new partitions.
_PRODUCERS_LAG_MS = 300_000


def note_partitions(shard: Shard, partitions: int, log_end: int, now_ms: int) -> None:
    """Record the topic's present partition count, and where the shard stood if that has grown."""
    observed, progress = shard.observed, shard.progress
    if 0 < observed.partitions < partitions:
        observed.grown_at_offset, observed.grown_at_clock = max(log_end, progress.next_offset), -1
    observed.partitions = max(observed.partitions, partitions)
    if observed.grown_at_clock < 0 < observed.grown_at_offset <= progress.next_offset:
        observed.grown_at_clock = _clock(shard, now_ms + _PRODUCERS_LAG_MS)


def _clock(shard: Shard, at: int) -> int:
    return int(getattr(shard.clock(at), shard.stream.window.unit if shard.stream.window else "records"))


def minds_new_partitions(shard: Shard, section: str | None) -> bool:
    """Whether new partitions would cut this sketch's ids off from their deletes, and the config asks to be told."""
    warned = shard.stream.recovery.on_added_partitions == "warn" and not shard.stream.routed
    return warned and isinstance(shard.sketches.get(section or ""), Deletable)


def would_miss_deletes(shard: Shard, section: str | None) -> bool:
    """Whether this sketch holds such ids."""
    return shard.progress.applied > 0 and minds_new_partitions(shard, section)


def may_hold_stale_ids(shard: Shard, section: str | None, at: int) -> bool:
    """Whether this sketch still holds records from before its topic gained partitions."""
    observed = shard.observed
    if observed.grown_at_offset <= shard.progress.first_offset or not would_miss_deletes(shard, section):
        return False
    window = shard.sketches[section or ""].window
    return window is None or not 0 <= observed.grown_at_clock <= _clock(shard, at) - window.length


def stale_ids_problem(stream: str, topic: str) -> str:
    """What replies, probes and the log say about it."""
    return (
        f"{topic} has gained partitions, so a delete or a replacement may have missed an id from before that. This "
        "ends when those records have left the window. If ids are never deleted or replaced, set "
        f'on_added_partitions = "ignore" in [streams.{stream}.recovery]'
    )


def regrouped_problem(key: ShardKey) -> str:
    """What is said once an internal topic has gained partitions."""
    return f"{key.topic} has gained partitions, so groups have changed their shards. Run `vecsketch reset {key.stream}`"

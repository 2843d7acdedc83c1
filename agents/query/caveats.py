"""What a reply must say about the partitions and the time that its answer does not cover."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from operator import attrgetter, itemgetter
from typing import Any

from ...serde.parcels import source_name
from ...serde.queries import Partition, Query
from ...sketch_core.common.units import describe_timestamp
from ..config.stream_config import StreamConfig
from ..features import OPS, ShardRequest
from ..features.base import with_warning
from ..state.coverage import Answer
from ..state.progress import SourceMark
from ..state.repartition import stale_ids_problem
from .scatter_gather import ScatterGather

_INCOMPLETE = frozenset(("lost_records", "rebuilding", "problem"))
_SOURCES = ("live", "checkpoint", "missing")
_TOPIC, _NEWEST = itemgetter(0), attrgetter("newest")


def describe_coverage(
    stream: StreamConfig,
    partitions: Collection[Partition],
    shards: Collection[Partition],
    gathered: ScatterGather,
    other_topics: set[str],
    at: int,
    only_flaws: bool,
) -> dict[str, Any]:
    """A reply's `coverage` of the user's `partitions`, from the answers of the `shards`. `other_topics` are those that
    other workers' configs give the stream. With `only_flaws`, it may leave out partitions that are live and whole.
    """
    counts, entries, by_time = Counter(map(_TOPIC, partitions)), [], stream.windowed_by_time
    complete = True
    for partition in shards:
        topic, number = partition
        if (short := gathered.flawless.get(partition)) is None or 0 <= short.partitions < counts[topic]:
            answer = short.spelt_out(stream, at) if short else gathered.answers.get(partition)
            entries.append(entry := _entry(stream, partition, answer, gathered, counts))
            complete &= _INCOMPLETE.isdisjoint(entry)
        elif not only_flaws:
            entries.append(
                entry := {"topic": topic, "partition": number, "next_offset": short.next_offset, "source": "live"}
            )
            if by_time:
                entry["at"] = at if at > short.newest else short.newest
    if stream.routed:
        facts = [gathered.answers[shard].coverage["facts"] for shard in shards if shard in gathered.answers]
        needless = only_flaws and all(map(_is_flawless, entries)) and all(map(_holds_all, facts))
        entries = [] if needless else list(_through_shards(partitions, entries, facts))
        complete = all(map(_INCOMPLETE.isdisjoint, entries))
    for topic in sorted({*stream.topics, *other_topics} - counts.keys()):
        problem = "the topic does not exist" if topic in stream.topics else "only some workers' configs have the topic"
        entries.append(
            {"topic": topic, "partition": None, "next_offset": None, "source": "missing", "problem": problem}
        )
        complete = False
    return {"complete": complete, "partitions": entries}


def _holds_all(facts: Mapping[str, Any]) -> bool:
    """Whether a shard surely lacks nothing of any source partition."""
    marks = *facts["sources"].values(), facts["unheard"]
    return not any(lost or problem or reached < goal for reached, lost, goal, _, problem in marks)


def _through_shards(
    partitions: Collection[Partition], shards: Sequence[dict[str, Any]], facts: Sequence[dict[str, Any]]
) -> Iterator[dict[str, Any]]:
    """An entry for each partition of the user's topics, which is as weak as the weakest shard's hold of it."""
    shared: dict[str, Any] = {"source": max((shard["source"] for shard in shards), key=_SOURCES.index)}
    if times := [shard["at"] for shard in shards if "at" in shard]:
        shared["at"] = max(times)
    for shard in reversed(shards):
        shared |= {flaw: shard[flaw] for flaw in ("rebuilding", "problem") if flaw in shard}
    for topic, number in partitions:
        marks = [SourceMark(*each["sources"].get(source_name(topic, number), each["unheard"])) for each in facts]
        reached = None if shared["source"] == "missing" else max(0, min(mark.next_offset for mark in marks))
        entry = {"topic": topic, "partition": number, "next_offset": reached} | shared
        if lost := max((mark.lost for mark in marks), default=0):
            entry["lost_records"] = lost
        if any(mark.next_offset < mark.goal for mark in marks):
            entry["rebuilding"] = True
        yield entry | next(({"problem": mark.problem} for mark in marks if mark.problem), {})


def _entry(
    stream: StreamConfig,
    partition: Partition,
    answer: Answer | None,
    gathered: ScatterGather,
    counts: Mapping[str, int],
) -> dict[str, Any]:
    topic, problem = partition[0], gathered.refusals.get(partition)
    entry: dict[str, Any] = {"topic": topic, "partition": partition[1]}
    if answer:
        entry |= answer.coverage
        if entry.pop("facts", {}).get("partitions", counts[topic]) < counts[topic]:
            problem = problem or stale_ids_problem(stream.name, topic)
    else:
        entry |= {"next_offset": None, "source": "missing"}
        problem = problem or gathered.failures.get(partition, "no worker answered in time")
    return entry | ({"problem": problem} if problem else {})


def join_coverages(slices: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The coverage of a query that was answered in slices. It is the weakest one's, which is the first unless a later
    one has flaws. `up_to` says how far a partition had come by the last slice.
    """
    if len(slices) == 1:
        return slices[0]
    weakest = min(slices, key=lambda each: (each["complete"], -len(summarised(each)["partitions"])))
    last = {(entry["topic"], entry["partition"]): entry["next_offset"] for entry in slices[-1]["partitions"]}
    for entry in weakest["partitions"]:
        if (reached := last.get((entry["topic"], entry["partition"]))) not in (None, entry["next_offset"]):
            entry["up_to"] = reached
    return weakest


def summarised(coverage: Mapping[str, Any]) -> dict[str, Any]:
    """A coverage without the partitions that are live and whole."""
    return {**coverage, "partitions": [entry for entry in coverage["partitions"] if not _is_flawless(entry)]}


def _is_flawless(entry: Mapping[str, Any]) -> bool:
    return entry["source"] == "live" and _INCOMPLETE.isdisjoint(entry)


def result_caveats(
    stream: StreamConfig, query: Query, request: ShardRequest, gathered: ScatterGather
) -> dict[str, Any]:
    """What each result must add about its window: a `warning`, and `since` when no shard lacks a record."""
    facts = [answer.coverage.get("facts") for answer in gathered.answers.values()]
    if (newest := max(map(_NEWEST, gathered.flawless.values()), default=-1)) >= 0:
        facts.append({"newest": newest})
    since = max((each["since"] for each in facts if each and "since" in each), default=None)
    caveats = {"since": since, "warning": _window_warning(stream, query, request, facts)}
    return {name: value for name, value in caveats.items() if value is not None}


def with_caveats(result: dict[str, Any], caveats: Mapping[str, Any]) -> dict[str, Any]:
    """A result with its `result_caveats`."""
    result = result | {"since": caveats["since"]} if "since" in caveats else result
    return with_warning(result, caveats["warning"]) if "warning" in caveats else result


def _window_warning(stream: StreamConfig, query: Query, request: ShardRequest, facts: Sequence[Any]) -> str | None:
    """Say so if a window by time holds nothing, or could not end where the query asked."""
    window = stream.window_of(OPS[request.op].section)
    # A worker of release 0.1.0 sends no facts, and its partitions may well hold newer records.
    if window is None or window.unit != "ms" or None in facts:
        return None
    newest = max((each["newest"] for each in facts if each and "newest" in each), default=None)
    if newest is not None and newest <= request.at - window.length:
        return (
            f"the window is empty: the newest record is older than the window, from {describe_timestamp(newest)}. "
            f"To ask about that time, give `at` = {newest}"
        )
    if newest is not None and query.at is not None and newest > query.at + stream.skew_limit_ms:
        return (
            f"`at` is {describe_timestamp(query.at)}, but a window never moves back, so this answer is for the window "
            f"that ends at the newest record, {describe_timestamp(newest)}"
        )
    return None

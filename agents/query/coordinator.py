"""Answering one query: finding its partitions, gathering their parts, and saying what the answer covers."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from ...serde.errors import Refusal
from ...serde.limits import DEFAULT_TIMEOUT_MS, MAX_GATHERED_BYTES
from ...serde.parcels import shard_of, source_name
from ...serde.queries import Envelope, Partition, Query, read_query
from ...serde.replies import encode_answer, encode_results
from ...sketch_core.common.errors import brief
from ...sketch_core.common.fields import group_key
from ...sketch_core.common.units import format_bytes
from ..config.stream_config import StreamConfig
from ..context.context import Context, TopicMissing
from ..features import OP_NAMES, OPS, OPTIONS, ShardRequest
from ..state.shard import Progress, Shard
from ..state.store import StoreError
from .caveats import describe_coverage, join_coverages, result_caveats, summarised, with_caveats
from .pacing import Asked, Combined, Pacer
from .roster import Roster
from .scatter_gather import ScatterGather, Sources
from .validation import find_stream, make_request

# A reply's list of partitions is at most this much older than the query's arrival, unless the brokers are slow.
_METADATA_AGE_S, _METADATA_WAIT_S = 0.1, 0.25
_NEW_PARTITION_WAIT_S = 3.0
_LIGHT_NEIGHBORS = 2000


class Coordinator:
    """Answers queries on behalf of the whole group of workers."""

    def __init__(self, context: Context, sources: Sources, roster: Roster) -> None:
        self._context = context
        self._sources, self._roster = sources, roster
        self.pacer = Pacer(self._ask)

    def check(self, envelope: Envelope, sent_at_ms: int) -> tuple[Query, StreamConfig, ShardRequest]:
        """Validate a query, and find its stream. Raises `Refusal`."""
        query = read_query(envelope, OP_NAMES, OPTIONS)
        stream = find_stream(self._context.config, query.stream)
        return query, stream, make_request(query, stream, sent_at_ms)

    async def answer(
        self,
        envelope: Envelope,
        query: Query,
        stream: StreamConfig,
        request: ShardRequest,
        sent_at_ms: int,
        alone: bool = False,
    ) -> bytes:
        """Return the encoded reply. A query that is `alone` has none to share a pass with. Raises `Refusal`."""
        asked = Asked(query, stream, request, time.monotonic() + _budget_s(query, sent_at_ms))
        results: list[Any] = []
        coverages = []

        def take(combined: Combined) -> None:
            results.extend(encode_results(envelope, combined.results))
            coverages.append(combined.coverage)

        if not OPS[request.op].takes_vectors:
            take(await self._ask(asked))
        elif self.pacer.is_short(request):
            take(await (self._ask(asked) if alone else self.pacer.share(asked)))
        else:
            partitions = self._shards(stream, request) if stream.routed else await self._partitions(stream, {})
            _check_size(stream, request, len(partitions))
            # Slices are compared partition by partition, so each needs its whole coverage.
            await self.pacer.slices(asked._replace(query=replace(query, coverage="full")), take)
        coverage = join_coverages(coverages)
        return encode_answer(envelope, results, summarised(coverage) if query.coverage == "summary" else coverage)

    async def _ask(self, asked: Asked) -> Combined:
        """Gather every partition's part, and combine them."""
        query, stream, request, deadline = asked
        op, fetched = OPS[request.op], await self._fetch(stream, request)
        if fetched:
            request = replace(
                request, options={**request.options, **{n: fetched[n] for n in op.shared if n in fetched}}
            )
        sources, needs, gathered = await self._gather(query, stream, request, deadline)
        for (topic, number), next_offset in needs.items() if query.after else ():
            if next_offset and (topic, number) not in gathered:
                why = gathered.refusals.get((topic, number))
                goal = "the offsets in after" if stream.routed else f"offset {next_offset - 1}"
                message = f"{topic}[{number}] did not reach {goal} in time"
                raise Refusal("unavailable", why) if why else Refusal("timeout", message)
        only_flaws, other_topics = query.coverage == "summary", self._roster.topics(stream.name)
        coverage = describe_coverage(stream, sources, needs, gathered, other_topics, request.at, only_flaws)
        caveats = result_caveats(stream, query, request, gathered)
        partials = [answer.partial for _, answer in sorted(gathered.answers.items()) if answer.partial is not None]
        partials += gathered.pooled

        def combine() -> Combined:
            started, parts = time.thread_time(), partials or [Shard(stream, Progress(None, 0, 0)).answer(request)]
            results = op.combine(
                parts, replace(request, options={**request.options, **fetched}) if fetched else request
            )
            results = [with_caveats(result, caveats) for result in results] if caveats else results
            return Combined(results, coverage, gathered.seconds + time.thread_time() - started)

        # Handing a little work to a thread costs more than doing it.
        light = op.together and partials and len(request.vectors) * request.options.get("k", 1) <= _LIGHT_NEIGHBORS
        return combine() if light else await self._context.query_executor.run(combine)

    async def _gather(
        self, query: Query, stream: StreamConfig, request: ShardRequest, deadline: float
    ) -> tuple[dict[Partition, int], dict[Partition, int], ScatterGather]:
        """Ask the shards while the list of partitions is checked, and ask again if it has grown. Returns the partitions
        of the user's topics, those of the shards that were asked, and their answers.
        """
        metadata, fresh_since = self._context.metadata, time.monotonic() - _METADATA_AGE_S
        if metadata.counted_at < fresh_since:
            metadata.refresh_soon()
        topics, sources = metadata.topics, await self._partitions(stream, query.after)
        if stream.routed:
            request = replace(request, after={source_name(*each): at for each, at in sources.items() if at})
        while True:
            needs = self._shards(stream, request) if stream.routed else sources
            gathered = ScatterGather(self._sources, stream.name, request, needs, _left_s(deadline))
            await gathered.run(live=query.consistency == "live")
            await metadata.wait_until_counted(fresh_since, _METADATA_WAIT_S)
            asked = sources
            if topics is not metadata.topics:
                topics, sources = metadata.topics, await self._partitions(stream, query.after)
            if len(sources) <= len(asked):
                return asked, needs, gathered

    def _shards(self, stream: StreamConfig, request: ShardRequest) -> dict[Partition, int]:
        """The shards that a query needs. One that has reached the offsets in `after` has read at least one parcel."""
        try:
            count, group = self._context.shard_count(stream), request.options.get("group")
        except TopicMissing as error:
            raise Refusal("unavailable", str(error)) from None
        numbers = range(count) if group is None else [shard_of(group_key(group), count)]
        return {(stream.internal_topic, number): int(bool(request.after)) for number in numbers}

    async def _fetch(self, stream: StreamConfig, request: ShardRequest) -> Mapping[str, Any]:
        fetch = OPS[request.op].fetch
        try:
            return (
                await self._sources.checkpoint_cache.executor.run(fetch, self._context.store, stream, request)
                if fetch
                else {}
            )
        except StoreError as error:
            raise Refusal("unavailable", str(error)) from None

    async def _partitions(self, stream: StreamConfig, after: Mapping[Partition, int]) -> dict[Partition, int]:
        """Each partition of the stream, with the offset that it must have reached."""
        metadata = self._context.metadata
        for topic in {topic for topic, _ in after}:
            if topic not in self._context.config.vector_topics and topic not in self._roster.topics():
                raise Refusal("unknown_topic", f"after names {brief(topic)}, which feeds no stream", topic=topic[:249])
        deadline = time.monotonic() + _NEW_PARTITION_WAIT_S
        while True:
            known = {topic: info.partitions for topic, info in metadata.topics.items() if topic in stream.topics}
            every = _every_partition(*sorted(known.items()))
            own = {partition: offset for partition, offset in after.items() if partition[0] in stream.topics}
            if not (unknown := [partition for partition in own if partition not in every]):
                return {**every, **own}
            if time.monotonic() > deadline:
                raise Refusal("bad_query", f"after names {unknown[0][0]}[{unknown[0][1]}], which does not exist")
            metadata.refresh_soon()
            await asyncio.sleep(0.1)


@lru_cache(maxsize=256)
def _every_partition(*counts: tuple[str, int]) -> Mapping[Partition, int]:
    return {(topic, number): 0 for topic, count in counts for number in range(count)}


def _check_size(stream: StreamConfig, request: ShardRequest, partitions: int) -> None:
    """Refuse a query whose partitions' answers would together take too much memory, before any work is done."""
    if (size := partitions * OPS[request.op].partial_bytes(stream, request)) > MAX_GATHERED_BYTES:
        raise Refusal(
            "too_many_vectors",
            f"the answers of {partitions} partitions would take {format_bytes(size)} to combine, and the limit is "
            f"{format_bytes(MAX_GATHERED_BYTES)}; ask about fewer vectors at once, or for fewer neighbours",
        )


def _left_s(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise Refusal("timeout", "the query's time ran out before all its vectors were answered")
    return left


def _budget_s(query: Query, sent_at_ms: int) -> float:
    """`timeout_ms` runs from the query's timestamp. Without it a query is answered however late it is read."""
    if query.timeout_ms is None:
        return DEFAULT_TIMEOUT_MS / 1000
    waited_ms = max(0, time.time() * 1000 - sent_at_ms)
    if waited_ms >= query.timeout_ms:
        message = f"the query was read {waited_ms:.0f} ms after its timestamp, and its timeout_ms is {query.timeout_ms}"
        raise Refusal("timeout", message)
    return (query.timeout_ms - waited_ms) / 1000

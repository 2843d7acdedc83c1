"""Answering other workers' requests from this worker's shards."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import msgspec

from ...serde.queries import Partition
from ..context.context import Context
from ..features import OPS, ShardRequest
from ..features.base import PROTOCOL
from ..state.coverage import OTHER_SETTINGS, Flawless
from ..state.shard import ShardKey
from ..tasks.asking import Parts, ask_at_once, ask_tasks
from ..tasks.partition_task import PartitionTask
from ..tasks.pools import Pools
from ..transport.peer_link import EVERYONE
from .messages import Claim, Needed, PooledResults, Request, Result, Results, encoded
from .peers import Peers
from .validation import as_matrix

OTHER_RELEASE = "its worker runs another release, whose answer to this op cannot be combined"


class Responder:
    """Serves each request that `peers` receives, and responds the way that it came."""

    def __init__(self, context: Context, peers: Peers, tasks: Mapping[ShardKey, PartitionTask], pools: Pools) -> None:
        self._context, self._peers, self._tasks, self._pools = context, peers, tasks, pools
        #: For each request, the partitions that have not answered it yet.
        self._working: dict[str, set[Partition]] = {}
        #: Past this many jobs, requests go unanswered, and their askers turn to checkpoints.
        self._most_jobs = context.config.queries.max_pending * 4
        peers.on_request = self._serve

    def _answer_from_pool(self, message: Request, wanted: frozenset[Needed]) -> frozenset[Needed]:
        """Reply from the copy of this worker's shards, if the request is for them all and for no offset of theirs.
        Returns what is still wanted.
        """
        if message.protocol == 1 or message.stream not in self._context.config.streams or message.id in self._working:
            return wanted
        pooled = self._pools.find(message.stream, request := self._request_in(message))
        if pooled is None or not pooled.asked <= wanted or (part := pooled.answer(request)) is None:
            return wanted
        self._respond(message, PooledResults(message.id, pooled.encoded_shards, part))
        return wanted - pooled.asked if len(wanted) > len(pooled.asked) else frozenset()

    def _serve(self, message: Request, wanted: frozenset[Needed]) -> None:
        if len(self._peers.jobs) >= self._most_jobs or not (wanted := self._answer_from_pool(message, wanted)):
            return
        working, streams = self._working.get(message.id, set()), self._context.config.streams
        needs, unknown, moved, others, task_of = {}, [], [], streams.keys() - {message.stream}, self._tasks.get
        for topic, number, next_offset in sorted(wanted):
            # A plain tuple finds the `ShardKey` that equals it, and is made faster.
            if task := task_of((message.stream, topic, number)):  # type: ignore[call-overload]
                if (topic, number) not in working:
                    needs[task] = next_offset
            elif message.direct:
                moved.append((topic, number, next_offset))
            elif others and any((name, topic, number) in self._tasks for name in others):
                unknown.append(ShardKey(message.stream, topic, number))
        if moved:
            # The asker has not yet heard of their new owner.
            self._peers.post(EVERYONE, msgspec.structs.replace(message, partitions=encoded(moved), direct=False))
        self._refuse(message, unknown, "its worker's config does not have it yet")
        if working:
            self._claim(message)
        if not needs:
            return
        if message.op not in OPS or message.protocol < OPS[message.op].least_protocol:
            self._refuse(message, [task.key for task in needs], OTHER_RELEASE)
        elif message.protocol == 1 and message.fingerprint != streams[message.stream].fingerprint:
            self._refuse(message, [task.key for task in needs], OTHER_SETTINGS)
        elif parts := ask_at_once(needs, request := self._request_in(message)):
            self._reply(message, parts)
        else:
            self._working.setdefault(message.id, set()).update(task.partition for task in needs)
            self._peers.jobs.spawn(self._answer(message, request, needs))

    def _request_in(self, message: Request) -> ShardRequest:
        stream, protocol = self._context.config.streams[message.stream], min(message.protocol, PROTOCOL)
        vectors = as_matrix(message.vectors, message.dim or stream.dim)
        kernel = message.kernel if protocol > 1 else stream.kernels[message.op]
        return ShardRequest(message.op, vectors, message.options, message.at, protocol, message.after, kernel)

    def _respond(self, request: Request, response: Claim | Results | PooledResults) -> None:
        if not (request.direct and self._peers.redis_link.post({request.sender: msgspec.msgpack.encode(response)})):
            self._peers.post(request.sender, response, request.inbox)

    def _claim(self, message: Request) -> None:
        if unfinished := self._working.get(message.id):
            self._respond(message, Claim(message.id, sorted(unfinished)))

    def _refuse(self, message: Request, keys: Sequence[ShardKey], why: str) -> None:
        if keys:
            self._reply(message, Parts([(key[1:], f"{key}: {why}") for key in keys]))

    def _reply(self, message: Request, parts: Parts) -> None:
        if working := self._working.get(message.id):
            working.difference_update(partition for partition, _ in parts.outcomes)
        if message.protocol > 1:
            self._respond(message, Results(message.id, parts))
            return
        for partition, outcome in parts.outcomes:
            assert not isinstance(outcome, Flawless), "shards answer together only from protocol 2"
            self._peers.post(message.sender, Result(message.id, partition, outcome))

    async def _answer(self, message: Request, request: ShardRequest, needs: Mapping[PartitionTask, int]) -> None:
        soon = self._context.config.queries.peer_timeout / 10
        claim = asyncio.get_running_loop().call_later(soon, self._claim, message)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(message.wait_s):
                    await ask_tasks(self._context.query_executor, needs, request, partial(self._reply, message))
        finally:
            claim.cancel()
            (working := self._working.get(message.id, set())).difference_update(task.partition for task in needs)
            if not working:
                self._working.pop(message.id, None)

"""Asking other workers for their partitions' answers, and answering them in turn.

A request goes straight to the owners over Redis where it can, and otherwise to every worker over Kafka. Each owner
sends one message for all its partitions, or a claim while it is still working on them. The asker repeats its request
over Kafka until it has every part, which also covers lost messages and new owners.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any

import msgspec
from confluent_kafka import KafkaException

from ...config.connect import describe
from ...serde.queries import Partition
from ..context.concurrency import BackgroundTasks
from ..context.context import Context
from ..features import OPS, ShardRequest
from ..features.base import PROTOCOL
from ..state.coverage import OTHER_SETTINGS, Flawless
from ..state.shard import ShardKey
from ..tasks.asking import Parts, ask_at_once, ask_tasks
from ..tasks.partition_task import PartitionTask
from ..tasks.pools import Pools
from ..transport.peer_link import EVERYONE, PeerLink
from ..transport.redis_link import RedisLink
from .messages import (
    Claim,
    Forward,
    Message,
    Needed,
    News,
    Owned,
    Presence,
    Request,
    Result,
    Results,
    Survey,
    decode_message,
)
from .owners import Owners
from .validation import as_bytes, as_matrix

log = logging.getLogger(__name__)


OTHER_RELEASE = "its worker runs another release, whose answer to this op cannot be combined"
Listener = Callable[[Any], None]


class Peers:
    """This worker's side of the messages between workers."""

    def __init__(
        self, context: Context, tasks: Mapping[ShardKey, PartitionTask], pools: Pools, ends: Mapping[int, int]
    ) -> None:
        self.link = PeerLink(context.config.kafka, context.publisher, ends, self._receive)
        self.redis_link = RedisLink(context.config.redis, context.config.kafka.prefix, self.link.address, self._receive)
        self.jobs = BackgroundTasks()
        self.on_news: Callable[[dict[str, Any]], None] = lambda report: None
        self.on_presence: Callable[[Presence], None] = lambda presence: None
        self.on_forward: Callable[[Forward], None] = lambda forward: None
        self.on_survey: Callable[[Survey], None] = lambda survey: None
        self._context = context
        self._tasks, self._pools = tasks, pools
        self._owners, self._serials = Owners(), count()
        self._listeners: dict[str, Listener] = {}
        #: For each request, the partitions that have not answered it yet.
        self._working: dict[str, set[Partition]] = {}

    @contextmanager
    def listening(self, listener: Listener) -> Iterator[str]:
        """An id for requests whose claims and results go to `listener`."""
        name = f"{self.link.address}-{next(self._serials)}"
        self._listeners[name] = listener
        try:
            yield name
        finally:
            del self._listeners[name]

    def heartbeat(self) -> bytes:
        """The message that tells the other workers which shards to ask this one about."""
        return msgspec.msgpack.encode(Owned(self.link.address, list(self._tasks)))

    def broadcast(
        self, name: str, stream: str, request: ShardRequest, needs: Mapping[Partition, int], wait_s: float
    ) -> None:
        """Ask every worker about the partitions in `needs`. Owners wait up to `wait_s` to reach the offsets in it."""
        message = self._request_out(name, stream, request, wait_s)
        message.partitions = [(*partition, offset) for partition, offset in needs.items()]
        self.post(EVERYONE, message)

    def ask_owners(
        self, name: str, stream: str, request: ShardRequest, needs: Mapping[Partition, int], wait_s: float
    ) -> bool:
        """As `broadcast`, but over Redis and to the owners alone. Returns False if that cannot be done."""
        if (shares := self._owners.split(stream, needs)) is None:
            return False
        message, bodies = self._request_out(name, stream, request, wait_s), {}
        for address, share in shares.items():
            message.partitions, message.direct = share, True
            bodies[address] = msgspec.msgpack.encode(message)
        return self.redis_link.post(bodies)

    def _request_out(self, name: str, stream: str, request: ShardRequest, wait_s: float) -> Request:
        config = self._context.config.streams[stream]
        return Request(
            name,
            self.link.address,
            stream,
            config.fingerprint,
            request.op,
            as_bytes(request.vectors),
            dict(request.options),
            request.at,
            [],
            wait_s,
            PROTOCOL,
            dict(request.after),
            request.kernel,
            config.dim,
            self.link.inbox,
        )

    async def announce(self, report: dict[str, Any]) -> None:
        """Tell every worker the outcome of a check for drift."""
        await self.send(EVERYONE, News(self.link.address, report))

    async def send(self, to: str, message: Message, inbox: int = 0) -> None:
        """Send a message, or log why that failed. Every message is repeated or has a fallback."""
        try:
            await self.link.send(to, msgspec.msgpack.encode(message), inbox)
        except KafkaException as error:
            log.warning("cannot write to %s: %s", self._context.config.kafka.peers_topic, describe(error))

    def post(self, to: str, message: Message, inbox: int = 0) -> None:
        """As `send`, but nothing waits for the broker."""
        self.link.post(
            to, msgspec.msgpack.encode(message), inbox, lambda: self.jobs.spawn(self.send(to, message, inbox))
        )

    def _receive(self, body: bytes) -> None:
        try:
            message = decode_message(body)
        except (msgspec.DecodeError, RecursionError):
            log.warning("ignored a message from another worker that this release cannot read")
            return
        if isinstance(message, Owned):
            if message.sender != self.link.address:
                self._owners.hear(message)
        elif isinstance(message, News):
            if message.sender != self.link.address:
                self.on_news(message.report)
        elif isinstance(message, Presence):
            self.on_presence(message)
        elif isinstance(message, Forward):
            self.on_forward(message)
        elif isinstance(message, Survey):
            self.on_survey(message)
        elif not isinstance(message, Request):
            if listener := self._listeners.get(message.id):
                listener(message)
        elif message.sender != self.link.address and len(self.jobs) < self._most_jobs:
            message.partitions = self._answer_from_pool(message)
            if message.partitions:
                self._serve(message)

    def _answer_from_pool(self, message: Request) -> list[Needed]:
        """Reply from the copy of this worker's shards, if the request is for them all and for no offset of theirs.
        Returns the partitions that are left.
        """
        wanted = message.partitions
        if message.protocol == 1 or message.stream not in self._context.config.streams or message.id in self._working:
            return wanted
        pooled = self._pools.find(message.stream, request := self._request_in(message))
        if pooled is None or not pooled.asked.issubset(wanted) or (parts := pooled.answer(request)) is None:
            return wanted
        self._respond(message, Results(message.id, parts))
        return [] if len(wanted) == len(pooled.asked) else [each for each in wanted if each not in pooled.asked]

    @property
    def _most_jobs(self) -> int:
        """Past this many jobs, requests go unanswered, and their askers turn to checkpoints."""
        return self._context.config.queries.max_pending * 4

    def _serve(self, message: Request) -> None:
        working, streams = self._working.get(message.id, set()), self._context.config.streams
        needs, unknown, moved, others, task_of = {}, [], [], streams.keys() - {message.stream}, self._tasks.get
        for topic, number, next_offset in message.partitions:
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
            self.post(EVERYONE, msgspec.structs.replace(message, partitions=moved, direct=False))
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
            self.jobs.spawn(self._answer(message, request, needs))

    def _request_in(self, message: Request) -> ShardRequest:
        stream, protocol = self._context.config.streams[message.stream], min(message.protocol, PROTOCOL)
        vectors = as_matrix(message.vectors, message.dim or stream.dim)
        kernel = message.kernel if protocol > 1 else stream.kernels[message.op]
        return ShardRequest(message.op, vectors, message.options, message.at, protocol, message.after, kernel)

    def _respond(self, request: Request, response: Claim | Results) -> None:
        if not (request.direct and self.redis_link.post({request.sender: msgspec.msgpack.encode(response)})):
            self.post(request.sender, response, request.inbox)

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
            self.post(message.sender, Result(message.id, partition, outcome))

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

"""Asking other workers for their partitions' answers, and answering them in turn.

A request goes to every worker. Each owner sends one message for all its partitions, or a claim while it is still
working on them. The asker repeats its request until it has every part, which also covers lost messages and new owners.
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
from ..transport.peer_link import EVERYONE, PeerLink
from .messages import Claim, Forward, Message, News, Presence, Request, Result, Results, Survey, decode_message
from .validation import as_matrix

log = logging.getLogger(__name__)


OTHER_RELEASE = "its worker runs another release, whose answer to this op cannot be combined"
Listener = Callable[[Any], None]


class Peers:
    """This worker's side of the peers topic."""

    def __init__(self, context: Context, tasks: Mapping[ShardKey, PartitionTask], ends: Mapping[int, int]) -> None:
        self.link = PeerLink(context.config.kafka, context.publisher, ends, self._receive)
        self.jobs = BackgroundTasks()
        self.on_news: Callable[[dict[str, Any]], None] = lambda report: None
        self.on_presence: Callable[[Presence], None] = lambda presence: None
        self.on_forward: Callable[[Forward], None] = lambda forward: None
        self.on_survey: Callable[[Survey], None] = lambda survey: None
        self._context = context
        self._tasks = tasks
        self._serials = count()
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

    def broadcast(
        self, name: str, stream: str, request: ShardRequest, needs: Mapping[Partition, int], wait_s: float
    ) -> None:
        """Ask every worker about the partitions in `needs`. Owners wait up to `wait_s` to reach the offsets in it."""
        config = self._context.config.streams[stream]
        message = Request(
            name,
            self.link.address,
            stream,
            config.fingerprint,
            request.op,
            request.vectors.astype("<f4", copy=False).tobytes(),
            dict(request.options),
            request.at,
            [(topic, number, offset) for (topic, number), offset in needs.items()],
            wait_s,
            PROTOCOL,
            dict(request.after),
            request.kernel,
            config.dim,
            self.link.inbox,
        )
        self.post(EVERYONE, message)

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
        if isinstance(message, News):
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
            self._serve(message)

    @property
    def _most_jobs(self) -> int:
        """Past this many jobs, requests go unanswered, and their askers turn to checkpoints."""
        return self._context.config.queries.max_pending * 4

    def _serve(self, message: Request) -> None:
        working, streams = self._working.get(message.id, set()), self._context.config.streams
        needs, unknown, others, task_of = {}, [], streams.keys() - {message.stream}, self._tasks.get
        for topic, number, next_offset in message.partitions:
            # A plain tuple finds the `ShardKey` that equals it, and is made faster.
            if task := task_of((message.stream, topic, number)):  # type: ignore[call-overload]
                if (topic, number) not in working:
                    needs[task] = next_offset
            elif others and any((name, topic, number) in self._tasks for name in others):
                unknown.append(ShardKey(message.stream, topic, number))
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

    def _claim(self, message: Request) -> None:
        if unfinished := self._working.get(message.id):
            self.post(message.sender, Claim(message.id, sorted(unfinished)), message.inbox)

    def _refuse(self, message: Request, keys: Sequence[ShardKey], why: str) -> None:
        if keys:
            self._reply(message, Parts([(key[1:], f"{key}: {why}") for key in keys]))

    def _reply(self, message: Request, parts: Parts) -> None:
        if working := self._working.get(message.id):
            working.difference_update(partition for partition, _ in parts.outcomes)
        if message.protocol > 1:
            self.post(message.sender, Results(message.id, parts), message.inbox)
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

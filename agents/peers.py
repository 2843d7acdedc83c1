"""Asking other workers for their partitions' answers, and answering them in turn.

A request goes to everyone. Each owner sends a result for its partitions, or a claim while it still works
on them. The asker repeats its request until it is satisfied, so lost messages and new owners need no care.
"""

import asyncio
import logging
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import msgspec
from confluent_kafka import KafkaException

from ..config.connect import describe
from ..serde.queries import Partition
from .asking import as_matrix
from .context import Context, Tasks
from .features import Ask
from .keeper import Keeper
from .lease import Answer
from .shard import ShardKey
from .transport.peer_link import EVERYONE, PeerLink

log = logging.getLogger(__name__)


class Request(msgspec.Struct, tag=True):
    id: str
    sender: str
    stream: str
    fingerprint: str
    op: str
    vectors: bytes
    options: dict[str, Any]
    at: int
    #: Topic, partition, and the next offset that it must have reached.
    partitions: list[tuple[str, int, int]]
    wait_s: float


class Claim(msgspec.Struct, tag=True):
    id: str
    partitions: list[Partition]


class Result(msgspec.Struct, tag=True):
    id: str
    partition: Partition
    #: An answer, or why there is none.
    outcome: Answer | str


class News(msgspec.Struct, tag=True):
    """The outcome of a check for drift."""

    sender: str
    report: dict[str, Any]


_DECODE = msgspec.msgpack.Decoder(Request | Claim | Result | News).decode
Listener = Callable[[Claim | Result], None]


class Peers:
    def __init__(self, context: Context, keepers: Mapping[ShardKey, Keeper], topic_end: int) -> None:
        self.link = PeerLink(context.config.kafka, context.publisher, topic_end, self._receive)
        self.tasks = Tasks()
        self.on_news: Callable[[dict[str, Any]], None] = lambda report: None
        self._context = context
        self._keepers = keepers
        self._listeners: dict[str, Listener] = {}
        self._working: dict[tuple[str, Partition], asyncio.Task[None]] = {}

    @contextmanager
    def listening(self, listener: Listener) -> Iterator[str]:
        """An id for requests whose claims and results go to `listener`."""
        name = uuid.uuid4().hex
        self._listeners[name] = listener
        try:
            yield name
        finally:
            del self._listeners[name]

    async def request(self, name: str, stream: str, ask: Ask, needs: Mapping[Partition, int], wait_s: float) -> None:
        fingerprint = self._context.config.streams[stream].fingerprint
        question = (ask.op, ask.vectors.astype("<f4").tobytes(), dict(ask.options), ask.at)
        partitions = [(*partition, offset) for partition, offset in needs.items()]
        await self._send(EVERYONE, Request(name, self.link.address, stream, fingerprint, *question, partitions, wait_s))

    async def announce(self, report: dict[str, Any]) -> None:
        await self._send(EVERYONE, News(self.link.address, report))

    async def _send(self, to: str, message: Request | Claim | Result | News) -> None:
        try:
            await self.link.send(to, msgspec.msgpack.encode(message))
        except KafkaException as error:
            log.warning("cannot write to %s: %s", self._context.config.kafka.peers_topic, describe(error))

    def _receive(self, body: bytes) -> None:
        try:
            message = _DECODE(body)
        except (msgspec.DecodeError, RecursionError):
            log.warning("ignored a message from another worker that this release cannot read")
            return
        if isinstance(message, News):
            if message.sender != self.link.address:
                self.on_news(message.report)
        elif not isinstance(message, Request):
            if listener := self._listeners.get(message.id):
                listener(message)
        elif message.sender != self.link.address and len(self.tasks) < self._most_tasks:
            self._serve(message)

    @property
    def _most_tasks(self) -> int:
        """Past this, requests go unanswered, and their askers turn to checkpoints."""
        return self._context.config.queries.max_pending * (len(self._keepers) + 1)

    def _serve(self, request: Request) -> None:
        ours = []
        for topic, number, next_offset in request.partitions:
            if keeper := self._keepers.get(ShardKey(request.stream, topic, number)):
                ours.append((topic, number))
                if (job := (request.id, (topic, number))) not in self._working:
                    self._working[job] = self.tasks.spawn(self._answer(request, keeper, next_offset))
        if ours:
            self.tasks.spawn(self._claim(request, ours))

    async def _claim(self, request: Request, partitions: list[Partition]) -> None:
        jobs = {partition: job for partition in partitions if (job := self._working.get((request.id, partition)))}
        if jobs:
            await asyncio.wait(jobs.values(), timeout=self._context.config.queries.peer_timeout / 10)
        if unfinished := [partition for partition, job in jobs.items() if not job.done()]:
            await self._send(request.sender, Claim(request.id, unfinished))

    async def _answer(self, request: Request, keeper: Keeper, next_offset: int) -> None:
        partition, stream = (keeper.key.topic, keeper.key.partition), self._context.config.streams[request.stream]
        outcome: Answer | str | None = f"{keeper.key}: its worker runs with other settings than the one that was asked"
        try:
            if request.fingerprint == stream.fingerprint:
                ask = Ask(request.op, as_matrix(request.vectors, stream), request.options, request.at)
                outcome = await asyncio.wait_for(keeper.answer(ask, next_offset), request.wait_s)
            if outcome is not None:
                await self._send(request.sender, Result(request.id, partition, outcome))
        except TimeoutError:
            pass
        finally:
            del self._working[request.id, partition]

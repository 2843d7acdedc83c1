"""Asking other workers for their partitions' answers, and handing their messages to whoever they are for.

A request goes straight to the owners over Redis where it can, and otherwise to every worker over Kafka. Each owner
sends one message for all its partitions, or a claim while it is still working on them. The asker repeats its request
over Kafka until it has every part, which also covers lost messages and new owners.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import msgspec
from confluent_kafka import KafkaException

from ...config.connect import describe
from ...serde.queries import Partition
from ..context.concurrency import BackgroundTasks
from ..context.context import Context
from ..features import ShardRequest
from ..features.base import PROTOCOL
from ..state.shard import ShardKey
from ..tasks.partition_task import PartitionTask
from ..transport.peer_link import EVERYONE, PeerLink
from ..transport.redis_link import RedisLink
from .messages import (
    Forward,
    Message,
    Needed,
    News,
    Owned,
    Presence,
    Request,
    Survey,
    decode_message,
    encoded,
    read_needed,
)
from .owners import Owners
from .validation import as_bytes

log = logging.getLogger(__name__)


_NO_PARTITIONS = encoded([])
Listener = Callable[[Any], None]


class Peers:
    """This worker's side of the messages between workers."""

    def __init__(self, context: Context, tasks: Mapping[ShardKey, PartitionTask], ends: Mapping[int, int]) -> None:
        self.link = PeerLink(context.config.kafka, context.publisher, ends, self._receive)
        self.redis_link = RedisLink(context.config.redis, context.config.kafka.prefix, self.link.address, self._receive)
        self.jobs = BackgroundTasks()
        self.on_request: Callable[[Request, frozenset[Needed]], None] = lambda request, wanted: None
        self.on_news: Callable[[dict[str, Any]], None] = lambda report: None
        self.on_presence: Callable[[Presence], None] = lambda presence: None
        self.on_forward: Callable[[Forward], None] = lambda forward: None
        self.on_survey: Callable[[Survey], None] = lambda survey: None
        self._context = context
        self._tasks = tasks
        self._owners, self._serials = Owners(), count()
        self._listeners: dict[str, Listener] = {}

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
        message.partitions = encoded([(*partition, offset) for partition, offset in needs.items()])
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
            _NO_PARTITIONS,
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
            wanted = read_needed(bytes(message.partitions)) if isinstance(message, Request) else frozenset()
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
        elif message.sender != self.link.address:
            self.on_request(message, wanted)

"""Messages between workers, over a topic that each of them reads from its end.

All read partition 0. Each also reads one other partition, its inbox, to which it has its queries' results sent. So the
results of a query do not cost every worker a read.
"""

import logging
import random
import time
import uuid
from collections.abc import Callable, Mapping

import msgspec
from confluent_kafka import OFFSET_END, Consumer, KafkaException, TopicPartition

from ...config import KafkaConfig
from .polling_thread import POLL_S, PollingThread
from .publisher import Publisher, is_too_large
from .renewable import retire

log = logging.getLogger(__name__)
EVERYONE = "*"
#: Everyone but the workers of release 0.1.0, which would log each such message as unreadable.
ROSTER = "**"
# Below the brokers' default limit of a megabyte.
_PIECE_BYTES, _LEAST_PIECE_BYTES = 2**19, 2**10
_FORGET_AFTER_S = 60.0


def choose_inbox(partitions: int) -> int:
    """One at random. In a topic of one partition, that partition must serve."""
    return random.SystemRandom().randrange(1, partitions) if partitions > 1 else 0


class _Piece(msgspec.Struct, array_like=True):
    message: bytes
    number: int
    count: int
    data: bytes


class PeerLink(PollingThread):
    """Sends and receives the workers' messages. One too large for a record travels in pieces."""

    def __init__(
        self, config: KafkaConfig, publisher: Publisher, ends: Mapping[int, int], on_message: Callable[[bytes], object]
    ) -> None:
        """`ends` has where to start in partition 0, and in the inbox."""
        super().__init__("peers")
        self.address, self.inbox = uuid.uuid4().hex, max(ends)
        self._topic = config.peers_topic
        self._publisher = publisher
        self._on_message = on_message
        self._properties = config.consumer_properties("peers", {"auto.offset.reset": "latest"})
        self._piece_bytes = _PIECE_BYTES
        self._consumer = Consumer(self._properties)
        self._consumer.assign([TopicPartition(self._topic, *each) for each in ends.items()])
        self._keys = (self.address.encode(), EVERYONE.encode(), ROSTER.encode())
        self._unfinished: dict[bytes, tuple[float, list[bytes]]] = {}

    async def send(self, to: str, body: bytes, inbox: int = 0) -> None:
        """Send a message to the worker with the address `to`, or to `EVERYONE`. Raises `KafkaException`."""
        name, size = uuid.uuid4().bytes, self._piece_bytes
        starts = range(0, len(body), size)
        try:
            for number, start in enumerate(starts):
                piece = _Piece(name, number, len(starts), body[start : start + size])
                await self._publisher.send(self._topic, to.encode(), msgspec.msgpack.encode(piece), partition=inbox)
        except KafkaException as error:
            if is_too_large(error) and size > _LEAST_PIECE_BYTES:
                self._piece_bytes = min(self._piece_bytes, size // 2)
                await self.send(to, body, inbox)
            elif inbox:
                # The topic may have been made again with fewer partitions.
                await self.send(to, body)
            else:
                raise

    def post(self, to: str, body: bytes, inbox: int, otherwise: Callable[[], object]) -> None:
        """Try to send a small message without waiting. If it is large or that fails, `otherwise` is called."""
        if len(body) > self._piece_bytes:
            otherwise()
        else:
            piece = msgspec.msgpack.encode(_Piece(b"", 0, 1, body))
            self._publisher.post(self._topic, inbox, to.encode(), piece, otherwise)

    def _poll_once(self) -> None:
        message = self._consumer.poll(POLL_S)
        if message is None:
            return
        if error := message.error():
            self._report(error)
        elif message.key() in self._keys:
            try:
                body = self._assemble(msgspec.msgpack.decode(message.value() or b"", type=_Piece))
            except (msgspec.DecodeError, RecursionError):
                log.warning("ignored a record on %s that no worker wrote", self._topic)
                return
            if body is not None:
                self._loop.call_soon_threadsafe(self._on_message, body)

    def _assemble(self, piece: _Piece) -> bytes | None:
        if piece.count == 1:
            return piece.data
        now = time.monotonic()
        self._unfinished = {name: held for name, held in self._unfinished.items() if now - held[0] < _FORGET_AFTER_S}
        _, pieces = self._unfinished.setdefault(piece.message, (now, []))
        if piece.number == len(pieces):
            pieces.append(piece.data)
        return b"".join(self._unfinished.pop(piece.message)[1]) if len(pieces) == piece.count else None

    def _replace_client(self) -> None:
        """Messages that were missed meanwhile do not matter, since requests are repeated."""
        retire(self._consumer)
        self._consumer = Consumer(self._properties)
        self._consumer.assign([TopicPartition(self._topic, n, OFFSET_END) for n in {0, self.inbox}])

    def _close(self) -> None:
        self._consumer.close()

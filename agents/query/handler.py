"""What the query agent does with each query: admit it, have it answered, and send the one reply."""

import asyncio
import logging
import time
from dataclasses import replace
from functools import lru_cache

from confluent_kafka import KafkaException

from ...config.connect import describe
from ...serde.errors import Refusal
from ...serde.queries import Envelope, open_envelope
from ...serde.replies import encode_error
from ...sketch_core.common.errors import brief
from ..context.concurrency import BackgroundTasks
from ..context.context import Context
from ..transport.publisher import is_too_large
from ..transport.query_feed import PendingQuery, QueryFeed
from .coordinator import Coordinator
from .forwarding import Forwarder
from .peers import Peers
from .roster import Roster

log = logging.getLogger(__name__)
_MAX_PENDING_BYTES = 256 * 2**20
# Smaller queries are parsed on the event loop, which costs less than handing them to a thread.
_PARSE_IN_THREAD_BYTES = 2**15
_MAX_REFUSALS_IN_FLIGHT = 1000
_REMEMBERED_TOPICS, _LONGEST_TOPIC = 1024, 249


class QueryHandler:
    """Serves each query in a task of its own, and refuses those beyond the limits as `overloaded`."""

    def __init__(
        self, context: Context, feed: QueryFeed, coordinator: Coordinator, peers: Peers, roster: Roster
    ) -> None:
        self.pending = BackgroundTasks()
        self._refusing = BackgroundTasks()
        #: How many queries it is answering, from the topic and from HTTP.
        self.in_hand = self._bytes_in_hand = 0
        self._context, self._feed, self._coordinator = context, feed, coordinator
        self._is_allowed = lru_cache(_REMEMBERED_TOPICS)(context.config.allows_reply_to)
        self._forwarder = Forwarder(context, peers, roster, self._answer)

    def _admit(self, size: int) -> Refusal | None:
        """Count a query of this many bytes as in hand, or say why it is refused."""
        if self.in_hand < self._context.config.queries.max_pending and self._bytes_in_hand + size <= _MAX_PENDING_BYTES:
            self.in_hand, self._bytes_in_hand = self.in_hand + 1, self._bytes_in_hand + size
            return None
        self._context.metrics.queries.labels("", "", "overloaded").inc()
        return Refusal("overloaded", f"this worker already has {self.in_hand} queries in hand; try again")

    def _release(self, size: int) -> None:
        self.in_hand, self._bytes_in_hand = self.in_hand - 1, self._bytes_in_hand - size

    def _may_reply_to(self, topic: object) -> bool:
        return type(topic) is str and len(topic) <= _LONGEST_TOPIC and self._is_allowed(topic)

    async def take(self, pending_queries: list[PendingQuery]) -> None:
        """Start serving a batch of queries from the topic."""
        for pending in pending_queries:
            if (refusal := self._admit(len(pending.message))) is None:
                self.pending.spawn(self._serve(pending))
                continue
            while len(self._refusing) >= _MAX_REFUSALS_IN_FLIGHT:
                await self._refusing.wait(1.0, for_all=False)
            envelope = await self._open(pending.message.key(), pending.message.value())
            self._refusing.spawn(self._reply(pending, envelope, encode_error(envelope, refusal)))

    async def answer_directly(self, value: bytes) -> bytes:
        """The reply to a query that did not come through Kafka. It counts against the same limits."""
        if refusal := self._admit(len(value)):
            return encode_error(await self._open(None, value), refusal)
        try:
            envelope, now_ms = await self._open(None, value), int(time.time() * 1000)
            return await self._forwarder.forward(envelope, None, value, now_ms) or await self._answer(envelope, now_ms)
        finally:
            self._release(len(value))

    async def close(self) -> None:
        """Give the queries in hand a second to finish. The rest stay uncommitted, so another worker answers them."""
        await self.pending.wait(1.0)
        await self._feed.stop()
        self.pending.cancel()
        self._refusing.cancel()
        self._coordinator.pacer.close()

    async def _open(self, key: bytes | None, value: bytes | None) -> Envelope:
        if len(value or b"") < _PARSE_IN_THREAD_BYTES:
            return open_envelope(key, value)
        return await self._context.query_executor.run(open_envelope, key, value)

    async def _serve(self, pending: PendingQuery) -> None:
        message, config = pending.message, self._context.config
        try:
            envelope, timestamp = await self._open(message.key(), message.value()), message.timestamp()[1]
            sent_at_ms = timestamp if 0 <= timestamp < 2**53 else int(time.time() * 1000)
            if envelope.reply_to is not None and not self._may_reply_to(envelope.reply_to):
                why = f"reply_to may name {', '.join(config.reply_patterns)}, and not {brief(envelope.reply_to)}"
                envelope, reply = replace(envelope, fields=Refusal("bad_reply_to", why)), None
            else:
                reply = await self._forwarder.forward(envelope, message.key(), message.value(), sent_at_ms)
            await self._reply(pending, envelope, reply or await self._answer(envelope, sent_at_ms))
        finally:
            self._release(len(message))

    async def _answer(self, envelope: Envelope, sent_at_ms: int) -> bytes:
        """The encoded answer or error, from this worker's own config."""
        started, metrics = time.monotonic(), self._context.metrics
        # Only names from the config become labels.
        labels, outcome = ("", ""), "ok"
        try:
            query, stream, request = self._coordinator.check(envelope, sent_at_ms)
            labels = stream.name, request.op
            reply = await self._coordinator.answer(envelope, query, stream, request, sent_at_ms, self.in_hand == 1)
        except Refusal as refusal:
            outcome, reply = refusal.code, encode_error(envelope, refusal)
        except Exception:
            log.exception("a query failed")
            outcome, reply = "internal", encode_error(envelope, Refusal("internal", "the worker's log has the cause"))
        metrics.queries.labels(*labels, outcome).inc()
        metrics.query_seconds.labels(*labels).observe(time.monotonic() - started)
        return reply

    async def _reply(self, pending: PendingQuery, envelope: Envelope, reply: bytes) -> None:
        if not self._feed.claim(pending):
            return
        config = self._context.config
        default = config.kafka.replies_topic
        topic = str(envelope.reply_to) if self._may_reply_to(envelope.reply_to) else default
        key = None if envelope.id is None else envelope.id.encode()
        shortened = logged = False
        while True:
            try:
                await self._context.publisher.send(topic, key, reply)
                break
            except KafkaException as error:
                if is_too_large(error) and not shortened:
                    message = f"the reply has {len(reply):,} bytes, more than {topic} takes; ask about fewer vectors"
                    reply, shortened = encode_error(envelope, Refusal("reply_too_large", message)), True
                elif topic != default:
                    refusal = Refusal("bad_reply_to", f"cannot write to {topic}: {describe(error)}")
                    topic, reply = default, encode_error(envelope, refusal)
                else:
                    if not logged:
                        log.error("cannot write a reply to %s, and will keep trying: %s", topic, describe(error))
                    logged = True
                    await asyncio.sleep(1)
        self._feed.finish(pending)

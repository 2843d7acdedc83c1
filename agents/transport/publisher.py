"""Writes to Kafka that can be awaited until the broker has them."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from ...config import KafkaConfig
from ...config.connect import is_fatal, serve
from .polling_thread import POLL_S, PollingThread
from .renewable import retire

_Outcome = asyncio.Future[KafkaError | None]


def is_too_large(error: KafkaException) -> bool:
    """Whether the broker refused a record or a batch for its size."""
    return error.args[0].code() in (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)


class Publisher(PollingThread):
    """The producer for replies, rejects, alerts and messages between workers."""

    def __init__(self, config: KafkaConfig) -> None:
        super().__init__("publisher")
        self._properties = config.producer_properties("publisher")
        self._producer = Producer(self._properties)
        #: A second producer, made when first needed, which sends each record in a batch of its own.
        self._unbatched: Producer | None = None
        self._waiting: dict[_Outcome, Producer] = {}
        #: The delivery reports that the event loop has not seen yet. One wake-up hands over all of them.
        self._reports: deque[tuple[_Outcome, KafkaError | None]] = deque()

    async def send(
        self,
        topic: str,
        key: bytes | None,
        value: bytes | None,
        headers: Mapping[str, bytes] | None = None,
        partition: int = -1,
    ) -> None:
        """Write one record, and wait until the broker has it. Raises `KafkaException` if it was not written."""
        record = {"topic": topic, "key": key, "value": value, "headers": dict(headers or {}), "partition": partition}
        try:
            await self._deliver(self._producer, record)
        except KafkaException as error:
            if not is_too_large(error):
                raise
            # A topic's limit applies to whole batches, so the record may fit by itself.
            if self._unbatched is None:
                self._unbatched = Producer(self._properties | {"batch.num.messages": 1})
            await self._deliver(self._unbatched, record)

    def post(self, topic: str, partition: int, key: bytes, value: bytes, on_failure: Callable[[], object]) -> None:
        """Write one record without waiting. If the producer is replaced meanwhile, no failure may be heard of."""

        def report(error: KafkaError | None, _: object) -> None:
            if error is not None:
                self._loop.call_soon_threadsafe(on_failure)

        try:
            self._producer.produce(topic, value, key, partition, on_delivery=report)
        except (BufferError, KafkaException):
            on_failure()

    async def _deliver(self, producer: Producer, record: dict[str, Any]) -> None:
        outcome: _Outcome = asyncio.get_running_loop().create_future()
        self._waiting[outcome] = producer
        try:
            while not outcome.done():
                try:
                    producer.produce(**record, on_delivery=lambda error, _: self._reports.append((outcome, error)))
                    break
                except BufferError:
                    await asyncio.sleep(POLL_S)
                except KafkaException as refusal:
                    outcome.set_result(refusal.args[0])
            error = await outcome
        finally:
            del self._waiting[outcome]
        if error is not None:
            if is_fatal(error) and (producer is self._producer or producer is self._unbatched):
                self.replace_soon(error.str())
            raise KafkaException(error)

    def _poll_once(self) -> None:
        serve(self._producer.poll, POLL_S)
        if (unbatched := self._unbatched) is not None:
            serve(unbatched.poll, 0)
        if self._reports:
            self._loop.call_soon_threadsafe(self._settle)

    def _settle(self) -> None:
        while self._reports:
            outcome, error = self._reports.popleft()
            if not outcome.done():
                outcome.set_result(error)

    def _give_up_on_replaced(self) -> None:
        """Nobody polls a producer that was replaced, so its reports may never come."""
        for outcome, producer in self._waiting.items():
            if producer is not self._producer and producer is not self._unbatched:
                self._reports.append((outcome, KafkaError(KafkaError._PURGE_QUEUE, "the connection was replaced")))
        self._settle()

    def _replace_client(self) -> None:
        failed, self._producer, self._unbatched = (self._producer, self._unbatched), Producer(self._properties), None
        for producer in failed:
            retire(producer)
        self._loop.call_soon_threadsafe(self._give_up_on_replaced)

    def _close(self) -> None:
        for producer in (self._producer, self._unbatched):
            if producer is not None and producer.flush(2):
                producer.purge()
                producer.poll(0)
        self._loop.call_soon_threadsafe(self._settle)

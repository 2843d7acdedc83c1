"""A thread that owns one Kafka client and keeps polling it."""

import asyncio
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from concurrent.futures import wait
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

_T = TypeVar("_T")
log = logging.getLogger(__name__)
POLL_S = 0.05


class Pump(ABC):
    def __init__(self, name: str) -> None:
        self.name = name
        self.last_turn = time.monotonic()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    @abstractmethod
    def _turn(self) -> None:
        """Poll once, for a short time."""

    @abstractmethod
    def _close(self) -> None: ...

    def start(self, on_crash: Callable[[BaseException], object]) -> None:
        self._loop = asyncio.get_running_loop()
        self._thread = threading.Thread(target=self._run, args=(on_crash,), name=f"vecsketch-{self.name}", daemon=True)
        self._thread.start()

    async def stop(self, timeout: float = 10.0) -> None:
        """Closing talks to the broker, so it is abandoned if that does not answer."""
        self._stopping.set()
        deadline = time.monotonic() + timeout
        while self._thread and self._thread.is_alive():
            if time.monotonic() > deadline:
                log.warning("the %s connection did not close within %g s", self.name, timeout)
                return
            await asyncio.sleep(0.02)

    def _run(self, on_crash: Callable[[BaseException], object]) -> None:
        try:
            while not self._stopping.is_set():
                self.last_turn = time.monotonic()
                self._turn()
            self._close()
        except Exception as error:
            if not self._stopping.is_set():
                self._loop.call_soon_threadsafe(on_crash, error)

    def _on_loop(self, work: Coroutine[Any, Any, _T]) -> _T | None:
        """Run a coroutine on the event loop and wait for it, unless this pump is stopped first."""
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        while not wait([future], POLL_S).done:
            if self._stopping.is_set():
                future.cancel()
                return None
        return future.result()

    def _report(self, error: KafkaError) -> None:
        """librdkafka recovers from anything that it does not call fatal."""
        if error.fatal() or error.code() == KafkaError._FATAL:
            raise KafkaException(error)
        log.warning("%s: %s", self.name, error.str())

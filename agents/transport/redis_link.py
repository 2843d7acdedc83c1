"""Small messages between workers over Redis's Pub/Sub, sent and received on the event loop itself.

A message through Kafka wakes five threads, which costs more than most searches do. Here it wakes one. Nothing is
confirmed or stored, so whoever sends a message must have another way to turn to.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import hiredis

from ..config.worker_config import RedisConfig
from ..state.redis_client import REDIS_ERRORS, Primary, find_primary

log = logging.getLogger(__name__)
ALL = "all"
# A longer message would hold up Redis's other clients.
_MOST_BYTES = 2**17
_MOST_UNSENT_BYTES = 2**22
BEAT_S = 1.0
#: A worker that has not been heard for this long is out of reach.
SILENCE_S = 2.5 * BEAT_S
# The pause before connecting again, and that after Redis has refused. Doubt is acted on once in the latter.
_RETRY_S, _REFUSED_S = 1.0, 30.0
# Its published type allows only one argument.
_pack: Callable[[Any], bytes] = hiredis.pack_command


class _Connection(asyncio.Protocol):
    """Hands on each reply of Redis."""

    def __init__(self, on_reply: Callable[[Any], None]) -> None:
        self._reader, self._on_reply = hiredis.Reader(), on_reply

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        while (reply := self._reader.gets()) is not False:
            self._on_reply(reply)


class RedisLink:
    """Reads one channel of this worker's own, and one that all workers send their heartbeats to."""

    def __init__(self, config: RedisConfig, prefix: str, address: str, on_message: Callable[[bytes], object]) -> None:
        self._config, self._prefix, self._address, self._on_message = config, prefix, address, on_message
        self._writer: asyncio.Transport | None = None
        #: What each channel's name starts with.
        self._channels = ""
        self._refusal: str | None = None
        self._heard_at = self._connected_at = 0.0
        self._doubted = False

    def post(self, bodies: Mapping[str, bytes]) -> bool:
        """Send each message to the worker with its address, or to `ALL`. Returns False if it cannot send them now."""
        writer, commands = self._writer, []
        if writer is None or writer.is_closing() or writer.get_write_buffer_size() > _MOST_UNSENT_BYTES:
            return False
        for to, body in bodies.items():
            if len(body) > _MOST_BYTES:
                return False
            commands.append(_pack(("PUBLISH", self._channels + to, body)))
        writer.write(b"".join(commands))
        return True

    def doubt(self) -> None:
        """Note that a message went unanswered. After a failover, these connections may lead to a replica, which hears
        the other workers and is not heard by them.
        """
        self._doubted = True

    async def run(self, heartbeat: Callable[[], bytes]) -> None:
        """Stay connected, and keep sending the `heartbeat` to all."""
        said = None
        while True:
            try:
                await self._stay_connected(heartbeat)
            except REDIS_ERRORS as error:
                # The probes already report a Redis that is away.
                log.debug("no Pub/Sub at %s for now: %s", self._config.location, type(error).__name__)
            if self._refusal and self._refusal != said:
                log.info("queries reach other workers through Kafka, since Redis refuses Pub/Sub: %s", self._refusal)
            said = self._refusal or said
            await asyncio.sleep(_REFUSED_S if self._refusal else _RETRY_S)

    async def _stay_connected(self, heartbeat: Callable[[], bytes]) -> None:
        self._refusal, transports = None, []
        try:
            primary = await asyncio.to_thread(find_primary, self._config)
            # Channels are shared by all of a server's databases.
            self._channels = f"{self._prefix}:peers:{primary.database}:"
            subscribe = "SUBSCRIBE", self._channels + ALL, self._channels + self._address
            transports.append(await self._connect(primary, self._take, subscribe))
            # Each reply would wake the event loop once more. A server that lacks this command just goes on replying.
            transports.append(await self._connect(primary, lambda reply: None, ("CLIENT", "REPLY", "OFF")))
            self._writer, self._heard_at = transports[1], time.monotonic()
            self._connected_at = self._heard_at
            while self._is_sound() and not any(each.is_closing() for each in transports):
                self.post({ALL: heartbeat()})
                await asyncio.sleep(BEAT_S)
        finally:
            self._writer = None
            for transport in transports:
                transport.abort()

    def _is_sound(self) -> bool:
        now, doubted, self._doubted = time.monotonic(), self._doubted, False
        is_silent = now - self._heard_at > max(SILENCE_S, self._config.timeout)
        return not (self._refusal or is_silent or (doubted and now - self._connected_at > _REFUSED_S))

    async def _connect(
        self, primary: Primary, on_reply: Callable[[Any], None], command: tuple[str, ...]
    ) -> asyncio.Transport:
        loop, protocol = asyncio.get_running_loop(), partial(_Connection, on_reply)
        async with asyncio.timeout(self._config.timeout):
            if isinstance(primary.address, str):
                transport, _ = await loop.create_unix_connection(protocol, primary.address)
            else:
                transport, _ = await loop.create_connection(protocol, *primary.address, ssl=primary.tls)
        commands = [("AUTH", *primary.login), command] if primary.login else [command]
        transport.write(b"".join(map(_pack, commands)))
        return transport

    def _take(self, reply: Any) -> None:
        if isinstance(reply, list) and reply[0] == b"message":
            self._heard_at = time.monotonic()
            self._on_message(reply[2])
        elif isinstance(reply, hiredis.ReplyError):
            # Only the error's code is kept, since its text may repeat the arguments of AUTH.
            self._refusal = self._refusal or str(reply).partition(" ")[0]

"""Which worker has which partition, as far as their heartbeats over Redis tell."""

import time
from collections.abc import Mapping

from ...serde.queries import Partition
from ..transport.redis_link import SILENCE_S
from .messages import Needed, Owned


class Owners:
    """It may be a second behind. That costs a detour and never an answer, since each worker knows what it has."""

    def __init__(self) -> None:
        #: For each stream, the address of the worker that last named each partition.
        self._addresses: dict[str, dict[Partition, str]] = {}
        self._heard_at: dict[str, float] = {}

    def hear(self, owned: Owned) -> None:
        """Take in another worker's heartbeat."""
        now = time.monotonic()
        if owned.sender not in self._heard_at:
            self._heard_at = {address: at for address, at in self._heard_at.items() if now - at < SILENCE_S}
        # A worker that has no partition, or is leaving, is not to be asked.
        self._heard_at[owned.sender] = now if owned.shards else now - SILENCE_S
        for stream, topic, number in owned.shards:
            self._addresses.setdefault(stream, {})[topic, number] = owned.sender

    def split(self, stream: str, needs: Mapping[Partition, int]) -> dict[str, list[Needed]] | None:
        """Each owner's share of the `needs`, by its address. It is None unless all of them are within reach."""
        address_of, shares = self._addresses.get(stream, {}).get, dict[str, list[Needed]]()
        for partition, offset in needs.items():
            shares.setdefault(address_of(partition, ""), []).append((*partition, offset))
        since = time.monotonic() - SILENCE_S
        return shares if all(self._heard_at.get(address, since) > since for address in shares) else None

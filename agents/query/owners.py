"""Which worker has which partition, as far as their heartbeats over Redis tell."""

import time
from collections.abc import Mapping

import msgspec

from ...serde.queries import Partition
from ..transport.redis_link import SILENCE_S
from .messages import Needed, Owned, encoded


class Owners:
    """It may be a second behind. That costs a detour and never an answer, since each worker knows what it has."""

    def __init__(self) -> None:
        #: For each stream, the address of the worker that last named each partition.
        self._addresses: dict[str, dict[Partition, str]] = {}
        self._heard_at: dict[str, float] = {}
        #: For each stream, the needs that were last split, and their shares.
        self._latest: dict[str, tuple[Mapping[Partition, int], dict[str, msgspec.Raw]]] = {}

    def hear(self, owned: Owned) -> None:
        """Take in another worker's heartbeat."""
        now = time.monotonic()
        if owned.sender not in self._heard_at:
            self._heard_at = {address: at for address, at in self._heard_at.items() if now - at < SILENCE_S}
        # A worker that has no partition, or is leaving, is not to be asked.
        self._heard_at[owned.sender] = now if owned.shards else now - SILENCE_S
        for stream, topic, number in owned.shards:
            if (addresses := self._addresses.setdefault(stream, {})).get((topic, number)) != owned.sender:
                addresses[topic, number] = owned.sender
                self._latest.pop(stream, None)

    def split(self, stream: str, needs: Mapping[Partition, int]) -> Mapping[str, msgspec.Raw] | None:
        """Each owner's share of the `needs` for a request, by its address. It is None unless all are within reach."""
        if (latest := self._latest.get(stream)) is None or latest[0] != needs:
            address_of, shares = self._addresses.get(stream, {}).get, dict[str, list[Needed]]()
            for partition, offset in needs.items():
                shares.setdefault(address_of(partition, ""), []).append((*partition, offset))
            latest = self._latest[stream] = needs, {address: encoded(share) for address, share in shares.items()}
        since = time.monotonic() - SILENCE_S
        return latest[1] if all(self._heard_at.get(address, since) > since for address in latest[1]) else None

"""Gathering a trickle of records into batches, for as long as nobody asks for them.

A batch of one record costs a shard nearly as much as a batch of dozens. So a partition that was just fed keeps its
next few records until a query or a checkpoint wants them.
"""

import math
import threading
import time

from .feed import Feed, Fetched

# Each partition of the stream adds this to the wait, so a worker applies about eight small batches a second.
_HOLD_PER_FEED_S = 0.125
# This many records, or bytes, are worth a batch of their own.
_ENOUGH_RECORDS, _ENOUGH_BYTES = 64, 2**18
# Nothing is held back for this long after a query, so only the first of a series has to wait.
_ASKED_S = 10.0
_REST_S = 0.1


class Holdback:
    """Holds small parts for at most `longest_s`. Only `note_query` and `ask_for` are called from other threads."""

    def __init__(self, longest_s: float) -> None:
        self._longest_s = longest_s
        self._held: dict[Feed, Fetched] = {}
        self._asked_at = -math.inf
        self._calm = False
        self._wanted = threading.Event()

    def note_query(self) -> None:
        """Hand on everything, and hold nothing for a while."""
        self._asked_at = time.monotonic()
        if self._calm:
            self._wanted.set()

    def ask_for(self, feed: Feed) -> None:
        """Hand on what is held of one feed."""
        feed.handed_at = -math.inf
        self._wanted.set()

    def rest(self) -> bool:
        """Pause if records are only trickling in, so that one poll takes several. Returns whether it did."""
        if self._calm:
            self._wanted.wait(_REST_S)
            self._wanted.clear()
        return self._calm

    def exchange(self, parts: list[Fetched], feeds: int, drained: bool, now: float) -> list[Fetched]:
        """Take new parts, and return those that are due. `drained` says that the consumer had no more."""
        hold_s = 0.0 if now < self._asked_at + _ASKED_S else min(self._longest_s, _HOLD_PER_FEED_S * feeds)
        due = []
        for part in parts:
            if (held := self._held.setdefault(part.feed, part)) is not part:
                held.extend(part)
            if not hold_s or _is_enough(held):
                due.append(self._held.pop(part.feed))
        busy = bool(due)
        due += [self._held.pop(feed) for feed in list(self._held) if now >= feed.handed_at + hold_s]
        for part in due:
            part.feed.handed_at = now
        for feed, part in self._held.items():
            feed.held_until = part.next_offset
        self._calm = drained and not busy and bool(self._held)
        return due


def _is_enough(part: Fetched) -> bool:
    records = part.records
    return bool(part.error) or len(records) >= _ENOUGH_RECORDS or sum(map(len, records)) >= _ENOUGH_BYTES

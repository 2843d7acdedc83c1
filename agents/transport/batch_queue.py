"""Handing batches to an agent that may be busy.

A small batch costs nearly as much as a large one. If small ones queued up, each record would wait for all of them.
"""

import asyncio
from typing import Any

from .feed import Fetched


class BatchQueue:
    """The only writer to an agent's `queue`. Use it on the event loop."""

    def __init__(self, queue: "asyncio.Queue[Any]") -> None:
        self._queue = queue
        #: The newest batch, which the agent has not taken unless the queue is empty.
        self._newest: list[Fetched] = []

    async def put(self, batch: list[Fetched], most_records: int) -> None:
        """Add to the newest waiting batch if that leaves it within `most_records`. Otherwise wait for room."""
        if self._queue.empty() or sum(len(part.records) for part in self._newest + batch) > most_records:
            await self._queue.put(batch)
            self._newest = batch
            return
        waiting = {part.feed: part for part in self._newest}
        for part in batch:
            if part.feed in waiting:
                waiting[part.feed].extend(part)
            else:
                self._newest.append(part)

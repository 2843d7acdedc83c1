"""Whether a worker is well, and if not, why."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from .context import Context
from .holdings import Holdings
from .ingest import Ingest
from .keeper import Phase
from .transport.pump import Pump
from .transport.query_feed import QueryFeed


class Severity(IntEnum):
    #: Work goes on, with less safety or less data than it should have.
    DEGRADED = 1
    #: Not ready to answer for everything that it holds.
    WAITING = 2
    #: Some work cannot go on, and a restart would not change that.
    BLOCKED = 3
    #: The worker itself is stuck.
    STUCK = 4


class Finding(NamedTuple):
    severity: Severity
    message: str


@dataclass(frozen=True)
class Health:
    context: Context
    holdings: Holdings
    query_feed: QueryFeed
    ingests: Mapping[str, Ingest]
    pumps: Sequence[Pump]

    def findings(self) -> list[Finding]:
        return sorted([*self._of_connections(), *self._of_ingest(), *self._of_shards()], reverse=True)

    def summary(self) -> dict[str, Any]:
        findings = self.findings()
        return {
            "status": findings[0].severity.name.lower() if findings else "ok",
            "problems": [each.message for each in findings],
        }

    def has(self, severity: Severity) -> bool:
        return any(finding.severity >= severity for finding in self.findings())

    def _stalled(self, since: float) -> bool:
        return time.monotonic() - since > self.context.config.http.stall_after

    def _stuck(self, since: float) -> bool:
        """Stalled although the brokers were answering."""
        return self.context.catalog.seen_at - since > self.context.config.http.stall_after

    def _of_connections(self) -> Iterator[Finding]:
        catalog = self.context.catalog
        if catalog.problem or self._stalled(catalog.seen_at):
            severity = Severity.BLOCKED if self._stalled(catalog.seen_at) else Severity.WAITING
            yield Finding(severity, f"Kafka does not answer: {catalog.problem or 'a request is overdue'}")
        elif not any(ingest.problem for ingest in self.ingests.values()):
            for pump in self.pumps:
                if self._stuck(pump.last_turn):
                    yield Finding(Severity.STUCK, f"the {pump.name} thread has stopped polling")
        if not self.holdings.joined.is_set() or not self.query_feed.joined:
            severity = Severity.BLOCKED if self._stalled(self.query_feed.created_at) else Severity.WAITING
            yield Finding(severity, "not yet in its consumer groups")
        for topic in self.context.config.vector_topics:
            if topic not in catalog.topics:
                yield Finding(Severity.BLOCKED, f"the topic {topic} does not exist")

    def _of_ingest(self) -> Iterator[Finding]:
        for stream, ingest in self.ingests.items():
            stalled = ingest.busy_since is not None and self._stalled(ingest.busy_since)
            if ingest.problem:
                yield Finding(Severity.BLOCKED if stalled else Severity.DEGRADED, f"stream {stream}: {ingest.problem}")
            elif ingest.busy_since is not None and self._stuck(ingest.busy_since):
                yield Finding(Severity.STUCK, f"stream {stream}: a batch has been in hand for too long")

    def _of_shards(self) -> Iterator[Finding]:
        for key, keeper in self.holdings.keepers.items():
            if keeper.problem:
                blocked = keeper.phase is Phase.HALTED or self._stalled(keeper.problem_since)
                yield Finding(Severity.BLOCKED if blocked else Severity.WAITING, keeper.problem)
            elif keeper.lease is None:
                yield Finding(Severity.WAITING, f"{key}: restoring")
            if keeper.save_problem:
                yield Finding(Severity.DEGRADED, f"{key}: cannot checkpoint: {keeper.save_problem}")
            if keeper.lease and keeper.lease.progress.lost:
                yield Finding(Severity.DEGRADED, f"{key}: {keeper.lease.progress.lost:,} records were lost")
            if keeper.lease and (archive := keeper.lease.shard.archive) and archive.problem:
                yield Finding(Severity.DEGRADED, f"{key}: {archive.problem}")
            if keeper.lease and keeper.lease.rebuilding:
                yield Finding(Severity.DEGRADED, f"{key}: rebuilding from the topic")

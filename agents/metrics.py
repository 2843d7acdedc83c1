"""The Prometheus metrics. Labels hold only names from the config and fixed words."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

if TYPE_CHECKING:
    from .keeper import Keeper
    from .shard import ShardKey

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_SHARD_GAUGES = {
    "shard_running": "1 if the shard is restored and not held up",
    "shard_halted": "1 if a mismatch has stopped the shard",
    "next_offset": "The first offset that the shard does not hold",
    "lag_records": "Offsets from there to the end of the log",
    "lost_records": "Offsets that left the log before the shard read them",
    "memory_bytes": "What the shard's sketches take",
    "memory_limit_bytes": "The most that they can take",
    "checkpoint_age_seconds": "Time since Redis was last known to hold all that the shard did",
    "checkpoint_bytes": "The size of the current checkpoint",
    "archive_bytes": "The size of the archive's runs",
}


class Metrics:
    """With a registry of its own, so that a host app's metrics stay as they were."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.vectors = self._counter("vectors", "Vectors applied", "stream")
        self.deletes = self._counter("deletes", "Deletes applied", "stream")
        self.rejects = self._counter("rejects", "Records rejected", "stream", "reason")
        self.mismatches = self._counter("mismatches", "Mismatches found when restoring", "stream", "kind")
        self.checkpoints = self._counter("checkpoints", "Turns to checkpoint", "stream", "outcome")
        self.queries = self._counter("queries", "Replies, by error code or ok", "stream", "op", "outcome")
        self.drift_alerts = self._counter("drift_alerts", "Times that a stream began to drift", "stream")
        self.drift = {
            field: Gauge(f"vecsketch_{name}", f"The last check's {field}", ["stream"], registry=self.registry)
            for field, name in {"score": "drift_score", "p_value": "drift_p_value", "drifted": "drifted"}.items()
        }
        self.checkpoint_cpu = self._counter("checkpoint_cpu_seconds", "Processor time spent on checkpoints", "stream")
        self.checkpoint_seconds = self._histogram("checkpoint_seconds", "Time to save a checkpoint", "stream")
        self.query_seconds = self._histogram("query_seconds", "From reading a query to its reply", "stream", "op")

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"vecsketch_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str, *labels: str) -> Histogram:
        return Histogram(f"vecsketch_{name}", meaning, labels, registry=self.registry, buckets=_SECONDS)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(f"vecsketch_{name}", meaning, registry=self.registry).set_function(read)

    def watch(self, keepers: Mapping["ShardKey", "Keeper"]) -> None:
        self.registry.register(_ShardCollector(keepers))


def shard_figures(keeper: "Keeper") -> dict[str, float]:
    lease, feed = keeper.lease, keeper.feed
    figures: dict[str, float] = {
        "shard_running": int(lease is not None and keeper.problem is None),
        "shard_halted": int(keeper.phase.value == "halted"),
    }
    if lease:
        figures |= {
            "next_offset": lease.progress.next_offset,
            "lag_records": max(0, feed.log_end - lease.progress.next_offset) if feed else 0,
            "lost_records": lease.progress.lost,
            "memory_bytes": lease.shard.nbytes,
            "memory_limit_bytes": sum(sketch.max_nbytes for sketch in lease.shard.sketches.values()),
            "checkpoint_age_seconds": round(time.monotonic() - keeper.safe_at, 3),
            "checkpoint_bytes": lease.saved.nbytes if lease.saved else 0,
        }
        if lease.shard.archive:
            figures["archive_bytes"] = lease.shard.archive.disk_bytes
    return figures


class _ShardCollector(Collector):
    def __init__(self, keepers: Mapping["ShardKey", "Keeper"]) -> None:
        self._keepers = keepers

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families = {
            name: GaugeMetricFamily(f"vecsketch_{name}", meaning, labels=("stream", "topic", "partition"))
            for name, meaning in _SHARD_GAUGES.items()
        }
        for key, keeper in list(self._keepers.items()):
            for name, value in shard_figures(keeper).items():
                families[name].add_metric(list(map(str, key)), value)
        return iter(families.values())

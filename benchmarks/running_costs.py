"""What a worker costs on an ordinary topic, beside release 0.1.0: Redis, processor, restores and memory."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import msgpack
import numpy as np
import psutil
from confluent_kafka import OFFSET_END

from vecsketch.agents.context.budgets import BUFFER_BYTES

from . import datasets
from .workers import bench_rig, fill, own_rig, processor_seconds, start_on_its_core, versions
from tests.support.data import binary
from tests.support.rig import metric
from tests.support.servers import RedisServer

PARTITIONS, PACK = 48, 100
# Partitions, their `memory`, and about how many SIFT vectors fill it. 48 partitions are refused under 214 MB.
BUDGETS = (4, 100 * 10**6, 1_500_000), (PARTITIONS, 250 * 10**6, 4_500_000)


def trickle(rig, topic, record, numbers, rate):
    """Send records at a steady rate, and return their bytes."""
    started, size = time.monotonic(), 0
    for i, n in enumerate(numbers):
        time.sleep(max(0.0, started + i / rate - time.monotonic()))
        rig.producer.produce(topic, value := record(n), b"%d" % n)
        rig.producer.poll(0)
        size += len(value)
    rig.producer.flush()
    return size


class Deployment:
    """One version's worker, with a Redis of its own."""

    def __init__(self, exits, rig, stream, python):
        self.redis, self.python = exits.enter_context(RedisServer(Path(tempfile.mkdtemp(dir=rig.folder)))), python
        self.rig = exits.enter_context(own_rig(rig, {"s": stream}, self.redis.url))
        self.worker = start_on_its_core(self.rig, python)

    def costs(self):
        return np.array(
            [self.redis.client().info()["total_net_input_bytes"], processor_seconds(self.worker.process.pid)]
        )

    def settle(self, records):
        """Wait until its checkpoints hold this many records."""
        store = self.rig.store()
        keys = self.worker.wait_until(lambda: len(store.keys("s")) == PARTITIONS, 300) or store.keys("s")
        while sum(held.progress.applied for key in keys if (held := store.head(key).current)) < records:
            time.sleep(1)

    def drain(self, records):
        """The processor seconds for each record from now until this many are applied, and then the bytes to Redis."""
        start, first = self.costs()[1], metric(self.worker, "vecsketch_vectors_total")
        while metric(self.worker, "vecsketch_vectors_total") < records:
            time.sleep(0.25)
        each = (self.costs()[1] - start) / (records - first)
        self.settle(records)
        return each, self.costs()[0]

    def _until_all_run(self):
        started = time.monotonic()
        while metric(self.worker, "vecsketch_shard_running") < PARTITIONS:
            time.sleep(0.25)
        return time.monotonic() - started

    def restore_seconds(self):
        self.worker.stop()
        self.worker = self.rig.start_worker(wait=False, python=self.python)
        self.worker.url()
        return self._until_all_run()

    def handover_seconds(self):
        other = self.rig.start_worker(python=self.python)
        other.wait_until(lambda: metric(other, "vecsketch_shard_running") == PARTITIONS // 2, 120)
        time.sleep(1)
        other.process.terminate()
        return self._until_all_run()


def ordinary_topic(rig, report):
    vectors, held, seconds = datasets.joined_text(), report.pick(150_000, 360_000), report.pick(20, 60)

    def record(n):
        return binary(str(n), vectors[n % len(vectors)])

    topic, both, draining = fill(rig, "ordinary", held, record, PARTITIONS), [], []
    with ExitStack() as exits:
        for python in versions():
            both.append(Deployment(exits, rig, {"topics": [topic], "dim": 768, "window": "2h"}, python))
            draining.append(both[-1].drain(held))
        before, started = [each.costs() for each in both], time.monotonic()
        size = trickle(rig, topic, record, range(held, held := held + 100 * seconds), 100)
        used = np.array([each.costs() - start for each, start in zip(both, before, strict=True)])
        cores = used[:, 1] / (time.monotonic() - started)
        # Long enough for every partition to write a new snapshot.
        both[0].worker.stop()
        start, more = both[1].costs()[0], held // 3
        cycle = trickle(rig, topic, record, range(held, held := held + more), 2000)
        both[1].settle(held)
        cycle = (both[1].costs()[0] - start) / cycle
        both[0].worker = start_on_its_core(both[0].rig, both[0].python)
        both[0].settle(held)
        restores, handovers = (
            np.median([[work(each) for each in both] for _ in range(report.pick(1, 3))], axis=0)
            for work in (Deployment.restore_seconds, Deployment.handover_seconds)
        )
    rig.admin.delete_topics([topic])[topic].result()
    rows = [
        (f"Bytes to Redis over {seconds} s, as a multiple of the input", used[:, 0] / size, "{:.2f}"),
        (f"The same over {more:,} records, new snapshots included", (used[0, 0] / size, cycle), "{:.2f}"),
        ("Megabytes to Redis while draining the backlog", np.array(draining)[:, 1] / 1e6, "{:,.0f}"),
        ("Processor for each record of the backlog, µs", np.array(draining)[:, 0] * 1e6, "{:.0f}"),
        ("Share of a core at 100 records a second", cores, "{:.1%}"),
        ("Seconds to join and restore 48 partitions", restores, "{:.1f}"),
        ("Seconds to hand over 24 partitions", handovers, "{:.1f}"),
    ]
    table = [(name, *map(form.format, pair), f"**{pair[1] / pair[0]:.2g}**") for name, pair, form in rows]
    report.table("running-costs", ["", "Release 0.1.0", "Now", "Ratio"], table)


def resident_while(worker, vectors):
    """The resident size of a worker, each half second until it has applied this many vectors."""
    process, sizes = psutil.Process(worker.process.pid), []
    while not sizes or metric(worker, "vecsketch_vectors_total") < vectors:
        sizes.append(process.memory_info().rss)
        time.sleep(0.5)
    return sizes


def resident(rig, report):
    vectors, rows = datasets.sift(), []

    def pack(n):
        part = vectors[n % (len(vectors) // PACK) * PACK :][:PACK]
        return msgpack.packb({"ids": [str(n * PACK + i) for i in range(PACK)], "vectors": part.tobytes()})

    for partitions, memory, filling in BUDGETS:
        topic = rig.create_topic(name := f"memory{partitions}", partitions)
        with own_rig(rig, {"s": {"topics": [topic], "dim": 128, "window": "1h", "memory": memory}}) as own:
            worker = start_on_its_core(own)
            time.sleep(6)
            (empty,), peaks, fills = resident_while(worker, 0), [], []
            for done in range(0, filling * report.pick(2, 10), filling):
                for first in range(done // PACK, (done + filling) // PACK, 500):
                    rig.produce(topic, ((b"%d" % n, pack(n)) for n in range(first, first + 500)))
                peaks.append(max(resident_while(worker, done + filling)))
                fills.append(metric(worker, "vecsketch_memory_bytes") / memory)
                # The whole stream would take over 20 GB of the broker's disk.
                for partition in range(partitions):
                    rig.trim(name, OFFSET_END, partition)
        rig.admin.delete_topics([topic])[topic].result()
        sizes = memory, empty, peaks[0], peaks[-1], max(peaks), empty + BUFFER_BYTES + memory
        rows.append((partitions, f"{filling:,}", f"{fills[0]:.0%}", *(f"{size / 1e6:.0f}" for size in sizes)))
    headers = ["Partitions", "Vectors in a part", "Filled by the first", "`memory`", "Empty", "The first part"]
    report.table("budget", [*headers, "The last", "Highest", "Formula"], rows)


def run(report):
    with bench_rig() as rig:
        ordinary_topic(rig, report)
        resident(rig, report)

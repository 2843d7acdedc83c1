"""A whole worker on Apache Kafka: its speed beside its peers, its memory over a long stream, its start-up."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import msgpack
import numpy as np
import psutil

from vecsketch.cli.local.process import Child
from vecsketch.cli.local.services import local_services

from . import datasets
from .harness import race
from tests.support.data import as_json, binary
from tests.support.rig import Rig, metrics

PARTITIONS, PACK = 3, 1000
DEFAULTS = {"redis": {"checkpoint_every": "5s"}, "kafka": {"session_timeout": "10s"}}
CORES = sorted(os.sched_getaffinity(0))


def pin(pid, cores):
    for thread in psutil.Process(pid).threads():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, cores)


@contextmanager
def bench_rig():
    """The process under test will get the last core, and the broker, Redis and this script have the first."""
    with (
        local_services(apache_kafka=True) as services,
        Rig(services.brokers, services.redis_url, services.folder) as rig,
    ):
        for pid in (os.getpid(), *(child.process.pid for child in services.children)):
            pin(pid, CORES[:1])
        rig.renew_producer(**{"linger.ms": 20, "queue.buffering.max.messages": 10**6})
        try:
            yield rig
        finally:
            pin(os.getpid(), CORES)


def fill(rig, name, count, record):
    topic, step = rig.create_topic(name, PARTITIONS), min(100_000, count // 20)
    for start in range(0, count, step):
        rig.produce(topic, ((b"%d" % n, record(n)) for n in range(start, min(start + step, count))))
    return topic


def rate(samples):
    """A second, from the first sample with any to the last."""
    (start, first), *_, (end, last) = [sample[:2] for sample in samples if sample[1]]
    return (last - first) / (end - start)


def peer_rate(rig, peer, topic, records, seconds):
    command = [sys.executable, "-m", "benchmarks.pipeline_peers", peer, rig.brokers, topic]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    with Child(peer, command, rig.folder / f"{peer}.log", environment) as child:
        pin(child.process.pid, CORES[-1:])

        def samples():
            return [json.loads(line) for line in child.output().split("\n")[:-1] if line.startswith("[")]

        child.wait_until(samples, 120)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and samples()[-1][1] < records:
            time.sleep(0.5)
        return rate(samples())


def worker_samples(rig, name, stream, vectors, **sections):
    """Times, vectors applied, resident bytes and seconds spent on checkpoints, until a new worker is done."""
    rig.configure({name: stream}, **DEFAULTS | sections)
    worker, samples = rig.start_worker(wait=False), []
    pin(worker.process.pid, CORES[-1:])
    process = psutil.Process(worker.process.pid)
    while not samples or samples[-1][1] < vectors:
        applied, saving = metrics(worker, "vecsketch_vectors_total", "vecsketch_checkpoint_cpu_seconds_total")
        samples.append((time.monotonic(), applied, process.memory_info().rss, saving))
        if len(samples) > 120 and samples[-120][1] == applied:
            raise RuntimeError(f"the worker stopped at {applied:,.0f} of {vectors:,} vectors")
        time.sleep(0.5)
    worker.stop()
    return samples


def resident_near(samples, count):
    """The median of the five samples nearest to a count."""
    return float(np.median([rss for _, _, rss, _ in sorted(samples, key=lambda sample: abs(sample[1] - count))[:5]]))


def single_records(rig, report, vectors):
    count = report.pick(1_500_000, 10_000_000)
    topic = fill(rig, "single", count, lambda n: binary(str(n), vectors[n % len(vectors)]))
    faust, bare = (peer_rate(rig, peer, topic, count, report.pick(5, 15)) for peer in ("faust", "bare"))
    samples = worker_samples(rig, "single", {"dim": 128, "window": "1h"}, count)
    early, late, peak = resident_near(samples, count / 10), resident_near(samples, count), max(s[2] for s in samples)
    row = [f"{early / 1e6:.0f} MB", f"{late / 1e6:.0f} MB", f"{late / early - 1:+.1%}", f"{peak / 1e6:.0f} MB"]
    report.table("resident", [f"At {count // 10:,} records", f"At {count:,}", "Change", "Highest sample"], [row])
    part = min(count, 3_000_000)
    churning = worker_samples(rig, "churn", {"topics": [topic], "dim": 128, "window": 100_000}, part)
    scored = worker_samples(rig, "scored", {"topics": [topic], "dim": 128, "window": "1h", "scores": {}}, part)
    unscored = rate([sample for sample in samples if sample[1] <= scored[-1][1]])
    return [
        ("One vector a record", rate(samples), "stock Faust `take()`, decode only", faust),
        ("The same", rate(samples), "bare confluent-kafka loop, decode only", bare),
        ("The same, every vector stored (`window = 100000`)", rate(churning), "the same loop", bare),
        ("One vector a record, with a score for each", rate(scored), "the worker without scores", unscored),
    ]


def packed_records(rig, report, vectors):
    packs, distinct = report.pick(1500, 5000), len(vectors) // PACK

    def pack(n):
        return [str(n * PACK + i) for i in range(PACK)], vectors[n % distinct * PACK :][:PACK]

    fill(rig, "packed", packs, lambda n: msgpack.packb({"ids": pack(n)[0], "vectors": pack(n)[1].tobytes()}))
    worker = rate(worker_samples(rig, "packed", {"dim": 128, "window": "1h"}, packs * PACK))
    shards, seconds = [rig.config.streams["packed"].new_sketches() for _ in range(PARTITIONS)], 0.0
    for first in range(0, packs, 8):
        ids, rows = zip(*map(pack, range(first, min(first + 8, packs))), strict=True)
        ids, rows, sketches = [name for part in ids for name in part], np.vstack(rows), shards[first // 8 % PARTITIONS]
        started = time.process_time()
        sketches["neighbors"].update(rows, ids=ids, timestamps=10**12 + 4 * first)
        sketches["density"].update(rows, timestamps=10**12 + 4 * first)
        seconds += time.process_time() - started
    return [(f"{PACK:,} vectors a record", worker, "both sketches alone, in a loop", packs * PACK / seconds)]


def json_records(rig, report):
    count, wide = (
        report.pick(100_000, 1_000_000),
        datasets.unit(np.hstack([datasets.text()[:5000], datasets.text()[-5000:, :128]])),
    )
    lists = [as_json(vector.tolist()) for vector in wide]

    def record(n):
        return b'{"id": "%d", "vector": %s}' % (n, lists[n % len(lists)])

    fill(rig, "json", count, record)
    samples = worker_samples(rig, "json", {"dim": 384, "window": "1h"}, count)
    early = [sample for sample in samples if sample[1] <= 150_000]
    values = list(map(record, range(3000)))
    (seconds,) = race(lambda: [json.loads(value) for value in values])
    return [
        ("JSON, 384 numbers", rate(samples), "a loop of `json.loads`, without Kafka", len(values) / seconds),
        ("Its first 150,000, all stored", rate(early), "the same loop", len(values) / seconds),
    ]


def start_up(rig, report):
    def importing():
        program = "import time; t = time.perf_counter(); import vecsketch.client; print(time.perf_counter() - t)"
        return float(subprocess.check_output([sys.executable, "-c", program]))

    def starting():
        started, worker = time.monotonic(), rig.start_worker(wait=False)
        pin(worker.process.pid, CORES)
        worker.url()
        seconds = time.monotonic() - started
        worker.stop()
        return seconds

    rig.configure({"idle": {"dim": 128, "window": "1h"}}, **DEFAULTS)
    works = {"`import vecsketch.client`": importing, "A worker, until it asks to join its group": starting}
    report.table(
        "start-up",
        ["", "Median of 5"],
        [(name, f"{np.median([work() for _ in range(5)]):.2f} s") for name, work in works.items()],
    )


def run(report):
    vectors = datasets.sift()
    with bench_rig() as rig:
        start_up(rig, report)
        results = (
            single_records(rig, report, vectors) + packed_records(rig, report, vectors) + json_records(rig, report)
        )
    rows = [
        (name, f"{ours:,.0f}", peer, f"{theirs:,.0f}", f"**{ours / theirs:.2f}**")
        for name, ours, peer, theirs in results
    ]
    report.table("pipeline", ["Input", "Worker, vectors a second", "Peer", "Its speed", "Ratio"], rows)

"""A whole worker on Apache Kafka: its speed beside its peers, its memory over a long stream, its start-up."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import msgpack
import numpy as np

from vecsketch.cli.local.process import Child

from . import datasets
from .harness import race
from .workers import (
    CORES,
    DEFAULTS,
    PARTITIONS,
    bench_rig,
    fill,
    on_the_workers_core,
    pin,
    rate,
    side_by_side,
    versions,
    worker_samples,
    worker_turns,
)
from tests.support.data import as_json, binary

PACK = 1000
FILLING = 1_500_000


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


def resident_near(samples, count):
    """The median of the five samples nearest to a count."""
    return float(np.median([rss for _, _, rss in sorted(samples, key=lambda sample: abs(sample[1] - count))[:5]]))


def single_records(rig, report, vectors):
    count = report.pick(1_500_000, 10_000_000)
    topic = fill(rig, "single", count, lambda n: binary(str(n), vectors[n % len(vectors)]), partitions=4)
    faust = peer_rate(rig, "faust", topic, count, report.pick(5, 15))

    def two_passes():
        return [peer_rate(rig, "bare", topic, count, report.pick(5, 15)) for _ in range(2)]

    # The passes lie before, between and after the workers, so that one slow spell of the machine cannot hit them all.
    passes = two_passes()
    samples = worker_samples(rig, "single", {"dim": 128, "window": "1h"}, count)
    early, late, peak = resident_near(samples, count / 10), resident_near(samples, count), max(s[2] for s in samples)
    row = [f"{early / 1e6:.0f} MB", f"{late / 1e6:.0f} MB", f"{late / early - 1:+.1%}", f"{peak / 1e6:.0f} MB"]
    report.table("resident", [f"At {count // 10:,} records", f"At {count:,}", "Change", "Highest sample"], [row])
    part, passes = min(count, 3_000_000), passes + two_passes()
    churning = worker_samples(rig, "churn", {"topics": [topic], "dim": 128, "window": 100_000}, part)
    bare = max(passes + two_passes())
    # Checkpoints go by the clock, and so would weigh more on the worker that needs fewer turns.
    stream, unsaved = {"topics": [topic], "dim": 128, "window": "1h"}, {"redis": {"checkpoint_every": "1h"}}
    scored, unscored = side_by_side(rig, part, (stream | {"scores": {}}, unsaved), (stream, unsaved))
    return [
        ("One vector a record", rate(samples), "stock Faust `take()`, decode only", faust),
        ("The same", rate(samples), "bare confluent-kafka loop, decode only, best of six passes", bare),
        (f"Its first {FILLING:,}, all stored", rate([s for s in samples if s[1] <= FILLING]), "the same loop", bare),
        ("Every vector stored and expired (`window = 100000`)", rate(churning), "the same loop", bare),
        ("One vector a record, with a score for each", rate(scored), "the worker without scores", rate(unscored)),
    ]


def tagged_records(rig, report, vectors):
    count, tenants = report.pick(500_000, 1_500_000), np.random.default_rng(0).zipf(1.2, 2**16) % 10_000

    def record(n):
        fields = {"customer": f"c{tenants[n % 2**16]}", "lang": ("en", "de", "fr")[n % 3], "price": n % 1000 / 4}
        return msgpack.packb({"id": str(n), "vector": vectors[n % len(vectors)].tobytes()} | fields)

    plain, saving = {"topics": [rig.topic("single")], "dim": 128, "window": "1h"}, {"redis": {"checkpoint_every": "1h"}}
    tagged = plain | {
        "topics": [fill(rig, "tagged", count, record, partitions=4)],
        "fields": ["customer", "lang", "price"],
    }
    grouped = tagged | {"fields": ["lang", "price"], "group_by": "customer"}
    rates = list(map(rate, side_by_side(rig, count, *((stream, saving) for stream in (plain, tagged, grouped)))))
    return [
        ("With three short `fields`", rates[1], "the worker on records without them", rates[0]),
        ("With `group_by` one of those, over 10,000 groups", rates[2], "the same worker", rates[0]),
    ]


def packed_records(rig, report, vectors):
    packs, distinct = report.pick(1500, 5000), len(vectors) // PACK

    def pack(n):
        return [str(n * PACK + i) for i in range(PACK)], vectors[n % distinct * PACK :][:PACK]

    fill(rig, "packed", packs, lambda n: msgpack.packb({"ids": pack(n)[0], "vectors": pack(n)[1].tobytes()}))
    shards, first, seconds = None, 0, 0.0
    # The worker has a little over half of the time, so this is about 5 s of its own.
    saving = {"checkpoint_every": "9s"}
    for samples in worker_turns(rig, "packed", {"dim": 128, "window": "1h"}, packs * PACK, redis=saving):
        shards = shards or [rig.config.streams["packed"].new_sketches() for _ in range(PARTITIONS)]
        with on_the_workers_core():
            while first * PACK < samples[-1][1]:
                ids, rows = zip(*map(pack, range(first, min(first + 8, packs))), strict=True)
                ids, rows = [name for part in ids for name in part], np.vstack(rows)
                sketches, started = shards[first // 8 % PARTITIONS], time.process_time()
                sketches["neighbors"].update(rows, ids=ids, timestamps=10**12 + 4 * first)
                sketches["density"].update(rows, timestamps=10**12 + 4 * first)
                first, seconds = first + 8, seconds + time.process_time() - started
    return [(f"{PACK:,} vectors a record", rate(samples), "both sketches alone, in a loop", packs * PACK / seconds)]


def json_records(rig, report):
    count, wide = (
        report.pick(100_000, 1_000_000),
        datasets.unit(np.hstack([datasets.text()[:5000], datasets.text()[-5000:, :128]])),
    )
    lists = [as_json(vector.tolist()) for vector in wide]

    def record(n):
        return b'{"id": "%d", "vector": %s}' % (n, lists[n % len(lists)])

    fill(rig, "json", count, record)
    values, seconds = list(map(record, range(500))), []
    for samples in worker_turns(rig, "json", {"dim": 384, "window": "1h"}, count):  # noqa: B007
        with on_the_workers_core():
            seconds += race(lambda: [json.loads(value) for value in values], rounds=2)
    early = [sample for sample in samples if sample[1] <= 150_000]
    peer, early_peer = (np.mean(len(values) / np.array(seconds[: len(part)])) for part in (samples, early))
    return [
        ("JSON, 384 numbers", rate(samples), "a loop of `json.loads`, without Kafka", peer),
        ("Its first 150,000, all stored", rate(early), "the same loop", early_peer),
    ]


def start_up(rig, report):
    def importing():
        program = "import time; t = time.perf_counter(); import vecsketch.client; print(time.perf_counter() - t)"
        return float(subprocess.check_output([sys.executable, "-c", program]))

    def starting(**options):
        started, worker = time.monotonic(), rig.start_worker(wait=False, **options)
        pin(worker.process.pid, CORES)
        worker.url()
        seconds = time.monotonic() - started
        worker.stop()
        return seconds

    def compiling(python):
        with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            return starting(python=python)

    rig.configure({"idle": {"dim": 128, "window": "1h"}}, **DEFAULTS)
    works = {"`import vecsketch.client`": importing, "A worker, until it asks to join its group": starting}
    rows = [(f"{name}, median of 5", np.median([work() for _ in range(5)])) for name, work in works.items()]
    names = "The first worker of release 0.1.0, which compiles", "The first worker of this install"
    rows += zip(names, map(compiling, versions()), strict=True)
    report.table("start-up", ["", "Seconds"], [(name, f"{seconds:.3g}") for name, seconds in rows])


def run(report):
    vectors = datasets.sift()
    with bench_rig() as rig:
        start_up(rig, report)
        results = (
            single_records(rig, report, vectors)
            + tagged_records(rig, report, vectors)
            + packed_records(rig, report, vectors)
            + json_records(rig, report)
        )
    rows = [
        (name, f"{ours:,.0f}", peer, f"{theirs:,.0f}", f"**{ours / theirs:.2f}**")
        for name, ours, peer, theirs in results
    ]
    report.table("pipeline", ["Input", "Worker, vectors a second", "Peer", "Its speed", "Ratio"], rows)

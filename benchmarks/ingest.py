"""A whole worker on Apache Kafka, beside consumers that only decode, and its memory over a long stream."""

import argparse
import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from vecsketch.cli.local.process import Child
from vecsketch.cli.local.services import local_services

from tests.support.data import binary, clustered
from tests.support.rig import Rig, metric

DIM, PARTITIONS, WINDOW = 128, 4, 200_000
PEER_SECONDS = 15


def pin(pid, core):
    """The process under test gets one core, and the broker, Redis and this script the other."""
    cores = sorted(CORES)
    for thread in psutil.Process(pid).threads():
        os.sched_setaffinity(thread.id, {cores[core]})


CORES = os.sched_getaffinity(0)


def rate(samples):
    """Records a second, from the first sample with any to the last."""
    (start, first), *_, (end, last) = [sample[:2] for sample in samples if sample[1]]
    return (last - first) / (end - start)


def peer_rate(rig, peer, topic, records):
    command = [sys.executable, "-m", "benchmarks.pipeline_peers", peer, rig.brokers, topic]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    with Child(peer, command, rig.folder / f"{peer}.log", environment) as child:
        pin(child.process.pid, -1)

        def samples():
            return [json.loads(line) for line in child.output().split("\n")[:-1] if line.startswith("[")]

        child.wait_until(samples, 120)
        deadline = time.monotonic() + PEER_SECONDS
        while time.monotonic() < deadline and samples()[-1][1] < records:
            time.sleep(0.5)
        return rate(samples())


def worker_samples(rig, records):
    """Times, vectors applied and resident bytes, until the worker has applied them all."""
    worker, samples = rig.start_worker(wait=False), []
    pin(worker.process.pid, -1)
    process = psutil.Process(worker.process.pid)
    while not samples or samples[-1][1] < records:
        applied = metric(worker, "vecsketch_vectors_total")
        samples.append((time.monotonic(), applied, process.memory_info().rss))
        time.sleep(0.2)
    worker.stop()
    return samples


def resident_near(samples, count):
    """The median of the five samples nearest to a count."""
    return float(np.median([rss for _, _, rss in sorted(samples, key=lambda sample: abs(sample[1] - count))[:5]]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=10_000_000)
    records = parser.parse_args().records
    with (
        local_services(apache_kafka=True) as services,
        Rig(services.brokers, services.redis_url, services.folder) as rig,
    ):
        topic, vectors = rig.create_topic("s", PARTITIONS), clustered(100_003, DIM, clusters=200)
        rig.renew_producer(**{"linger.ms": 20, "queue.buffering.max.messages": 10**6})
        for start in range(0, records, 100_000):
            numbers = range(start, min(start + 100_000, records))
            rig.produce(topic, ((b"%d" % n, binary(str(n), vectors[n % len(vectors)])) for n in numbers))
        for pid in (os.getpid(), *(child.process.pid for child in services.children)):
            pin(pid, 0)
        faust, bare = (peer_rate(rig, peer, topic, records) for peer in ("faust", "bare"))
        rig.configure(
            {"s": {"dim": DIM, "window": WINDOW}}, redis={"checkpoint_every": "5s"}, kafka={"session_timeout": "10s"}
        )
        samples = worker_samples(rig, records)
    worker, early, late = rate(samples), resident_near(samples, records / 10), resident_near(samples, records)
    print(f"records a second: stock Faust {faust:,.0f}, bare loop {bare:,.0f}, worker {worker:,.0f}")
    print(f"the worker: {worker / faust:.1f} times Faust, {worker / bare:.0%} of the bare loop")
    print(f"resident: {early / 1e6:.0f} MB at a tenth, {late / 1e6:.0f} MB at the end ({late / early - 1:+.1%})")
    print(f"highest sample: {max(sample[2] for sample in samples) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()

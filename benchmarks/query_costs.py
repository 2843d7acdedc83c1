"""What queries and idle clients cost, beside release 0.1.0."""

import sys
import threading
import time
from contextlib import ExitStack
from itertools import count

import msgpack
import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import NewTopic

from vecsketch.cli.local.process import Child

from . import datasets
from .workers import bench_rig, fill, own_rig, processor_seconds, start_on_its_core, versions
from tests.support.rig import metric

TURNS, EACH_TURN = 5, 200
IDLE_CLIENTS = """
import sys, time
from vecsketch.client import Client
clients = [Client.from_config(sys.argv[1]) for _ in range(100)]
for client in clients:
    client.stats()
print("idle", flush=True)
time.sleep(600)
"""


class Asker:
    """A plain Kafka client, with a reply topic of its own."""

    def __init__(self, rig):
        kafka, self._serials = rig.config.kafka, count()
        self._queries, self._replies = kafka.queries_topic, f"{kafka.replies_topic}.{id(self)}"
        rig.admin.create_topics([NewTopic(self._replies, 1)])[self._replies].result()
        self._producer, self._consumer = (
            Producer(kafka.producer_properties("ask")),
            Consumer(kafka.consumer_properties("ask")),
        )
        self._consumer.assign([TopicPartition(self._replies, 0, 0)])

    def ask(self, queries, in_flight=1, checked=True):
        """Each query's round trip in seconds."""
        sent, times, queries = {}, [], iter(queries)
        while True:
            while len(sent) < in_flight and (query := next(queries, None)):
                value = msgpack.packb(query | {"reply_to": self._replies})
                sent[key := b"%d" % next(self._serials)] = time.perf_counter()
                self._producer.produce(self._queries, value, key)
            if not sent:
                return times
            for reply in [self._consumer.poll(60), *self._consumer.consume(1000, 0)]:
                times.append(time.perf_counter() - sent.pop(reply.key()))
                if (
                    checked
                    and len(times) % 100 == 1
                    and not (answer := msgpack.unpackb(reply.value())).get("coverage", {}).get("complete")
                ):
                    raise RuntimeError(f"a query got {answer}")


def neighbors(how_many, **options):
    return ({"op": "neighbors", "vector": vector.tobytes()} | options for vector in datasets.sift()[-how_many:])


def filled(rig, partitions, records):
    vectors = datasets.sift()

    def record(n):
        return msgpack.packb({"id": n, "vector": vectors[n].tobytes(), "tenant": n % 64})

    return {"topics": [fill(rig, f"p{partitions}-{records}", records, record, partitions)], "dim": 128, "window": "1h"}


def started(own, python, records, workers=1):
    running = [start_on_its_core(own, python) for _ in range(workers)]
    client = own.client(timeout=120)
    while (
        client.stats().results[0]["applied"] < records or min(metric(w, "vecsketch_shard_running") for w in running) < 1
    ):
        time.sleep(1)
    time.sleep(6)
    return [worker.process.pid for worker in running]


def processor_ms(rig, deployments, records, workers=1, **options):
    """For one query at a time, over all the workers, less what they use while idle. Each deployment is a stream, a
    Python and further sections of the config. They take turns, so that a slow spell of the machine falls on all.
    """
    with ExitStack() as exits:
        owns = [exits.enter_context(own_rig(rig, {"s": stream}, **sections)) for stream, _, sections in deployments]
        pids = [started(own, python, records, workers) for own, (_, python, _) in zip(owns, deployments, strict=True)]
        askers = list(map(Asker, owns))
        for asker in askers:
            asker.ask(neighbors(200, **options))
        before = np.array([processor_seconds(*each) for each in pids])
        time.sleep(10)
        idle, used = ([processor_seconds(*each) for each in pids] - before) / 10, np.zeros(len(pids))
        for n in [*range(len(pids))] * TURNS:
            start = processor_seconds(*pids[n])
            seconds = sum(askers[n].ask(neighbors(EACH_TURN, **options)))
            used[n] += processor_seconds(*pids[n]) - start - idle[n] * seconds
        return 1000 * used / (TURNS * EACH_TURN)


def under_load(rig, stream, python, records):
    """Queries a second, a small query's 99th percentile alone and beside the largest, and the broker's idle load."""
    with own_rig(rig, {"s": stream}) as own:
        started(own, python, records)
        small, large, done = Asker(own), Asker(own), threading.Event()
        small.ask(neighbors(1000), 256)
        start = time.monotonic()
        rate = len(small.ask(neighbors(10_000), 256)) / (time.monotonic() - start)
        alone = np.percentile(small.ask(neighbors(500)), 99)
        # It has the most vectors and neighbours that a query may. Its reply is too large for the topic.
        largest = {"op": "neighbors", "vectors": datasets.sift()[-1024:].tobytes(), "k": 97, "recall": 1}
        other = threading.Thread(
            target=large.ask, args=(iter(lambda: None if done.is_set() else largest, None), 1, False)
        )
        other.start()
        deadline = time.monotonic() + 20
        beside = np.percentile(small.ask(each for each in neighbors(1000) if time.monotonic() < deadline), 99)
        done.set()
        other.join()
        return rate, 1000 * alone, 1000 * beside, idle_load(rig, own, python)


def idle_load(rig, own, python):
    def load():
        time.sleep(5)
        before = processor_seconds(*rig.servers)
        time.sleep(15)
        return (processor_seconds(*rig.servers) - before) / 15

    without = load()
    with Child("clients", [python, "-P", "-c", IDLE_CLIENTS, own.path], own.folder / "clients.log") as clients:
        clients.wait_until(lambda: "idle" in clients.output(), 300)
        return max(load() - without, 0)


def run(report):
    with bench_rig() as rig:
        sparse, dense = filled(rig, 64, 640), filled(rig, 4, 40_000)
        both, kafka_alone = [(sparse, python, {}) for python in versions()], {"queries": {"through_redis": False}}
        one, four = (
            processor_ms(rig, both, 640),
            processor_ms(rig, [*both, (sparse, sys.executable, kafka_alone)], 640, 4),
        )
        rate, alone, beside, idle = zip(*(under_load(rig, dense, python, 40_000) for python in versions()), strict=True)
        by_tenant = [(stream | {"group_by": "tenant"}, sys.executable, {}) for stream in (filled(rig, 4, 640), sparse)]
        grouped = processor_ms(rig, by_tenant, 640, group=7, coverage="summary")
    rows = [
        ("Processor for one query on 64 nearly empty partitions, ms", one, "{:.1f}"),
        ("The same on four workers", four[:2], "{:.1f}"),
        ("The same on four workers with `through_redis = false`", four[::2], "{:.1f}"),
        ("Single-vector queries a second, 256 in flight, four partitions", rate, "{:,.0f}"),
        ("A small query's 99th percentile alone, ms", alone, "{:.1f}"),
        ("The same beside the largest legal query", beside, "{:.1f}"),
        ("The broker's share of a core for 100 idle clients", idle, "{:.1%}"),
    ]
    table = [(name, *map(form.format, pair), f"**{pair[1] / pair[0]:.2g}**") for name, pair, form in rows]
    report.table("query-costs", ["", "Release 0.1.0", "Now", "Ratio"], table)
    report.table("group-costs", ["On 4 partitions, ms", "On 64"], [[f"{each:.2f}" for each in grouped]])

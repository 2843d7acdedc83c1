"""Random faults under load, on Apache Kafka and Redis. Exits with 1 unless state stays exact."""

import argparse
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from vecsketch.cli.local.apache_kafka import ApacheKafka
from vecsketch.client import QueryError

from tests.support.load import Asker, Traffic, with_every_sketch
from tests.support.rig import Rig
from tests.support.servers import RedisServer, eventually

SESSION_S = 3
MOST_WORKERS = 3


class Faults:
    """Each fault returns once its cause is gone, so what follows is the time to recover."""

    def __init__(self, rig, kafka, redis, rng):
        self.rig, self.kafka, self.redis, self.rng = rig, kafka, redis, rng
        self.workers = []
        self.broker = None
        self.broker_outages = []

    def _replace(self):
        """The last worker is always replaced, and others half of the time."""
        if not self.workers or self.rng.random() < 0.5:
            self.workers.append(self.rig.start_worker(wait=False))

    def _take_one(self):
        return self.workers.pop(self.rng.randrange(len(self.workers)))

    def _pause(self, child, seconds):
        child.process.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        child.process.send_signal(signal.SIGCONT)

    def kill_a_worker(self):
        self._take_one().kill()
        self._replace()

    def stop_a_worker(self):
        self._take_one().stop()
        self._replace()

    def add_a_worker(self):
        if len(self.workers) == MOST_WORKERS:
            self._take_one().stop()
        self.workers.append(self.rig.start_worker())

    def pause_a_worker_past_its_session(self):
        self._pause(self.rng.choice(self.workers), SESSION_S + self.rng.uniform(0.5, 2))

    def restart_redis_empty(self):
        self.redis.child.kill()
        time.sleep(self.rng.uniform(0, 1.5))
        self.redis.start()

    def flush_redis(self):
        self.redis.client().flushall()

    def pause_redis(self):
        self._pause(self.redis.child, self.rng.uniform(0.5, 2))

    def flush_redis_and_kill_a_worker(self):
        self.flush_redis()
        self.kill_a_worker()

    def kill_the_broker(self):
        started = time.monotonic()
        self.broker.kill()
        self.broker = self.rig.enter_context(self.kafka.start())
        self.broker_outages.append((started, time.monotonic()))


WEIGHTS = {
    Faults.kill_a_worker: 5,
    Faults.stop_a_worker: 3,
    Faults.add_a_worker: 5,
    Faults.pause_a_worker_past_its_session: 3,
    Faults.restart_redis_empty: 2,
    Faults.flush_redis: 1,
    Faults.pause_redis: 1,
    Faults.flush_redis_and_kill_a_worker: 1,
    Faults.kill_the_broker: 1,
}


def all_live(client, after):
    try:
        reply = client.stats(after=after, timeout=1)
    except QueryError:
        return False
    return reply.complete and {entry["source"] for entry in reply.coverage["partitions"]} == {"live"}


def recover(client, traffic):
    """Seconds until three queries in a row are answered live, with the newest records in them."""
    started = time.monotonic()
    eventually(lambda: all(all_live(client, traffic.after) for _ in range(3)), 120)
    return time.monotonic() - started


def run(rig, faults, count):
    topics = [rig.create_topic("wide", 5), rig.create_topic("narrow", 1)]
    rig.configure(
        {"s": with_every_sketch(rig.folder) | {"topics": topics}},
        kafka={"session_timeout": f"{SESSION_S}s"},
        redis={"timeout": "1s"},
    )
    faults.workers = [rig.start_worker(), rig.start_worker()]
    client, recoveries = rig.client(), defaultdict(list)
    with Traffic(rig, *topics) as traffic, Asker(rig) as asker:
        for number, fault in enumerate(faults.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=count), 1):
            time.sleep(faults.rng.uniform(0, 0.5))
            fault(faults)
            recoveries[fault.__name__].append(recover(client, traffic))
            print(f"{number:3} {fault.__name__}: {recoveries[fault.__name__][-1]:.1f} s", file=sys.stderr)
            assert all(worker.running for worker in faults.workers), "a worker ended by itself"
    return traffic, asker, recoveries


def report(rig, faults, traffic, asker, recoveries):
    print("| Fault | Times | Median recovery | Longest |\n|---|---|---|---|")
    for name, seconds in sorted(recoveries.items()):
        print(f"| {name.replace('_', ' ')} | {len(seconds)} | {np.median(seconds):.1f} s | {max(seconds):.1f} s |")
    (stats,) = rig.client(timeout=90).stats(after=traffic.after).results
    surplus = [stats[name] - sent for name, sent in traffic.sent.items()]
    lost, twice = stats["lost"] - sum(min(n, 0) for n in surplus), sum(max(n, 0) for n in surplus)
    print(f"\nsent {dict(traffic.sent)}: {lost} lost, {twice} counted twice")
    rig.assert_exact("s")
    print("every checkpoint has the bytes of an undisturbed run")
    kinds = Counter(
        outcome.kind
        for outcome in asker.outcomes
        if not any(outcome.started < up and down < outcome.ended for down, up in faults.broker_outages)
    )
    answered = (kinds["live"] + kinds["checkpoint"] + kinds["incomplete"]) / kinds.total()
    print(f"queries while the broker was up: {dict(kinds)}; {answered:.2%} answered")
    print(f"all queries: {dict(asker.kinds)}")
    return not lost and not twice and answered >= 0.99


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="vecsketch-") as scratch:
        folder = Path(scratch)
        kafka = ApacheKafka(folder)
        with kafka.start() as broker, RedisServer(folder) as redis, Rig(kafka.brokers, redis.url, folder) as rig:
            faults = Faults(rig, kafka, redis, random.Random(options.seed))
            faults.broker = broker
            try:
                passed = report(rig, faults, *run(rig, faults, options.faults))
            except AssertionError:
                print(rig.logs()[-20_000:], file=sys.stderr)
                raise
            tracebacks = [worker.output() for worker in rig.workers if "Traceback" in worker.output()]
    print(*tracebacks, sep="\n", file=sys.stderr)
    sys.exit(0 if passed and not tracebacks else 1)


if __name__ == "__main__":
    main()

"""Random faults under load, on three brokers and a replicated Redis. Exits with 1 unless all stays exact."""

import argparse
import random
import signal
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from tests.support.cluster import BROKERS, KafkaCluster
from tests.support.failover import RedisPair
from tests.support.load import TENANTS, Asker, TenantTraffic, Traffic, answers_live, with_every_sketch
from tests.support.rig import Rig
from tests.support.servers import eventually

SESSION_S = 3
MOST_WORKERS = 3
RECOVERY_S = 120


class Faults:
    """Each fault returns once its cause is gone, so what follows is the time to recover."""

    def __init__(self, rig, kafka, redis, rng):
        self.rig, self.kafka, self.redis, self.rng = rig, kafka, redis, rng
        self.workers = []
        #: Whether a fault has left a broker down. It returns only after the workers have recovered without them.
        self.down = False

    def _replace(self):
        """The last worker is always replaced, and others half of the time."""
        if not self.workers or self.rng.random() < 0.5:
            self.workers.append(self.rig.start_worker(wait=False))

    def _take_one(self):
        return self.workers.pop(self.rng.randrange(len(self.workers)))

    def _pause(self, process, seconds):
        process.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        process.send_signal(signal.SIGCONT)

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
        self._pause(self.rng.choice(self.workers).process, SESSION_S + self.rng.uniform(0.5, 2))

    def swap_the_redis_primary_and_replica(self):
        self.redis.swap()

    def kill_the_redis_primary(self):
        self.redis.kill_primary()

    def promote_a_stale_replica_and_kill_a_worker(self):
        self.redis.detach_replica()
        time.sleep(1)
        self.redis.kill_primary()
        self.kill_a_worker()

    def flush_redis(self):
        self.redis.primary.client().flushall()

    def pause_redis(self):
        self._pause(self.redis.primary.child.process, self.rng.uniform(0.5, 2))

    def flush_redis_and_kill_a_worker(self):
        self.flush_redis()
        self.kill_a_worker()

    def _a_leader(self):
        partitions = eventually(lambda: self.kafka.partitions(self.kafka.admin()))
        return self.rng.choice([each.leader for _, each in sorted(partitions.items()) if each.leader in BROKERS])

    def kill_a_leader(self):
        self.kafka.kill(dead := self._a_leader())
        self.kafka.wait_for_failover(dead)
        self.down = True

    def kill_a_leader_and_a_worker(self):
        self.kill_a_worker()
        self.kill_a_leader()

    def restart_every_broker_in_turn(self):
        for number in BROKERS:
            self.kafka.stop(number)
            self.kafka.heal()

    def heal(self):
        if self.down:
            self.kafka.heal()
        self.down = False


WEIGHTS = {
    Faults.kill_a_worker: 12,
    Faults.stop_a_worker: 12,
    Faults.add_a_worker: 18,
    Faults.pause_a_worker_past_its_session: 10,
    Faults.swap_the_redis_primary_and_replica: 12,
    Faults.kill_the_redis_primary: 12,
    Faults.promote_a_stale_replica_and_kill_a_worker: 4,
    Faults.flush_redis: 4,
    Faults.pause_redis: 6,
    Faults.flush_redis_and_kill_a_worker: 1,
    Faults.kill_a_leader: 6,
    Faults.kill_a_leader_and_a_worker: 1.5,
    Faults.restart_every_broker_in_turn: 1.5,
}


def time_allowed(fault, traffic_s):
    """After a flush the topics may be replayed from their start, which may take half as long as they took to write."""
    replays = fault in (Faults.flush_redis, Faults.flush_redis_and_kill_a_worker)
    return RECOVERY_S + replays * traffic_s / 2


def recover(client, traffics, timeout):
    """Seconds until three queries in a row are answered live, with the newest records in them."""
    started = time.monotonic()
    eventually(lambda: all(answers_live(client, each.after, name) for name, each in traffics.items()), timeout)
    return time.monotonic() - started


def run(rig, faults, count):
    topics = [rig.create_topic("wide", 5), rig.create_topic("narrow", 1)]
    tenants = rig.create_topic("tenants", 3)
    rig.configure(
        {"s": with_every_sketch(rig.folder) | {"topics": topics}, "tenants": TENANTS},
        kafka={"session_timeout": f"{SESSION_S}s"},
        redis=faults.redis.config | {"timeout": "1s", "checkpoint_every": "1s"},
    )
    faults.workers = [rig.start_worker(), rig.start_worker()]
    client, recoveries, started = rig.client(), defaultdict(list), time.monotonic()
    with (
        Traffic(rig, *topics, every=0.2) as traffic,
        TenantTraffic(rig, tenants, every=0.5) as grouped,
        Asker(rig, every=0.2) as asker,
    ):
        for number, fault in enumerate(faults.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=count), 1):
            time.sleep(faults.rng.uniform(0, 0.5))
            fault(faults)
            allowed = time_allowed(fault, time.monotonic() - started)
            recoveries[fault.__name__].append(recover(client, {"s": traffic, "tenants": grouped}, allowed))
            print(f"{number:3} {fault.__name__}: {recoveries[fault.__name__][-1]:.1f} s", file=sys.stderr)
            faults.heal()
            assert all(worker.running for worker in faults.workers), "a worker ended by itself"
    return traffic, grouped, asker, recoveries


def report(rig, traffic, grouped, asker, recoveries):
    print("| Fault | Times | Median recovery | Longest |\n|---|---|---|---|")
    for name, seconds in sorted(recoveries.items()):
        print(f"| {name.replace('_', ' ')} | {len(seconds)} | {np.median(seconds):.1f} s | {max(seconds):.1f} s |")
    (stats,) = rig.client(timeout=90).stats(stream="s", after=traffic.after).results
    surplus = [stats[name] - sent for name, sent in traffic.sent.items()]
    lost, twice = stats["lost"] - sum(min(n, 0) for n in surplus), sum(max(n, 0) for n in surplus)
    print(f"\nsent {dict(traffic.sent)}: {lost} lost, {twice} counted twice")
    rig.assert_exact("s")
    print("every checkpoint has the bytes of an undisturbed run")
    passed, duplicates = grouped.assert_each_counted_and_left_once("tenants")
    rig.assert_exact("tenants")
    print(
        f"grouped {dict(grouped.sent)}: each counted once; {passed} passed and {duplicates} duplicates left once each"
    )
    right = asker.assert_complete_replies_were_right()
    print(f"each of {right} complete replies agrees with that run at its offsets")
    kinds = asker.kinds
    answered = (kinds["live"] + kinds["checkpoint"] + kinds["incomplete"]) / kinds.total()
    print(f"queries: {dict(kinds)}; {answered:.2%} answered")
    return not lost and not twice and answered >= 0.99


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="vecsketch-") as scratch:
        folder = Path(scratch)
        with KafkaCluster(folder) as kafka, RedisPair(folder) as redis, Rig(kafka.brokers, "", folder) as rig:
            faults = Faults(rig, kafka, redis, random.Random(options.seed))
            try:
                passed = report(rig, *run(rig, faults, options.faults))
            except AssertionError:
                print(*(worker.output()[-8000:] for worker in rig.workers[-4:]), sep="\n---\n", file=sys.stderr)
                raise
            tracebacks = [worker.output() for worker in rig.workers if "Traceback" in worker.output()]
    print(*tracebacks, sep="\n", file=sys.stderr)
    sys.exit(0 if passed and not tracebacks else 1)


if __name__ == "__main__":
    main()

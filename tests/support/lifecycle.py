"""Whole workers, from the task manager down, under a seeded schedule and a virtual clock.

The task manager, the partition tasks, the ingestor, recovery, the store and its Lua are the real ones, on a real
Valkey. Kafka is a list of records that can be cut back, and a group that hands partitions to one worker at a time.
"""

import asyncio
import random
import selectors
from collections import Counter
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from unittest import mock

from confluent_kafka import KafkaError

from vecsketch.agents import load_config
from vecsketch.agents.context.budgets import Budgets
from vecsketch.agents.context.metrics import Metrics
from vecsketch.agents.features import OPS, ShardRequest
from vecsketch.agents.ingest import ingestor
from vecsketch.agents.ingest.outputs import Writers
from vecsketch.agents.state.coverage import Answer
from vecsketch.agents.state.history import LogState, RecordMark
from vecsketch.agents.state.recovery import Opened
from vecsketch.agents.state.shard import Progress, Shard, ShardKey
from vecsketch.agents.state.shard_state import ShardState
from vecsketch.agents.state.store import CheckpointStore, StoreError
from vecsketch.agents.tasks import partition_task, pools
from vecsketch.agents.tasks.asking import ask_at_once, ask_tasks
from vecsketch.agents.tasks.task_manager import TaskManager
from vecsketch.agents.transport.feed import Fetched
from vecsketch.agents.transport.holdback import Holdback
from vecsketch.serde.envelope import seal

from .data import KeptOutputs, Record, clustered, mixed_traffic
from .replay import stored_bytes

START_MS = 10**12
KEYS = [ShardKey("s", "t", number) for number in range(3)]
STREAM = {"topics": ["t"], "dim": 3, "window": "40s", "neighbors": {"memory": 6400}, "density": {"rows": 2, "power": 2}}
_QUERY = clustered(1, 3)


class _SkippingSelector(selectors.SelectSelector):
    """Where the loop would sleep, the clock jumps ahead."""

    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task is waiting for another"
        self.now += timeout
        return []


@contextmanager
def virtual_time():
    selector = _SkippingSelector()
    loop = asyncio.SelectorEventLoop(selector)
    loop.time = lambda: selector.now
    clock = SimpleNamespace(monotonic=loop.time, thread_time=loop.time, time=lambda: START_MS / 1000 + selector.now)
    with (
        mock.patch.object(partition_task, "time", clock),
        mock.patch.object(ingestor, "time", clock),
        mock.patch.object(pools, "time", clock),
        asyncio.Runner(loop_factory=lambda: loop) as runner,
    ):
        yield runner


def _said(parts, request):
    """Each shard's next offset, and the result."""
    (first, carrier), *others = parts.outcomes
    offsets = {name: getattr(each, "next_offset", None) for name, each in others}
    return offsets | {first: carrier.coverage["next_offset"]}, OPS["neighbors"].combine([carrier.partial], request)


class SimulatedLog:
    def __init__(self):
        self.records, self.epoch = [], 0
        #: The records as they were before each cut. A worker cannot know of a cut until it next reads.
        self.former = []

    def state(self):
        return LogState("id", 0, len(self.records), len(KEYS))

    def continues(self, last, next_offset):
        return list(map(RecordMark.of, self.records[last.offset : next_offset])) == [last]

    def cut(self, length):
        self.former.append(self.records)
        self.records, self.epoch = self.records[:length], self.epoch + 1


class Pool:
    """Stands in for an executor. Work takes time, and is done even if the task that waits for it is cancelled."""

    def __init__(self, world, uses_store=False):
        self._world, self._uses_store = world, uses_store

    async def run(self, work, *arguments):
        job = asyncio.ensure_future(self._run(work, arguments))
        job.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(job)

    async def _run(self, work, arguments):
        world = self._world
        await asyncio.sleep(world.rng.expovariate(50))
        if self._uses_store and (left := world.store_hangs_until - world.now) > 0:
            await asyncio.sleep(left)
            if world.rng.random() < 0.5:
                raise StoreError("Redis timed out")
        return work(*arguments)


class Worker:
    """It is also its own fetcher, group member and rejects topic."""

    holdback = Holdback(0.0)

    problem = None

    def __init__(self, world):
        self.world, self.feeds, self.assigned = world, set(), set()
        context = SimpleNamespace(
            config=world.config,
            store=world.store,
            metrics=world.metrics,
            metadata=SimpleNamespace(topics={}, seen_at=-1.0),
            publisher=None,
            query_executor=Pool(world),
            store_executor=Pool(world, uses_store=True),
            budgets=Budgets(world.config.streams, dict, None),
            log_of=lambda key: world.logs[key],
        )
        self.manager = TaskManager(context, {"s": self}, self._join, world.crashes.append)
        self.pools = pools.Pools(self.manager.tasks)
        self._ingestor = ingestor.Ingestor(context, "s")
        self._ingestor.executor, self._ingestor._writers = Pool(world), Writers(self)
        self._fetching = asyncio.ensure_future(self._fetch())

    def _join(self, on_assign, on_revoke):
        self._on_assign, self._on_revoke = on_assign, on_revoke
        return self

    def committed(self, key):
        return self.world.committed.get(key)

    def record(self, key, mark):
        if key in self.assigned:
            self.world.committed[key] = mark

    def send(self, key, rejects, wanted):
        self.world.rejects |= {(key, reject.record) for reject in rejects}

    def begin(self, feed):
        self.feeds.add(feed)

    def end(self, feed):
        self.feeds.discard(feed)

    async def _fetch(self):
        while True:
            await asyncio.sleep(0.25)
            self._check_the_pool()
            await self._ingestor.take([self._read(feed) for feed in sorted(self.feeds, key=lambda f: f.partition)])
            self._check_the_pool()

    def _check_the_pool(self):
        """A copy of this worker's shards says just what they would say now."""
        request = self.world.request()
        if pooled := self.pools.find("s", request):
            tasks = [self.manager.tasks.get(ShardKey("s", *partition)) for partition in pooled.shards]
            parts = all(tasks) and ask_at_once(dict.fromkeys(tasks, 0), request)
            offsets = {name: each.next_offset for name, each in pooled.shards.items()}
            said = offsets, OPS["neighbors"].combine([pooled.answer(request)], request)
            self.world.met["pooled" if parts and _said(parts, request) == said else "stale pool"] += 1

    def _read(self, feed):
        records, part = self.world.logs[KEYS[feed.partition[1]]].records, Fetched(feed, *[feed.next_offset] * 2)
        feed.log_end = max(feed.log_end, len(records))
        # This is the check that librdkafka makes when a partition has a new leader.
        if feed.last_offset >= 0 and [r.epoch for r in records[feed.last_offset :][:1]] != [feed.leader_epoch]:
            part.error = KafkaError(KafkaError._LOG_TRUNCATION)
            self.end(feed)
        elif batch := records[feed.next_offset :][: self.world.rng.randint(1, 30)]:
            feed.last_offset, feed.leader_epoch, part.records = batch[-1].at, batch[-1].epoch, batch
            part.next_offset = feed.next_offset = batch[-1].at + 1
        return part

    async def assign(self, key):
        self.assigned.add(key)
        await self._on_assign([key[1:]])

    async def revoke(self, key):
        await self._on_revoke([key[1:]])
        self.assigned.discard(key)
        assert not [feed for feed in self.feeds if feed.partition == key[1:]], "a revoked partition is still read"

    def kill(self):
        self._fetching.cancel()
        self.manager._background.cancel()


class World:
    def __init__(self, client, seed, policy):
        self.rng, self.met, self.policy = random.Random(seed), Counter(), policy
        stream = STREAM | {"recovery": {"on_recreated_topic": policy}}
        self.config = load_config({"redis": {"checkpoint_every": "2s", "timeout": "1s"}, "streams": {"s": stream}}, {})
        self.store, self.metrics = CheckpointStore(client, f"lifecycle-{policy}-{seed}"), Metrics()
        self.logs = {key: SimulatedLog() for key in KEYS}
        self.committed, self.rejects, self.crashes, self.store_hangs_until = {}, set(), [], 0.0
        self.workers = [Worker(self), Worker(self)]
        self._traffic = mixed_traffic(2000, 3, seed, ids=25)

    @property
    def now(self):
        return asyncio.get_running_loop().time()

    def owner(self, key):
        return next(worker for worker in self.workers if key in worker.assigned)

    def undisturbed(self, key, records):
        state = ShardState(key, Opened(Shard(self.config.streams["s"], Progress("id", 0, 0), key), 0))
        taken = state.process(records, len(records), START_MS + int(1000 * self.now), KeptOutputs())
        return state.shard, {(key, reject.record) for reject in taken.rejects}

    async def produce(self, key, count=None):
        log = self.logs[key]
        for _ in range(count or self.rng.randint(1, 25)):
            name, value = next(self._traffic)
            time = START_MS + int(1000 * self.now) - self.rng.choice([0, 0, 5000, 50_000])
            log.records.append(Record(len(log.records), value, name, time, log.epoch))

    async def move(self, key):
        self.met["revoked while the store hangs"] += self.store_hangs_until > self.now + 4
        await self.owner(key).revoke(key)
        await self.rng.choice(self.workers).assign(key)

    async def expel(self, key):
        """The group gives the partition away, and its old owner hears of that only later."""
        old = self.owner(key)
        old.assigned.discard(key)
        await next(worker for worker in self.workers if worker is not old).assign(key)
        await asyncio.sleep(self.rng.uniform(0, 5))
        await old.revoke(key)

    async def crash(self, key):
        self.workers.remove(dead := self.owner(key))
        dead.kill()
        self.workers.append(Worker(self))
        for orphan in sorted(dead.assigned):
            await self.rng.choice(self.workers).assign(orphan)

    async def hang_store(self, key):
        self.store_hangs_until = self.now + self.rng.uniform(1, 15)

    async def cut_log(self, key):
        self.logs[key].cut(self.rng.randint(0, len(self.logs[key].records)))
        await self.produce(key)

    def request(self):
        options, at = OPS["neighbors"].read_options({"k": 100}, 1), START_MS + int(1000 * self.now)
        return ShardRequest("neighbors", _QUERY, options, at, kernel=self.config.streams["s"].kernels["neighbors"])

    async def ask(self, key):
        """An answer without a stated flaw is that of one pass over the log, as it is or as it was before a cut."""
        request, log = self.request(), self.logs[key]
        heard, task = [], self.owner(key).manager.tasks[key]
        if self.rng.random() < 0.5 and (parts := ask_at_once({task: 0}, request)):
            heard.append(parts)
            self.met["at once"] += 1
        else:
            with suppress(TimeoutError):
                await asyncio.wait_for(ask_tasks(Pool(self), {task: 0}, request, heard.append), 1)
        answer = heard[0].outcomes[0][1] if heard else None
        if isinstance(answer, Answer) and not answer.coverage.keys() & {"problem", "rebuilding"}:
            end = answer.coverage["next_offset"]
            histories = [records[:end] for records in (log.records, *log.former) if len(records) >= end]
            assert any(answer.partial == self.undisturbed(key, each)[0].answer(request) for each in histories)
            self.met["answer"] += 1

    async def run(self, steps):
        for key in KEYS:
            await self.rng.choice(self.workers).assign(key)
        acts = {self.produce: 8, self.ask: 5, self.move: 3, self.expel: 1, self.crash: 1, self.hang_store: 1}
        acts[self.cut_log] = 1
        for act in self.rng.choices(list(acts), list(acts.values()), k=steps):
            await act(self.rng.choice(KEYS))
            await asyncio.sleep(self.rng.expovariate(1))
            self.met[act.__name__] += 1
        await asyncio.sleep(35)
        await self._check_the_end()
        return self.met

    async def _check_the_end(self):
        halted = [key for key in KEYS if self.owner(key).manager.tasks[key].phase is partition_task.Phase.HALTED]
        for key in halted:
            assert self.policy == "stop"
            assert self.logs[key].former, "a partition halted though its log was never cut"
            self.store.reset(key)
        self.met["halt"] += len(halted)
        await asyncio.sleep(10 * bool(halted))
        assert not self.crashes
        for key, log in self.logs.items():
            shard, rejects = self.undisturbed(key, log.records)
            assert stored_bytes(self.store, key, self.config.streams["s"]) == seal(shard.contents())
            assert rejects <= self.rejects
            self.met["expired"] += shard.observed.expired > 0


def run_lifecycle(client, seed, policy, steps=40):
    """Check one schedule, and return what it met."""

    async def run():
        return await World(client, seed, policy).run(steps)

    with virtual_time() as runner:
        return runner.run(run())

"""Assignment, revocation, hung stores and logs that are cut back, in simulated time."""

import asyncio
from collections import Counter
from itertools import count, pairwise
from types import SimpleNamespace

import pytest
import redis

from vecsketch.agents.state import recovery
from vecsketch.agents.state.shard_state import ShardState
from vecsketch.agents.tasks.partition_task import PartitionTask

from support.lifecycle import KEYS, World, run_lifecycle, virtual_time

SCHEDULES = 40


@pytest.fixture
def valkey(valkey_url):
    client = redis.Redis.from_url(valkey_url)
    yield client
    client.unlink("lifecycle-", *client.scan_iter("lifecycle-*"))


def run_all(valkey, policy):
    return sum((run_lifecycle(valkey, seed, policy) for seed in range(SCHEDULES)), Counter())


@pytest.mark.parametrize("policy", ["stop", "rebuild"])
def test_every_schedule_answers_rightly_and_ends_with_the_bytes_of_an_undisturbed_run(valkey, policy):
    met = run_all(valkey, policy)
    wanted = ["move", "expel", "crash", "cut_log", "answer", "at once", "expired", "revoked while the store hangs"]
    assert (met["pooled"] > 100, met["stale pool"]) == (True, 0)
    assert {event: met[event] for event in wanted if met[event] < 8} == {}
    assert (met["halt"] > 8) if policy == "stop" else not met["halt"]


def test_the_simulation_notices_a_log_that_is_trusted(valkey, monkeypatch):
    monkeypatch.setattr(recovery, "find_divergence", lambda *arguments: None)
    with pytest.raises(AssertionError):
        run_all(valkey, "rebuild")


def test_the_simulation_notices_a_revoked_partition_that_is_still_read(valkey, monkeypatch):
    end_feed = PartitionTask._end_feed
    monkeypatch.setattr(PartitionTask, "_end_feed", lambda task: task._leaving or end_feed(task))
    with pytest.raises(AssertionError, match="still read"):
        run_all(valkey, "rebuild")


def test_the_simulation_notices_a_copy_that_outlasts_a_change(valkey, monkeypatch):
    monkeypatch.setattr(ShardState, "outdate", lambda state: None)
    assert run_lifecycle(valkey, 0, "rebuild")["stale pool"]


def saves_of_a_burst(valkey, records):
    """The seconds since a burst's first batch at which each checkpoint of it was seen, with its offset."""

    async def run():
        world, key, saves, first = World(valkey, 0, "stop"), KEYS[0], {}, None
        await world.workers[0].assign(key)
        task = world.workers[0].manager.tasks[key]
        # The next turn is due about half a second after the burst begins.
        await asyncio.sleep(1.5)
        await world.produce(key, records)
        while records not in saves:
            await asyncio.sleep(0.02)
            first = first or (task.state.progress.next_offset and world.now)
            if task.state.saved and (offset := task.state.saved.progress.next_offset):
                saves.setdefault(offset, world.now - first)
        return saves

    with virtual_time() as runner:
        return runner.run(run())


def test_a_checkpoint_waits_for_the_end_of_a_short_burst(valkey):
    assert min(saves_of_a_burst(valkey, 160)) >= 160 - 64


def test_a_long_burst_is_checkpointed_as_often_as_ever(valkey):
    times = list(saves_of_a_burst(valkey, 600).values())
    assert len(times) >= 4
    assert all(1.9 < later - earlier < 2.3 for earlier, later in pairwise([0, *times]))


@pytest.mark.parametrize("turn", [0, 1])
def test_a_turn_that_is_overtaken_by_a_burst_leaves_it_to_the_next(valkey, turn):
    async def run():
        world, key, offsets = World(valkey, 0, "stop"), KEYS[0], {0}
        await world.workers[0].assign(key)
        task = world.workers[0].manager.tasks[key]
        store, turns = task._context.store_executor, count()

        async def after_a_wait(work, *arguments):
            if work == task._save and next(turns) == turn:
                await world.produce(key, 160)
                await asyncio.sleep(0.6)
                assert 0 < task.state.progress.next_offset < 160 - 64
            return await store.run(work, *arguments)

        task._context.store_executor = SimpleNamespace(run=after_a_wait)
        while 160 not in offsets:
            await asyncio.sleep(0.02)
            offsets.add((task.state and task.state.saved and task.state.saved.progress.next_offset) or 0)
        return offsets

    with virtual_time() as runner:
        assert min(runner.run(run()) - {0}) >= 160 - 64

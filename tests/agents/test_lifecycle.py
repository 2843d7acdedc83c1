"""Assignment, revocation, hung stores and logs that are cut back, in simulated time."""

from collections import Counter

import pytest
import redis

from vecsketch.agents.state import recovery
from vecsketch.agents.tasks.partition_task import PartitionTask

from support.lifecycle import run_lifecycle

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

"""Shards that answer together say what each would say alone."""

import pytest

from vecsketch.agents.config.stream_config import StreamConfig
from vecsketch.agents.features import OPS, ShardRequest
from vecsketch.agents.state.coverage import Flawless
from vecsketch.agents.state.observations import Clock
from vecsketch.agents.state.recovery import Opened
from vecsketch.agents.state.repartition import note_partitions
from vecsketch.agents.state.shard import Progress, Shard, ShardKey
from vecsketch.agents.state.shard_pass import answer_from_all, answer_if_free
from vecsketch.agents.state.shard_state import ShardState

from support.data import KeptOutputs, Record, binary, clustered

START, VECTORS = 10**12, clustered(20, 16)


def config(**keys):
    return StreamConfig.read("s", {"topics": ["t"], "dim": 16, "density": {"rows": 8}} | keys)


def shard(stream, number, records=5, rebuild_until=0):
    key = ShardKey("s", "t", number)
    state = ShardState(key, Opened(Shard(stream, Progress(None, 0, 0), key), 0, rebuild_until))
    note_partitions(state.shard, 9, 0, START)
    batch = [Record(n, binary(f"{number}-{n}", VECTORS[n + number]), time=START + n + number) for n in range(records)]
    state.process(batch, records, START + 100, KeptOutputs())
    return state


def request_for(stream, op, at=START):
    return ShardRequest(op, VECTORS[:2], OPS[op].read_options({}, 2), at, kernel=stream.kernels[op])


@pytest.mark.parametrize("op", ["neighbors", "density"])
@pytest.mark.parametrize("at", [START, START + 50])
@pytest.mark.parametrize("keys", [{}, {"window": "9s"}, {"recovery": {"on_added_partitions": "ignore"}}])
def test_only_flawless_shards_answer_in_short_and_that_loses_nothing(op, at, keys):
    stream = config(**keys)
    states = [shard(config(**keys, seed=1, metric="l2"), 0), shard(stream, 1), shard(stream, 2), shard(stream, 3, 0)]
    states += [shard(stream, 4, rebuild_until=9), *(shard(stream, n) for n in range(5, 9))]
    states[5].shard.skip_lost(8)
    states[6].shard.observed.note_new(op, Clock(START, 2, 2))
    note_partitions(states[7].shard, 12, 5, START)
    with pytest.raises(ZeroDivisionError), states[8]._changing():
        raise ZeroDivisionError
    request = request_for(stream, op, at)
    together, alone = answer_from_all(states, request), [answer_from_all([each], request)[0] for each in states]
    assert [n for n, outcome in enumerate(together) if isinstance(outcome, Flawless)] == [2, 3]
    spelt = [each.spelt_out(stream, at) if isinstance(each, Flawless) else each for each in together]
    assert [getattr(each, "coverage", each) for each in spelt] == [getattr(each, "coverage", each) for each in alone]
    assert OPS[op].combine([together[1].partial], request) == OPS[op].combine([a.partial for a in alone[1:8]], request)


def test_a_pass_that_may_not_wait_gives_up_at_a_busy_shard_and_frees_the_others():
    stream = config()
    states, request = [shard(stream, n) for n in range(3)], request_for(stream, "neighbors")
    with states[1].query_lock:
        assert answer_if_free(states, request) is None
    assert not any(state.query_lock.locked() for state in states)
    assert answer_if_free(states, request) == answer_from_all(states, request)


@pytest.mark.parametrize(
    ("op", "vectors", "k", "points", "light"),
    [
        ("neighbors", 1, 10, 640, True),
        ("neighbors", 1, 10, 100_000, False),
        ("neighbors", 20, 100, 0, False),
        ("density", 1, 1, 0, False),
    ],
)
def test_only_work_that_is_surely_small_may_run_on_the_event_loop(op, vectors, k, points, light):
    assert OPS[op].is_light(ShardRequest(op, VECTORS[:vectors], {"k": k}, 0), points) is light

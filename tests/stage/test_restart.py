import time

from confluent_kafka import Consumer, TopicPartition

from support.data import binary, clustered
from support.servers import eventually

VECTORS, QUERIES = clustered(12_000, 16), clustered(5, 16, seed=1)
STREAM = {"dim": 16, "window": 1500, "neighbors": {"memory": "100kB"}}


def send(rig, topic, rows):
    return rig.produce(topic, ((b"%d" % n, binary(n, VECTORS[n])) for n in rows))


def answers(client, stream, after):
    return [client.query(op, QUERIES, stream=stream, after=after).results for op in ("stats", "neighbors", "density")]


def test_after_kill_9_every_vector_is_applied_once_and_the_answers_are_an_undisturbed_runs(rig):
    rig.configure({"killed": STREAM, "undisturbed": STREAM}, redis={"checkpoint_every": "1s"})
    worker, client, topic = rig.start_worker(), rig.client(), rig.topic("killed")
    client.stats(stream="killed", consistency="checkpoint", after=send(rig, topic, range(4000)))
    client.stats(stream="killed", after=send(rig, topic, range(4000, 8000)))
    worker.kill()
    after = send(rig, topic, range(8000, 12_000))
    waiting = rig.post({"op": "stats", "stream": "killed", "after": after})
    stale = rig.post({"op": "stats", "stream": "killed", "timeout_ms": 200})

    rig.start_worker()
    (reply,) = eventually(lambda: rig.replies(waiting))
    assert reply["results"][0]["applied"] == 12_000
    assert eventually(lambda: rig.replies(stale))[0]["error"]["code"] == "timeout"
    undisturbed_after = send(rig, rig.topic("undisturbed"), range(12_000))
    assert answers(client, "killed", after) == answers(client, "undisturbed", undisturbed_after)
    rig.assert_exact("killed")


def test_sigterm_checkpoints_commits_and_exits_cleanly(rig):
    rig.configure({"s": STREAM}, redis={"checkpoint_every": "1h"})
    worker = rig.start_worker()
    rig.client().stats(after=send(rig, rig.topic("s"), range(2000)))
    answered = rig.post({"op": "stats"})
    eventually(lambda: rig.replies(answered))
    assert worker.stop() == 0
    rig.assert_exact("s")
    group = Consumer(rig.kafka | {"group.id": rig.prefix})
    committed = group.committed([TopicPartition(rig.topic("s"), n) for n in range(4)], timeout=10)
    group.close()
    assert sum(partition.offset for partition in committed) == 2000

    rig.start_worker()
    assert rig.ask({"op": "stats"})["results"][0]["applied"] == 2000
    time.sleep(0.5)
    assert len(rig.replies(answered)) == 1

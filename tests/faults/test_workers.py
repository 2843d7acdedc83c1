"""Workers come, go, die and stall, under load."""

import signal
import time
from collections import Counter

import msgspec
import pytest
from confluent_kafka.admin import NewPartitions, NewTopic

from vecsketch.agents.query.messages import Owned, decode_message

from support.data import clustered
from support.load import STREAM, Asker, Traffic
from support.rig import metric
from support.servers import RedisServer, eventually

pytestmark = pytest.mark.services


def shares(workers):
    return sorted(int(metric(worker, "vecsketch_shard_running")) for worker in workers)


def test_scaling_from_one_to_three_to_one_over_unequal_topics(kafka_rig):
    rig = kafka_rig
    topics = [rig.create_topic("wide", 5), rig.create_topic("narrow", 1)]
    rig.configure({"s": STREAM | {"topics": topics}})
    first = rig.start_worker()
    with Traffic(rig, *topics) as traffic, Asker(rig) as asker:
        workers = [first, rig.start_worker(wait=False), rig.start_worker(wait=False)]
        eventually(lambda: shares(workers) == [2, 2, 2])
        time.sleep(2)
        assert [worker.stop() for worker in workers[:2]] == [0, 0]
        eventually(lambda: shares(workers[2:]) == [6])
    traffic.assert_all_arrived_once()
    assert asker.kinds.keys() <= {"live", "checkpoint"}
    replies = Counter(record.key() for record in rig.read(rig.config.kafka.client_replies_topic)[0])
    assert set(replies.values()) == {1}
    assert len({record.partition() for record in rig.read(rig.config.kafka.queries_topic)[0]}) == 8


def test_more_workers_than_partitions_give_one_workers_answers_and_take_up_new_partitions(kafka_rig):
    rig = kafka_rig
    topic = rig.create_topic("s", 1)
    rig.configure({"s": STREAM | {"density": {"rows": 256, "power": 2}}})
    workers, client, queries = [rig.start_worker()], rig.client(), clustered(1000, 16)
    client.send(topic, clustered(2000, 16))

    def answers():
        """The density partials are larger than one Kafka message."""
        replies = [client.query(op, queries[:count]) for op, count in (("neighbors", 9), ("density", 1000))]
        return [(reply.results, reply.coverage) for reply in replies]

    alone = answers()
    workers += [rig.start_worker(), rig.start_worker()]
    eventually(lambda: answers() == alone and all(metric(w, "vecsketch_queries_total") >= 4 for w in workers))
    assert shares(workers) == [0, 0, 1]

    rig.admin.create_partitions([NewPartitions(topic, 3)])[topic].result()
    eventually(lambda: len(rig.producer.list_topics(topic, timeout=5).topics[topic].partitions) == 3)
    after = rig.produce(topic, [(b"new", b"[%s]" % b",".join([b"1"] * 16))], partition=2)
    reply = client.stats(after=after)
    assert (reply.results[0]["applied"], len(reply.coverage["partitions"]), reply.complete) == (2001, 3, True)
    eventually(lambda: shares(workers) == [1, 1, 1])
    rig.assert_exact("s")


@pytest.mark.parametrize("partitions", [None, 1])
def test_results_go_to_the_askers_inbox_if_the_peers_topic_has_one(kafka_rig, partitions):
    rig = kafka_rig
    topic = rig.create_topic("s", 4)
    rig.configure({"s": STREAM}, queries={"through_redis": False})
    peers = rig.config.kafka.peers_topic
    if partitions:
        rig.admin.create_topics([NewTopic(peers, partitions)])[peers].result()
    workers, client = [rig.start_worker(), rig.start_worker()], rig.client()
    eventually(lambda: shares(workers) == [2, 2])
    client.send(topic, vectors := clustered(40, 16), ids=range(40))
    for n, vector in enumerate(vectors):
        reply = client.query("neighbors", vector[None], **({"after": []} if n else {}))
        assert reply.results[0]["neighbors"][0]["id"] == str(n)
        assert [entry["source"] for entry in reply.coverage["partitions"]] == ["live"] * 4
    used = {record.partition() for record in rig.read(peers)[0] if b"Results" in record.value()}
    assert used == {0} if partitions else (used and 0 not in used)


def test_workers_ask_each_other_over_redis_and_turn_to_kafka_when_an_owner_has_changed_or_redis_hangs(kafka_rig):
    rig, vectors = kafka_rig, clustered(60, 16)
    topic, redis = rig.create_topic("s", 6), rig.enter_context(RedisServer(rig.folder))
    rig.configure({"s": {"dim": 16, "window": "1h"}}, redis={"url": redis.url}, queries={"peer_timeout": "4s"})
    workers, client = [rig.start_worker() for _ in range(3)], rig.client(timeout=60)
    eventually(lambda: shares(workers) == [2, 2, 2])
    client.send(topic, vectors, ids=range(60))
    client.stats()
    channel, listener = f"{rig.prefix}:peers:0:all", redis.client().pubsub(ignore_subscribe_messages=True)
    listener.subscribe(channel)
    beats = [decode_message(eventually(listener.get_message)["data"]) for _ in range(9)]

    def requests_over_kafka(before_each=lambda: None):
        def count():
            return sum(b"Request" in record.value() for record in rig.read(rig.config.kafka.peers_topic)[0])

        earlier = count()
        for n in range(8):
            before_each()
            reply = client.query("neighbors", vectors[n : n + 1], after=[])
            assert (reply.results[0]["neighbors"][0]["id"], reply.results[0]["searched"]) == (str(n), 60)
            assert [entry["source"] for entry in reply.coverage["partitions"]] == ["live"] * 6
        return count() - earlier

    def name_one_owner_for_all():
        owned = Owned(beats[-1].sender, [("s", topic, n) for n in range(6)])
        redis.client().publish(channel, msgspec.msgpack.encode(owned))

    assert requests_over_kafka() == 0
    assert requests_over_kafka(name_one_owner_for_all) > 0
    redis.child.process.send_signal(signal.SIGSTOP)
    assert requests_over_kafka() >= 8
    redis.child.process.send_signal(signal.SIGCONT)
    eventually(lambda: requests_over_kafka() == 0)


def test_a_killed_workers_partitions_are_answered_from_checkpoints_until_they_move(kafka_rig):
    rig = kafka_rig
    rig.configure({"s": STREAM}, kafka={"session_timeout": "5s"}, queries={"peer_timeout": "300ms"})
    workers = [rig.start_worker(), rig.start_worker()]
    eventually(lambda: shares(workers) == [2, 2])
    with Traffic(rig, rig.topic("s")) as traffic, Asker(rig) as asker:
        time.sleep(1.5)
        workers[0].kill()
        eventually(lambda: shares(workers[1:]) == [4])
    traffic.assert_all_arrived_once()
    assert asker.kinds.keys() == {"live", "checkpoint"}


def test_a_worker_paused_past_its_session_does_no_harm_when_it_wakes(kafka_rig):
    rig = kafka_rig
    rig.configure({"s": STREAM})
    workers = [rig.start_worker(), rig.start_worker()]
    eventually(lambda: shares(workers) == [2, 2])
    with Traffic(rig, rig.topic("s")) as traffic, Asker(rig) as asker:
        time.sleep(1)
        workers[0].process.send_signal(signal.SIGSTOP)
        eventually(lambda: shares(workers[1:]) == [4])
        time.sleep(1)
        workers[0].process.send_signal(signal.SIGCONT)
        eventually(lambda: shares(workers) == [2, 2])
    traffic.assert_all_arrived_once()
    assert asker.kinds.keys() <= {"live", "checkpoint"}


def test_a_flood_of_queries_gets_overloaded_replies_and_ingest_goes_on(kafka_rig):
    rig = kafka_rig
    rig.configure({"s": STREAM}, queries={"max_pending": 5})
    worker = rig.start_worker()
    with Traffic(rig, rig.topic("s")) as traffic:
        rig.produce(rig.config.kafka.queries_topic, ((b"%d" % n, b'{"op": "stats"}') for n in range(3000)))
        eventually(lambda: len(rig.read(rig.config.kafka.replies_topic)[0]) >= 3000)
    replies = rig.read(rig.config.kafka.replies_topic)[0]
    assert sorted(int(record.key()) for record in replies) == list(range(3000))
    assert (
        0
        < sum(b'"overloaded"' in r.value() for r in replies)
        == metric(worker, "vecsketch_queries_total", outcome="overloaded")
    )
    traffic.assert_all_arrived_once()


def test_codes_stay_exact_through_kills_and_handovers(kafka_rig):
    rig = kafka_rig
    topic, scores = rig.create_topic("s", 2), {"threshold": 0.99, "nearest": True}
    rig.configure({"s": STREAM | {"neighbors": {"memory": "66kB"}, "scores": scores}})
    worker = rig.start_worker()
    with Traffic(rig, topic, every=0.02) as traffic:
        for applied in (3000, 6000):
            eventually(lambda applied=applied: traffic.sent["applied"] > applied)
            worker.process.kill()
            worker = rig.start_worker()
        second = rig.start_worker()
        eventually(lambda: shares([worker, second]) == [1, 1])
    traffic.assert_all_arrived_once()
    assert rig.client().neighbors(clustered(1, 16)).results[0]["distance_error"] > 0

"""Logs as Kafka really keeps them."""

import pytest
from confluent_kafka import Producer

from support.data import binary
from support.rig import metric
from support.servers import eventually

pytestmark = pytest.mark.services
SMALL = {"dim": 3, "metric": "l2"}


def points(names, value=1):
    return [(name.encode(), binary(name, [value, 0, 0])) for name in names]


def held(client, stream, after=None):
    (result,) = client.neighbors([0, 0, 0], k=1000, stream=stream, after=after).results
    return {found["id"]: found["distance"] for found in result["neighbors"]}


def test_aborted_and_open_transactions_are_not_counted(kafka_rig):
    rig = kafka_rig
    topic = rig.create_topic("s", 1)
    rig.configure({"s": SMALL})
    worker, client = rig.start_worker(), rig.client()
    producer = Producer(rig.kafka | {"transactional.id": rig.prefix})
    producer.init_transactions(60)
    for names, commit in (("ab", True), ("cd", False), ("e", True), ("f", False)):
        producer.begin_transaction()
        for key, value in points(names):
            producer.produce(topic, value, key)
        producer.flush(30)
        assert not held(client, "s").keys() & set(names)
        (producer.commit_transaction if commit else producer.abort_transaction)(30)
    # Six records and four markers.
    assert held(client, "s", [{"topic": topic, "partition": 0, "next_offset": 10}]).keys() == set("abe")
    assert client.stats().results[0]["applied"] == 3
    assert metric(worker, "vecsketch_lag_records") == 0
    rig.assert_exact("s")


def test_a_compacted_topic_with_large_gaps(kafka_rig):
    rig = kafka_rig
    topic = rig.create_topic("s", 1, cleanup_policy="compact", segment_ms="100", min_cleanable_dirty_ratio="0")
    rig.produce(topic, points(["first"]) + points(["churn"]) * 200_000 + points(["churn"], 5))

    def compacted():
        rig.produce(topic, points(["roll"]))
        return len(rig.read(topic)[0]) < 100

    eventually(compacted, 90, every=0.5)
    rig.configure({"s": SMALL})
    rig.start_worker()
    client = rig.client()
    client.send(topic, [[2, 0, 0], [3, 0, 0]], ids=["x", "y"], packed=False)
    client.delete(topic, "roll")
    assert held(client, "s") == {"first": 1, "churn": 5, "x": 2, "y": 3}
    reply = client.stats()
    assert reply.complete
    assert reply.coverage["partitions"][0]["next_offset"] > 200_000 > 1000 * reply.results[0]["applied"]


def test_every_compression_codec_and_messages_past_the_brokers_default_limit(kafka_rig):
    rig, codecs = kafka_rig, ("gzip", "snappy", "lz4", "zstd")
    topic = rig.create_topic("s", 1, max_message_bytes="5000000")
    rig.configure({"s": SMALL})
    rig.start_worker()
    client = rig.client()
    for codec in codecs:
        rig.renew_producer(**{"compression.type": codec, "linger.ms": 50})
        rig.produce(topic, points(f"{codec}{n:0200}" for n in range(200)))
    rig.renew_producer()
    after = rig.produce(topic, [(b"huge", b"x" * 3_000_000), *points(["last"])])
    assert len(held(client, "s", after)) == 801
    (reject,) = rig.read(rig.config.kafka.rejects_topic)[0]
    assert (reject.key(), reject.value(), dict(reject.headers())["truncated"]) == (b"huge", None, b"true")
    reply = rig.ask({"op": "neighbors", "vectors": [[0, 0, 0]] * 20, "k": 1000})
    assert reply["error"]["code"] == "reply_too_large"


def test_replies_go_to_an_allowed_topic_or_say_why_not(kafka_rig):
    rig = kafka_rig
    mine = rig.create_topic("answers", 2)
    rig.configure({"s": SMALL}, queries={"reply_topics": [f"{rig.prefix}-*"]})
    rig.start_worker()
    assert rig.client(reply_to=mine).stats().complete
    assert len(rig.read(mine)[0]) == 1
    for topic in (rig.topic("s"), rig.topic("absent")):
        assert rig.ask({"op": "stats", "reply_to": topic})["error"]["code"] == "bad_reply_to"
    assert rig.read(rig.topic("s"))[0] == []

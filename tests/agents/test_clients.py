"""Replacing Kafka clients that are wedged, and staying within the limits of managed services."""

import asyncio
import time
from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from vecsketch.agents import load_config
from vecsketch.agents.runtime.preflight import wanted_topics
from vecsketch.agents.runtime.watchdog import Watchdog
from vecsketch.agents.state.recovery import Committed
from vecsketch.agents.transport.cluster import create_topics
from vecsketch.agents.transport.feed import Feed
from vecsketch.agents.transport.fetcher import Fetcher, next_batch_records
from vecsketch.agents.transport.group_offsets import as_offset
from vecsketch.config import ConfigError

from support.rig import Rig


def config(**kafka):
    return load_config({"kafka": kafka, "streams": {"s": {"topics": ["t"], "dim": 3}}}, {})


class Polled:
    """Stands in for any of the threads that own a client."""

    outside_since, replaced = None, 0

    def replace_soon(self, why):
        self.replaced += 1

    @property
    def idle_at(self):
        return time.monotonic()

    def positions(self):
        return {("t", 0): 5}


@pytest.mark.parametrize(
    ("fault", "replaced"),
    [(None, set()), ("silence", {"publisher", "link"}), ("outside", {"member"}), ("unfetched", {"fetcher"})],
)
def test_the_watchdog_replaces_the_wedged_client_and_no_other(fault, replaced):
    clients, start = {name: Polled() for name in ("publisher", "link", "member", "fetcher")}, time.monotonic()
    cluster = SimpleNamespace(readable_ends=lambda partitions: [6 if fault == "unfetched" else 5])
    context = SimpleNamespace(config=config(), publisher=clients["publisher"], cluster=cluster)
    roster = SimpleNamespace(echo_at=start if fault == "silence" else start + 100)
    clients["member"].outside_since = start if fault == "outside" else None
    watchdog = Watchdog(context, [clients["fetcher"]], [clients["member"]], clients["link"], roster)
    asyncio.run(watchdog.check(start + 5))
    assert not any(client.replaced for client in clients.values())
    asyncio.run(watchdog.check(start + 100))
    assert {name for name, client in clients.items() if client.replaced} == replaced


def test_a_fetcher_that_is_replaced_again_and_again_skips_and_repeats_nothing(embedded, tmp_path):
    async def read(rig, topic):
        batches, crashes, offsets = SimpleNamespace(topics=[topic], queue=asyncio.Queue(1)), [], []
        fetcher = Fetcher(rig.config.kafka, "s", batches)
        fetcher.begin(Feed((topic, 0), 0, None, 0))
        fetcher.start(crashes.append)
        while len(offsets) < 20_000:
            (part,) = await asyncio.wait_for(batches.queue.get(), 30)
            offsets += [record.offset() for record in part.records]
            fetcher.replace_soon("the test says so")
        await fetcher.stop()
        assert (offsets, crashes) == (list(range(20_000)), [])
        assert fetcher.replacements >= 2

    with Rig(*embedded, tmp_path) as rig:
        rig.configure({"s": {"dim": 3}})
        rig.produce(rig.topic("s"), [(None, b"x")] * 20_000, partition=0)
        asyncio.run(read(rig, rig.topic("s")))


@pytest.mark.parametrize("count", [40, 511, 4000, 7700, 8193])
@pytest.mark.parametrize("period", [1, 2, 3, 4, 8, 16, 17])
def test_a_batch_is_sized_by_the_mean_record_though_large_ones_take_turns_with_empty_ones(count, period):
    records = [range(50_000 * (number % period == period - 1)) for number in range(count)]
    assert next_batch_records(records) * sum(map(len, records)) / count == pytest.approx(8 * 2**20, rel=0.15)
    assert next_batch_records([b""] * count) == 8192


def test_topics_are_created_without_the_setting_that_a_service_forbids():
    created = {}

    def create(topics, request_timeout):
        futures = {topic.topic: Future() for topic in topics}
        for topic in topics:
            if "segment.ms" in (topic.config or {}):
                futures[topic.topic].set_exception(KafkaException(KafkaError(KafkaError.POLICY_VIOLATION)))
            else:
                created[topic.topic] = topic.config
                futures[topic.topic].set_result(None)
        return futures

    wanted = wanted_topics(config())
    assert create_topics(SimpleNamespace(create_topics=create), wanted, -1) == {}
    assert created.keys() == wanted.keys()
    assert created["vecsketch.queries"] == {"retention.ms": "3600000"}


def test_commits_and_requests_fit_event_hubs():
    marks = {f"stream-{number}": Committed(10**12 + number, 0, 1) for number in range(100)}
    offset = as_offset(("t", 0), marks)
    assert (offset.offset, 900 < len(offset.metadata) <= 1024) == (10**12, True)
    assert config(brokers="x.servicebus.invalid:9093").kafka.producer_properties("x")["message.max.bytes"] <= 1_046_528


def test_fausts_schemes_are_read_and_others_are_named():
    assert config(brokers="confluent://a.invalid:1;kafka://b.invalid:2").kafka.brokers == "a.invalid:1,b.invalid:2"
    with pytest.raises(ConfigError, match="scheme 'amqp'"):
        config(brokers="amqp://a.invalid:1")

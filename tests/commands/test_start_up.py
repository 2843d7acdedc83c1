"""What a user sees when something is wrong at the start."""

import socket
import subprocess
import sys

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient

from vecsketch.cli.local.process import LOOPBACK
from vecsketch.client import Client, QueryTimeout, SendError, Unreachable
from vecsketch.config import KafkaConfig
from vecsketch.config.connect import connect

from support.rig import Rig, vecsketch


@pytest.fixture
def closed_port():
    """Bound by this test, and not listening."""
    with socket.socket() as holder:
        holder.bind((LOOPBACK, 0))
        yield holder.getsockname()[1]


@pytest.fixture
def rig(embedded, tmp_path):
    with Rig(*embedded, tmp_path) as rig:
        yield rig


def assert_short_failure(result, cause):
    assert result.returncode == 1
    assert cause in result.stderr
    assert sum("created the topics" not in line for line in result.stderr.splitlines()) <= 2, result.stderr


def test_a_bad_or_missing_config(tmp_path):
    assert_short_failure(vecsketch("worker", "-c", tmp_path / "absent.toml"), "No such file")
    (tmp_path / "vecsketch.toml").write_text('[streams.s]\ntopics = ["t"]\ndimm = 3')
    assert_short_failure(vecsketch("worker", cwd=tmp_path), "did you mean 'dim'?")


def test_a_broker_that_cannot_be_reached(rig, closed_port):
    rig.configure({"s": {"dim": 3}}, kafka={"brokers": f"{LOOPBACK}:{closed_port}", "connect_timeout": "1s"})
    for command in (["worker"], ["query", "stats"]):
        assert_short_failure(rig.run(*command), f"cannot connect to Kafka at {LOOPBACK}:{closed_port}")
    with pytest.raises(Unreachable, match="refused"):
        Client.from_config(rig.path)


@pytest.mark.parametrize("kind", [Producer, AdminClient])
def test_a_client_that_cannot_connect_is_closed(kind, closed_port):
    config, made = KafkaConfig(brokers=f"{LOOPBACK}:{closed_port}", connect_timeout=0.2), []

    def make(properties):
        made.append(kind(properties))
        return made[0]

    with pytest.raises(Unreachable):
        connect(make, config, config.client_properties("test"))
    with pytest.raises(RuntimeError, match="closed"):
        made[0].list_topics(timeout=0.1)


def test_a_redis_that_cannot_be_reached(rig, closed_port):
    rig.configure({"s": {"dim": 3}}, redis={"url": f"redis://:hunter2@{LOOPBACK}:{closed_port}/0"})
    result = rig.run("worker")
    assert_short_failure(result, f"cannot connect to Redis at {LOOPBACK}:{closed_port}")
    assert "hunter2" not in result.stderr


def test_a_port_that_is_taken(rig):
    with socket.create_server((LOOPBACK, 0)) as taken:
        rig.configure({"s": {"dim": 3}}, http={"listen": f"{LOOPBACK}:{taken.getsockname()[1]}"})
        assert_short_failure(rig.run("worker"), "Set http.listen")


def test_an_unknown_kafka_property(rig):
    rig.configure({"s": {"dim": 3}}, kafka={"properties": {"linger.msec": 1}})
    assert_short_failure(rig.run("worker"), "linger.msec")


def test_a_query_that_no_worker_answers(rig):
    rig.configure({"s": {"dim": 3}})
    rig.produce(rig.config.kafka.replies_topic, [(None, b"")])
    with pytest.raises(QueryTimeout, match="is a worker running"):
        rig.client().stats(timeout=1)


def test_the_client_refuses_bad_input_before_sending_any(rig):
    rig.configure({"s": {"dim": 3}})
    client = rig.client(timeout=2)
    for vectors, ids, cause in [
        ([[1], [1, 2]], None, "same length"),
        ([[1], [1e39]], None, "vector 1"),
        ([[1]], [1, 2], "2 ids"),
    ]:
        with pytest.raises(ValueError, match=cause):
            client.send(rig.topic("s"), vectors, ids)
    assert client.flush() == []
    with pytest.raises(SendError, match="too large"):
        client.send(rig.topic("s"), [1.0] * 5_000_000)


def test_the_client_and_the_command_load_neither_faust_nor_numba():
    program = (
        "import sys, vecsketch.client, vecsketch.cli.main; print({'faust', 'numba', 'redis'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"

import os

# Tests run two at a time, so NumPy's extra threads would only spin. This is read when NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from vecsketch.agents.runtime.process_tuning import collect_rarely
from vecsketch.cli.local.apache_kafka import ApacheKafka, KafkaNode
from vecsketch.cli.local.process import LOOPBACK, free_ports
from vecsketch.cli.local.services import embedded_broker, start_valkey

from support.release import install_release
from support.rig import Rig
from support.servers import RedisServer, require

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# As in a worker. Otherwise a tenth of the time goes to collections that walk all of Numba.
collect_rarely()
# A test's broker does too little work to repay Java's optimising compiler.
KafkaNode.java_options = (*KafkaNode.java_options, "-XX:TieredStopAtLevel=1")


@pytest.fixture(scope="session")
def valkey_url(tmp_path_factory):
    (port,) = free_ports(1)
    with start_valkey(tmp_path_factory.mktemp("valkey"), port):
        yield f"redis://{LOOPBACK}:{port}/0"


@pytest.fixture(scope="session")
def embedded(valkey_url):
    with embedded_broker() as brokers:
        yield brokers, valkey_url


@pytest.fixture(scope="session")
def apache(tmp_path_factory):
    require("java", "mvn")
    folder = tmp_path_factory.mktemp("apache")
    # With a sweep every second, a test whose records are past their retention fails always, and not now and then.
    sweeps = {"log.retention.check.interval.ms": 1000, "log.initial.task.delay.ms": 0}
    kafka = ApacheKafka(folder, sweeps | {"log.cleaner.backoff.ms": 200, "auto.create.topics.enable": "false"})
    with kafka.start(), RedisServer(folder) as redis:
        yield kafka.brokers, redis.url


@pytest.fixture(scope="session", params=["embedded", pytest.param("apache", marks=pytest.mark.services)])
def servers(request):
    """The embedded broker with Valkey, and Apache Kafka with Redis."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The Python of an environment that has the released version."""
    return install_release(tmp_path_factory.mktemp("release"))


def _rig(servers, folder):
    with Rig(*servers, folder) as rig:
        yield rig
        print(rig.logs())
        assert "Traceback" not in rig.logs()


@pytest.fixture
def rig(servers, tmp_path):
    yield from _rig(servers, tmp_path)


@pytest.fixture(scope="module")
def shared_rig(servers, tmp_path_factory):
    yield from _rig(servers, tmp_path_factory.mktemp("rig"))


@pytest.fixture
def kafka_rig(apache, tmp_path):
    yield from _rig(apache, tmp_path)

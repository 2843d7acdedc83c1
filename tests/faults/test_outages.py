"""The broker and Redis go away and come back, under load."""

import signal
import time

import pytest

from vecsketch.cli.local.apache_kafka import ApacheKafka

from support.load import STREAM, Asker, Traffic
from support.rig import Rig, health, http, metric
from support.servers import RedisServer, eventually, redis_cluster, require

pytestmark = pytest.mark.services


def test_a_broker_restart(apache, tmp_path):
    require("java", "mvn")
    kafka = ApacheKafka(tmp_path)
    with kafka.start() as broker, Rig(kafka.brokers, apache[1], tmp_path) as rig:
        rig.configure({"s": STREAM}, http={"stall_after": "2s"})
        workers = [rig.start_worker(), rig.start_worker()]
        with Traffic(rig, rig.topic("s")) as traffic:
            time.sleep(1)
            broker.kill()
            eventually(lambda: health(workers[0])["code"] == 503)
            assert http(workers[0], "/livez")[0] == 200
            rig.enter_context(kafka.start())
            before = traffic.sent.total()
            eventually(lambda: traffic.sent.total() > before + 1000, 90)
        traffic.assert_all_arrived_once()
        eventually(lambda: all(health(worker)["status"] == "ok" for worker in workers))


def test_while_redis_is_down_hung_full_or_flushed_work_goes_on_and_saving_resumes(kafka_rig):
    rig = kafka_rig
    redis = rig.enter_context(RedisServer(rig.folder))
    rig.configure({"s": STREAM}, redis={"url": redis.url, "timeout": "500ms"})
    worker = rig.start_worker()
    outages = [
        (lambda: redis.child.kill(), redis.start, "Connection refused"),
        (
            lambda: redis.child.process.send_signal(signal.SIGSTOP),
            lambda: redis.child.process.send_signal(signal.SIGCONT),
            "Timeout",
        ),
        (
            lambda: redis.client().config_set("maxmemory", 1),
            lambda: redis.client().config_set("maxmemory", 0),
            "maxmemory",
        ),
    ]
    with Traffic(rig, rig.topic("s")) as traffic, Asker(rig) as asker:
        for begin, end, cause in outages:
            begin()
            eventually(lambda cause=cause: any(cause in problem for problem in health(worker)["problems"]))
            applied = metric(worker, "vecsketch_vectors_total")
            eventually(lambda applied=applied: metric(worker, "vecsketch_vectors_total") > applied + 500)
            assert health(worker).items() >= {"code": 200, "status": "degraded"}.items()
            end()
            eventually(lambda: health(worker)["status"] == "ok")
    assert asker.kinds.keys() == {"live"}
    traffic.assert_all_arrived_once()
    redis.client().flushall()
    rig.assert_exact("s")


def test_a_worker_that_gets_partitions_while_redis_is_down_says_so_and_waits(kafka_rig):
    rig = kafka_rig
    redis = rig.enter_context(RedisServer(rig.folder, "--appendonly", "yes"))
    rig.configure({"s": STREAM}, redis={"url": redis.url, "timeout": "500ms"})
    workers = [rig.start_worker(), rig.start_worker()]
    with Traffic(rig, rig.topic("s")) as traffic:
        eventually(lambda: metric(workers[1], "vecsketch_shard_running") == 2)
        redis.child.kill()
        assert workers[0].stop() == 0
        eventually(lambda: "cannot restore" in str(health(workers[1])))
        reply = rig.client().stats()
        assert not reply.complete
        assert sorted(entry["source"] for entry in reply.coverage["partitions"]) == [
            "live",
            "live",
            "missing",
            "missing",
        ]
        redis.start()
    traffic.assert_all_arrived_once()


def test_a_handover_through_redis_cluster(kafka_rig):
    rig = kafka_rig
    nodes = rig.enter_context(redis_cluster(rig.folder))
    rig.create_topic("s", 12)
    rig.configure({"s": STREAM}, redis={"url": nodes[0].url, "cluster": True})
    worker = rig.start_worker()
    with Traffic(rig, rig.topic("s")) as traffic:
        time.sleep(1)
        worker.kill()
        rig.start_worker()
    traffic.assert_all_arrived_once()
    assert sum(node.client().dbsize() > 0 for node in nodes) > 1

"""The archive through kills, moves, lost files and a full disk."""

import resource
import shutil
import time

import psutil
import pytest

from vecsketch.client import QueryError

from support.data import clustered
from support.load import DIM, Traffic, with_every_sketch
from support.rig import health, metric
from support.servers import eventually, flip_a_bit

pytestmark = pytest.mark.services
POINTS = clustered(3000, DIM)


def archived(client):
    reply = client.neighbors(POINTS[0], 1, index="archive")
    return reply.results[0]["searched"], reply.complete


def start(rig, count, **archive):
    """One partition, whose first so many points are in the archive and in a checkpoint."""
    topic, settings = rig.create_topic("s", 1), {"path": str(rig.folder / "archive"), "buffer": 200} | archive
    rig.configure({"s": {"dim": DIM, "density": False, "neighbors": {"memory": "10kB"}, "archive": settings}})
    worker, client = rig.start_worker(), rig.client()
    client.send(topic, POINTS[:count], range(count), packed=False)
    client.stats(consistency="checkpoint")
    return worker, client, topic


def test_kills_while_files_are_written_and_moves_between_workers_lose_and_repeat_nothing(kafka_rig):
    rig = kafka_rig
    topic = rig.create_topic("s", 3)
    rig.configure({"s": with_every_sketch(rig.folder)})
    workers = [rig.start_worker(wait=False), rig.start_worker()]

    def is_writing(worker):
        return any(file.path.endswith(".draft") for file in psutil.Process(worker.process.pid).open_files())

    with Traffic(rig, topic) as traffic:
        for _ in range(2):
            deadline = time.monotonic() + 60
            while not (victim := next(filter(is_writing, workers), None)):
                assert time.monotonic() < deadline
            victim.kill()
            workers = [*(worker for worker in workers if worker is not victim), rig.start_worker()]
    traffic.assert_all_arrived_once()
    shards = rig.undisturbed("s").values()
    expected = sorted(d for shard in shards for d in shard.archive.query(POINTS[0], 20).distances[0])[:20]
    (result,) = rig.client().neighbors(POINTS[0], 20, index="archive").results
    assert result["searched"] == sum(shard.archive.stored() for shard in shards)
    assert [each["distance"] for each in result["neighbors"]] == expected
    assert "Rebuilding" not in rig.logs()
    eventually(lambda: not list((rig.folder / "archive").rglob("*.draft")))


def test_a_worker_that_lacks_the_files_rebuilds_them_and_says_so_until_it_has(kafka_rig):
    rig = kafka_rig
    worker, client, topic = start(rig, 1100, buffer=2000)
    # More records than one batch holds.
    client.send(topic, clustered(10_000, DIM), [0] * 10_000, packed=False)
    client.stats(consistency="checkpoint")
    worker.stop()
    shutil.rmtree(rig.folder / "archive")
    # A file in the folder's place holds the rebuild at its first run.
    (blocker := rig.folder / "archive" / "s" / f"{topic}-0").parent.mkdir(parents=True)
    blocker.touch()
    worker = rig.start_worker()
    assert metric(worker, "vecsketch_mismatches_total", kind="lost_archive") == 1
    eventually(lambda: "ingest waits" in worker.output())
    reply = client.neighbors(POINTS[0], index="archive", read_your_writes=False)
    assert (reply.complete, reply.coverage["partitions"][0]["rebuilding"]) == (False, True)
    blocker.unlink()
    eventually(lambda: archived(client) == (1100, True))
    assert "has no run for flush 1" in worker.output()
    rig.assert_exact("s")


def test_a_damaged_run_is_rebuilt_while_the_topic_has_its_records_and_halts_the_shard_after(kafka_rig):
    rig = kafka_rig
    worker, client, _ = start(rig, 700)
    victim = min((rig.folder / "archive").rglob("*.run"))
    backup = victim.read_bytes()
    flip_a_bit(victim)
    eventually(lambda: f"{victim} is damaged" in worker.output())
    eventually(lambda: archived(client) == (700, True))
    assert victim.read_bytes() == backup

    rig.trim("s", 1)
    flip_a_bit(victim)
    eventually(lambda: metric(worker, "vecsketch_shard_halted"))
    with pytest.raises(QueryError, match=r"is damaged.*no longer holds.*put the files back"):
        archived(client)
    assert client.stats().results[0]["applied"] == 700
    victim.write_bytes(backup)
    eventually(lambda: not metric(worker, "vecsketch_shard_halted"))
    eventually(lambda: archived(client) == (700, True))


def test_on_a_full_disk_ingest_waits_queries_go_on_and_nothing_is_lost(kafka_rig):
    rig = kafka_rig
    worker, client, topic = start(rig, 500, buffer=400)
    process, unlimited = psutil.Process(worker.process.pid), resource.RLIM_INFINITY
    process.rlimit(resource.RLIMIT_FSIZE, (100_000, unlimited))
    client.send(topic, POINTS[500:900], range(500, 900))
    assert archived(client) == (900, True)
    client.send(topic, POINTS[900:], range(900, 3000))
    eventually(lambda: "ingest waits" in worker.output())
    assert "cannot write to the archive" in " ".join(health(worker)["problems"])
    assert client.neighbors(POINTS[0], index="archive", read_your_writes=False).results[0]["searched"] == 900
    process.rlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert archived(client) == (3000, True)
    rig.assert_exact("s")
    eventually(lambda: health(worker)["status"] == "ok")

"""Messages over a real Redis reach the right workers, and a link that cannot work says so."""

import asyncio
import logging
import time
import uuid
from contextlib import asynccontextmanager

import pytest
import redis

from vecsketch.agents import load_config
from vecsketch.agents.query import owners
from vecsketch.agents.query.messages import Owned, encoded
from vecsketch.agents.transport import redis_link
from vecsketch.agents.transport.redis_link import ALL, RedisLink
from vecsketch.cli.local.process import LOOPBACK, free_ports

from support.failover import RedisPair
from support.servers import RedisServer, make_certificate

SECRET = "s3cret-word"


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    for name in ("BEAT_S", "_RETRY_S", "_REFUSED_S"):
        monkeypatch.setattr(redis_link, name, 0.05)


async def until(check):
    async with asyncio.timeout(30):
        while not check():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def running(address, prefix, **keys):
    """A link whose heartbeat is its address, and the list of what it hears."""
    config, heard = load_config({"redis": keys, "streams": {"s": {"topics": ["t"], "dim": 2}}}, {}).redis, []
    link = RedisLink(config, prefix, address, heard.append)
    task = asyncio.create_task(link.run(address.encode))
    try:
        yield link, heard
        assert not task.done()
    finally:
        task.cancel()
        await asyncio.wait([task])


async def reaches(link, address, heard):
    body = uuid.uuid4().bytes
    await until(lambda: link.post({address: body}) and body in heard)


def test_a_message_reaches_its_worker_alone_and_no_other_database_hears_anything(valkey_url):
    async def check(prefix):
        other_database = valkey_url.rpartition("/")[0] + "/7"
        async with (
            running("a", prefix, url=valkey_url) as (link, own),
            running("b", prefix, url=valkey_url) as (_, heard),
            running("b", prefix, url=other_database) as (_, stranger),
        ):
            await until(lambda: b"b" in own and b"a" in heard and stranger)
            long = bytes(range(256)) * 512
            assert not link.post({"b": b"first", "c": long + b"!"})
            assert link.post({"b": long, ALL: b"\r\n"})
            await until(lambda: b"\r\n" in heard and b"\r\n" in own)
            assert (set(own), set(heard), set(stranger)) == ({b"a", b"b", b"\r\n"}, {b"a", b"b", long, b"\r\n"}, {b"b"})
        assert not link.post({"b": b"late"})

    asyncio.run(check(uuid.uuid4().hex))


def test_a_refusal_is_logged_once_without_the_password_and_a_later_permission_is_used(valkey_url, caplog):
    admin, user = redis.Redis.from_url(valkey_url), uuid.uuid4().hex
    admin.execute_command("ACL", "SETUSER", user, "on", f">{SECRET}", "~*", "resetchannels", "+@all")

    async def check():
        async with running("a", user, url=valkey_url, username=user, password=SECRET) as (link, heard):
            await until(lambda: caplog.messages)
            await asyncio.sleep(0.5)
            assert not heard
            admin.execute_command("ACL", "SETUSER", user, f"&{user}:peers:*")
            await reaches(link, "a", heard)

    with caplog.at_level(logging.INFO, redis_link.__name__):
        asyncio.run(check())
    admin.acl_deluser(user)
    assert caplog.messages == ["queries reach other workers through Kafka, since Redis refuses Pub/Sub: NOPERM"]


@pytest.mark.services
def test_tls_with_a_password_and_a_unix_socket_both_work_and_outlast_a_restart(tmp_path):
    (certificate, key), (port,), path = make_certificate(tmp_path), free_ports(1), tmp_path / "s"
    tls = "--tls-cert-file", certificate, "--tls-key-file", key, "--tls-port", port, "--tls-ca-cert-file", certificate
    files = {"ssl_ca_file": str(certificate), "ssl_cert_file": str(certificate), "ssl_key_file": str(key)}

    async def check(server):
        async with (
            running("a", "p", url=f"rediss://:{SECRET}@{LOOPBACK}:{port}/0", **files) as (link, _),
            running("b", "p", url=f"unix://{path}", password=SECRET) as (_, heard),
        ):
            await reaches(link, "b", heard)
            server.child.kill()
            await until(lambda: not link.post({"b": b""}))
            server.start()
            await reaches(link, "b", heard)

    with RedisServer(tmp_path, "--requirepass", SECRET, "--unixsocket", path, *tls) as server:
        asyncio.run(check(server))


@pytest.mark.services
def test_the_sentinels_name_the_server_before_and_after_a_failover(tmp_path):
    async def check(servers):
        async with running("a", "p", **servers.config) as (link, heard):
            await reaches(link, "a", heard)
            await asyncio.to_thread(servers.kill_primary)
            await reaches(link, "a", heard)

    with RedisPair(tmp_path, sentinel=True) as servers:
        asyncio.run(check(servers))


@pytest.mark.services
def test_a_link_that_was_left_on_a_replica_finds_the_primary_once_it_is_doubted(tmp_path):
    async def check(servers):
        async with running("a", "p", **servers.config) as (link, own):
            await reaches(link, "a", own)
            await asyncio.to_thread(servers.swap)
            async with running("b", "p", **servers.config) as (_, heard):
                await until(lambda: b"b" in own)
                await asyncio.sleep(0.3)
                assert b"a" not in heard
                link.doubt()
                await reaches(link, "b", heard)

    with RedisPair(tmp_path) as servers:
        asyncio.run(check(servers))


def test_needs_are_split_only_while_every_owner_is_heard(monkeypatch):
    known, needs = owners.Owners(), {("t", 0): 0, ("t", 1): 5, ("t", 2): 0}
    known.hear(Owned("a", [("s", "t", 0), ("s", "t", 1), ("other", "t", 2)]))
    assert known.split("s", needs) is None
    known.hear(Owned("b", [("s", "t", 1), ("s", "t", 2)]))
    assert known.split("s", needs) == {"a": encoded([("t", 0, 0)]), "b": encoded([("t", 1, 5), ("t", 2, 0)])}
    known.hear(Owned("b", []))
    assert (known.split("s", needs), known.split("s", {("t", 0): 0})) == (None, {"a": encoded([("t", 0, 0)])})
    later = time.monotonic() + owners.SILENCE_S
    monkeypatch.setattr(owners.time, "monotonic", lambda: later)
    assert known.split("s", {("t", 0): 0}) is None

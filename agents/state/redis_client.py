"""A connection to one Redis, to a Redis Cluster, or through Sentinel."""

import ssl
from typing import Any, NamedTuple

import redis
import redis.asyncio
from redis.backoff import ConstantBackoff
from redis.connection import parse_url
from redis.retry import Retry

from ...config import ConfigError
from ...config.connect import Unreachable
from ..config.worker_config import RedisConfig

#: What a call to Redis can raise. The cluster client's errors have a base of their own.
REDIS_ERRORS = (redis.RedisError, redis.exceptions.RedisClusterException, OSError)


def connect_redis(config: RedisConfig) -> Any:
    """Return a client that has answered a ping. Raises `Unreachable` or `ConfigError`."""
    try:
        client = new_client(config)
        client.ping()
    except REDIS_ERRORS as error:
        cause = "the sentinels name no master" if isinstance(error, redis.sentinel.MasterNotFoundError) else error
        raise Unreachable(f"cannot connect to Redis at {config.location}: {cause}") from None
    except (ValueError, TypeError):
        raise ConfigError("redis.url has an option that the redis package does not accept") from None
    return client


def new_client(config: RedisConfig) -> Any:
    """A client with no connections from before. It may raise any of `REDIS_ERRORS`."""
    transport: dict[str, Any] = {
        "socket_timeout": config.timeout,
        "socket_connect_timeout": config.timeout,
        # One retry replaces a connection that a restart closed. Beyond that, callers try again later.
        "retry": Retry(ConstantBackoff(0.05), 1),
    }
    files = {
        "ssl_ca_certs": config.ssl_ca_file,
        "ssl_certfile": config.ssl_cert_file,
        "ssl_keyfile": config.ssl_key_file,
    }
    transport |= {name: path for name, path in files.items() if path}
    login = {name: value for name, value in {"username": config.username, "password": config.password}.items() if value}
    if config.cluster:
        # By default the client forgets the configured address, which outlives the nodes behind it.
        return redis.RedisCluster.from_url(
            config.url, require_full_coverage=False, dynamic_startup_nodes=False, **transport, **login
        )
    if not config.sentinels:
        return redis.Redis.from_url(config.url, **transport, **login)
    transport["ssl"] = config.url.startswith("rediss:")
    from_url = {name: value for name, value in parse_url(config.url).items() if name in ("db", "username", "password")}
    sentinel = redis.Sentinel(config.sentinels, sentinel_kwargs=transport | {"password": config.sentinel_password})
    transport |= login | from_url
    return sentinel.master_for(config.sentinel_service, **transport)


class Primary(NamedTuple):
    """How to reach the server that takes writes now, without the redis package."""

    #: A host and a port, or the path of a socket.
    address: tuple[str, int] | str
    tls: ssl.SSLContext | None
    #: The arguments of AUTH, if it is needed.
    login: tuple[str, ...]
    database: int

    def __repr__(self) -> str:
        return f"Primary({self.address})"


def find_primary(config: RedisConfig) -> Primary:
    """This is not for a Redis Cluster. It may ask the sentinels, and raise any of `REDIS_ERRORS`."""
    pool = new_client(config).connection_pool
    given, tls = pool.connection_kwargs, None
    if issubclass(pool.connection_class, redis.SSLConnection):
        options = {name: value for name, value in given.items() if name.startswith("ssl_")}
        tls = redis.asyncio.SSLConnection(**options).ssl_context.get()
    if config.sentinels:
        address = pool.get_master_address()
    else:
        address = given.get("path") or (given.get("host", "localhost"), given.get("port", 6379))
    username, password = given.get("username"), given.get("password")
    login = (username, password or "") if username else (password,) if password else ()
    return Primary(address, tls, login, given.get("db", 0))

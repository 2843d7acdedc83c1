"""The worker's whole configuration."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from ...config import ConfigError, ConfigSource, KafkaConfig, read_settings
from ...config.sections import address, check_keys, flag, integer, list_of, read_section, seconds, setting, size, text
from ...sketch_core.common.errors import brief, suggestion
from .budget import sized
from .companions import new_companions
from .stream_config import StreamConfig

_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")


def _redis_url(path: str, value: Any) -> str:
    try:
        parts = urlsplit(text(path, value))
        usable = parts.scheme == "unix" or (parts.scheme in ("redis", "rediss") and parts.port != 0)
    except ValueError:
        usable = False
    if not usable:
        raise ValueError(f"{path} must look like redis://host:6379/0, rediss://host:6379/0 or unix:///path")
    return str(value)


@dataclass(frozen=True)
class RedisConfig:
    """The keys of `[redis]`. Durations are in seconds."""

    url: str = setting(_redis_url, "redis://127.0.0.1:6379/0", secret=True)
    checkpoint_every: float = setting(seconds, 5.0)
    timeout: float = setting(seconds, 5.0)
    username: str | None = setting(text, None)
    password: str | None = setting(text, None, secret=True)
    ssl_ca_file: str | None = setting(text, None)
    ssl_cert_file: str | None = setting(text, None)
    ssl_key_file: str | None = setting(text, None)
    cluster: bool = setting(flag, False)
    sentinels: tuple[tuple[str, int], ...] = setting(list_of(address), ())
    sentinel_service: str = setting(text, "mymaster")
    sentinel_password: str | None = setting(text, None, secret=True)

    def __post_init__(self) -> None:
        if self.cluster and self.sentinels:
            raise ValueError("[redis] takes cluster or sentinels, not both")
        if (self.ssl_ca_file or self.ssl_cert_file) and not self.url.startswith("rediss:"):
            raise ValueError("redis.ssl_ca_file and ssl_cert_file need a url that starts with rediss://")

    @property
    def location(self) -> str:
        """Where Redis is, without credentials."""
        if self.sentinels:
            return f"{self.sentinel_service} through {', '.join(f'{host}:{port}' for host, port in self.sentinels)}"
        return re.sub(r"^\w+://(.*@)?|\?.*$", "", self.url, flags=re.DOTALL)


def is_loopback(host: str) -> bool:
    """Whether a host's name or address can only mean this machine."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _token(path: str, value: Any) -> str:
    if not re.fullmatch(r"[!-~]+", token := text(path, value)):
        raise ValueError(f"{path} must be ASCII without spaces, as an HTTP header needs")
    return token


@dataclass(frozen=True)
class HttpConfig:
    """The keys of `[http]`."""

    #: None leaves it to the caller: a worker listens on 127.0.0.1:6066, and the plugin not at all.
    listen: tuple[str, int] | None = setting(address, None)
    stall_after: float = setting(seconds, 60.0)
    #: Whether to serve `POST /query`, and the bearer token that it then asks for.
    queries: bool = setting(flag, False)
    token: str | None = setting(_token, None, secret=True)

    def __post_init__(self) -> None:
        if self.queries and self.listen and not self.token and not is_loopback(self.listen[0]):
            raise ValueError(f"http.queries on {self.listen[0]} needs http.token, since others can reach that address")


@dataclass(frozen=True)
class QueriesConfig:
    """The keys of `[queries]`."""

    max_pending: int = setting(integer(1, 100_000), 1000)
    peer_timeout: float = setting(seconds, 1.0)
    checkpoint_cache: int = setting(size, 512 * 10**6)
    reply_topics: tuple[str, ...] = setting(list_of(text), ())
    through_redis: bool = setting(flag, True)


@dataclass(frozen=True)
class Config:
    """A worker's checked settings, as `load_config` returns them.

    Attributes:
        kafka, redis, http, queries: The sections of those names.
        streams: Each `[streams.NAME]` section, by its name.
    """

    kafka: KafkaConfig
    redis: RedisConfig
    http: HttpConfig
    queries: QueriesConfig
    streams: Mapping[str, StreamConfig]

    @property
    def vector_topics(self) -> list[str]:
        """Every topic that feeds a stream."""
        return sorted({topic for stream in self.streams.values() for topic in stream.topics})

    @property
    def internal_topics(self) -> list[str]:
        """The topics that carry the records of grouped and de-duplicating streams to their shards."""
        return [stream.internal_topic for stream in self.streams.values() if stream.routed]

    @property
    def read_topics(self) -> list[str]:
        """Every topic whose partitions are shared out among the workers."""
        return [*self.vector_topics, *self.internal_topics]

    @property
    def service_topics(self) -> list[str]:
        """The topics for queries, replies, rejects and messages between workers."""
        kafka = self.kafka
        return [kafka.queries_topic, kafka.replies_topic, kafka.rejects_topic, kafka.peers_topic]

    def sized(self, partitions: Mapping[str, int]) -> "Config":
        """Return this config with each stream's `memory` divided, given how many `partitions` each topic has."""
        return replace(self, streams={name: sized(stream, partitions) for name, stream in self.streams.items()})

    def find_stream(self, name: str | None) -> StreamConfig:
        """The stream of this name, or the only one if `name` is None. Raises `ConfigError` if there is none."""
        if name is None and len(self.streams) > 1:
            raise ConfigError(f"name a stream: one of {', '.join(self.streams)}")
        if name is not None and name not in self.streams:
            raise ConfigError(f"unknown stream {brief(name)}; {suggestion(name, self.streams)}")
        return self.streams[name or next(iter(self.streams))]

    def scores_topic(self, stream: StreamConfig) -> str:
        """Return the topic that takes the scores of `stream`."""
        return (stream.scores and stream.scores.topic) or f"{self.kafka.prefix}.scores.{stream.name}"

    def alerts_topic(self, stream: StreamConfig) -> str:
        """Return the topic that takes the drift alerts of `stream`."""
        return stream.extras["drift"].topic or f"{self.kafka.prefix}.alerts"

    def dedup_topics(self, stream: StreamConfig) -> tuple[str, str]:
        """Return the topics that take the records of `stream` that pass, and those that are duplicates."""
        keys, prefix = stream.extras["dedup"], self.kafka.prefix
        return (
            keys.topic or f"{prefix}.unique.{stream.name}",
            keys.duplicates_topic or f"{prefix}.duplicates.{stream.name}",
        )

    @property
    def passed_topics(self) -> list[str]:
        """Every topic that takes de-duplicated records or duplicates. Another stream may read one."""
        return sorted({t for s in self.streams.values() if "dedup" in s.features for t in self.dedup_topics(s)})

    @property
    def output_topics(self) -> list[str]:
        """Every topic that takes scores or alerts."""
        scores = {self.scores_topic(stream) for stream in self.streams.values() if stream.scores}
        return sorted(scores | {self.alerts_topic(s) for s in self.streams.values() if "drift" in s.features})

    @property
    def reply_patterns(self) -> tuple[str, ...]:
        """The glob patterns that a query's `reply_to` may match."""
        return self.queries.reply_topics or (f"{self.kafka.replies_topic}*",)

    @cached_property
    def _reserved_topics(self) -> frozenset[str]:
        return frozenset(self.read_topics + self.service_topics + self.output_topics + self.passed_topics)

    def allows_reply_to(self, topic: object) -> bool:
        """Return whether a query may have its reply sent to `topic`."""
        if topic in (self.kafka.replies_topic, self.kafka.client_replies_topic):
            return True
        return (
            isinstance(topic, str)
            and _TOPIC.fullmatch(topic) is not None
            and any(fnmatchcase(topic, pattern) for pattern in self.reply_patterns)
            and topic not in self._reserved_topics
        )


def load_config(source: "ConfigSource | Config" = None, environment: Mapping[str, str] | None = None) -> Config:
    """Read and check a worker's config.

    Args:
        source: The path of a TOML file, a mapping of the same shape, or None to use the environment alone. A `Config`
            is returned as it is.
        environment: The `VECSKETCH_` variables, which override the source. By default they are the process's own.

    Returns:
        The settings, with defaults filled in.

    Raises:
        ConfigError: The file cannot be read, or a key is unknown, missing or wrong. The message names it.
    """
    if isinstance(source, Config):
        return source
    tables = check_keys("", read_settings(source, environment), ("kafka", "redis", "http", "queries", "streams"))
    streams = tables.get("streams")
    if not isinstance(streams, Mapping) or not streams:
        raise ConfigError('no stream is configured: add [streams.NAME] with topics = ["..."] and dim')
    try:
        config = Config(
            kafka := read_section(KafkaConfig, "kafka", tables.get("kafka", {})),
            read_section(RedisConfig, "redis", tables.get("redis", {})),
            read_section(HttpConfig, "http", tables.get("http", {})),
            read_section(QueriesConfig, "queries", tables.get("queries", {})),
            {name: StreamConfig.read(name, table, kafka.prefix) for name, table in streams.items()},
        )
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if clash := set(config.vector_topics) & {*config.service_topics, *config.output_topics, *config.internal_topics}:
        raise ConfigError(f"{min(clash)} is one of vecsketch's own topics, and cannot feed a stream")
    if clash := set(config.output_topics) & {*config.service_topics, *config.internal_topics}:
        raise ConfigError(f"{min(clash)} is one of vecsketch's own topics, and cannot take scores or alerts")
    _check_dedup_topics(config)
    for stream in config.streams.values():
        new_companions(stream, stream.new_sketches())
    config.sized({})
    return config


def _check_dedup_topics(config: Config) -> None:
    own = {*config.service_topics, *config.output_topics, *config.internal_topics}
    if clash := set(config.passed_topics) & own:
        raise ConfigError(f"{min(clash)} is one of vecsketch's own topics, and cannot take de-duplicated records")
    stages = [stream for stream in config.streams.values() if "dedup" in stream.features]
    for stream in stages:
        reached = set(config.dedup_topics(stream))
        if len(reached) == 1:
            raise ConfigError(f"[streams.{stream.name}.dedup]: topic and duplicates_topic must differ")
        for _ in stages:
            reached |= {topic for each in stages if reached & set(each.topics) for topic in config.dedup_topics(each)}
        if clash := reached & set(stream.topics):
            raise ConfigError(f"[streams.{stream.name}.dedup]: its records would come back to it through {min(clash)}")

"""What must hold before a worker joins its group."""

import errno
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from confluent_kafka import KafkaException

from ...config import ConfigError
from ...config.connect import Unreachable, describe
from ..config.stream_config import StreamConfig
from ..config.worker_config import Config
from ..ingest.parcel_output import MAX_PARCEL_BYTES
from ..state.manifest import Manifest
from ..state.recovery import Mismatch, check_manifest, check_settings
from ..state.shard import Progress, Shard, ShardKey
from ..state.store import CheckpointStore, StoreError, connect_store
from ..transport.cluster import Cluster, TopicInfo
from ..transport.peer_link import choose_inbox
from .warm_up import warm_up

# A client's ids all hash to one partition of the clients' replies. That count is prime, so that the same ids still
# spread over all partitions of the queries, and so over all workers.
_QUERY_PARTITIONS, _CLIENT_PARTITIONS = 8, 17
# Partition 0 of the peers topic is for all workers, and the others are inboxes.
_PEERS_PARTITIONS = 17
_HOUR_MS = 3_600_000


@dataclass(frozen=True)
class Connections:
    """What `preflight` opened and learnt, for the stage to take over."""

    cluster: Cluster
    store: CheckpointStore
    topics: dict[str, TopicInfo]
    #: The partitions of the peers topic that this worker is to read, with their ends.
    peers_ends: dict[int, int]
    #: The topics assigned to each member of the group, before this worker joins it.
    members: list[set[str]]


def _short_lived(partitions: int, retention_ms: int) -> dict[str, Any]:
    limits = {"retention.ms": str(retention_ms), "segment.ms": str(retention_ms)}
    return {"num_partitions": partitions, "config": limits}


def wanted_topics(config: Config) -> dict[str, dict[str, Any]]:
    """The `NewTopic` arguments of every topic that the worker needs. Only queries, replies and peers expire early."""
    kafka = config.kafka
    return {
        topic: {"num_partitions": -1}
        for topic in [*config.vector_topics, *config.output_topics, *config.passed_topics, kafka.rejects_topic]
    } | {
        kafka.queries_topic: _short_lived(_QUERY_PARTITIONS, _HOUR_MS),
        kafka.replies_topic: _short_lived(1, _HOUR_MS),
        kafka.peers_topic: _short_lived(_PEERS_PARTITIONS, _HOUR_MS // 6),
    }


def _lasting_outputs(cluster: Cluster, config: Config) -> dict[str, dict[str, Any]]:
    """The `NewTopic` arguments that give de-duplicated records the retention of their source. They keep their
    timestamps, so a shorter one would delete an old backlog as soon as it had passed.
    """
    wanted: dict[str, dict[str, Any]] = {}
    for stream in config.streams.values():
        if "dedup" in stream.features and (retention_ms := cluster.longest_retention_ms(stream.topics)) is not None:
            shape = {"num_partitions": -1, "config": {"retention.ms": str(retention_ms)}}
            wanted |= dict.fromkeys(config.dedup_topics(stream), shape)
    return wanted


def wanted_internal_topics(config: Config, topics: dict[str, TopicInfo]) -> dict[str, dict[str, Any]]:
    """The `NewTopic` arguments of the internal topics, given the user's own. What they drop unread is sent again."""
    limits = {"cleanup.policy": "delete", "max.message.bytes": str(MAX_PARCEL_BYTES)}
    limits |= {"retention.ms": str(6 * _HOUR_MS), "segment.ms": str(_HOUR_MS)}
    return {
        stream.internal_topic: {
            "num_partitions": (stream.group_partitions or topics[stream.topics[0]].partitions)
            if stream.group_by
            else 1,
            "config": limits,
        }
        for stream in config.streams.values()
        if stream.routed
    }


def shard_keys(stream: StreamConfig, topics: dict[str, TopicInfo]) -> list[ShardKey]:
    """One key for each partition that the stream uses, of those of its topics that exist. Routers come first."""
    used = {
        name: stream.partitions_used(name, topics[name].partitions) for name in stream.read_topics if name in topics
    }
    return [ShardKey(stream.name, topic, n) for topic, count in used.items() for n in range(count)]


def preflight(config: Config) -> Connections:
    """Connect, create the missing topics, check the checkpoints and compile. It blocks while it does.

    Raises `ConfigError` or `Unreachable`, each with a message that can be shown as it is.
    """
    for stream in config.streams.values():
        _check_folders(stream)
    store = connect_store(config)
    cluster = Cluster(config.kafka)
    try:
        topics = cluster.ensure_topics(wanted_topics(config) | _lasting_outputs(cluster, config))
        if config.internal_topics:
            topics |= cluster.ensure_topics(wanted_internal_topics(config, topics))
        _offer_client_replies(cluster, config)
        streams = config.sized({topic: info.partitions for topic, info in topics.items()}).streams.values()
        for stream in streams:
            _check_checkpoints(store, stream, topics)
        warm_up(*streams)
        for stream in streams:
            store.announce_settings(stream)
        # These come last, so that they are fresh when the worker starts to listen.
        peers = config.kafka.peers_topic
        peers_ends = {n: cluster.ends_when_ready(peers, n)[1] for n in (choose_inbox(topics[peers].partitions), 0)}
        members = cluster.group_members(config.kafka.prefix) or []
    except (StoreError, KafkaException) as error:
        raise Unreachable(f"cannot start: {describe(error)}") from None
    return Connections(cluster, store, {topic: topics[topic] for topic in config.read_topics}, peers_ends, members)


def _offer_client_replies(cluster: Cluster, config: Config) -> None:
    """Create the topic from which each Python client reads only its share. Without it they read all replies."""
    # A client finds its partition by the default partitioner.
    if "partitioner" not in config.kafka.properties:
        with suppress(ConfigError):
            cluster.ensure_topics({config.kafka.client_replies_topic: _short_lived(_CLIENT_PARTITIONS, _HOUR_MS)})


def _check_folders(stream: StreamConfig) -> None:
    if archive := Shard(stream, Progress(None, 0, 0)).archive:
        try:
            archive.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=archive.path).close()
        except OSError as error:
            # A full disk may pass, and meanwhile the worker can answer from what it has.
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                message = f"[streams.{stream.name}.archive]: cannot write to {archive.path}: {error.strerror}"
                raise ConfigError(message) from None


def _check_checkpoints(store: CheckpointStore, stream: StreamConfig, topics: dict[str, TopicInfo]) -> None:
    """Refuse what this config or release cannot carry over, so that a wrong rollout stops at its first worker."""
    for key in shard_keys(stream, topics):
        for entry in store.head(key).entries[:1]:
            try:
                check_manifest(key, entry.manifest, topic_id=None)
                if isinstance(entry.manifest, Manifest):
                    check_settings(key, stream, entry.manifest)
            except Mismatch as mismatch:
                if mismatch.stops(stream):
                    raise ConfigError(str(mismatch)) from None

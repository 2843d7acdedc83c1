"""The running stage: its parts, and the order in which they start and stop."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, suppress
from functools import partial

from ...sketch_core.common.parallel import available_cores
from ..config.stream_config import StreamConfig
from ..config.worker_config import Config
from ..context.budgets import Budgets, container_limit
from ..context.concurrency import BackgroundTasks, Executor
from ..context.context import Context
from ..context.metrics import Metrics
from ..ingest.ingestor import Ingestor
from ..monitoring.dashboard.overview import Overview
from ..monitoring.drift_monitor import DriftMonitor
from ..monitoring.health import Health, Severity
from ..monitoring.http import serve_http
from ..monitoring.shard_metrics import ShardCollector
from ..query.checkpoint_cache import CheckpointCache
from ..query.coordinator import Coordinator
from ..query.handler import QueryHandler
from ..query.peers import Peers
from ..query.responder import Responder
from ..query.roster import Roster
from ..query.scatter_gather import Sources
from ..tasks.pools import Pools
from ..tasks.task_manager import TaskManager, shards_lane
from ..transport.fetcher import Fetcher
from ..transport.group_offsets import GroupOffsets
from ..transport.log_reader import LogReader
from ..transport.metadata_cache import MetadataCache
from ..transport.polling_thread import PollingThread
from ..transport.publisher import Publisher
from ..transport.query_feed import PendingQuery, QueryFeed
from ..transport.redis_link import ALL
from ..transport.renewable import retire
from ..transport.seats import Seats, subscriptions
from ..transport.topic import BatchTopic
from .preflight import Connections
from .watchdog import Watchdog

log = logging.getLogger(__name__)
_LONGEST_HOLD_S = 6.0


def _longest_hold_s(stream: StreamConfig) -> float:
    """How long a stream's records may wait for a batch. Those that lead to output never do."""
    if stream.routed or stream.scores:
        return 0.0
    if stream.window and stream.window.unit == "ms":
        return min(_LONGEST_HOLD_S, stream.window.length / 1000 / 10)
    return _LONGEST_HOLD_S


def _fetcher(config: Config, lane: str, topic: BatchTopic) -> Fetcher:
    stream = config.streams.get(lane)
    return Fetcher(config.kafka, lane, topic, _longest_hold_s(stream) if stream else 0.0)


class Stage:
    """Everything that runs for one config: the connections, the partitions' tasks, ingest, queries and HTTP."""

    def __init__(
        self,
        config: Config,
        connections: Connections,
        vector_topics: Mapping[str, BatchTopic],
        query_topic: BatchTopic,
        on_crash: Callable[[BaseException], object],
    ) -> None:
        self._on_crash = on_crash
        self._exits = AsyncExitStack()
        self._members = connections.members
        kafka, cluster = config.kafka, connections.cluster
        metadata = MetadataCache(cluster, connections.topics)
        self._context = context = Context(
            config,
            cluster,
            LogReader(kafka, cluster),
            GroupOffsets(kafka),
            metadata,
            connections.store,
            Publisher(kafka),
            Metrics(),
            query_executor=Executor("queries", max(2, available_cores())),
            store_executor=Executor("store", 2),
            budgets=Budgets(config.streams, lambda: metadata.topics, container_limit()),
        )
        fetchers = {lane: _fetcher(config, lane, topic) for lane, topic in vector_topics.items()}
        join = partial(Seats, kafka, subscriptions(config, connections.topics, cluster.embedded))
        self._task_manager = TaskManager(context, fetchers, join, on_crash)
        tasks = self._task_manager.tasks
        pools = Pools(tasks)
        self._peers = Peers(context, tasks, connections.peers_ends)
        self._responder = Responder(context, self._peers, tasks, pools)
        self._roster = Roster(context, self._peers, on_crash)
        self._checkpoint_cache = CheckpointCache(context)
        self._query_feed = QueryFeed(kafka, query_topic)
        # A dead worker's partitions have a new owner within a session time-out and a rebalance.
        patience_s = kafka.session_timeout + 5
        waits = config.queries.peer_timeout, patience_s
        sources = Sources(tasks, pools, context.query_executor, self._peers, self._checkpoint_cache, *waits)
        coordinator = Coordinator(context, sources, self._roster)
        self._query_handler = QueryHandler(context, self._query_feed, coordinator, self._peers, self._roster)
        self.ingestors = {name: Ingestor(context, name) for name in config.streams}
        activity = {name: ingestor.activity for name, ingestor in self.ingestors.items()}
        for name in (name for name, stream in config.streams.items() if stream.routed):
            self.ingestors[shards_lane(name)] = Ingestor(context, name, routers=self.ingestors[name])
            self.ingestors[name].was_read = partial(self._task_manager.was_read, name)
        self._drift_monitor = DriftMonitor(context, coordinator, self._peers, tasks, activity)
        self._connections: list[PollingThread] = [
            context.publisher,
            context.metadata,
            self._peers.link,
            *fetchers.values(),
        ]
        members = [*self._task_manager.membership.members, self._query_feed]
        self._watchdog = Watchdog(context, list(fetchers.values()), members, self._peers.link, self._roster)
        self.health = Health(context, self._task_manager, members, self.ingestors, [*self._connections, *members])
        self._overview = Overview(self.health, self._peers, self._roster)
        self._expose_metrics()

    def _expose_metrics(self) -> None:
        metrics = self._context.metrics
        for stream in self._context.config.streams.values():
            if "drift" in stream.features:
                metrics.drift["drifted"].labels(stream.name).set(0)
        metrics.registry.register(ShardCollector(self._task_manager.tasks))
        metrics.gauge("queries_pending", "Queries in hand", lambda: self._query_handler.in_hand)
        metrics.gauge(
            "checkpoint_cache_bytes", "Copies of checkpoints held for queries", lambda: self._checkpoint_cache.nbytes
        )
        threads = self.health.threads
        metrics.gauge("clients_replaced", "Kafka clients replaced", lambda: sum(each.replacements for each in threads))
        metrics.gauge("healthy", "1 if /healthz passes", lambda: not self.health.has(Severity.BLOCKED))

    async def start(self) -> None:
        """Start each part, and register how to stop it. `stop` does those in reverse order."""
        context, exits = self._context, self._exits
        ingest_executors = (ingestor.executor for ingestor in self.ingestors.values())
        for executor in (
            context.query_executor,
            context.store_executor,
            self._checkpoint_cache.executor,
            *ingest_executors,
        ):
            exits.callback(executor.close)
        if context.config.http.listen:
            runner = await serve_http(*context.config.http.listen, self.health, self._overview, self._query_handler)
            exits.push_async_callback(runner.cleanup)
        for thread in self._connections:
            thread.start(self._on_crash)
        exits.push_async_callback(self._stop_connections)
        exits.push_async_callback(self._roster.leave)
        await self._roster.join(self._members)
        for member in self._task_manager.membership.members:
            member.start(self._on_crash)
        self._query_feed.start(self._on_crash)
        exits.push_async_callback(self._leave)
        background = BackgroundTasks(self._on_crash)
        background.spawn(self._announce())
        background.spawn(self._watchdog.run())
        # A Redis Cluster would copy each message to all of its nodes.
        if context.config.queries.through_redis and not context.config.redis.cluster:
            self._peers.jobs.spawn(self._peers.redis_link.run(self._peers.heartbeat))
        for stream in context.config.streams.values():
            if "drift" in stream.features:
                background.spawn(self._drift_monitor.run(stream))
        exits.callback(background.cancel)

    async def stop(self) -> None:
        """Finish the queries in hand, checkpoint every shard, leave the groups and disconnect."""
        await self._exits.aclose()

    async def _leave(self) -> None:
        await asyncio.gather(self._query_handler.close(), self._task_manager.close())
        self._peers.redis_link.post({ALL: self._peers.heartbeat()})

    async def _stop_connections(self) -> None:
        self._peers.jobs.cancel()
        await asyncio.gather(*(thread.stop(timeout=3.0) for thread in self._connections))
        for outsider in (self._context.reader, self._context.group_offsets):
            retire(outsider)

    async def _announce(self) -> None:
        while self.health.has(Severity.WAITING):
            await asyncio.sleep(0.05)
        log.info("ready, with %d shards", len(self._task_manager.tasks))

    async def take_queries(self, pending_queries: list[PendingQuery]) -> None:
        """Hand a batch of queries to the query handler."""
        if not self._task_manager.joined.is_set():
            # Wait briefly for this worker's partitions. Otherwise the queries that queued up during a restart would all
            # be answered from checkpoints.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._task_manager.joined.wait(), self._context.config.queries.peer_timeout)
        await self._query_handler.take(pending_queries)

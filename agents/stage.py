"""The running stage: its parts, and the order in which they start and stop."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, suppress

from ..sketch_core.parallel import available_cores
from .config import Config
from .context import Context, Lane, Tasks
from .coordinator import Coordinator
from .desk import Desk
from .drift_watch import DriftWatch
from .gathering import Sources
from .health import Health, Severity
from .holdings import Holdings
from .http import serve_http
from .ingest import Ingest
from .metrics import Metrics
from .peers import Peers
from .preflight import Connections
from .replicas import Replicas
from .transport.catalog import Catalog
from .transport.fetcher import Fetcher
from .transport.publisher import Publisher
from .transport.pump import Pump
from .transport.query_feed import QueryFeed, Ticket
from .transport.topic import BatchTopic

log = logging.getLogger(__name__)


class Stage:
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
        catalog = Catalog(connections.cluster, connections.topics)
        lanes = Lane("queries", max(2, available_cores())), Lane("store", 2)
        context = Context(
            config, connections.cluster, catalog, connections.store, Publisher(config.kafka), Metrics(), *lanes
        )
        self._context = context
        fetchers = {name: Fetcher(config.kafka, name, topic) for name, topic in vector_topics.items()}
        self._holdings = Holdings(context, fetchers, on_crash)
        self._peers = Peers(context, self._holdings.keepers, connections.peers_topic_end)
        self._replicas = Replicas(context)
        self._query_feed = QueryFeed(config.kafka, query_topic)
        # A dead worker's partitions have a new owner within a session time-out and a rebalance.
        self._patience_s = config.kafka.session_timeout + 5
        sources = Sources(
            self._holdings.keepers, self._peers, self._replicas, config.queries.peer_timeout, self._patience_s
        )
        coordinator = Coordinator(context, sources)
        self._desk = Desk(context, self._query_feed, coordinator)
        self.ingests = {name: Ingest(context, name) for name in config.streams}
        activity = {name: ingest.activity for name, ingest in self.ingests.items()}
        self._drift_watch = DriftWatch(context, coordinator, self._peers, self._holdings.keepers, activity)
        self._plumbing: list[Pump] = [context.publisher, catalog, self._peers.link, *fetchers.values()]
        pumps = [*self._plumbing, self._holdings.membership, self._query_feed]
        self.health = Health(context, self._holdings, self._query_feed, self.ingests, pumps)
        self._expose_metrics()

    def _expose_metrics(self) -> None:
        metrics = self._context.metrics
        for stream in self._context.config.streams.values():
            if "drift" in stream.features:
                metrics.drift["drifted"].labels(stream.name).set(0)
        metrics.watch(self._holdings.keepers)
        metrics.gauge("queries_pending", "Queries in hand", lambda: len(self._desk.pending))
        metrics.gauge("checkpoint_cache_bytes", "Copies of checkpoints held for queries", lambda: self._replicas.nbytes)
        metrics.gauge("healthy", "1 if /healthz passes", lambda: not self.health.has(Severity.BLOCKED))

    async def start(self) -> None:
        """Each step registers its own undoing, and `stop` runs those in reverse."""
        context, exits = self._context, self._exits
        ingest_lanes = (ingest.lane for ingest in self.ingests.values())
        for lane in (context.query_lane, context.store_lane, self._replicas.lane, *ingest_lanes):
            exits.callback(lane.close)
        if context.config.http.listen:
            exits.push_async_callback((await serve_http(*context.config.http.listen, self.health)).cleanup)
        for pump in self._plumbing:
            pump.start(self._on_crash)
        exits.push_async_callback(self._stop_plumbing)
        self._holdings.membership.start(self._on_crash)
        self._query_feed.start(self._on_crash)
        exits.push_async_callback(self._leave)
        background = Tasks(self._on_crash)
        background.spawn(self._announce())
        for stream in context.config.streams.values():
            if "drift" in stream.features:
                background.spawn(self._drift_watch.run(stream))
        exits.callback(background.cancel)

    async def stop(self) -> None:
        await self._exits.aclose()

    async def _leave(self) -> None:
        await asyncio.gather(self._desk.close(), self._holdings.close())

    async def _stop_plumbing(self) -> None:
        self._peers.tasks.cancel()
        await asyncio.gather(*(pump.stop(timeout=3.0) for pump in self._plumbing))

    async def _announce(self) -> None:
        while self.health.has(Severity.WAITING):
            await asyncio.sleep(0.05)
        log.info("ready, with %d shards", len(self._holdings.keepers))

    async def take_queries(self, tickets: list[Ticket]) -> None:
        if not self._holdings.joined.is_set():
            # Otherwise the queries that waited for a restart would all be answered from checkpoints.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._holdings.joined.wait(), self._context.config.queries.peer_timeout)
        await self._desk.take(tickets)

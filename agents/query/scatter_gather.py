"""The scatter-gather of one query: getting each partition's part from this worker, another, or a checkpoint."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import filterfalse
from typing import Any

from ...serde.queries import Partition
from ..context.concurrency import BackgroundTasks, Executor, Signal
from ..features import OPS, ShardRequest
from ..state.coverage import Answer, Flawless
from ..state.shard import ShardKey
from ..tasks.asking import Parts, ask_at_once, ask_tasks
from ..tasks.partition_task import PartitionTask
from ..tasks.pools import Pools
from .checkpoint_cache import CheckpointCache
from .messages import Claim, Message, PooledResults, Result, Results, read_shards
from .peers import Peers
from .responder import OTHER_RELEASE

# Owners that are still working may use this share of a query's time before checkpoints are tried. All gathering ends at
# the second share, which leaves time to send the reply.
_OWNERS_SHARE = 0.6
_GATHERING_SHARE = 0.9
_CHECKPOINT_POLL_S = 0.1


@dataclass(frozen=True)
class Sources:
    """Where a partition's part of an answer can come from."""

    tasks: Mapping[ShardKey, PartitionTask]
    pools: Pools
    executor: Executor
    peers: Peers
    checkpoint_cache: CheckpointCache
    #: How long a partition may go unclaimed before its checkpoint is used.
    round_s: float
    #: How long to wait for an owner where there is no checkpoint either.
    patience_s: float


class ScatterGather:
    """Collects `answers` for the partitions in `needs`, each of which must have reached the offset given there."""

    def __init__(
        self, sources: Sources, stream: str, request: ShardRequest, needs: Mapping[Partition, int], budget_s: float
    ) -> None:
        self.answers: dict[Partition, Answer] = {}
        #: The answers that came in their short form.
        self.flawless: dict[Partition, Flawless] = {}
        #: The parts that came from copies of several shards, whose answers are all in the short form.
        self.pooled: list[Any] = []
        #: Why a partition's owner gives no answer.
        self.refusals: dict[Partition, str] = {}
        #: Why a partition's checkpoint gives no answer.
        self.failures: dict[Partition, str] = {}
        #: The processor time of the longest pass.
        self.seconds = 0.0
        self._sources, self._stream, self._request, self._needs = sources, stream, request, needs
        self._started, self._budget_s = time.monotonic(), budget_s
        self._changed = Signal()
        self._error: BaseException | None = None
        self._background = BackgroundTasks(self._fail)
        self._asking_here: set[Partition] = set()
        self._reading: set[Partition] = set()
        self._claimed: set[Partition] = set()
        self._settled: set[Partition] = set()

    def __contains__(self, partition: Partition) -> bool:
        """Whether a partition has answered."""
        return partition in self.answers or partition in self.flawless

    async def run(self, live: bool) -> None:
        """Gather until every partition is settled or time is up. Unless `live`, only checkpoints are asked."""
        try:
            if not live:
                await self._ask_checkpoints()
            elif not self._ask_pool():
                with self._sources.peers.listening(self._hear) as name:
                    await self._ask_owners(name)
        finally:
            self._background.close()

    def _open(self) -> list[Partition]:
        if len(self._settled) == len(self._needs):
            return []
        return list(filterfalse(self._settled.__contains__, self._needs))

    def _left(self, share: float = _GATHERING_SHARE) -> float:
        return self._started + share * self._budget_s - time.monotonic()

    async def _wait(self, seconds: float) -> None:
        await self._changed.until(
            lambda: self._error or len(self._settled) == len(self._needs), min(seconds, self._left())
        )
        if self._error:
            raise self._error

    async def _ask_checkpoints(self) -> None:
        while self._open() and self._left() > 0:
            for partition in self._open():
                self._read_checkpoint(partition, last_resort=not self._needs[partition])
            await self._wait(_CHECKPOINT_POLL_S)

    def _ask_pool(self) -> bool:
        """Take this worker's part from the copy of its shards, if that will do. Returns whether all are settled."""
        pooled = None if any(self._needs.values()) else self._sources.pools.find(self._stream, self._request)
        if pooled and (partial := pooled.answer(self._request)):
            self._take_pooled(pooled.shards, partial)
        return len(self._settled) == len(self._needs)

    async def _ask_owners(self, name: str) -> None:
        sources, peers, is_first = self._sources, self._sources.peers, True
        about, round_s = (name, self._stream, self._request), min(sources.round_s, _OWNERS_SHARE * self._budget_s / 2)
        while (unsettled := self._open()) and self._left() > 0:
            here, elsewhere = self._by_owner(unsettled)
            self._claimed.clear()
            direct, is_first = is_first and elsewhere and peers.ask_owners(*about, elsewhere, self._left()), False
            if elsewhere and not direct:
                peers.broadcast(*about, elsewhere, self._left())
            if here:
                self._ask_here(here)
            await self._wait(round_s / 2 if direct else round_s)
            if direct and (unsettled := self._open()):
                # Owners that Redis did not reach still get half of the round before their checkpoints answer.
                if silent := {n: elsewhere[n] for n in unsettled if n in elsewhere and n not in self._claimed}:
                    peers.redis_link.doubt()
                    peers.broadcast(*about, silent, self._left())
                await self._wait(round_s / 2)
            waited_long = time.monotonic() - self._started > sources.patience_s
            for partition in self._open():
                unowned = partition not in self._claimed and partition not in self._asking_here
                if unowned or self._left(_OWNERS_SHARE) <= 0:
                    self._read_checkpoint(partition, last_resort=unowned and waited_long and not self._needs[partition])

    def _by_owner(self, partitions: list[Partition]) -> tuple[dict[PartitionTask, int], dict[Partition, int]]:
        """The needs of those partitions that are to be asked: for this worker's own tasks, and for other workers."""
        here, elsewhere, stream, task_of = {}, {}, (self._stream,), self._sources.tasks.get
        for partition in filterfalse(self.refusals.__contains__, partitions):
            # A plain tuple finds the `ShardKey` that equals it, and is made faster.
            if (task := task_of(stream + partition)) is None:  # type: ignore[call-overload]
                elsewhere[partition] = self._needs[partition]
            elif partition not in self._asking_here:
                here[task] = self._needs[partition]
        return here, elsewhere

    def _ask_here(self, needs: Mapping[PartitionTask, int]) -> None:
        async def ask() -> None:
            await ask_tasks(self._sources.executor, needs, self._request, self._take_parts)
            self._asking_here.difference_update(task.partition for task in needs)

        if parts := ask_at_once(needs, self._request):
            self._take_parts(parts)
        else:
            self._asking_here.update(task.partition for task in needs)
            self._background.spawn(ask())

    def _hear(self, message: Message) -> None:
        if isinstance(message, Claim):
            self._claimed.update(message.partitions)
        elif isinstance(message, Results):
            self._take_parts(message.parts)
        elif isinstance(message, PooledResults):
            self._take_pooled(read_shards(bytes(message.shards)), message.partial)
        elif isinstance(message, Result):
            usable, key = OPS[self._request.op].least_protocol == 1, ShardKey(self._stream, *message.partition)
            self._take_parts(Parts([(message.partition, message.outcome if usable else f"{key}: {OTHER_RELEASE}")]))

    def _take_pooled(self, shards: dict[Partition, Flawless], partial: Any) -> None:
        given = set(shards)
        if not given.difference(self._needs) and self._settled.isdisjoint(given) and given.isdisjoint(self.refusals):
            self.flawless |= shards
            self.pooled.append(partial)
            self._settled |= given
            self._wake_if_done()
        else:
            self._claimed |= given

    def _take_parts(self, parts: Parts) -> None:
        answers, flawless, refusals = {}, {}, {}
        for partition, outcome in parts.outcomes:
            if isinstance(outcome, Flawless):
                flawless[partition] = outcome
            elif isinstance(outcome, str):
                refusals[partition] = outcome
            else:
                answers[partition] = outcome
        given = {*answers, *flawless}
        fresh = given.intersection(self._needs) - self._settled
        # Shards that answered together count together or not at all. Those that are left out are asked again.
        if len(fresh) == len(given) or not OPS[self._request.op].together:
            self.answers |= {partition: answer for partition, answer in answers.items() if partition in fresh}
            self.flawless |= flawless
            self._settled |= fresh
            self.seconds = max(self.seconds, parts.seconds)
            for partition in fresh.intersection(self.refusals):
                del self.refusals[partition]
        else:
            self._claimed |= fresh
        for partition, why in refusals.items():
            if partition in self._needs and partition not in self._settled:
                self.refusals[partition] = why
                self._read_checkpoint(partition, last_resort=True)
        self._wake_if_done()

    def _wake_if_done(self) -> None:
        if len(self._settled) == len(self._needs):
            self._changed.fire()

    def _read_checkpoint(self, partition: Partition, last_resort: bool) -> None:
        """Try a partition's checkpoint. As a `last_resort`, a failure settles the partition as missing."""

        async def read() -> None:
            key = ShardKey(self._stream, *partition)
            outcome = await self._sources.checkpoint_cache.answer(key, self._request, self._needs[partition])
            self._reading.discard(partition)
            if isinstance(outcome, str):
                self.failures[partition] = outcome
            if isinstance(outcome, Answer) or last_resort or partition in self.refusals:
                self._settle(partition, outcome if isinstance(outcome, Answer) else None)

        if partition not in self._reading:
            self._reading.add(partition)
            self._background.spawn(read())

    def _settle(self, partition: Partition, answer: Answer | None) -> None:
        if partition not in self._settled:
            self._settled.add(partition)
            if answer is not None:
                self.answers[partition] = answer
            self._wake_if_done()

    def _fail(self, error: BaseException) -> None:
        self._error = error
        self._changed.fire()

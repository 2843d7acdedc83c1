"""A shard in its owner's hands, from a restore until the owner lets go.

`ShardState.process` holds the order that makes state exact. The methods block, and threads may call them at once.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from itertools import repeat
from typing import Any, NamedTuple, Protocol

from ...serde.parcels import Parcel
from ...serde.records import Decoded, Record, RecordDecoder, Reject, of_each
from ...sketch_core import Verdicts
from ...sketch_core.common.base import Changes
from ...sketch_core.sann.sann import Excerpt
from .checkpointer import Checkpointer, Outcome
from .delivery import Leaving, Origin, deliver
from .manifest import Manifest
from .recovery import Committed, Opened
from .routing import Rounds, empty_parcel
from .scoring import Scored
from .shard import Progress, ShardKey
from .store import CheckpointStore, StoreError

_CONFIRM_WAIT_S = 5.0
_UNCONFIRMED = "the broker has not yet confirmed the outputs that the checkpoint would cover"
# A restore should not have to repeat a batch that took this long, as one does in which a codec is learnt.
_SLOW_BATCH_S = 0.05


class TornShard(RuntimeError):
    """An error interrupted a batch, so the state matches no prefix of the log, or covers scores that were not sent."""


class Abandoned(Exception):
    """The shard left this worker before a batch's outputs were confirmed. Its next owner will send them."""


class Taken(NamedTuple):
    """What a batch added to its shard, for the metrics. A router counts the rejects and deletes, and no vectors."""

    vectors: int
    deletes: int
    rejects: Sequence[Reject]
    #: How many vectors were already too old, and the timestamp of the oldest.
    expired: int = 0
    oldest: int = 0
    #: Of the deletes that were looked at: how many those were, and how many named an unknown id.
    strays: tuple[int, int] = (0, 0)
    #: How many of the user's records were read.
    records: int = 0


class Outputs(Protocol):
    """Where a batch's messages go. A method that returns nothing waits until the broker has confirmed them."""

    @property
    def shards(self) -> int:
        """For a router, how many shards it sends to."""

    def publish_parcels(self, rounds: Iterable[Sequence[bytes]]) -> None:
        """Send each round's parcels, one to each shard, before those of the next."""

    def publish_passengers(self, leaving: Sequence[Leaving], judged: Changes, verdicts: Verdicts) -> Future[None]:
        """Start to send each record that has not left yet to the topic for its verdict, in one transaction."""

    def publish_rejects(self, rejects: Sequence[Reject]) -> None:
        """Send each bad record to the rejects topic."""

    def publish_scores(self, changes: Changes, scored: Scored, origins: Sequence[Origin]) -> None:
        """Send each vector's novelty score to the scores topic. There is an origin for each score."""


class ShardState:
    """A shard with the locks that let ingest, queries and checkpoints share it."""

    def __init__(self, key: ShardKey, opened: Opened) -> None:
        self.key = key
        self.shard = opened.shard
        self.epoch = opened.epoch
        #: Stands for this one restore, for those who must notice the next without keeping the shard alive.
        self.token = object()
        self._rebuild_until = opened.rebuild_until
        self._decoder = RecordDecoder(
            self.shard.stream.layout, self.shard.stream.metric, key.topic, key.partition, self.shard.stream.schemas
        )
        #: A batch holds the first lock while the sketches change, and the second until its scores are confirmed too.
        self.query_lock, self._checkpoint_lock = threading.Lock(), threading.Lock()
        self._torn = False
        #: The latest transaction of a de-duplicating shard, which may still be under way.
        self._transaction: Future[None] | None = None
        self.checkpointer = Checkpointer(key, opened)
        #: A copy of the neighbours' points, which whoever made it leaves here until the next batch.
        self.excerpt: Excerpt | None = None
        #: What `outdate` calls, once.
        self.on_change: Callable[[], object] | None = None

    @property
    def progress(self) -> Progress:
        """The shard's offsets and counts."""
        return self.shard.progress

    @property
    def rebuilding(self) -> bool:
        """Whether the shard holds less than a lost checkpoint once did."""
        return self.progress.next_offset < self._rebuild_until

    @property
    def is_flawless(self) -> bool:
        """Whether an answer surely needs no remark. Read it under one of the locks."""
        progress, observed = self.shard.progress, self.shard.observed
        lacking = progress.lost or observed.since or progress.next_offset < self._rebuild_until
        return not (lacking or self._torn or observed.grown_at_offset)

    def process(self, records: Sequence[Record], next_offset: int, now_ms: int, outputs: Outputs) -> Taken:
        """Take one batch. The order of these steps is what keeps state exact through a crash at any point.

        Args:
            records: Consecutive records of the log. Those that the shard already holds are skipped.
            next_offset: The log holds nothing between the last record and this offset.
            now_ms: The worker's clock, which is used only to reject timestamps far in the future and count old ones.
            outputs: Publishes the batch's messages.

        Returns:
            What was taken. Records that grow when decoded are taken in parts, so call again until
            `progress.next_offset` has reached `next_offset`.

        Raises:
            ArchiveError, ConnectionError: The disk or the Schema Registry failed before anything changed.
            Abandoned: `outputs` gave up, because the partition has moved.
            TornShard: An earlier call failed in step 4 or 5.
        """
        # 1. Write the archive's full buffers. A full disk stops the batch here, while nothing has changed.
        if self.shard.archive:
            self.shard.archive.make_room()
        if self.shard.stream.routed and not self.shard.is_router:
            return self._process_parcels(self.shard.unseen(records), next_offset, now_ms, outputs)
        # 2. Decode the records that the shard does not hold yet, and set the bad ones aside.
        decoded = self._decoder.decode(self.shard.unseen(records), self.shard.stream.latest_timestamp(now_ms))
        if decoded.taken < len(decoded.records):
            next_offset = decoded.records[decoded.taken].offset()
        # 3. Wait until the broker has the rejects, and a router's parcels. After a crash, they are sent again.
        if decoded.rejects:
            outputs.publish_rejects(decoded.rejects)
        if self.shard.is_router and next_offset > self.progress.next_offset:
            outputs.publish_parcels(Rounds(self.shard.stream, decoded, self.empty_parcel(outputs.shards), next_offset))
        with self._unsaved():
            # 4. Change the sketches and the offset together. Queries see all of the batch or none of it.
            with self._changing():
                taken = self._count([] if self.shard.is_router else [decoded.changes], now_ms)
                taken = taken._replace(strays=self.shard.count_stray_deletes(decoded))
                scored = self.shard.apply(decoded, next_offset)
            # 5. Wait until the broker has the scores.
            if scored and len(scored.rows):
                outputs.publish_scores(decoded.changes, scored, self._origins(decoded, scored))
        # 6. Only now can `checkpoint` take the lock, and store the sketches and the offset in one step.
        deletes = len(decoded.changes.ids) - len(decoded.changes.vectors)
        return taken._replace(deletes=deletes, rejects=decoded.rejects, records=decoded.taken)

    def _process_parcels(self, records: Sequence[Record], next_offset: int, now_ms: int, outputs: Outputs) -> Taken:
        """Steps 2 and 4 to 6 for the internal topic, whose records were decoded by their routers."""
        delivery = deliver(self.shard.stream, self.key.partition, self.progress, records)
        with self._unsaved():
            with self._changing():
                taken = self._count(delivery.changes, now_ms)
                changes, scored, judged, verdicts = self.shard.take(delivery, records, next_offset)
            if changes and scored and len(scored.rows):
                outputs.publish_scores(changes, scored, [delivery.origins[row] for row in scored.rows.tolist()])
            if judged and verdicts:
                # The next batch is judged while the broker takes this one. Only one transaction is open at a time.
                self._await_transaction(None)
                self._transaction = outputs.publish_passengers(delivery.leaving, judged, verdicts)
        return taken

    def _await_transaction(self, timeout: float | None) -> None:
        """Raises `TornShard` if the latest transaction was given up, and `StoreError` if it is still under way."""
        if self._transaction is None:
            return
        if not wait([self._transaction], timeout).done:
            raise StoreError(_UNCONFIRMED)
        if error := self._transaction.exception():
            self._torn = True
            raise TornShard(f"{self.key}: a batch's records did not leave") from error

    @contextmanager
    def _unsaved(self) -> Iterator[None]:
        """Hold checkpoints off. After any error within, this state is never saved."""
        with self._checkpoint_lock:
            self.refuse_if_torn()
            try:
                yield
            except BaseException:
                self._torn = True
                raise

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Hold queries off. After any error within, they are refused."""
        with self.query_lock:
            self.outdate()
            self._torn, self.excerpt, started = True, None, time.thread_time()
            yield
            self._torn = False
        if time.thread_time() - started > _SLOW_BATCH_S:
            self.shard.changelog.give_up()

    def _count(self, parts: Sequence[Changes], now_ms: int) -> Taken:
        expired = sum(self.shard.count_expired(part, now_ms) for part in parts)
        self.shard.observed.expired += expired
        times = (part.timestamps for part in parts if expired and len(part.vectors))
        oldest = min((int(each.min()) for each in times if each is not None), default=0)
        return Taken(sum(len(part.vectors) for part in parts), 0, (), expired, oldest)

    def _origins(self, decoded: Decoded, scored: Scored) -> list[Origin]:
        sources, (_, topic, partition) = decoded.sources[scored.rows], self.key
        places = scored.rows - decoded.sources.searchsorted(sources)
        records = list(map(decoded.records.__getitem__, sources.tolist()))
        own = of_each(records, "offset"), places.tolist(), of_each(records, "key")
        return list(map(Origin, repeat(topic), repeat(partition), *own, repeat(None)))

    def empty_parcel(self, shards: int) -> Parcel:
        """For a router, a parcel that says how far it has come."""
        with self.query_lock:
            return empty_parcel(self.shard.stream, self.key, self.progress, self.epoch, shards)

    def fields_of(self, name: str) -> dict[str, Any] | None:
        """The fields of an id, if this shard's neighbours hold it."""
        with self.query_lock:
            neighbors = self.shard.sketches.get("neighbors")
            return neighbors.fields_of(name) if neighbors and not self._torn else None

    def outdate(self) -> None:
        """Say that a batch is about to change the shard, or that its owner has stopped reading for it."""
        if on_change := self.on_change:
            self.on_change = None
            on_change()

    def refuse_if_torn(self) -> None:
        """Raise `TornShard` if a batch was interrupted. Call it under one of the locks."""
        if self._torn:
            raise TornShard(f"{self.key}: a batch was applied only in part")

    @contextmanager
    def _at_rest(self) -> Iterator[None]:
        if not self._checkpoint_lock.acquire(timeout=_CONFIRM_WAIT_S):
            raise StoreError(_UNCONFIRMED)
        try:
            self.refuse_if_torn()
            self._await_transaction(_CONFIRM_WAIT_S)
            yield
        finally:
            self._checkpoint_lock.release()

    def checkpoint(self, store: CheckpointStore) -> Outcome:
        """Save the shard, unless Redis already holds as much. `reset` means that this state is void, and must be
        restored again.
        """
        return self.checkpointer.checkpoint(store, self._at_rest)

    @property
    def saved(self) -> Manifest | None:
        """The checkpoint that Redis was last seen to hold."""
        return self.checkpointer.saved

    def close(self) -> None:
        """Stop the archive's background work."""
        if self.shard.archive:
            self.shard.archive.close()

    def to_commit(self) -> Committed | None:
        """What the group's offset should record. It follows the checkpoint, but during a rebuild stays at the
        rebuild's goal.
        """
        if self.saved is None:
            return None
        next_offset = max(self.saved.progress.next_offset, self._rebuild_until)
        grown = self.shard.observed.grown_at_offset, self.shard.observed.grown_at_clock
        return Committed(next_offset, self.progress.first_offset, self.epoch, *grown)

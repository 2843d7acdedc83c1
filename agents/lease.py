"""One worker's hold on one shard, from a restore until it lets go.

The order that makes state exact is here: `prepare` a batch, have its rejects confirmed, `apply` it and
have its scores confirmed, and at any moment `checkpoint`. The methods block, and threads may call them at once.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from ..serde.envelope import seal_in_parts
from ..serde.records import Decoded, Record, RecordDecoder
from .features import Ask
from .recovery import Committed, Opened
from .scoring import Scored
from .shard import Progress, ShardKey
from .store import CheckpointStore, Manifest, Snapshot, StoreError

_CONFIRM_WAIT_S = 5.0


class TornShard(RuntimeError):
    """An error interrupted `apply`, so the state matches no prefix of the log, or covers unsent scores."""


class Answer(NamedTuple):
    """One partition's part of an answer."""

    partial: Any
    #: Its entry in the reply's coverage.
    coverage: dict[str, Any]


class Lease:
    def __init__(self, key: ShardKey, opened: Opened) -> None:
        self.key = key
        self.shard = opened.shard
        self.epoch = opened.epoch
        #: The checkpoint that Redis was last seen to hold.
        self.saved: Manifest | None = None
        self._rebuild_until = opened.rebuild_until
        self._decoder = RecordDecoder(
            self.shard.stream.layout, self.shard.stream.metric, key.topic, key.partition, self.shard.stream.schemas
        )
        #: Held while the sketches change; and from then until their scores are confirmed.
        self._lock, self._confirmed = threading.Lock(), threading.Lock()
        self._torn = False
        #: The archive's flushes in the last two checkpoints, at least. Either may be restored, and needs its files.
        self._flushes = (0, self._archived)

    @property
    def _archived(self) -> int:
        return self.shard.archive.flushes if self.shard.archive else 0

    @property
    def progress(self) -> Progress:
        return self.shard.progress

    @property
    def rebuilding(self) -> bool:
        return self.progress.next_offset < self._rebuild_until

    def prepare(self, records: Sequence[Record], now_ms: int) -> Decoded:
        """The one use of a clock: a timestamp far ahead of it would empty the window.

        An archive's files are written here, where queries go on meanwhile and an `ArchiveError` changes nothing.
        """
        if self.shard.archive:
            self.shard.archive.make_room()
        stream = self.shard.stream
        latest = now_ms + int(stream.max_clock_skew * 1000) if stream.windowed_by_time else None
        return self._decoder.decode(self.shard.unseen(records), latest)

    def apply(self, decoded: Decoded, next_offset: int, confirm: Callable[[Scored], None] | None = None) -> None:
        """`next_offset` follows all the prepared records. No checkpoint passes `confirm`, which sends scores."""
        if decoded.taken < len(decoded.records):
            next_offset = decoded.records[decoded.taken].offset()
        with self._confirmed:
            self._refuse_if_torn()
            try:
                with self._lock:
                    self._torn = True
                    scored = self.shard.apply(decoded, next_offset)
                    self._torn = False
                if scored and confirm:
                    confirm(scored)
            except BaseException:
                self._torn = True
                raise

    def answer(self, ask: Ask) -> Answer:
        with self._lock:
            self._refuse_if_torn()
            coverage = self.shard.coverage("live", ask) | ({"rebuilding": True} if self.rebuilding else {})
            return Answer(self.shard.answer(ask), coverage)

    def _refuse_if_torn(self) -> None:
        if self._torn:
            raise TornShard(f"{self.key}: a batch was applied only in part")

    def checkpoint(self, store: CheckpointStore) -> Literal["saved", "unchanged", "reset"]:
        """Save unless Redis already holds as much. `reset` means that this lease's state is void."""
        if archive := self.shard.archive:
            archive.make_room()
        outcome = self._save(store)
        if archive and outcome != "reset":
            archive.remove_spent(self._flushes[0])
        return outcome

    def close(self) -> None:
        if self.shard.archive:
            self.shard.archive.close()

    def _save(self, store: CheckpointStore) -> Literal["saved", "unchanged", "reset"]:
        head = store.head(self.key)
        if head.epoch > self.epoch:
            return "reset"
        held = head.current
        if held and held.progress.next_offset >= self.progress.next_offset:
            self.saved = held
            return "unchanged"
        for entry in head.entries:
            if entry.damaged:
                store.discard(self.key, entry)
        if not self._confirmed.acquire(timeout=_CONFIRM_WAIT_S):
            raise StoreError("the broker has not yet confirmed the scores that the checkpoint would cover")
        try:
            self._refuse_if_torn()
            contents, progress, memory = self.shard.contents(), replace(self.progress), self.shard.nbytes
            flushes = self._archived
        finally:
            self._confirmed.release()
        snapshot = Snapshot(seal_in_parts(contents), memory, self.shard.stream.settings, progress)
        verdict, manifest = store.save(self.key, self.epoch, snapshot)
        if verdict == "behind":
            return "unchanged"
        if verdict == "saved":
            self.saved, self._flushes = manifest, (self._flushes[1], flushes)
        return verdict

    def to_commit(self) -> Committed | None:
        """The group's offset follows the checkpoint, but keeps the mark of a rebuild until that is done."""
        if self.saved is None:
            return None
        next_offset = max(self.saved.progress.next_offset, self._rebuild_until)
        return Committed(next_offset, self.progress.first_offset, self.epoch)

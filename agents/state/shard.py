"""The sketches of one partition: a pure function of the stream's settings and a prefix of the log.

Nothing here knows of Faust, Kafka, Redis or the clock.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from ...serde.envelope import Contents, unseal
from ...serde.errors import SnapshotError
from ...serde.records import Decoded, Record
from ...sketch_core import PDALSH, Verdicts
from ...sketch_core.common.base import DELETE, Changes, State, nest, unnest
from ...sketch_core.common.errors import differences
from ...sketch_core.common.fields import with_other_fields
from ...sketch_core.native.jit import Array
from ..config.companions import SCORERS, new_companions
from ..config.stream_config import StreamConfig
from ..features import OPS, ShardRequest
from .changelog import Changelog, read_changelog
from .delivery import Delivery
from .history import RecordMark
from .observations import Clock, Observations
from .progress import IN_DOUBT
from .progress import Progress as Progress
from .progress import ShardKey as ShardKey
from .scoring import Scored, apply_and_score

_DELETES_LOOKED_AT = 20
# These take changes in a way of their own.
_APART = ("archive", "dedup", *SCORERS)


class Delivered(NamedTuple):
    """What a delivery came to: the shard's own changes with their scores, and the verdicts of de-duplication."""

    changes: Changes | None
    scored: Scored | None
    judged: Changes | None
    verdicts: Verdicts | None


class Shard:
    """The sketches of one partition, with their `progress`. A router's shard has only its progress."""

    def __init__(self, stream: StreamConfig, progress: Progress, key: ShardKey | None = None) -> None:
        """An empty shard. `key` gives its archive a folder, so one without it must never fill the archive's buffer."""
        self.stream = stream
        self.progress = progress
        self.observed = Observations()
        self.is_router = key is not None and stream.routes(key.topic)
        self.partition = key.partition if key else 0
        place = f"{key.topic}-{key.partition}" if key else ""
        self.sketches: dict[str, Any] = {} if self.is_router else stream.new_sketches(place)
        if self.partition:
            self.sketches.pop("dedup", None)
        self.companions = new_companions(stream, self.sketches)
        #: Whether a restore found every companion, so that this shard is just what its snapshot holds.
        self.matches_snapshot = False
        self.changelog = Changelog(room=-1)

    @property
    def nbytes(self) -> int:
        """The memory that the sketches and their companions use."""
        return sum(part.nbytes for part in (*self.sketches.values(), *self.companions.values()))

    @property
    def max_nbytes(self) -> int:
        """The most that `nbytes` can become."""
        return sum(part.max_nbytes for part in (*self.sketches.values(), *self.companions.values()))

    @property
    def archive(self) -> PDALSH | None:
        """The archive, if the stream has one. It is the only sketch with files, which a checkpoint names but does
        not hold.
        """
        return self.sketches.get("archive")

    def unseen(self, records: Sequence[Record]) -> Sequence[Record]:
        """The records that this shard does not hold yet."""
        seen = bisect_left(records, self.progress.next_offset, key=lambda record: record.offset())
        return records[seen:] if seen else records

    def apply(self, decoded: Decoded, next_offset: int) -> Scored | None:
        """Apply decoded `unseen` records, and advance to `next_offset`. Returns their scores if the stream has
        scores on.
        """
        changes, progress = decoded.changes, self.progress
        if self.is_router:
            progress.applied += len(changes.vectors)
            progress.routed_until = next_offset if next_offset > progress.next_offset else progress.routed_until
        scored = None if self.is_router else self._change(changes, np.diff(decoded.sources, prepend=-1) > 0)
        progress.deleted += len(changes.ids) - len(changes.vectors)
        progress.rejected += len(decoded.rejects)
        progress.null_vectors += len(decoded.nulls)
        self._advance(decoded.records[decoded.taken - 1] if decoded.taken else None, next_offset)
        return scored

    def take(self, delivery: Delivery, records: Sequence[Record], next_offset: int) -> Delivered:
        """Apply what the parcels in some `unseen` records deliver, and advance to `next_offset`."""
        progress, changes, scored, judged, verdicts = self.progress, None, None, None, None
        if delivery.judged and (dedup := self.sketches.get("dedup")):
            judged = Changes.join(delivery.judged)
            verdicts = dedup.judge(judged)
            if self.stream.group_by:
                self.changelog.add_judged(judged)
            progress.duplicates += int(np.count_nonzero(~verdicts.passed))
        if delivery.changes:
            changes = delivery.changes[0] if len(delivery.changes) == 1 else Changes.join(delivery.changes)
            groups = [origin.group for origin in delivery.origins] if self.stream.group_by else None
            scored = self._change(changes, np.concatenate(delivery.firsts), groups)
        if delivery.lacks_fields:
            self.observed.note_new("fields", self.clock())
        progress.sources, progress.shards = delivery.sources or None, delivery.shards
        progress.deleted += delivery.deleted
        progress.rejected += delivery.rejected
        progress.null_vectors += delivery.null_vectors
        # Every shard hears of the same losses, so the first one counts them.
        progress.lost = 0 if self.partition else sum(mark.lost for mark in delivery.sources.values())
        self._advance(records[-1] if records else None, next_offset)
        return Delivered(changes, scored, judged, verdicts)

    def replay(self, changelog: bytes | bytearray, progress: Progress) -> None:
        """Apply a checkpoint's changelog, which leads to `progress`. Raises `SnapshotError` if it does not."""
        try:
            changes, firsts, judged = read_changelog(changelog, self.stream.layout)
            if (dedup := self.sketches.get("dedup")) and (judged := judged if self.stream.group_by else changes):
                dedup.judge(judged)
            if changes:
                self._change(changes, firsts, again=True)
            if self.progress.applied != progress.applied:
                raise ValueError("its changes do not lead to its counts")
        except ValueError as error:
            raise SnapshotError(f"the checkpoint cannot be used: {error}") from None
        self.progress = replace(progress)

    def _change(
        self, changes: Changes, firsts: Array, groups: Sequence[str | None] | None = None, again: bool = False
    ) -> Scored | None:
        """`firsts` says for each vector whether it is the first of its record. A changelog is applied `again`."""
        progress, scores, scored = self.progress, self.stream.scores, None
        self.changelog.add(changes, firsts)
        if changes.timestamps is not None:
            progress.newest_timestamp = int(changes.timestamps.max(initial=progress.newest_timestamp))
        if self.stream.window and self.stream.window.unit == "batches":
            changes = replace(changes, timestamps=progress.batches + np.cumsum(firsts))
        takers = {name: part for name, part in (self.sketches | self.companions).items() if name not in _APART}
        scorer = next(filter(None, map(self.companions.get, SCORERS)), None)
        if len(changes.ids) and scorer and scores:
            scored = apply_and_score(
                takers, scorer, replace(scores, nearest=False) if again else scores, changes, groups
            )
        elif len(changes.ids):
            for taker in takers.values():
                taker.apply(changes)
        if len(changes.ids) and (archive := self.archive):
            fields = with_other_fields(changes.tags.fields, len(changes.vectors), self.stream.fields, archive.fields)
            (archive.apply_again if again else archive.apply)(
                replace(changes, tags=changes.tags._replace(fields=fields))
            )
        progress.applied += len(changes.vectors)
        progress.batches += int(firsts.sum())
        return scored

    def clock(self, at: int = 0) -> Clock:
        """The readings of the windows' clocks. That of a window by time is no earlier than `at`."""
        return Clock(max(at, self.progress.newest_timestamp), self.progress.applied, self.progress.batches)

    def _advance(self, last: Record | None, next_offset: int) -> None:
        progress = self.progress
        if last is not None:
            progress.last_offset, progress.last_leader_epoch, progress.last_digest = RecordMark.of(last)
        progress.next_offset = max(progress.next_offset, next_offset)

    def count_expired(self, changes: Changes, now_ms: int) -> int:
        """How many of these vectors are too old for a window by time. Call it before they are applied."""
        times, window = changes.timestamps, self.stream.window
        if times is None or window is None or window.unit != "ms":
            return 0
        ends = np.maximum(np.maximum.accumulate(times), max(now_ms, self.progress.newest_timestamp))
        return int(np.count_nonzero(times <= ends - window.length))

    def count_stray_deletes(self, decoded: Decoded) -> tuple[int, int]:
        """Of a few of a batch's deletes: how many were looked at, and how many name an id that never came. That can be
        known only while the neighbours hold every id. Call it before the batch is applied.
        """
        changes, progress, ann = decoded.changes, self.progress, self.sketches.get("neighbors")
        if ann is None or len(changes.ids) == len(changes.vectors) or progress.first_offset or progress.lost:
            return 0, 0
        if ann.sample_rate < 1 or (ann.window and ann.stored() + progress.deleted < progress.applied):
            return 0, 0
        inserted = set(compress(decoded.ids, (changes.rows != DELETE).tolist()))
        names = [decoded.ids[i] for i in np.flatnonzero(changes.rows == DELETE)[:_DELETES_LOOKED_AT].tolist()]
        return len(names), sum(name not in inserted and ann.fields_of(name) is None for name in names)

    def skip_lost(self, next_offset: int) -> None:
        """Advance to `next_offset`, and count the offsets passed over as lost. Lost parcels are sent again instead."""
        progress = self.progress
        if self.stream.routed and not self.is_router:
            marks = {name: mark._replace(goal=IN_DOUBT) for name, mark in (progress.sources or {}).items()}
            progress.sources, progress.skipped = marks or None, True
        else:
            progress.lost += next_offset - progress.next_offset
        progress.next_offset = next_offset

    def answer(self, request: ShardRequest) -> Any:
        """This shard's part of an answer."""
        return OPS[request.op].partial(self, request)

    def contents(self) -> Contents:
        """The state for `seal`. Later changes to the shard leave it as it is."""
        arrays: dict[str, Array] = {}
        for name, part in (self.companions | self.sketches).items():
            arrays |= nest(name, part.state())
        return Contents("shard", {"settings": self.stream.settings, "progress": self.progress.as_json()}, arrays, 2)

    @classmethod
    def restore(
        cls, stream: StreamConfig, snapshot: bytes | bytearray, key: ShardKey | None = None, settings: Any = None
    ) -> Self:
        """Load a sealed `contents()`. Raises `SnapshotError` if it is damaged, or unless it has the `settings`, which
        by default are the stream's.
        """
        contents = unseal(snapshot)
        try:
            if contents.kind != "shard" or differences(contents.params["settings"], settings or stream.settings):
                raise ValueError("it is not a shard with these settings")
            shard = cls(stream, Progress.from_json(contents.params["progress"]), key)
            for section, sketch in shard.sketches.items():
                sketch.restore(unnest(section, contents.arrays))
            shard.matches_snapshot = shard.restore_companions(contents.arrays)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise SnapshotError(f"the checkpoint cannot be used: {error}") from None
        return shard

    def restore_companions(self, arrays: State) -> bool:
        """Load the companions, and return whether all were there and fit their settings. The others start empty."""
        found = 0
        for name, companion in self.companions.items():
            try:
                if state := unnest(name, arrays):
                    companion.restore(state)
                    found += 1
            except ValueError:
                self.companions[name] = new_companions(self.stream, self.sketches)[name]
        return found == len(self.companions)

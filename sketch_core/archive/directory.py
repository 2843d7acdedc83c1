"""The runs of one archive in a directory: flushing, compacting, finding them again, and removing spent ones.

Each flush extends a chain of digests, which is all that a manifest holds. A run is named for the flushes that it
covers and the digest at their end. So a name fixes a file's bytes, writers that share the directory cannot
disagree, and a manifest does not depend on how far compaction has come.
"""

import hashlib
import os
import re
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import MissingRunError
from ..jit import Array
from .merging import sections
from .run_file import Run, remove_abandoned_drafts, write_run
from .table import Table

#: So many runs of one size merge into one.
FAN_IN = 8
_NAME = re.compile(r"(\d{10})-(\d{10})-([0-9a-f]{16})\.run")


class Span(NamedTuple):
    """The flushes from `first` to before `end`."""

    first: int
    end: int

    def covers(self, other: "Span") -> bool:
        return self.first <= other.first and other.end <= self.end


class Level(NamedTuple):
    span: Span
    table: Table
    #: None until it is written.
    run: Run | None


class _Stopped(Exception):
    pass


class Directory:
    def __init__(self, path: Path, salt: bytes, dim: int, projections: int, columns: int) -> None:
        self.path, self._salt, self._shape = path, salt, (dim, projections, columns)
        self.chain: list[int] = []
        #: Why the last compaction failed. It is tried again after the next flush.
        self.problem: str | None = None
        #: Oldest first, or None until they are looked for. Replaced whole, so that readers need no lock.
        self._levels: tuple[Level, ...] | None = ()
        self._damage: str | None = None
        self._changing, self._writing = threading.RLock(), threading.Lock()
        self._compactor: threading.Thread | None = None
        self._compacting = self._stopping = False
        #: The keys that changed while the compaction in hand ran, which its run has yet to give way to.
        self._missed: list[Array] = []
        self._superseded: list[Array] = []

    def restore(self, chain: Sequence[int]) -> None:
        self.chain, self._levels = list(chain), None if chain else ()

    @property
    def known_levels(self) -> tuple[Level, ...]:
        return self._levels or ()

    def levels(self, distrust: bool = False) -> tuple[Level, ...]:
        """Raises `MissingRunError` if a run is gone or damaged."""
        if self._levels is None:
            with self._changing:
                self._levels = self._find(distrust) if self._levels is None else self._levels
        if self._damage:
            raise MissingRunError(self._damage)
        for level in (levels := self._levels):
            if level.run:
                level.run.check()
        return levels

    def check_present(self) -> None:
        """An open run outlives its removal, but a manifest that named it would be of no use."""
        with self._changing:
            for level in self.levels():
                if level.run and not os.path.exists(level.run.path):
                    raise MissingRunError(f"the run {level.run.path} is gone")

    def _file(self, span: Span) -> Path:
        return self.path / f"{span.first:010}-{span.end:010}-{self.chain[span.end - 1]:016x}.run"

    def _on_disk(self, flushes: int) -> list[Span]:
        """This chain's runs within so many flushes."""
        names = (_NAME.fullmatch(path.name) for path in self.path.glob("*.run"))
        spans = ((Span(int(name[1]), int(name[2])), name[0]) for name in names if name)
        return [span for span, name in spans if span.first < span.end <= flushes and name == self._file(span).name]

    def _find(self, distrust: bool) -> tuple[Level, ...]:
        """The fewest whole runs that cover the chain. Another writer may be replacing small ones by a large one."""
        levels: list[Level] = []
        tried: dict[Span, str] = {}
        while (first := levels[-1].span.end if levels else 0) < len(self.chain):
            spans = [span for span in self._on_disk(len(self.chain)) if span.first <= first < span.end]
            if not (
                span := max((each for each in spans if each not in tried), key=lambda s: s.end - s.first, default=None)
            ):
                absent = f"{self.path} has no run for flush {first + 1} of the archive's {len(self.chain)}"
                raise MissingRunError(next((tried[each] for each in spans), absent))
            try:
                run = Run(self._file(span), *self._shape, distrust)
                levels = [*(level for level in levels if level.span.end <= span.first), Level(span, run.table, run)]
            except MissingRunError as error:
                tried[span] = str(error)
        for place, level in enumerate(levels):
            for newer in levels[place + 1 :]:
                level.table.give_way_to(newer.table)
            for keys in self._superseded:
                level.table.alive[level.table.rows_of(keys)] = False
        self._superseded = []
        return tuple(levels)

    def supersede(self, keys: Array) -> None:
        """Hide the points of these ascending keys, which have been replaced or deleted."""
        with self._changing:
            if self._levels is None:
                self._superseded.append(keys)
            elif self._compacting:
                self._missed.append(keys)
            for level in self.known_levels:
                level.table.alive[level.table.rows_of(keys)] = False

    def add(self, table: Table) -> None:
        """Take a full buffer's table. It stays in memory until `write`."""
        digest = hashlib.sha256(self._salt + np.array(self.chain[-1:], "<u8").tobytes())
        # A vector's projections and the sum of its bits stand in for it, at a fraction of the bytes.
        points = table.keys, table.projections, table.vectors.view(np.uint32).sum(axis=1, dtype=np.uint32)
        for array in (np.array([len(table.keys), len(table.deleted)]), table.deleted, *points):
            digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).data)
        with self._changing:
            older = self.levels()
            self.chain.append(int.from_bytes(digest.digest()[:8]))
            self._levels = (*older, Level(Span(len(self.chain) - 1, len(self.chain)), table, None))

    def write(self) -> bool:
        """Put on the disk what is not there yet, and say if there was any. An error changes nothing."""
        with self._writing:
            unwritten = [level for level in self.known_levels if level.run is None]
            for level in unwritten:
                run = self._merge(level.span, [level.table])
                with self._changing:
                    run.table.alive[:] = level.table.alive
                    self._replace(level.span, run)
        return bool(unwritten)

    def _merge(self, span: Span, tables: Sequence[Table]) -> Run:
        def stop_if_asked() -> None:
            if self._stopping and len(tables) > 1:
                raise _Stopped

        write_run(self._file(span), sections(tables, self._shape[1], span.first == 0), stop_if_asked)
        return Run(self._file(span), *self._shape)

    def _replace(self, span: Span, run: Run) -> None:
        others = (level for level in self.known_levels if not span.covers(level.span))
        self._levels = tuple(sorted([*others, Level(span, run.table, run)], key=lambda level: level.span))

    def compact_soon(self) -> None:
        with self._changing:
            if not self._compacting and not self._stopping and self._due():
                self._compacting = True
                self._compactor = threading.Thread(target=self._compact, name="vecsketch-compaction", daemon=True)
                self._compactor.start()

    def _due(self) -> Span | None:
        """Runs cover aligned powers of `FAN_IN`, so any two are apart or one holds the other."""
        spans = [level.span for level in self.known_levels if level.run]
        first, written = 0, spans[-1].end if spans else 0
        while written - first >= FAN_IN:
            length = FAN_IN
            while length * FAN_IN <= written - first:
                length *= FAN_IN
            if (span := Span(first, first + length)) not in spans:
                return span
            first += length
        return None

    def _compact(self) -> None:
        try:
            while True:
                with self._changing:
                    span, levels, self._missed = self._due(), self.known_levels, []
                    if span is None:
                        self._compacting = False
                        return
                    inputs = [level for level in levels if span.covers(level.span)]
                self._compact_one(span, inputs)
                self.problem = None
        except MissingRunError as error:
            self._damage = str(error)
        except (OSError, MemoryError) as error:
            self.problem = f"compaction failed: {error}"
        except _Stopped:
            pass
        self._compacting = False

    def _compact_one(self, span: Span, inputs: Sequence[Level]) -> None:
        # Otherwise damage would pass into the new run under a fresh checksum.
        for level in inputs:
            if level.run:
                level.run.check(distrust=True)
        run = self._merge(span, [level.table for level in inputs])
        table = run.table
        table.alive[:] = False
        for level in inputs:
            for start in range(0, len(level.table.keys), 2**16):
                part = slice(start, start + 2**16)
                table.alive[table.rows_of(level.table.keys[part][level.table.alive[part]])] = True
        with self._changing:
            for keys in self._missed:
                table.alive[table.rows_of(keys)] = False
            self._replace(span, run)

    def stop(self) -> None:
        """Give up compaction for good."""
        self._stopping = True

    def wait(self) -> None:
        if self._compactor:
            self._compactor.join()

    def remove_spent(self, flushes: int) -> None:
        """Remove the runs that no manifest of at least so many flushes needs."""
        held = [level.span for level in self.known_levels if level.run and level.span.end <= flushes]
        for span in self._on_disk(flushes):
            if any(own != span and own.covers(span) for own in held):
                with suppress(OSError):
                    self._file(span).unlink()
        remove_abandoned_drafts(self.path)

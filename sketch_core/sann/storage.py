"""S-ANN's sample of rows together with its index, and the decisions to quantise the one or retrain the other.

Each decision is made at a fixed point of the stream, so state does not depend on how the stream is batched.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np

from ..common.base import State, nest, stored_counts, unnest
from ..common.fields import MAX_ROW_BYTES, Tags
from ..common.ids import MAX_ID_BYTES, Ids
from ..native.jit import Array, frozen
from ..sampling.bottom_k import NEVER, BottomKSample, SampleLayout, Stops
from ..sampling.rows import decode_rows, encode_rows, take_rows
from ..sampling.scan import scan, scan_sorted
from ..sampling.with_fields import new_sample
from .budget import fit
from .handover import Handover
from .hash_tables import HashTables
from .ivf import LEAST_POINTS, IVFIndex
from .row_storage import RowStorage, View

FORMS = ("auto", "int8", "float32")
#: `auto` keeps vectors as they came, and scans them, up to this size or the budget.
EXACT_BYTES = 2**23
#: Rounding blurs neighbours once its error exceeds this share of the distance between them.
TOLERABLE_ROUNDING = 0.15
_TRIAL_POINTS = 64
# Copying this many bytes costs about as much as starting a search.
_FEW_BYTES = 2**16


class Storage(RowStorage):
    """A sample under a memory budget. Its `form` is one of `FORMS`, and stays `"auto"` until the sample is large."""

    def __init__(self, empty: SampleLayout, memory: int, form: str, seed: int) -> None:
        self._empty, self._memory, self._seed = empty, memory, seed
        self._take_form(form, ())

    def _take_form(self, form: str, contents: Iterable[State]) -> None:
        self.form = form
        layout, indexed = fit(self._empty._replace(quantised=form == "int8"), self._memory, form != "auto")
        self.sample = new_sample(layout, self._seed)
        self._index = IVFIndex(layout.dim, layout.capacity, self._seed) if indexed else None
        for state in contents:
            self.sample.absorb(state)
        self.sample.take_dirty()
        self._review()

    def _review(self) -> None:
        """Let the index retrain, and schedule the next review for when a quarter as many new points have been
        stored.
        """
        size = self.sample.size
        if self._index:
            self._index.retrain_if_needed(self.sample.points())
            self._index.defragment()
        self._review_at = self.sample.admitted + max(size, LEAST_POINTS) // 4 if self._index else NEVER

    @property
    def nbytes(self) -> int:
        """The bytes that the sample and the index use."""
        return self.sample.nbytes + (self._index.nbytes if self._index else 0)

    @property
    def may_index(self) -> bool:
        """Whether the budget allows a sample large enough to be worth an index."""
        return any(fit(self._empty._replace(quantised=form), self._memory, True)[1] for form in (True, False))

    def apply(self, ids: Ids, rows: Array, vectors: Array, times: Array, tags: Tags) -> int | None:
        """Take inserts and deletes, and pause wherever a decision is due.

        If the form is `"auto"` and the sample becomes large, this stops and returns how many changes it took.
        """
        hash_values, text, first = self.sample.hash_ids(ids), self.sample.stored_text(ids, rows, tags), 0
        while (first := self.sample.apply(text, hash_values, rows, vectors, times, first, self._stops())) >= 0:
            if self.form == "auto":
                return first
            self._catch_up()
            self._review()
        self._catch_up()
        return None

    def settle(self, form: str | None = None) -> None:
        """Leave the form `"auto"` for the given one, or for int8 if the data allows and otherwise float32."""
        self._take_form(form or self._choose_form(), [self.sample.state()])

    def take(self, points: Handover, form: str) -> None:
        """Replace the contents with the points of another storage, in the form given."""
        self._take_form(form, self._as_states(points))

    def few(self) -> tuple[Array, Array] | None:
        """The rows and the times of a small sample that is exact and whole, and otherwise None."""
        sample, points = self.sample, self.sample.points()
        if points.quantised or points.rows.nbytes > _FEW_BYTES or sample.has_dropped:
            return None
        return points.rows, points.keys[-1, : sample.size]

    def holds_exactly(self, other: Self) -> bool:
        """Whether this sample and another would stay in the form `"auto"` if they were merged."""
        trial = type(self)(self._empty, self._memory, "auto", self._seed)
        trial._take_form("auto", [self.sample.state(), other.sample.state()])
        return not trial._is_large

    @property
    def stays_exact(self) -> bool:
        """Whether the points that it has taken leave it room to go on in the form `"auto"`."""
        spare = self.sample.layout.pool_bytes - self.sample.nbytes
        return not self._is_large and self.sample.size + 1 < self.capacity and spare > self._stops().room

    @property
    def _is_large(self) -> bool:
        return self.sample.size >= self._stops().size or self.sample.has_dropped

    def _catch_up(self) -> None:
        if self._index:
            self._index.catch_up(self.sample.points(), self.sample.take_dirty())

    def _stops(self) -> Stops:
        if self.form == "auto":
            longest = MAX_ID_BYTES + MAX_ROW_BYTES * bool(self._empty.fields)
            return Stops(size=EXACT_BYTES // self.sample.layout.row_bytes, room=longest)
        return Stops(admitted=self._review_at, below=self._index.least_size if self._index else 0)

    def _choose_form(self) -> str:
        """Choose int8 unless its rounding would blur neighbours, as it does in few dimensions or under a large
        shared offset.
        """
        points = self.sample.points()
        if points.absolute or self._empty._replace(quantised=True).row_bytes * 2 > self.sample.layout.row_bytes:
            return "float32"
        trial = take_rows(points.rows, np.argsort(points.keys[0, : len(points.rows)])[:_TRIAL_POINTS])
        errors = decode_rows(encode_rows(frozen(trial), False, True), points.dim, True).astype(np.float64) - trial
        sq_distances, _ = scan_sorted(points, trial, 8)
        # Identical vectors stay identical after rounding, so they are left out.
        apart = np.where(sq_distances > 0, sq_distances, np.inf).min(axis=1)
        too_coarse = np.cumsum(errors * errors, axis=1)[:, -1] > TOLERABLE_ROUNDING**2 * apart
        return "float32" if 2 * too_coarse.sum() > len(trial) else "int8"

    def _offer(self, view: View, queries: Array, recall: float, sq_distances: Array, slots: Array) -> None:
        if self._index and self._index.suits(view.visible, sq_distances.shape[1], recall):
            self._index.search(view.points, view.visible, queries, recall, sq_distances, slots)
        else:
            scan(view.points, queries, sq_distances, slots)

    def absorb(self, other: Self) -> None:
        """Merge another storage's points in, under the more compact of the two forms."""
        forms, contents = {self.form, other.form}, [self.sample.state(), other.sample.state()]
        self._take_form(next(form for form in ("int8", "float32", "auto") if form in forms), contents)
        if self.form == "auto" and self._is_large:
            self._take_form(self._choose_form(), contents)

    def state(self) -> dict[str, Array]:
        """The form, the sample and the index, as named arrays."""
        until_review = self._review_at - self.sample.admitted if self._index else 0
        index = nest("index", self._index.state()) if self._index else {}
        return {"storage": np.array([FORMS.index(self.form), until_review], np.int64)} | self.sample.state() | index

    def restore(self, state: State) -> None:
        """Load `state()`. Raises `ValueError` if it does not fit."""
        form, until_review = stored_counts(state, "storage", 2)
        if form >= len(FORMS) or self.form not in ("auto", FORMS[form]):
            raise ValueError("the sample's form does not fit its parameters")
        self._take_form(FORMS[form], ())
        self.sample.absorb(state)
        if self._index:
            self._review_at = self.sample.admitted + until_review
            self.sample.take_dirty()
            self._index.restore(unnest("index", state), self.sample.points())
            self._index.defragment()


class PaperStorage(RowStorage):
    """The paper's form: float32 vectors at a fixed rate, in hash tables."""

    form = "float32"
    may_index = False

    def __init__(self, sample: BottomKSample, tables: HashTables) -> None:
        self.sample = sample
        self._tables = tables

    @property
    def nbytes(self) -> int:
        """The bytes that the sample and the tables use."""
        return self.sample.nbytes + self._tables.nbytes

    def apply(self, ids: Ids, rows: Array, vectors: Array, times: Array, tags: Tags) -> None:
        """Take inserts and deletes."""
        self.sample.apply(
            self.sample.stored_text(ids, rows, tags), self.sample.hash_ids(ids), rows, vectors, times, 0, Stops()
        )
        self._tables.catch_up(self.sample.points(), self.sample.take_dirty())

    def _offer(self, view: View, queries: Array, recall: float, sq_distances: Array, slots: Array) -> None:
        """The paper's form has no `recall` to set."""
        self._tables.search(view.points, queries, sq_distances, slots)

    def absorb(self, other: Self) -> None:
        """Merge another storage's points in."""
        self.restore(other.state())

    def take(self, points: Handover, form: str) -> None:
        """Fill this empty storage with the points of another. It has only one form."""
        for state in self._as_states(points):
            self.restore(state)

    def state(self) -> dict[str, Array]:
        """The sample alone, since the tables follow from it."""
        return self.sample.state()

    def restore(self, state: State) -> None:
        """Add the points of a `state()`, and hash them into the tables."""
        self.sample.absorb(state)
        self._tables.catch_up(self.sample.points(), self.sample.take_dirty())

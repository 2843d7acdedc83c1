"""S-ANN: near neighbours from a stream, or from a uniform sample of it, in fixed memory."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..common.base import Changes, State
from ..common.errors import one_of, real_number, true_or_false, whole_number
from ..common.fields import Fields, unpack_rows
from ..common.ids import Ids, id_texts
from ..common.limits import METRICS
from ..common.neighbors import Neighbors
from ..common.parallel import in_parts
from ..common.units import format_bytes, parse_bytes
from ..common.vectors import as_vectors
from ..common.window import WindowSpec
from ..filtering.tagged import EVERYTHING, Selector, Tagged
from ..hashing.lsh import LSH
from ..native.jit import Array
from ..sampling.bottom_k import SampleLayout
from ..sampling.drops import HASH_RANGE
from ..sampling.field_column import MAX_MEMORY_WITH_FIELDS
from ..sampling.point_log import Subset
from ..sampling.scan import empty_heaps, finish_heaps
from ..sampling.with_fields import new_sample
from .budget import fit_paper
from .coded.budget import can_code
from .coded.storage import CodedStorage, Settings
from .forms import as_codes, carry_over, outgrow
from .grouped_rows import GroupedRows
from .handover import Reshaping
from .hash_tables import HashTables, paper_lsh
from .log_storage import NEVER
from .naming import name_points
from .sample_density import DEFAULT_SAMPLES, SampleDensity, check_kernel, estimate, thin
from .storage import FORMS, PaperStorage, Storage

DEFAULT_MEMORY = "64MB"
MAX_MEMORY = 32 * 10**9
DEFAULT_RECALL = 0.98
_EXCERPT_POINTS, _EXCERPT_FIELD_BYTES = 256, 2**14


class _Scope(NamedTuple):
    """What one query is about: a storage's view, the part of it that matches, and that part's size and rate."""

    view: Any
    subset: Subset | None
    size: int
    rate: float


class Candidates(NamedTuple):
    """Each query's nearest points in one sketch, as arrays (queries, up to k), before any has been named."""

    sq_distances: Array
    slots: Array
    searched: int
    sample_rate: float
    #: For each query, the typical error of an L2 distance. It does not depend on the other queries.
    errors: Array


class Excerpt(NamedTuple):
    """The points of a nearly empty sketch, apart from it."""

    rows: Array
    #: For each point: the first `at` that no longer sees it, and its id and fields.
    expiries: Array
    labels: list[tuple[str, Fields | None]]


def cosine_error(error: float, distance: float) -> float:
    """The error of a cosine distance, which is half a squared L2 distance with this `error`."""
    return error * math.sqrt(2 * distance + error * error)


class SANN(Tagged):
    """S-ANN: near neighbours from a uniform sample, after "Sublinear Sketches for Approximate Nearest Neighbor and
    Kernel Density Estimation" (Danait, Das, Bhore).

    Given `memory`, it keeps every id at as many bits as fit, and a uniform sample once the bits are at their floor. It
    returns the nearest stored points: exactly while they are few, and then through an IVF index. Given `n`, `eta`,
    `radius` and `c` instead, it follows the paper's Algorithm 1, which keeps a fixed share in hash tables.

    Args:
        dim: The length of each vector.
        metric: `"cosine"`, `"l2"` or `"l1"`.
        memory: A hard limit such as `"6MB"`, ids and bookkeeping included. It is 64 MB by default.
        storage: `"auto"` starts as float32 and changes to codes, which give up bits before points. `"float32"` and
            `"int8"` keep that precision, and give up points.
        recall: The recall of queries that give none.
        window: A number of vectors, a duration such as `"1h"`, or `"20 batches"`. None means the whole stream. Expired
            points are never returned, and the sample is uniform over the window.
        fields: The names of up to 32 values that are kept with each point, within `memory`. Queries return them, and
            can filter on them.
        grouped: Whether each point belongs to a group, such as a tenant. The groups share the memory fairly: a large
            one is sampled before a small one loses a point.
        n: In the paper's form, the length of the stream.
        eta: In the paper's form, the sketch keeps a share n^-eta of the stream.
        radius: In the paper's form, the distance r that counts as near.
        c: In the paper's form, the approximation factor. No answer is farther than `c * radius`.
        seed: Fixes every random choice. Only sketches with equal seeds merge.

    Raises:
        ValueError: An argument is out of range. The message names it.

    >>> ann = SANN(dim=2, metric="l2", memory="1MB", seed=1)
    >>> ann.update([[0, 0], [3, 4], [9, 9]], ids=["a", "b", "c"])
    >>> ann.delete(["a"])
    >>> found = ann.query([0, 0], k=1)
    >>> found.ids[0], found.distances[0]
    (['b'], array([5.]))
    >>> ann = SANN(dim=2, fields=["lang"])
    >>> ann.update([[1, 0], [1, 1]], fields=[{"lang": "en"}, {"lang": "de"}])
    >>> ann.query([1, 0], filter={"lang": {"$ne": "en"}}).fields
    [[{'lang': 'de'}]]
    """

    kind = "sann"
    adjustable = ("memory", "window", "fields")

    def __init__(
        self,
        dim: int,
        metric: str = "cosine",
        *,
        memory: int | str | None = None,
        storage: str = "auto",
        recall: float = DEFAULT_RECALL,
        window: WindowSpec = None,
        fields: Sequence[str] | None = None,
        grouped: bool = False,
        n: int | None = None,
        eta: float | None = None,
        radius: float | None = None,
        c: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(dim, metric, window, seed)
        self._keep(fields, grouped)
        #: For queries that give none. It is no part of the state.
        self.recall = check_recall(recall)
        #: No neighbour is farther than this. It is finite only in the paper's form.
        self.farthest = math.inf
        #: A `Storage`, `GroupedRows`, `CodedStorage` or `PaperStorage`. Each has its own kind of view, which only it
        #: reads.
        self._storage: Any
        #: What `few` returns, and the `at` from which it no longer does.
        self._few: tuple[memoryview | None, float] | None = None
        #: The settings of the codes that `"auto"` will change to, if it can.
        self._coding: Settings | None = None
        empty = SampleLayout(
            self.dim, self.metric, self.window.length if self.window else 0, False, 0, 0, len(self.fields)
        )
        if one_of("storage", storage, FORMS) == "int8" and (self.metric == "l1" or n is not None):
            raise ValueError("storage cannot be int8 under the l1 metric, or in the paper's form")
        if n is None and eta is None and radius is None and c is None:
            self._max_nbytes = self._checked(parse_bytes(DEFAULT_MEMORY if memory is None else memory))
            self._form: dict[str, Any] = {"memory": self._max_nbytes, "storage": storage}
            self._storage = (GroupedRows if grouped else Storage)(empty, self._max_nbytes, storage, self.seed)
            if storage == "auto" and can_code(self.dim, self.metric, self._max_nbytes, bool(self.fields or grouped)):
                shape = self.dim, self.metric == "cosine", empty.window
                self._coding = Settings(*shape, self._max_nbytes, self.seed, len(self.fields), grouped)
        elif grouped:
            raise ValueError("the paper's form has one fixed rate, so it cannot be grouped: give memory instead")
        elif n is None or eta is None or radius is None or c is None or memory is not None:
            raise ValueError("give either memory, or all of n, eta, radius and c")
        else:
            self._form = {
                "n": whole_number("n", n, 2, 10**15),
                "eta": real_number("eta", eta, 0, 1),
                "radius": real_number("radius", radius, 1e-20, 1e20),
                "c": real_number("c", c, 1.001, 1000),
            }
            self._storage = self._paper_storage(empty, **self._form)

    def _paper_storage(self, empty: SampleLayout, n: int, eta: float, radius: float, c: float) -> PaperStorage:
        lsh = paper_lsh(self.dim, self.metric, n, radius, c, self.seed)
        # Rounded, because the last bit of a power differs between platforms.
        rate = float(f"{n**-eta:.9g}")
        layout, memory = fit_paper(empty, lsh, n, rate)
        self._max_nbytes, self.farthest = self._checked(memory), c * radius
        return PaperStorage(new_sample(layout, self.seed, rate), HashTables(lsh, layout.capacity))

    def _checked(self, memory: int) -> int:
        if memory > (limit := MAX_MEMORY_WITH_FIELDS if self.fields else MAX_MEMORY):
            raise ValueError(f"that takes {format_bytes(memory)} of memory; the limit is {format_bytes(limit)}")
        return memory

    @property
    def params(self) -> dict[str, Any]:
        return super().params | self._form

    @property
    def nbytes(self) -> int:
        return int(self._storage.nbytes)

    @property
    def max_nbytes(self) -> int:
        return self._max_nbytes

    @property
    def storage(self) -> str:
        """How vectors are held now: `"float32"`, `"int8"` or `"codes"`."""
        return "float32" if self._storage.form == "auto" else str(self._storage.form)

    @property
    def bits(self) -> float:
        """How many bits a stored vector has for each of its numbers, on average."""
        return float(self._storage.bits)

    @property
    def format_version(self) -> int:  # type: ignore[override]
        """The oldest stored format that can hold the sketch's state."""
        return 2 if isinstance(self._storage, CodedStorage) or self.fields or self.grouped else 1

    @property
    def may_code(self) -> bool:
        """Whether the sketch changes to codes once it is large."""
        return self._coding is not None

    @property
    def may_index(self) -> bool:
        """Whether the budget allows a sample large enough to be worth an index."""
        return self._storage.form != "codes" and bool(self._storage.may_index)

    @property
    def capacity(self) -> int:
        """The most points that fit in the present storage, given ids of a few bytes. Codes count at their floor."""
        return int(self._storage.capacity)

    def _scope(self, at: int | None, selector: Selector = EVERYTHING) -> "_Scope":
        view = self._storage.view(cutoff := self._cutoff(at))
        if (subset := self._storage.select(view, cutoff, selector)) is None:
            return _Scope(view, None, view.visible, view.theta / HASH_RANGE)
        return _Scope(view, subset, len(subset.slots), subset.rate)

    def stored(self, *, at: int | None = None, filter: Mapping[str, Any] | None = None, group: object = None) -> int:
        """Return how many ids a query with this `at`, `filter` and `group` can find."""
        return self._scope(at, self._selector(filter, group)).size

    @property
    def sample_rate(self) -> float:
        """The share of live ids that a query can find."""
        return self._scope(None).rate

    def sample_rate_of(self, group: object, *, at: int | None = None) -> float:
        """Return the share of one `group`'s live ids that a query can find, in a window by time that ends at `at`."""
        return self._scope(at, self._selector(None, group)).rate

    def _change(self, changes: Changes) -> None:
        self._few = None
        ids, rows, vectors, tags = changes.ids, changes.rows, changes.vectors, changes.tags
        times = self._clock(len(vectors), changes.timestamps, self._storage.newest)
        if self._coding and self._storage.form == "int8" and len(rows):
            # Release 0.1.0 changed `"auto"` to int8. Such a sketch changes to codes with its next record.
            self._storage = as_codes(self._storage, self._coding)
        if (taken := self._storage.apply(ids, rows, vectors, times, tags)) is not None:
            self._storage = outgrow(self._storage, self._coding)
            self._storage.apply(ids.part(taken, len(ids)), rows[taken:], vectors, times, tags)

    def _cutoff(self, at: int | None) -> int | None:
        return self.window.cutoff(self._storage.newest, at) if self.window else None

    def vector_of(self, name: str | int, *, at: int | None = None) -> Array | None:
        """Look up one stored vector.

        Args:
            name: Its id.
            at: Where a window by time ends, in milliseconds. It never ends before the newest timestamp, which is the
                default.

        Returns:
            The vector as it is stored, so of length 1 under cosine. None if it is not stored or has expired.
        """
        slot = self._storage.slot_of(Ids.pack(id_texts([name])), self._cutoff(at))
        return None if slot is None else self._storage.vector_at(slot)

    def fields_of(self, name: str | int, *, at: int | None = None) -> Fields | None:
        """Return the fields of the id `name`, or None if it is not stored. `at` is as for `vector_of`."""
        if (slot := self._storage.slot_of(Ids.pack(id_texts([name])), self._cutoff(at))) is None:
            return None
        return unpack_rows(self.fields, self._storage.tags(np.array([slot])).fields)[0] if self.fields else {}

    def query(
        self,
        queries: ArrayLike,
        k: int = 10,
        *,
        filter: Mapping[str, Any] | None = None,
        group: object = None,
        radius: float | None = None,
        at: int | None = None,
        recall: float | None = None,
        threads: int | None = None,
        beyond_cr: bool = False,
    ) -> Neighbors:
        """Find each query's nearest stored points.

        Args:
            queries: One vector of `dim` numbers, or an array of shape (count, dim).
            k: The most neighbours to return for each query.
            filter: A condition on the fields in MongoDB's spelling, such as `{"price": {"$lt": 10}}`. There are k
                neighbours whenever k stored points pass it.
            group: In a grouped sketch, the one group to search.
            radius: No neighbour farther than this is returned.
            at: Where a window by time ends, in milliseconds. It never ends before the newest timestamp, which is the
                default.
            recall: The share of the k nearest stored points to find, on average, for queries like the stream. It is
                from 0.5 to 1, and 1 scans every point.
            threads: How many threads share a large batch. By default there is one for each core.
            beyond_cr: In the paper's form, whether to rank all candidates, as the paper's top-k experiments do, and not
                only those within `c * radius`.

        Returns:
            The ids, distances and fields, nearest first, with the share of live ids that were searched and the typical
            error that compression adds to a distance.

        Raises:
            ValueError: A query or another argument is unusable.
        """
        checked = as_vectors(queries, self.dim, self.metric)
        k, recall = whole_number("k", k, 1, 2**31), self.recall if recall is None else check_recall(recall)
        farthest = math.inf if true_or_false("beyond_cr", beyond_cr) else self.farthest
        if radius is not None:
            farthest = min(farthest, real_number("radius", radius, 0, math.inf))
        storage, (view, subset, searched, rate) = self._storage, self._scope(at, self._selector(filter, group))
        if not searched or not len(checked):
            no_fields: list[list[Fields]] | None = [[] for _ in checked] if self.fields else None
            return Neighbors([[] for _ in checked], [np.empty(0) for _ in checked], rate, searched, 0.0, no_fields)
        among = None if subset is None else subset.slots
        sq_distances, slots = empty_heaps(len(checked), min(k, searched))
        in_parts(
            len(checked),
            threads,
            lambda part: storage.search(view, among, checked[part], recall, (sq_distances[part], slots[part]), {}),
        )
        counts = np.empty(len(checked), np.int64)
        fewest, typical = finish_heaps(sq_distances, METRICS.index(self.metric), farthest, counts)
        errors = sorted(storage.distance_error(view, slots[:7]).tolist())
        error = errors[len(errors) // 2]
        if self.metric == "cosine":
            error = cosine_error(error, typical)
        if fewest == slots.shape[1]:
            distances = list(sq_distances)
        else:
            distances = [row[:length] for row, length in zip(sq_distances, counts.tolist(), strict=True)]
        ids, fields = name_points(storage, self.fields, slots, counts, among)
        return Neighbors(ids, distances, rate, searched, error, fields)

    def candidates(
        self,
        queries: Array,
        k: int,
        *,
        shared: dict[Any, Any],
        at: int | None = None,
        recall: float | None = None,
        filter: object = None,
        group: object = None,
    ) -> Candidates:
        """The first half of `query`, for a worker that searches many sketches.

        `queries`, `k`, `at`, `recall`, `filter` and `group` are as there, but must have been checked. `shared` starts
        empty, and keeps the work on these arguments that the next sketch need not repeat.
        """
        if self.fields not in shared:
            shared[self.fields] = self._selector(filter, group)
        storage, (view, subset, searched, rate) = self._storage, self._scope(at, shared[self.fields])
        heaps = empty_heaps(len(queries), min(k, searched))
        if searched:
            storage.search(
                view, None if subset is None else subset.slots, queries, recall or self.recall, heaps, shared
            )
        errors = storage.distance_error(view, heaps[1]) if searched else np.zeros(len(queries))
        return Candidates(*heaps, searched, rate, errors)

    def slots_of(self, ids: Ids) -> Array:
        """For each of the `ids`, the slot by which `candidates` would give it, or -1."""
        slots: Array = self._storage.find(ids)
        return slots

    def few(self, at: int | None) -> memoryview | None:
        """Every point's row, in the order of their slots, if they are a few exact ones that a query with this `at` all
        sees. Many such sketches are searched faster as one. Otherwise it is None.
        """
        if self._few is None:
            found = self._few_with_expiries()
            self._few = (None, 0) if found is None else (found[0].data, int(found[1].min(initial=NEVER)))
        return self._few[0] if (at or 0) < self._few[1] else None

    def _few_with_expiries(self) -> tuple[Array, Array] | None:
        if not isinstance(self._storage, Storage) or (found := self._storage.few()) is None:
            return None
        rows, times = found
        if self.window is None:
            return rows, np.full(len(rows), NEVER)
        expiries = times + self.window.length if self.window.unit == "ms" else NEVER
        return rows, np.where(times > self.window.cutoff(self._storage.newest), expiries, 0)

    def excerpt(self) -> Excerpt | None:
        """A copy of every point, if they are a few exact ones with few bytes of fields. Otherwise it is None."""
        if (found := self._few_with_expiries()) is None or len(found[0]) > _EXCERPT_POINTS:
            return None
        slots = np.flatnonzero(found[1])
        if self.fields and len(self._storage.tags(slots).fields.text) > _EXCERPT_FIELD_BYTES:
            return None
        return Excerpt(found[0][slots], found[1][slots], list(zip(*self.describe(slots), strict=True)))

    def describe(self, slots: Array) -> tuple[list[str], Sequence[Fields | None]]:
        """The second half: the ids in some of the `slots` that `candidates` gave, and their fields."""
        fields = unpack_rows(self.fields, self._storage.tags(slots).fields) if self.fields else [None] * len(slots)
        return self._storage.id_of(slots), fields

    def density(
        self,
        queries: ArrayLike,
        *,
        power: int = 8,
        bandwidth: float | None = None,
        center: ArrayLike | None = None,
        normalize: bool = False,
        samples: int = DEFAULT_SAMPLES,
        filter: Mapping[str, Any] | None = None,
        group: object = None,
        at: int | None = None,
    ) -> SampleDensity:
        """Estimate each query's mean kernel value over the window, from a uniform sample of the stored points.

        Args:
            queries: One vector of `dim` numbers, or an array of shape (count, dim).
            power, bandwidth, center, normalize: The kernel, as for `SWAKDE`. Under cosine, `center` needs `normalize`.
            samples: About how many points to average over. The error falls as 1 / sqrt(samples).
            filter, group: As for `query`. The mean is then over the ids that match.
            at: Where a window by time ends, as for `query`.

        Returns:
            The densities, their standard errors, and the number of ids in the window.

        Raises:
            ValueError: A query or another argument is unusable.

        >>> ann = SANN(dim=2)
        >>> ann.update([[1, 0], [0, 1]])
        >>> ann.density([1, 0], power=1).density  # (1 + 1/2) / 2
        array([0.75])
        """
        lsh = LSH(self.dim, self.metric, rows=1, power=power, bandwidth=bandwidth, center=center, normalize=normalize)
        return self.density_under(lsh, queries, samples, at, filter, group)

    def density_under(
        self, lsh: LSH, queries: ArrayLike, samples: int, at: int | None, filter: object = None, group: object = None
    ) -> SampleDensity:
        """`density` under the kernel of `lsh`, which has this sketch's metric. `queries`, `samples`, `at`, `filter`
        and `group` are as there.
        """
        check_kernel(lsh.metric, lsh.center is not None, lsh.normalize)
        checked, samples = as_vectors(queries, self.dim, self.metric), whole_number("samples", samples, 16, 2**31)
        storage, (view, subset, size, rate) = self._storage, self._scope(at, self._selector(filter, group))
        if subset is None:
            slots = storage.sample_slots(view, samples) if size else np.empty(0, np.int64)
            weights, rates = np.full(len(slots), size / rate / max(len(slots), 1)), np.array([rate])
        else:
            (slots, weights), rates = thin(subset, samples, self.seed), np.atleast_1d(subset.rates)
        if not len(slots) or not len(checked):
            return SampleDensity(np.zeros(len(checked)), np.zeros(len(checked)), 0, 0, 0.0)
        density, stderr = estimate(
            lsh,
            checked,
            lambda vectors, as_given: storage.sq_distances(view, vectors, slots, as_given),
            weights,
            float(storage.distance_error(view, slots[None, :64])[0]),
        )
        count_stderr = math.sqrt(size * float(((1 - rates) / (rates * rates)).mean()))
        return SampleDensity(density, stderr, round(size / rate), len(slots), count_stderr)

    def _absorb(self, other: Self) -> None:
        ours, theirs, self._few = self._storage, other._storage, None
        forms = {ours.form, theirs.form}
        if self._coding and ("codes" in forms or (forms == {"auto"} and not ours.holds_exactly(theirs))):
            self._storage = as_codes(ours, self._coding)
            self._storage.absorb(as_codes(theirs, self._coding))
        else:
            ours.absorb(theirs)

    def _take_over(self, other: Self) -> None:
        self.seen, self._numbered, self._few = other.seen, other._numbered, None
        change = Reshaping((other._span, self._span), (other.fields, self.fields))
        self._storage = carry_over(other._storage, self._storage, self._coding, change)

    def state(self) -> dict[str, Array]:
        return super().state() | dict(self._storage.state())

    def restore(self, state: State) -> None:
        super().restore(state)
        self._few = None
        if self._coding and "schedule" in state:
            self._storage = CodedStorage(self._coding)
        self._storage.restore(state)


def check_recall(recall: object) -> float:
    """Return a valid `recall`, or raise `ValueError`."""
    return real_number("recall", recall, 0.5, 1)

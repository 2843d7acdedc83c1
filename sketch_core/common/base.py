"""What all sketches share: parameters, a clock for the window, merging, and state as arrays."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..native.jit import Array, frozen
from .errors import MergeError, differences, one_of, whole_number
from .fields import NO_TAGS, Tags
from .ids import Ids
from .limits import MAX_DIM, MAX_SEED, METRICS
from .window import MAX_TIME, Window, WindowSpec

DELETE = -1
State = Mapping[str, Array]


def rows_of(inserts: Array) -> Array:
    """Number the inserts from 0 and mark the other changes `DELETE`, as `Changes.rows` does."""
    return np.where(inserts, np.cumsum(inserts) - 1, DELETE)


@dataclass(frozen=True)
class Changes:
    """Inserts and deletes in stream order, already checked."""

    ids: Ids
    #: For each id, its row of `vectors`, or `DELETE`. The row numbers ascend.
    rows: Array
    vectors: Array
    #: For each vector, its timestamp or batch number. Only windows by time or batches read it.
    timestamps: Array | None
    #: For each vector, its label or None. Only a stream that classifies reads them.
    labels: Sequence[str | None] | None = None
    #: For each vector, its fields and its group.
    tags: Tags = NO_TAGS

    @classmethod
    def join(cls, parts: "Sequence[Changes]") -> "Changes":
        """One batch from several that have the same parts."""
        times, fields, groups = ([p.timestamps for p in parts], *zip(*(p.tags for p in parts), strict=True))
        labelled = any(part.labels for part in parts)
        labels = [each for part in parts for each in part.labels or [None] * len(part.vectors)] if labelled else None
        return cls(
            Ids.join([part.ids for part in parts]),
            rows_of(np.concatenate([part.rows for part in parts]) != DELETE),
            frozen(np.concatenate([part.vectors for part in parts])),
            None if times[0] is None else np.concatenate(times),  # type: ignore[arg-type]
            labels,
            Tags(
                None if fields[0] is None else Ids.join(fields), None if groups[0] is None else np.concatenate(groups)
            ),
        )

    def keeping(self, kept: Array) -> "Changes":
        """The same changes, with a delete in place of each insert whose vector's entry in `kept` is false."""
        if kept.all():
            return self
        places, inserts = np.flatnonzero(kept), self.rows != DELETE
        inserts[inserts] = kept
        times = None if self.timestamps is None else self.timestamps[places]
        labels = None if self.labels is None else [self.labels[place] for place in places.tolist()]
        return Changes(self.ids, rows_of(inserts), frozen(self.vectors[places]), times, labels, self.tags.take(places))

    def between(self, start: int, end: int) -> "Changes":
        """The changes for the ids from `start` to before `end`."""
        rows = self.rows[start:end]
        used = rows[rows != DELETE]
        part = slice(used[0], used[-1] + 1) if len(used) else slice(0, 0)
        times = None if self.timestamps is None else self.timestamps[part]
        labels = None if self.labels is None else self.labels[part]
        rows = np.where(rows == DELETE, DELETE, rows - part.start)
        return Changes(
            self.ids.part(start, end), rows, self.vectors[part], times, labels, self.tags.part(part.start, part.stop)
        )


class Sketch(ABC):
    """The base class of every sketch.

    A sketch's state depends only on its parameters and its stream, and never on how the stream was split into batches.
    Queries change nothing, so threads may query at once, but an update needs the sketch to itself.

    Args:
        dim: The length of each vector.
        metric: `"cosine"`, `"l2"` or `"l1"`.
        window: A number of vectors, a duration such as `"1h"`, or `"20 batches"`. None means the whole stream.
        seed: Fixes every random choice. Only sketches with equal seeds merge.

    Raises:
        ValueError: An argument is out of range. The message names it.
    """

    kind: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]] = METRICS
    #: The oldest stored format that can hold the sketch's state.
    format_version = 1
    max_dim: ClassVar[int] = MAX_DIM
    #: The parameters in which `take_over` allows two sketches to differ.
    adjustable: ClassVar[tuple[str, ...]] = ()

    def __init__(self, dim: int, metric: str, window: WindowSpec, seed: int) -> None:
        self.dim = whole_number("dim", dim, 1, self.max_dim)
        self.metric = one_of("metric", metric, self.metrics)
        self.window = Window.parse(window)
        self.seed = whole_number("seed", seed, 0, MAX_SEED)
        #: How many vectors have arrived.
        self.seen = 0

    @property
    def params(self) -> dict[str, Any]:
        """The arguments that build an empty sketch like this one."""
        window = str(self.window) if self.window else None
        return {"dim": self.dim, "metric": self.metric, "window": window, "seed": self.seed}

    @property
    def arguments(self) -> dict[str, Any]:
        """What a snapshot passes to the constructor: `params`, and anything that only says where the sketch lives."""
        return self.params

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The bytes in use, hash functions and ids included."""

    @property
    @abstractmethod
    def max_nbytes(self) -> int:
        """The most that `nbytes` can become, however long the stream."""

    @abstractmethod
    def apply(self, changes: Changes) -> None:
        """Take inserts and deletes that were already checked. A worker calls this in place of `update`.

        Args:
            changes: The changes, in stream order. A sketch that holds no ids ignores the deletes.
        """

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """Return the sketch's contents as named arrays, which later updates leave unchanged."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Fill this empty sketch.

        Args:
            state: What `state()` returned for a sketch with the same parameters.

        Raises:
            ValueError: The arrays do not fit the parameters.
        """

    @abstractmethod
    def _absorb(self, other: Self) -> None: ...

    def merge(self, other: Self) -> Self:
        """Add another sketch's stream to this one.

        Args:
            other: A sketch of the same class and parameters. It stays as it was.

        Returns:
            This sketch.

        Raises:
            MergeError: The two differ in class or in a parameter, or their windows count records or batches.
        """
        if type(other) is not type(self):
            raise MergeError(f"cannot merge a {type(self).__name__} with a {type(other).__name__}")
        if unlike := differences(self.params, other.params):
            raise MergeError(f"cannot merge sketches that differ in {', '.join(unlike)}")
        if self.window and self.window.unit != "ms":
            raise MergeError(
                f"cannot merge windows of {self.window}: two streams share no clock. "
                "Combine their answers, or use a window by time"
            )
        self._absorb(other)
        self.seen += other.seen
        return self

    @classmethod
    def fixed_differences(cls, ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
        """Return how the parameters `ours` and `theirs` differ in ways that `take_over` cannot bridge."""
        windows = [Window.parse(each.get("window")) for each in (ours, theirs)]
        one_unit = len({window and window.unit for window in windows}) == 1
        free = {name for name in cls.adjustable if name != "window" or one_unit}
        return differences(*({name: each[name] for name in each if name not in free} for each in (ours, theirs)))

    def take_over(self, other: Self) -> Self:
        """Fill this empty sketch with as much of another's stream as its own memory, window and fields allow.

        Args:
            other: A sketch of the same class, which differs only in `adjustable` parameters. A window may change its
                length, and not its unit. The other sketch stays as it was.

        Returns:
            This sketch, which continues the other's stream.

        Raises:
            MergeError: This sketch is not empty, or the two differ in class or in another parameter.
        """
        if type(other) is not type(self) or self.seen:
            raise MergeError(f"only an empty {type(other).__name__} can take over a {type(other).__name__}")
        if unlike := self.fixed_differences(other.params, self.params):
            raise MergeError(f"cannot take over a sketch that differs in {', '.join(unlike)}")
        if self.params == other.params:
            self.restore(other.state())
        else:
            self._take_over(other)
        return self

    def _take_over(self, other: Self) -> None:
        raise NotImplementedError

    @property
    def _span(self) -> int:
        """The window's length, or 0."""
        return self.window.length if self.window else 0

    def _clock(self, count: int, timestamps: ArrayLike | None, newest: int) -> Array:
        """The time of each of the next `count` vectors, in the window's unit: its timestamp, batch or position."""
        if self.window is None:
            return np.zeros(count, np.int64)
        if self.window.unit == "records":
            return np.arange(self.seen + 1, self.seen + count + 1, dtype=np.int64)
        if timestamps is None:
            if self.window.unit == "ms":
                raise ValueError("a window by time needs timestamps, in milliseconds")
            timestamps = newest + 1
        times = np.asarray(timestamps)
        if times.shape not in ((), (count,)):
            raise ValueError(f"expected one timestamp or {count}, got {times.size}")
        if times.dtype.kind not in "iuf" or not 0 <= times.min(initial=0) <= times.max(initial=0) <= MAX_TIME:
            raise ValueError(f"timestamps must be numbers from 0 to {MAX_TIME:,}")
        return times.astype(np.int64) if times.ndim else np.full(count, times.astype(np.int64))

    def __repr__(self) -> str:
        shown = {name: value for name, value in self.params.items() if value is not None and name != "center"}
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def stored_array(state: State, name: str, dtype: DTypeLike, *shape: int | None) -> Array:
    """Take one array of a saved state, or raise `ValueError`. Compiled loops check no bounds, so its type and shape
    are checked here. None in `shape` allows any length.
    """
    array = state.get(name)
    if array is None or array.dtype != dtype or array.ndim != len(shape):
        raise ValueError(f"the array {name!r} is missing or of the wrong type")
    if any(wanted not in (None, actual) for wanted, actual in zip(shape, array.shape, strict=True)):
        raise ValueError(f"the array {name!r} has the wrong shape")
    return np.require(array, requirements=["C", "A"])


def stored_counts(state: State, name: str, length: int) -> list[int]:
    """Take saved counts or times, or raise `ValueError` if no stream could have reached them."""
    counts: list[int] = stored_array(state, name, np.int64, length).tolist()
    if not 0 <= min(counts) <= max(counts) <= MAX_TIME:
        raise ValueError(f"the array {name!r} is out of range")
    return counts


def nest(prefix: str, state: State) -> dict[str, Array]:
    """Put a prefix on the names of a part's arrays, so that several parts can share one state."""
    return {f"{prefix}.{name}": array for name, array in state.items()}


def unnest(prefix: str, state: State) -> dict[str, Array]:
    """Take out the arrays that `nest` put under this prefix."""
    return {name[len(prefix) + 1 :]: array for name, array in state.items() if name.startswith(f"{prefix}.")}

"""What a sketch must say about itself to run in a worker."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from ...sketch_core import Sketch
from ...sketch_core.native.jit import Array

DEFAULT_INDEX = "sample"
#: The version of the messages between workers. Release 0.1.0 speaks version 1, and is still answered in it.
PROTOCOL = 2
Results = list[dict[str, Any]]


class ShardView(Protocol):
    """What an op may read of a shard."""

    @property
    def stream(self) -> "StreamView":
        """The config that the shard runs under."""

    @property
    def sketches(self) -> Mapping[str, Any]:
        """The shard's sketches, by their config sections."""

    @property
    def companions(self) -> Mapping[str, Any]:
        """What the shard keeps besides, which can be switched on or off without losing the sketches."""

    @property
    def progress(self) -> Any:
        """The shard's offsets and counts."""

    @property
    def observed(self) -> Any:
        """What the shard's owners have noticed besides."""

    @property
    def nbytes(self) -> int:
        """The memory that the sketches use."""


class StreamView(Protocol):
    """What an op may read of a stream's config."""

    @property
    def name(self) -> str:
        """The stream's name."""

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting that state depends on, such as `density.rows`."""

    @property
    def features(self) -> Mapping[str, Mapping[str, Any]]:
        """For each sketch that is switched on, the keys of its section."""

    @property
    def extras(self) -> Mapping[str, Any]:
        """For each section that also has keys that are not its sketch's, those keys."""

    def new_sketches(self) -> Mapping[str, Sketch]:
        """An empty sketch for each section that is switched on."""


class Baselines(Protocol):
    """Where saved drift baselines are read from."""

    def read_baseline(self, stream: str, name: str) -> bytes | None:
        """The stored bytes of a baseline, or None if there is none of this name."""


@dataclass(frozen=True)
class ShardRequest:
    """A checked query, as a shard sees it."""

    #: The op's `key`.
    op: str
    vectors: Array
    options: Mapping[str, Any]
    #: The end of a window by time, in milliseconds.
    at: int
    #: The version in which the asking worker expects the answer.
    protocol: int = PROTOCOL
    #: For a routed stream: the next offset that the shard must have reached in each of these source partitions.
    after: Mapping[str, int] = field(default_factory=dict)
    #: The asking worker's `kernel_of` the op. A shard with another gives no answer.
    kernel: str | None = None


@dataclass(frozen=True)
class Op:
    """One kind of query, as a scatter-gather: `partial` runs on each shard, and `combine` joins the parts."""

    name: str
    #: The config section of the sketch that it needs.
    section: str | None
    #: One shard's part of the answer. It may travel to another worker, so msgpack must be able to hold it.
    partial: Callable[[ShardView, ShardRequest], Any]
    combine: Callable[[Sequence[Any], ShardRequest], Results]
    takes_vectors: bool = True
    options: tuple[str, ...] = ()
    #: Checks the options, given how many vectors are asked about. Raises `ValueError`.
    read_options: Callable[[Mapping[str, Any], int], Mapping[str, Any]] = lambda given, count: {}
    #: Reads from Redis whatever else `combine` needs, which it finds among the options.
    fetch: Callable[[Baselines, StreamView, ShardRequest], Mapping[str, Any]] | None = None
    #: Where several sketches answer to one name: the value of a query's `index` that picks this one.
    index: str = DEFAULT_INDEX
    #: The oldest protocol whose partial answers `combine` can use.
    least_protocol: int = 1
    #: About how much memory one shard's partial answer takes, for the ops where a request can make that large.
    partial_bytes: Callable[[StreamView, ShardRequest], int] = lambda stream, request: 0
    #: Given a query's fields, returns the op that answers it in this one's place, if any. Raises `ValueError`.
    delegate: Callable[[StreamView, Mapping[str, Any]], "Op | None"] = lambda stream, given: None
    #: Whether only `delegate` leads to this op, and no query names it.
    delegated: bool = False
    #: Which of `filter` and `group` it takes. They are among the options only where a query gives them.
    selects: tuple[str, ...] = ()
    #: Those of the options from `fetch` that the shards need too.
    shared: tuple[str, ...] = ()
    #: One part for several shards, at less cost than a `partial` of each.
    together: Callable[[Sequence[ShardView], ShardRequest], Any] | None = None
    #: Whether `together` takes less time than handing it to a thread does, for shards of at most this many points.
    is_light: Callable[[ShardRequest, int], bool] = lambda request, points: False
    #: Further sections whose settings the answer depends on.
    also_reads: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """The op's name, followed by its index where that is not the default."""
        return self.name if self.index == DEFAULT_INDEX else f"{self.name}:{self.index}"


@dataclass(frozen=True)
class Feature:
    """A config section, the sketch that it switches on, and the ops that the sketch answers."""

    section: str
    kind: type[Sketch]
    keys: tuple[str, ...]
    ops: tuple[Op, ...]
    on_by_default: bool = False
    #: Makes the sketch in place of `kind`. Either takes the stream's dim, metric, window and seed, and the `keys`.
    make: Callable[..., Sketch] | None = None
    #: Those of the `keys` that the sketch's state does not depend on.
    unstored: tuple[str, ...] = ()
    #: Keys that default to those of another section.
    inherits: Mapping[str, str] = field(default_factory=dict)
    #: A dataclass of the section's keys that are not the sketch's.
    extras: type[Any] | None = None
    #: Which of the stream's `fields` and `grouped` its constructor takes.
    takes: tuple[str, ...] = ()
    #: Given the section's keys and its extras, returns further keys that follow from those. Raises `ValueError`.
    derive: Callable[[Mapping[str, Any], Any], Mapping[str, Any]] = lambda keys, extras: {}
    #: Whether the sketch needs each record's label.
    reads_labels: bool = False
    #: Whether the sketch keeps files. Its constructor then also takes `place`, the shard's own folder.
    on_disk: bool = False
    #: Runs any compiled loop that one small batch and one query do not reach.
    warm_up: Callable[[Any], object] = lambda sketch: None


def with_warning(result: dict[str, Any], warning: str) -> dict[str, Any]:
    """A result with one more warning."""
    return result | {"warning": f"{result['warning']}; {warning}" if "warning" in result else warning}

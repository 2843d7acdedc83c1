"""What a sketch must say about itself to run on the stage."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...sketch_core import Sketch
from ...sketch_core.jit import Array

if TYPE_CHECKING:
    from ..shard import Shard

Results = list[dict[str, Any]]


@dataclass(frozen=True)
class Ask:
    """A checked query, as a shard sees it."""

    op: str
    vectors: Array
    options: Mapping[str, Any]
    #: The end of a window by time, in milliseconds.
    at: int


@dataclass(frozen=True)
class Op:
    name: str
    #: The config section of the sketch that it needs.
    section: str | None
    #: One shard's part of the answer. It may travel to another worker, so msgpack must be able to hold it.
    partial: Callable[["Shard", Ask], Any]
    combine: Callable[[Sequence[Any], Ask], Results]
    takes_vectors: bool = True
    options: tuple[str, ...] = ()
    #: Checks the options, given how many vectors are asked about. Raises `ValueError`.
    read_options: Callable[[Mapping[str, Any], int], Mapping[str, Any]] = lambda given, count: {}


@dataclass(frozen=True)
class Feature:
    section: str
    #: Takes the stream's dim, metric, window and seed, and the section's `keys`.
    sketch: Callable[..., Sketch]
    keys: tuple[str, ...]
    ops: tuple[Op, ...]
    on_by_default: bool = False
    #: Runs any kernel that one small batch and one query do not reach.
    warm_up: Callable[[Any], object] = lambda sketch: None

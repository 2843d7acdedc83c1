"""A segment: consecutive points that share one codec, with their codes and their inverted file."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...common.base import State, stored_array, stored_counts
from ...native.column import COLUMN_PADDING, Column
from ...native.jit import Array, aligned
from ...quantization import code_loops
from ...quantization.code_loops import Codes
from ...quantization.codec import Codec
from ...quantization.decoded import Decoded, described, measure_all
from ...quantization.levels import decode
from ...quantization.measuring import measure, scratch_size
from ...quantization.planes import SIGNATURE_PLANES, SIGNATURE_WORDS
from ...quantization.transform import Projected
from ..coarse_quantizer import with_centroids
from .lists import EVERY_ROW
from .routing import Routing
from .signature_scan import Searched

#: From this many queries on, it pays to decode a point once for all of them.
SHARE_DECODING_FROM = 3
# Points are decoded in runs of at most this many, and of about this many numbers, which stay in the cache.
_RUN_POINTS, _RUN_VALUES = 512, 2**16


class Encoded(NamedTuple):
    """Points whose codes were written, but which are not in the segment yet."""

    coordinates: Array
    signatures: Array

    @property
    def misfits(self) -> Array:
        """How badly the codec fits each point, as `code_loops.note_misfits` measures it."""
        misfits = np.empty((2, len(self.signatures)), np.int64)
        code_loops.note_misfits(self.signatures, misfits)
        return misfits


class Segment:
    """Its rows are the slots of a point log from `first` on. Only the last segment of a storage grows.

    A head is a segment under a flat codec. It holds the first points of a new kind until they are enough to learn from.
    """

    def __init__(self, codec: Codec, first: int, is_head: bool = False) -> None:
        self.codec, self.first, self.is_head = codec, first, is_head
        self.size = self.room = 0
        self.routing = Routing(codec)
        self._rest = Column(4 * (codec.length - SIGNATURE_PLANES))

    @property
    def slots(self) -> slice:
        """Its slots in the point log."""
        return slice(self.first, self.first + self.size)

    def length_under(self, limit: int) -> int:
        """How many planes it keeps if segments are cut to `limit`."""
        return self.codec.length if self.is_head else min(self.codec.length, limit)

    def most_lists(self, room: int, length: int, growing: bool) -> int:
        """How many lists to provide for."""
        return self.routing.most_lists(room, length) if growing and not self.is_head else self.routing.count

    def nbytes_for(self, room: int, length: int, lists: int) -> int:
        """The size with this many rows of this many planes, in this many lists."""
        codes = 4 * (length - SIGNATURE_PLANES) * room + COLUMN_PADDING
        return codes + self.codec.nbytes_at(length) + self.routing.nbytes_for(room, lists)

    @property
    def nbytes(self) -> int:
        """The bytes in use."""
        return self.nbytes_for(self.size, self.codec.length, self.routing.count)

    def resize(self, ranks: Array, spare: int, length: int) -> None:
        """Drop the rows whose entry in `ranks` is 0, cut the codes to `length` planes, and leave `spare` rows free."""
        self._changed()
        size = int(np.count_nonzero(ranks))
        if size < self.size or length < self.codec.length:
            self._rest.compact(ranks, 4 * (length - SIGNATURE_PLANES))
        if length < self.codec.length:
            self.codec, self.routing.length = self.codec.shortened(length), length
        self._provide(size + spare, spare > 0, ranks if size < self.size else None)
        self.size = size

    def _provide(self, room: int, growing: bool, kept: Array | None = None) -> None:
        self.room = room
        self._rest.resize(room)
        self.routing.lists.resize(room, self.most_lists(room, self.codec.length, growing), kept)

    def _changed(self) -> None:
        vars(self).pop("searched", None)

    @property
    def _codes(self) -> Codes:
        chains = self.routing.lists.chains
        return Codes(
            chains.signatures, self._rest.view(np.uint32), self._rest.width // 4, chains.rows, chains.row_bytes
        )

    def _scratch(self) -> Array:
        return aligned(scratch_size(self.codec.planes), np.uint32)

    @cached_property
    def searched(self) -> Searched:
        """The segment as the search reads it."""
        routing, to_own_units = self.routing, 1 / (self.codec.transform.scale * self.codec.transform.scale)
        return Searched(
            self.codec.planes,
            self.codec.rough,
            self._codes,
            routing.quantizer,
            routing.lists.chains,
            self.first,
            to_own_units,
            EVERY_ROW,
            routing.lists.sizes,
            max(self.codec.rough.scratch_size, scratch_size(self.codec.planes)),
        )

    def masks_of(self, rows: Array) -> Array:
        """The `masks` with which a search is only among these rows."""
        return self.routing.lists.masks_of(rows, self.size)

    def narrowed(self, masks: Array, count: int, in_one_list: bool) -> Searched:
        """The segment with only the `count` rows of these `masks`, copied into lists of their own."""
        whole, chains = self.searched, self.routing.lists.copy_of(masks, count, in_one_list).chains
        quantizer = with_centroids(whole.quantizer, whole.quantizer.centroids[:1]) if in_one_list else whole.quantizer
        codes = whole.codes._replace(signatures=chains.signatures, rows=chains.rows, row_bytes=chains.row_bytes)
        return whole._replace(codes=codes, quantizer=quantizer, chains=chains, counts=chains.sizes)

    def encode(self, vectors: Array, rows: Array) -> Encoded:
        """Write the codes of `vectors[rows]` to the free rows, without taking those."""
        points, rest = self.codec.project(vectors, rows), self._rest.view(np.uint32)
        signatures = np.empty((len(rows) + 1, SIGNATURE_WORDS), np.uint32)
        code_loops.encode(self.codec.planes, points, signatures, rest, self.size, self._scratch())
        return Encoded(points.coordinates, signatures[:-1])

    def take(self, encoded: Encoded, count: int) -> None:
        """Take the first `count` rows that `encode` wrote."""
        self.routing.add(self.size, encoded.coordinates[:count], encoded.signatures[:count])
        self.size += count

    def upkeep(self, ranks: Array, work: int, growing: bool) -> None:
        """Improve the inverted file, moving about `work` points. `ranks` has an entry for each row."""
        self._changed()
        routing = self.routing
        routing.upkeep(
            ranks,
            lambda places: self.decode(places, routing.width),
            work,
            self.most_lists(self.room, self.codec.length, growing),
        )

    def places_of(self, rows: Array) -> Array:
        """Where in the lists these ascending rows are."""
        return self.routing.lists.places_of(self.masks_of(rows))

    def decode(self, places: Array, width: int) -> Array:
        """The leading coordinates (count, width) that the codes at these places stand for."""
        coordinates = np.empty((len(places), width), np.float32)
        decode(self.codec.planes, self._codes, places, self._scratch(), coordinates)
        return coordinates

    def decoded(self, places: Array) -> Decoded:
        """The points at these places, ready to be measured."""
        return described(self._codes, places, self.decode(places, self.codec.width))

    def vectors(self, rows: Array, dim: int) -> Array:
        """The vectors that these ascending rows' codes stand for."""
        return self.codec.unproject(self.decode(self.places_of(rows), self.codec.width), dim)

    def measure_in_runs(self, queries: Projected, rows: Array) -> Iterator[tuple[slice, Array]]:
        """Cut these ascending rows into runs. Gives each run, and the estimated squared distances (queries, run)."""
        segment, places = self.searched, self.places_of(rows)
        length = min(_RUN_POINTS, 1 + _RUN_VALUES // self.codec.width)
        for start in range(0, len(rows), length):
            run = slice(start, start + length)
            found = np.empty((len(queries.tails), len(places[run])))
            measure_all(segment.planes, self.decoded(places[run]), queries, found)
            yield run, found * segment.to_own_units

    def sq_distances(self, queries: Projected, rows: Array) -> Array:
        """The estimated squared distance (queries, rows) from each query to each of these ascending rows."""
        found, segment = np.empty((len(queries.tails), len(rows))), self.searched
        if len(found) >= SHARE_DECODING_FROM:
            for run, own in self.measure_in_runs(queries, rows):
                found[:, run] = own
            return found
        places = self.places_of(rows)
        for query, tail, out in zip(queries.coordinates, queries.tails, found, strict=True):
            measure(segment.planes, segment.codes, places, query, tail, (places[:0], 0), self._scratch(), out)
        return found * segment.to_own_units

    def state(self, ranks: Array) -> dict[str, Array]:
        """The segment as named arrays. The rows whose entry in `ranks` is 0 are blanked."""
        planes = self._rest.view(np.uint32).reshape(self.room, self._rest.width // 4)[: self.size].copy()
        planes[np.flatnonzero(ranks == 0)] = 0
        own = {"planes": planes, "is_head": np.array([self.is_head], np.int64)}
        return own | self.codec.state() | self.routing.state(ranks)

    @classmethod
    def restore(cls, state: State, codec: Codec, first: int, ranks: Array, spare: int) -> Self:
        """Load `state()` at slot `first` of a log with these `ranks`, and leave `spare` rows free. Raises `ValueError`
        if it does not fit.
        """
        segment = cls(codec, first, bool(stored_counts(state, "is_head", 1)[0]))
        planes = stored_array(state, "planes", np.uint32, None, segment._rest.width // 4)
        segment.size = len(planes)
        if segment.slots.stop > len(ranks):
            raise ValueError("the segments do not fit the log")
        segment.routing.restore(state, ranks[segment.slots])
        segment._provide(segment.size + spare, spare > 0)
        segment._rest.view(np.uint32)[: planes.size] = planes.ravel()
        return segment

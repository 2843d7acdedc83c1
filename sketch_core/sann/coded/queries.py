"""Queries over the segments of a coded storage, and the trial queries that calibrate them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...native.jit import Array, frozen
from ...native.pretyped import pretyped
from ...quantization.transform import Projected
from ...sampling.log_layout import DEAD
from ...sampling.point_log import Visibility
from ...sampling.scan import NO_KEYS, empty_heaps, offer_measured, sort_heaps
from . import search_loops
from .calibration import TRIAL_K, Calibration
from .decoded_scan import scan_decoded
from .segment import Segment
from .signature_scan import Searched

# Queries are projected in runs of this many, which bounds the scratch space.
_RUN = 2048
_SMALL_SEGMENT, _MOST_CAUTION = 20_000, 2.0
# A search makes room for this many blocks at first, and for twice the square root of its points more.
_USUAL_BLOCKS = 256
# Points count as copies if their squared distance is below this share of a signature's squared error.
_COPIES = 0.1
_NO_TRACE = np.empty((0, 0, 2), np.float32)
# A search among more than this share of the points reads the usual lists, and one among at most this many scans all.
_NEARLY_ALL, _ONE_LIST = 0.75, 1024
# Copying the points pays from this many queries, times the points' share of their segment.
_MASKED_QUERIES = 32
# For this many queries or more, the points are decoded and all compared, if they are at most this many for each query.
_MANY_QUERIES, _DECODED_FOR_EACH = 16, 512
# Beyond this many points probing is quicker, unless they all lie far from the queries.
_DECODED, _DECODED_IF_FAR = 2**14, 2**17
# A filter's matches may be farther from a query than the trials' neighbours were, so the reach grows by this factor.
_FURTHER = 1.3
#: The reach of the probing, the margin of the signatures, and the fewest points to scan.
_Effort = tuple[float, float, float]
_Heaps = tuple[Array, Array]


class _Part(NamedTuple):
    """A segment, and those of its points that a search reads."""

    segment: Segment
    searched: Searched
    size: int
    #: Whether they are a subset that is spread over the segment's lists.
    is_spread: bool = False

    @property
    def caution(self) -> float:
        """A factor for the reach and the margin. A small part may hold just one corner of the data, so that queries are
        unlike its trials, and searching more of it costs little.
        """
        return min(max(math.sqrt(_SMALL_SEGMENT / max(self.size, 1)), 1.0), _MOST_CAUTION)

    @property
    def reach_unit(self) -> float:
        """How the scan's gaps to a query's neighbours grow with a segment. Reaches are in this unit, so that trials on
        a young segment hold for a large one.
        """
        return 2 * math.sqrt(math.sqrt(math.sqrt(max(self.segment.size, 1))))


def _whole(segment: Segment) -> _Part:
    return _Part(segment, segment.searched, segment.size)


def search(segments: Sequence[Segment], view: Visibility, queries: Array, effort: _Effort, heaps: _Heaps) -> None:
    """Fill the empty `heaps` with each query's squared distances and slots, nearest first."""
    if view.visible == segments[-1].slots.stop:
        # No point is hidden, so the scan need not look up their ranks.
        view = view._replace(rank=DEAD)
    _search(list(map(_whole, segments)), view, queries, effort, heaps)


def search_among(
    segments: Sequence[Segment], view: Visibility, slots: Array, queries: Array, effort: _Effort, heaps: _Heaps
) -> None:
    """As `search`, but only among the ascending `slots`, which the view must see.

    No other point counts towards the search's effort, so it probes as far from the query as it must to find these.
    """
    parts = []
    for segment, rows in _by_segment(segments, slots):
        if _is_worth_decoding(segment, rows, queries):
            _scan_decoded(segment, rows, queries, heaps)
        else:
            parts.append(_part_among(segment, rows, len(queries)))
    _search(parts, view._replace(rank=DEAD, time_bytes=0), queries, (effort[0] * _FURTHER, *effort[1:]), heaps)


def search_exhaustively(segments: Sequence[Segment], slots: Array, queries: Array, heaps: _Heaps) -> None:
    """As `search_among`, but it measures every one of the slots."""
    for start in range(0, len(queries), _RUN):
        run = slice(start, start + _RUN)
        own = NO_KEYS, heaps[0][run], heaps[1][run]
        for segment, rows in _by_segment(segments, slots):
            for some, measured in segment.measure_in_runs(segment.codec.project(queries[run]), rows):
                offer_measured(measured, segment.first + rows[some], own)
        sort_heaps(*own)


def _by_segment(segments: Sequence[Segment], slots: Array) -> Iterator[tuple[Segment, Array]]:
    """Each segment that has any of the ascending slots, and its rows for those."""
    for segment in segments:
        start, end = slots.searchsorted([segment.first, segment.slots.stop]).tolist()
        if end > start:
            yield segment, slots[start:end] - segment.first


def _part_among(segment: Segment, rows: Array, queries: int) -> _Part:
    masks, share = segment.masks_of(rows), len(rows) / segment.size
    if len(rows) <= _ONE_LIST:
        return _Part(segment, segment.narrowed(masks, len(rows), in_one_list=True), len(rows))
    if share > _NEARLY_ALL or queries <= _MASKED_QUERIES * share:
        searched = segment.searched._replace(masks=masks, counts=segment.routing.lists.counts_of(masks))
    else:
        searched = segment.narrowed(masks, len(rows), in_one_list=False)
    return _Part(segment, searched, len(rows), is_spread=True)


def _is_worth_decoding(segment: Segment, rows: Array, queries: Array) -> bool:
    if segment.is_head or len(queries) < _MANY_QUERIES or len(rows) > _DECODED_FOR_EACH * len(queries):
        return False
    return len(rows) <= _DECODED or (len(rows) <= _DECODED_IF_FAR and _lie_far(segment, rows, queries))


def _lie_far(segment: Segment, rows: Array, queries: Array) -> bool:
    """Whether these rows lie far from most of the first queries."""
    coordinates, routing = segment.codec.project(queries[:_MANY_QUERIES]).coordinates, segment.routing
    return bool(routing.lie_far(coordinates, routing.lists.counts_of(segment.masks_of(rows))).mean() > 0.5)


def _scan_decoded(segment: Segment, rows: Array, queries: Array, heaps: _Heaps) -> None:
    for start in range(0, len(queries), _RUN):
        run = slice(start, start + _RUN)
        scan_decoded(segment, rows, segment.codec.project(queries[run]), heaps[0][run], heaps[1][run])


def _search(parts: list[_Part], view: Visibility, queries: Array, effort: _Effort, heaps: _Heaps) -> None:
    # The largest goes first, since what it finds shortens the search of the others.
    parts.sort(key=lambda each: -each.size)
    # In few dimensions, more neighbours than the trials' spread over more lists than their distance alone tells.
    wider = math.sqrt(math.sqrt(max(heaps[0].shape[1] / TRIAL_K, 1)))
    size = max(sum(part.size for part in parts), 1)
    for start in range(0, len(queries), _RUN):
        run = slice(start, start + _RUN)
        own = NO_KEYS, heaps[0][run], heaps[1][run]
        for part in parts:
            projected = part.segment.codec.project(queries[run])
            # A head's signatures cover only the first numbers of its vectors.
            margin = math.inf if part.segment.is_head else effort[1] * part.caution
            share = effort[0] * wider * part.caution, margin, effort[2] * part.size / size
            _search_part(part, view, projected, share, own, _NO_TRACE)
        sort_heaps(*own)


def _search_part(
    part: _Part, view: Visibility, queries: Projected, effort: _Effort, heaps: tuple[Array, Array, Array], trace: Array
) -> None:
    many_lists = len(part.searched.chains.heads) > 1
    order = part.segment.routing.nearby_together(queries.coordinates) if many_lists else np.arange(len(queries.tails))
    (reach, margin, fewest), searched = effort, part.searched
    usual = reach * part.reach_unit, margin, fewest
    turns = [(order, usual)]
    if part.is_spread and (far := part.segment.routing.lie_far(queries.coordinates, searched.counts)[order]).any():
        # Trials say nothing of neighbours that lie far from their query. Those may be in any list.
        thorough = math.inf, margin * _MOST_CAUTION / part.caution, fewest
        turns = [(order[~far], usual), (order[far], thorough)]
    usual_room = _USUAL_BLOCKS + 2 * math.isqrt(part.size)
    for own, terms in turns:
        done = search_loops.search(pretyped(searched), view, queries, own, terms, usual_room, heaps, trace)
        if done < len(own):
            room = len(searched.chains.nexts) + 1
            search_loops.search(searched, view, queries, own[done:], terms, room, heaps, trace)


def _trial_queries(segment: Segment, vectors: Array, rows: Array) -> Projected:
    given = segment.codec.project(frozen(vectors))
    if not len(rows):
        return given
    stored = segment.decode(segment.places_of(rows), given.coordinates.shape[1])
    return Projected(np.vstack([given.coordinates, stored]), np.append(given.tails, np.zeros(len(rows), np.float32)))


def run_trials(segment: Segment, view: Visibility, vectors: Array, rows: Array, calibration: Calibration) -> None:
    """Search a segment for `vectors` that it holds, and for the points in its ascending `rows`. Record what it took to
    find their neighbours.
    """
    part, projected = _whole(segment), _trial_queries(segment, vectors, rows)
    sq_distances, slots = empty_heaps(len(projected.tails), TRIAL_K + 1)
    trace = np.full((*slots.shape, 2), np.nan, np.float32)
    _search_part(part, view, projected, (*calibration.trial_effort, 0.0), (NO_KEYS, sq_distances, slots), trace)
    trace[:, :, 0] /= np.float32(part.reach_unit)
    # The nearest is the vector itself. Of equally near points, the earliest is taken for it.
    others = np.ones(slots.shape, np.bool_)
    others[np.arange(len(slots)), np.lexsort((slots, sq_distances))[:, 0]] = False
    # Copies of a vector are found with no effort at all, which says nothing about other queries.
    copies = sq_distances[:, :1] < _COPIES * segment.codec.planes.signature_error * segment.searched.to_own_units
    calibration.add(trace[others & ~copies & np.isfinite(trace[:, :, 0]).all(axis=1, keepdims=True)])


def sq_distances(segments: Sequence[Segment], queries: Array, slots: Array, as_given: bool) -> Array:
    """The squared distances (queries, slots) to ascending slots. With `as_given`, no query is scaled to length 1."""
    parts = [np.empty((len(queries), 0))]
    for segment, rows in _by_segment(segments, slots):
        parts.append(segment.sq_distances(segment.codec.project(queries, as_given=as_given), rows))
    return np.hstack(parts)

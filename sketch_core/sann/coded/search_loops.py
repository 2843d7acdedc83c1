"""The search of one segment, in three steps.

1. Probe lists, nearest centroid first, until the next lies too far beyond the first.
2. Estimate each listed point's distance from its signature, sixteen points at a time.
3. Measure the code of each point whose estimate is within a margin of the k-th best estimate. It is measured roughly
   first, and most candidates go no further.

In a batch, a query's full measuring waits until the next query has been scanned. Each then works while the other's
codes are on their way from memory.

How far is too far, and how wide the margin is, are in units that follow the query's own k-th distance. So an easy query
stops early, and a calibration holds as the segment grows.
"""

from typing import NamedTuple

import numpy as np

from ...native.jit import Array, allocating, inlined, signed, to_cache_line
from ...native.least_numbers import keep_least, start_least
from ...native.set_bits import append_bits
from ...native.simd import LANES, below, floats, load, prefetch, store, total
from ...quantization.code_loops import rest_start
from ...quantization.levels import ask_for_first
from ...quantization.measuring import measure
from ...quantization.rough import measure_roughly
from ...quantization.transform import GROUP, Projected
from ...sampling.point_log import Visibility
from ...sampling.scan import RANKED, keep_the_nearer
from .lists import row_at
from .probe_order import ORDER_ROWS
from .query_tables import TABLES_BYTES
from .signature_scan import FAR, NOTES, TOO_MANY, Probe, Searched, scan, unit_of, visible_lanes, within_margin

# The k-th best estimate is too noisy a yardstick for a smaller k than this.
_LEAST_K = 4
# Signatures blur an estimate however near the point is, so among near copies the k-th best is no measure of the blur.
# This share of the query's squared length is added to it.
_BLUR = 0.25
# A code is measured in full unless its rough distance lies this many standard deviations beyond the k-th best.
_DEVIATIONS = 2.5
# At most this many candidates' first cache lines are asked for at once.
_FIRST_CANDIDATES = 256


class _Scratch(NamedTuple):
    """The space for the third step."""

    #: A query's candidates, and those of the query before it that wait to be measured in full.
    places: Array
    finalists: Array
    #: What `measure_roughly` and `measure` find. Those two share their memory.
    rough: Array
    measured: Array
    #: The finalists' slots, and the space for putting them in order.
    slots: Array
    ranks: Array
    #: In a trial, the reach and the margin that each finalist needed, in turn.
    needs: Array
    #: The k lowest rough distances.
    best: Array
    #: Space for either measuring loop.
    space: Array


@inlined
def _list_candidates(segment: Searched, view: Visibility, probe: Probe, noted: int, slack: float, places: Array) -> int:
    """List the `places` whose estimate is among the best, given `slack` times its error. Returns how many."""
    count = signed(0)
    for i in range(noted):
        block, estimates = probe.blocks[i], load(probe.notes, i * NOTES)
        lanes = within_margin(estimates, load(probe.notes, i * NOTES + LANES), slack, probe.best[0]) & probe.lanes[i]
        count = append_bits(places, count, block * LANES, visible_lanes(segment, view, block, lanes))
    return count


@inlined
def _thin_by_rough_distances(places: Array, rough: Array, best: Array, bound: float) -> int:
    """Keep the `places` that may be among the best, given what `measure_roughly` found. Returns how many.

    No point beyond `bound` is wanted, and `best` is scratch space for k distances.
    """
    start_least(best, min(bound, FAR))
    for first in range(0, len(places), LANES):
        squares, deviations = load(rough[0], first), load(rough[1], first)
        store(rough[0], first, squares + deviations * floats(0.5))
        store(rough[1], first, squares - deviations * floats(_DEVIATIONS))
        used = (1 << min(len(places) - first, LANES)) - 1
        keep_least(best, rough[0, first:], below(load(rough[0], first), floats(best[0])) & used)
    kept = signed(0)
    for i in range(len(places)):
        places[np.uint64(kept)] = places[i]
        kept += rough[1, i] <= best[0]
    return kept


@inlined
def _note_needs(probe: Probe, places: Array, unit: float, needs: Array) -> None:
    """Note the least reach and the least margin that would have made each of some candidates one."""
    i = 0
    for number, place in enumerate(places):
        while probe.blocks[i] != place // LANES:
            i += 1
        notes = probe.notes[i * NOTES + place % LANES :]
        needs[2 * number] = probe.gaps[i] / unit
        needs[2 * number + 1] = (notes[0] - probe.best[0]) / notes[LANES] / unit


@inlined
def _find_candidates(
    segment: Searched,
    view: Visibility,
    query: Array,
    tail: float,
    bound: float,
    effort: tuple[float, float, float],
    probe: Probe,
    places: Array,
) -> tuple[int, float]:
    """The first two steps. Returns how many `places` it has filled, or `TOO_MANY`, and the unit of the effort."""
    squares = floats(0.0)
    for i in range(0, len(query), GROUP):
        low, high = load(query, i), load(query, i + LANES)
        squares = squares + (low * low + high * high)
    square = total(squares) + tail
    noise = _BLUR * square + 1e-30
    # An estimate may exceed the bound by the signature's error.
    start_least(probe.best, min(bound + 2 * segment.planes.signature_error * min(square, 4.0), FAR))
    noted = scan(segment, view, query, square, noise, effort, probe)
    unit = unit_of(probe.best, noise)
    return noted if noted == TOO_MANY else _list_candidates(segment, view, probe, noted, effort[1] * unit, places), unit


@inlined
def _choose_finalists(
    segment: Searched, query: Array, tail: float, bound: float, margin: float, places: Array, scratch: _Scratch
) -> int:
    """Fill the finalists from the candidates at `places`, and ask for their codes. Returns how many they are."""
    count = len(places)
    if count > 2 * len(scratch.best) and margin < FAR:
        measure_roughly(segment.rough, segment.codes, places, query, tail, scratch.space, scratch.rough)
        count = _thin_by_rough_distances(places, scratch.rough, scratch.best, bound)
    for i in range(count):
        scratch.finalists[i] = places[i]
    ask_for_first(segment.planes, segment.codes, places[:count])
    return count


@inlined
def _offer(
    segment: Searched, count: int, scratch: _Scratch, heap: tuple[Array, Array, Array], trace: Array, q: int
) -> None:
    """Offer the measured finalists to the heap of query q."""
    slots = scratch.slots[:count]
    for i in range(count):
        slots[i] = segment.first_slot + row_at(segment.chains, scratch.finalists[i])
        scratch.measured[i] *= segment.to_own_units
    keep_the_nearer(heap, scratch.measured, slots, scratch.ranks)
    for i in range(count if len(trace) else 0):
        for j in range(len(heap[2])):
            if heap[2][j] == slots[i]:
                trace[q, j, 0], trace[q, j, 1] = scratch.needs[2 * i], scratch.needs[2 * i + 1]


@inlined
def _ask_for_query(queries: Projected, heaps: tuple[Array, Array, Array], q: int) -> None:
    """Queries are not taken in the order in which they lie in memory, so the processor cannot foresee the next."""
    prefetch(queries.tails, q)
    for heap in (heaps[1][q], heaps[2][q].view(np.float64)):
        prefetch(heap, 0)
        prefetch(heap, len(heap) - 1)
    for i in range(0, queries.coordinates.shape[1], LANES):
        prefetch(queries.coordinates[q], i)


@inlined
def _search_all(
    segment: Searched,
    view: Visibility,
    queries: Projected,
    order: Array,
    effort: tuple[float, float, float],
    spaces: tuple[Probe, _Scratch],
    heaps: tuple[Array, Array, Array],
    trace: Array,
) -> int:
    """Do the work of `search`. The last turn only finishes the query before it."""
    (probe, scratch), waiting, turn = spaces, signed(0), signed(0)
    while True:
        q, before = order[min(turn, len(order) - 1)], order[max(turn - 1, 0)]
        # What other segments have found bounds this one's search.
        query, tail, bound = queries.coordinates[q], float(queries.tails[q]), heaps[1][q, 0] / segment.to_own_units
        count, unit = signed(TOO_MANY), 0.0
        if turn < len(order):
            count, unit = _find_candidates(segment, view, query, tail, bound, effort, probe, scratch.places)
        places = scratch.places[: max(count, 0)]
        # Asking for many rows at once lets the processor look up their pages side by side.
        for place in places[:_FIRST_CANDIDATES]:
            prefetch(segment.codes.rest, rest_start(segment.codes, signed(place)))
        if waiting:
            own = scratch.finalists[:waiting], queries.coordinates[before], float(queries.tails[before])
            ahead = places, segment.rough.planes.length
            measure(segment.planes, segment.codes, *own, ahead, scratch.space.view(np.uint32), scratch.measured)
            _offer(segment, waiting, scratch, (heaps[0], heaps[1][before], heaps[2][before]), trace, before)
        if count == TOO_MANY:
            return turn
        _ask_for_query(queries, heaps, order[min(turn + 1, len(order) - 1)])
        waiting, turn = _choose_finalists(segment, query, tail, bound, effort[1], places, scratch), turn + 1
        _note_needs(probe, scratch.finalists[: waiting if len(trace) else 0], unit, scratch.needs)


@allocating
def search(
    segment: Searched,
    view: Visibility,
    queries: Projected,
    order: Array,
    effort: tuple[float, float, float],
    room: int,
    heaps: tuple[Array, Array, Array],
    trace: Array,
) -> int:
    """Offer a segment's points to the top-k heaps of the queries.

    Args:
        segment: What is searched.
        view: Which of its points may be found.
        queries: Their coordinates (queries, axes) under the segment's codec.
        order: The order (queries,) in which to take them.
        effort: The reach of the probing, the margin of the filter, and the fewest points to scan.
        room: How many blocks to make room for.
        heaps: `NO_KEYS`, then the squared distances and the slots, both (queries, k).
        trace: Unless it is empty, it receives the reach and the margin (queries, k, 2) that each answer needed.

    Returns:
        How many queries of `order` were done. The next one had too many candidates.
    """
    if not len(order):
        return 0
    k = max(heaps[1].shape[1], _LEAST_K)
    # Allocating is slow beside a short search, so the scratch space is cut from few arrays.
    lists, size = len(segment.quantizer.lengths), segment.scratch_size
    ordering, tables_end, points = ORDER_ROWS * (lists + LANES), 32 + TABLES_BYTES // 4, LANES * room
    whole = np.empty(2 * LANES + tables_end + lists + ordering + 2 * room + 2 * points + size, np.int32)
    needs = 2 * points if len(trace) else 0
    real = np.empty(3 * LANES + NOTES * room + 2 * points + needs + 2 * (k + LANES) + room, np.float32)
    whole, real, padded = whole[to_cache_line(whole) :], real[to_cache_line(real) :], k + -k % LANES
    space, wide = whole[-size - LANES :], np.empty(2 * RANKED + points, np.int64)
    queue, both = whole[tables_end + lists + ordering :], real[2 * padded + NOTES * room :][: 2 * points]
    probe = Probe(
        scores=whole[tables_end:][:lists],
        order=whole[tables_end + lists :][:ordering].reshape(ORDER_ROWS, lists + LANES),
        rounded=whole[:32].view(np.int8)[: segment.quantizer.centroids.shape[1]],
        tables=whole[32:tables_end].view(np.uint8),
        best=real[:k],
        blocks=queue[:room],
        lanes=queue[room:],
        gaps=real[-room:],
        notes=real[2 * padded :],
    )
    scratch = _Scratch(
        places=queue[2 * room :],
        finalists=queue[2 * room + points :],
        rough=both.reshape(2, points),
        measured=both.view(np.float64),
        slots=wide[2 * RANKED :],
        ranks=wide[: 2 * RANKED].reshape(2, RANKED),
        needs=real[len(real) - room - needs :],
        best=real[padded:][:k],
        space=space[to_cache_line(space) :],
    )
    return _search_all(segment, view, queries, order, effort, (probe, scratch), heaps, trace)

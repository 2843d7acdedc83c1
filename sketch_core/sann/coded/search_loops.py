"""The search of one segment, in three steps.

1. Probe lists, nearest centroid first, until the next lies too far beyond the first.
2. Estimate each listed point's distance from its signature, sixteen points at a time.
3. Measure the code of each point whose estimate is within a margin of the k-th best estimate. It is measured roughly
   first, and most candidates go no further.

How far is too far, and how wide the margin is, are in units that follow the query's own k-th distance. So an easy query
stops early, and a calibration holds as the segment grows.
"""

from typing import NamedTuple

import numpy as np

from ...hashing.projection import BLOCK
from ...native.jit import Array, allocating, inlined, signed, to_cache_line
from ...native.least_numbers import keep_least, start_least
from ...native.simd import LANES, below, floats, load, lowest_bit, store, total
from ...quantization.code_loops import measure
from ...quantization.rough import measure_roughly
from ...quantization.transform import Projected
from ...sampling.point_log import Visibility
from ...sampling.scan import keep_if_nearer
from .lists import row_at
from .query_tables import TABLES_BYTES
from .signature_scan import FAR, NOTES, TOO_MANY, Probe, Searched, scan, unit_of, visible_lanes, within_margin

# The k-th best estimate is too noisy a yardstick for a smaller k than this.
_LEAST_K = 4
# Signatures blur an estimate however near the point is, so among near copies the k-th best is no measure of the blur.
# This share of the query's squared length is added to it.
_BLUR = 0.25
# A code is measured in full unless its rough distance lies this many standard deviations beyond the k-th best.
_DEVIATIONS = 3.0


class _Scratch(NamedTuple):
    """The space for the third step."""

    #: The candidates, and what `measure_roughly` and `measure` find for them. Those two share their memory.
    places: Array
    rough: Array
    measured: Array
    #: The k lowest rough distances.
    best: Array
    #: Space for either of those loops.
    space: Array


@inlined
def _list_candidates(segment: Searched, view: Visibility, probe: Probe, noted: int, slack: float, places: Array) -> int:
    """List the `places` whose estimate is among the best, given `slack` times its error. Returns how many."""
    count = signed(0)
    for i in range(noted):
        block, estimates = probe.blocks[i], load(probe.notes, i * NOTES)
        lanes = within_margin(estimates, load(probe.notes, i * NOTES + LANES), slack, probe.best[0]) & probe.lanes[i]
        lanes = visible_lanes(segment, view, block, lanes)
        while lanes:
            places[np.uint64(count)], count, lanes = block * LANES + lowest_bit(lanes), count + 1, lanes & (lanes - 1)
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
def _needed(probe: Probe, place: int, unit: float) -> tuple[float, float]:
    """The least reach and the least margin that would have made the point in a place a candidate."""
    i = 0
    while probe.blocks[i] != place // LANES:
        i += 1
    notes = probe.notes[i * NOTES + place % LANES :]
    return probe.gaps[i] / unit, (notes[0] - probe.best[0]) / notes[LANES] / unit


@inlined
def _search_one(
    segment: Searched,
    view: Visibility,
    queries: Projected,
    q: int,
    effort: tuple[float, float, float],
    spaces: tuple[Probe, _Scratch],
    heaps: tuple[Array, Array, Array],
    trace: Array,
) -> bool:
    """Do the work of `search` for one query. Returns False, and changes no heap, if it has too many candidates."""
    (probe, scratch), planes, margin = spaces, segment.planes, effort[1]
    query, tail, heap = queries.coordinates[q], float(queries.tails[q]), (heaps[0], heaps[1][q], heaps[2][q])
    squares = floats(0.0)
    for i in range(0, len(query), LANES):
        squares = squares + load(query, i) * load(query, i)
    square = total(squares) + tail
    # What other segments have found bounds this one's search, allowing for the signature's error.
    bound, noise = heap[1][0] / segment.to_own_units, _BLUR * square + 1e-30
    start_least(probe.best, min(bound + 2 * planes.signature_error * min(square, 4.0), FAR))
    noted = scan(segment, view, query, square, noise, effort, probe)
    if noted == TOO_MANY:
        return False
    unit, places = unit_of(probe.best, noise), scratch.places
    count = _list_candidates(segment, view, probe, noted, margin * unit, places)
    if count > 2 * len(probe.best) and margin < FAR:
        measure_roughly(segment.rough, segment.codes, places[:count], query, tail, scratch.space, scratch.rough)
        count = _thin_by_rough_distances(places[:count], scratch.rough, scratch.best, bound)
    measure(planes, segment.codes, places[:count], query, tail, scratch.space.view(np.uint32), scratch.measured)
    for i in range(count):
        slot = segment.first_slot + row_at(segment.chains, places[i])
        keep_if_nearer(heap, scratch.measured[i] * segment.to_own_units, slot)
    for i in range(count if len(trace) else 0):
        for j in range(len(heap[2])):
            if heap[2][j] == segment.first_slot + row_at(segment.chains, places[i]):
                trace[q, j, 0], trace[q, j, 1] = _needed(probe, places[i], unit)
    return True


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
    k = max(heaps[1].shape[1], _LEAST_K)
    # Allocating is slow beside a short search, so the scratch space is cut from few arrays.
    lists, size = len(segment.quantizer.lengths), segment.planes.length + segment.rough.scratch_size
    runs, tables_end, points = (lists // BLOCK + LANES - 1) // LANES * LANES, 32 + TABLES_BYTES // 4, LANES * room
    whole = np.empty(LANES + tables_end + lists + runs + 2 * room + points + size, np.int32)
    real = np.empty(3 * LANES + NOTES * room + 2 * points + 2 * (k + LANES) + room, np.float32)
    whole, real, padded = whole[to_cache_line(whole) :], real[to_cache_line(real) :], k + -k % LANES
    queue, both = whole[tables_end + lists + runs :], real[2 * padded + NOTES * room :][: 2 * points]
    probe = Probe(
        scores=whole[tables_end:][:lists],
        lowest=whole[tables_end + lists :][:runs],
        rounded=whole[:32].view(np.int8)[: segment.quantizer.centroids.shape[1]],
        tables=whole[32:tables_end].view(np.uint8),
        best=real[:k],
        blocks=queue[:room],
        lanes=queue[room:],
        gaps=real[-room:],
        notes=real[2 * padded :],
    )
    scratch = _Scratch(
        queue[2 * room :], both.reshape(2, points), both.view(np.float64), real[padded:][:k], whole[-size:]
    )
    for done in range(len(order)):
        if not _search_one(segment, view, queries, order[done], effort, (probe, scratch), heaps, trace):
            return done
    return len(order)

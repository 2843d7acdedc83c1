"""The search of one segment, in three steps.

1. Probe lists, nearest centroid first, until the next lies too far beyond the first.
2. Estimate each listed point's distance from its signature, sixteen points at a time.
3. Measure the code of each point whose estimate is within a margin of the k-th best estimate. It is measured roughly
   first, and most candidates go no further.

How far is too far, and how wide the margin is, are in units that follow the query's own k-th distance. So an easy query
stops early, and a calibration holds as the segment grows.
"""

import numpy as np

from ...hashing.projection import BLOCK
from ...native.jit import Array, compiled, inlined, signed
from ...native.simd import LANES, floats, load, total
from ...quantization.code_loops import measure
from ...quantization.rough import measure_roughly
from ...quantization.transform import Projected
from ...sampling.point_log import Visibility
from ...sampling.scan import keep_if_nearer
from .lists import row_at
from .query_tables import TABLES_BYTES
from .signature_scan import ERROR, ESTIMATE, FAR, GAP, RING, TOO_MANY, Probe, Searched, keep_best, scan, unit_of

# The k-th best estimate is too noisy a yardstick for a smaller k than this.
_LEAST_K = 4
# Signatures blur an estimate however near the point is, so among near copies the k-th best is no measure of the blur.
# This share of the query's squared length is added to it.
_BLUR = 0.25
# A code is measured in full unless its rough distance lies this many standard deviations beyond the k-th best.
_DEVIATIONS = 3.0


@inlined
def _keep(probe: Probe, i: int, kept: int, stays: bool) -> int:
    """Move a candidate to the end of those that were kept so far. Returns how many those are then."""
    probe.places[np.uint64(kept)] = probe.places[i]
    for column in range(3):
        probe.notes[np.uint64(kept), column] = probe.notes[i, column]
    return kept + stays


@inlined
def _thin_by_signatures(probe: Probe, count: int, slack: float) -> int:
    """Keep the candidates whose estimate is among the best, given `slack` times its error. Returns how many."""
    kept, notes = signed(0), probe.notes
    for i in range(count):
        # In float32, as the scan reckons.
        kept = _keep(probe, i, kept, notes[i, ESTIMATE] - notes[i, ERROR] * np.float32(slack) < probe.best[0])
    return kept


@inlined
def _thin_by_rough_distances(probe: Probe, count: int, measured: Array, best: Array, bound: float) -> int:
    """As `_thin_by_signatures`, given what `measure_roughly` found. No point beyond `bound` is wanted, and `best` is
    scratch space for k distances.
    """
    kept, best[:] = signed(0), min(bound, FAR)
    for i in range(count):
        keep_best(best, measured[0, i] + measured[1, i] / 2)
    for i in range(count):
        kept = _keep(probe, i, kept, np.float32(measured[0, i] - _DEVIATIONS * measured[1, i]) <= best[0])
    return kept


@compiled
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
        room: How many candidates to make room for.
        heaps: `NO_KEYS`, then the squared distances and the slots, both (queries, k).
        trace: Unless it is empty, it receives the reach and the margin (queries, k, 2) that each answer needed.

    Returns:
        How many queries of `order` were done. The next one had too many candidates.
    """
    planes, margin, k = segment.planes, effort[1], max(heaps[1].shape[1], _LEAST_K)
    # Allocating is slow beside a short search, so the scratch space is cut from few arrays.
    lists, size = len(segment.quantizer.lengths), planes.length + segment.rough.scratch_size
    runs, scratch = (lists // BLOCK + LANES - 1) // LANES * LANES, 64 + TABLES_BYTES // 4
    whole = np.empty(scratch + room + lists + runs + size, np.int32)
    real = np.empty(2 * LANES + 3 * room + 2 * k, np.float32)
    probe = Probe(
        scores=whole[scratch + room :][:lists],
        ring=whole[: 4 * RING].reshape(RING, 4),
        lowest=whole[scratch + room + lists :][:runs],
        rounded=whole[32:64].view(np.int8)[: segment.quantizer.centroids.shape[1]],
        tables=whole[64:scratch].view(np.uint8),
        lanes=real[: 2 * LANES],
        best=real[-k:],
        places=whole[scratch:][:room],
        notes=real[2 * LANES :][: 3 * room].reshape(room, 3),
    )
    code, both, second = whole[-size:].view(np.uint32), np.empty((2, room)), real[-2 * k : -k]
    measured = both[0]
    for done, q in enumerate(order):
        query, tail, heap = queries.coordinates[q], float(queries.tails[q]), (heaps[0], heaps[1][q], heaps[2][q])
        squares = floats(0.0)
        for i in range(0, len(query), LANES):
            squares = squares + load(query, i) * load(query, i)
        square = total(squares) + tail
        # What other segments have found bounds this one's search, allowing for the signature's error.
        probe.best[:] = min(heap[1][0] / segment.to_own_units + 2 * planes.signature_error * min(square, 4.0), FAR)
        noise = _BLUR * square + 1e-30
        count = scan(segment, view, query, square, noise, effort, probe)
        if count == TOO_MANY:
            return done
        unit = unit_of(probe.best, noise)
        count = _thin_by_signatures(probe, count, margin * unit)
        if count > 2 * k and margin < FAR:
            measure_roughly(segment.rough, segment.codes, probe.places[:count], query, tail, whole[-size:], both)
            count = _thin_by_rough_distances(probe, count, both, second, heap[1][0] / segment.to_own_units)
        measure(planes, segment.codes, probe.places[:count], query, tail, code, measured)
        for i in range(count):
            keep_if_nearer(
                heap, measured[i] * segment.to_own_units, segment.first_slot + row_at(segment.chains, probe.places[i])
            )
        for i in range(count if len(trace) else 0):
            for j in range(len(heap[2])):
                if heap[2][j] == segment.first_slot + row_at(segment.chains, probe.places[i]):
                    note = probe.notes[i]
                    trace[q, j, 0], trace[q, j, 1] = (
                        note[GAP] / unit,
                        (note[ESTIMATE] - probe.best[0]) / note[ERROR] / unit,
                    )
    return len(order)

"""The first two steps of a search: probing lists, and estimating distances from signatures, sixteen at a time."""

from typing import NamedTuple

import numpy as np

from ...hashing.projection import BLOCK
from ...native.heap import sift_down_numbers
from ...native.jit import Array, inlined, signed
from ...native.nibbles import sum_entries
from ...native.simd import LANES, below, count_ones, floats, least, load, lowest_bit, prefetch, smallest, store, words
from ...quantization.code_loops import Codes, read_headers
from ...quantization.planes import SIGNATURE_PLANES, Planes
from ...quantization.rough import Rough
from ...quantization.signature_blocks import PLANES_START, SIGNATURE_BLOCK, ask_for_block
from ...sampling.point_log import Visibility
from ...sampling.point_log_loops import DEAD, age
from ..coarse_quantizer import TAKEN, CoarseQuantizer, score, take_nearest
from .lists import NOWHERE, Chains, ask_for_rows, row_at
from .query_tables import fill_tables
from .routing import round_into

FAR = 3e38
#: What `scan` returns if the candidates do not fit.
TOO_MANY = -1
#: The columns of `Probe.notes`.
ESTIMATE, ERROR, GAP = range(3)
#: Blocks are asked for this many turns before they are read.
RING = 8
# Gaps count from the list that brings the points scanned to this many, since the nearest may be almost empty.
_FEW = 32


class Searched(NamedTuple):
    """A segment as the search reads it."""

    planes: Planes
    rough: Rough
    codes: Codes
    quantizer: CoarseQuantizer
    chains: Chains
    #: The slot of its first row, and the factor from its squared distances to the vectors' own.
    first_slot: int
    to_own_units: float
    #: For each block, a bit for each lane that is searched. If it is empty, all are.
    masks: Array


class Probe(NamedTuple):
    """The scratch space of one query."""

    #: Each list's score, and a ring of the next blocks: each one's number, a bit for each of its points, its list's
    #: score, and whether it is its list's first.
    scores: Array
    ring: Array
    #: The lowest score in each run of 64 lists.
    lowest: Array
    #: The query as the centroids need it, and as the signatures do.
    rounded: Array
    tables: Array
    #: One block's estimates and their errors.
    lanes: Array
    #: A heap of the lowest estimates.
    best: Array
    #: Each candidate's place, and its estimate, the scale of that estimate's error, and its list's gap.
    places: Array
    notes: Array


@inlined
def keep_best(best: Array, value: float) -> None:
    """Offer a value to a heap of the lowest so far."""
    if value < best[0]:
        sift_down_numbers(best, len(best), signed(0), np.float32(value))


@inlined
def unit_of(best: Array, noise: float) -> float:
    """The unit of the reach and of the margin: the distance that the top of the heap stands for."""
    return float(np.sqrt(max(float(best[0]), 0.0) + noise))


@inlined
def _note_lowest(probe: Probe, run: int) -> None:
    a, b = load(probe.scores, run * BLOCK), load(probe.scores, run * BLOCK + LANES)
    c, d = load(probe.scores, run * BLOCK + 2 * LANES), load(probe.scores, run * BLOCK + 3 * LANES)
    probe.lowest[np.uint64(run)] = smallest(least(least(a, b), least(c, d)))


@inlined
def _score_lists(quantizer: CoarseQuantizer, query: Array, probe: Probe) -> None:
    round_into(query, quantizer.scale, probe.rounded)
    score(quantizer, probe.rounded, probe.scores)
    probe.lowest[:] = TAKEN
    for run in range(len(probe.scores) // BLOCK):
        _note_lowest(probe, run)


@inlined
def _next_list(probe: Probe) -> tuple[int, int]:
    """The nearest list that was not probed yet, and its score."""
    run, list_score = take_nearest(probe.lowest)
    equal = 0
    for at in range(0, BLOCK, LANES):
        equal |= below(load(probe.scores, run * BLOCK + at), words(list_score + 1)) << at
    number = run * BLOCK + lowest_bit(equal)
    probe.scores[np.uint64(number)] = TAKEN
    _note_lowest(probe, run)
    return number, list_score


@inlined
def _read_ahead(
    segment: Searched, probe: Probe, cursor: tuple[int, int, int, int], queued: int
) -> tuple[int, int, int, int]:
    """Put the next block in the ring, and ask for its memory. The cursor holds that block, how many points it has, its
    list's score, and how many lists are left.
    """
    (block, filled, list_score, left), chains = cursor, segment.chains
    starts_a_list = block == NOWHERE
    while block == NOWHERE and left:
        (number, list_score), left = _next_list(probe), left - 1
        block, filled = signed(chains.heads[number]), ((signed(chains.sizes[number]) - 1) & (LANES - 1)) + 1
    entry = probe.ring[np.uint64(queued & (RING - 1))]
    entry[0], entry[1], entry[2], entry[3] = block, (1 << filled) - 1, list_score, starts_a_list
    if block == NOWHERE:
        return block, filled, list_score, left
    if len(segment.masks):
        entry[1] &= segment.masks[np.uint64(block)]
    if entry[1]:
        ask_for_rows(chains, block * LANES)
        ask_for_block(chains.signatures, block * LANES)
    following = signed(chains.nexts[np.uint64(block)])
    prefetch(chains.nexts, following)
    return following, signed(LANES), list_score, left


@inlined
def _sees(view: Visibility, slot: int) -> bool:
    return (view.rank == DEAD or view.ranks[np.uint64(slot)] >= view.rank) and (
        not view.time_bytes or age(view.times, view.time_bytes, view.newest, slot) < view.age_limit
    )


@inlined
def scan(
    segment: Searched,
    view: Visibility,
    query: Array,
    square: float,
    noise: float,
    effort: tuple[float, float, float],
    probe: Probe,
) -> int:
    """Note the candidates of a query whose squared length is `square`, and return how many there are, or `TOO_MANY`.

    They include every point of the probed lists whose estimate ends up within the margin. The search stops only between
    lists, so those points do not depend on the order within a list.
    """
    (reach, margin, fewest), chains, best = effort, segment.chains, probe.best
    offset, step = fill_tables(segment.planes, query, probe.tables)
    _score_lists(segment.quantizer, query, probe)
    cursor, per_score = (
        (signed(NOWHERE), signed(0), signed(0), len(chains.heads)),
        1 / np.square(segment.quantizer.scale),
    )
    queued = taken = scanned = count = nearest = 0
    unit, gap = unit_of(best, noise), 0.0
    while count <= len(probe.places) - LANES:
        while queued < taken + RING - 1:
            cursor, queued = _read_ahead(segment, probe, cursor, queued), queued + 1
        entry, taken = probe.ring[np.uint64(taken & (RING - 1))], taken + 1
        block, lanes = signed(entry[0]), signed(entry[1])
        if entry[3]:
            nearest = entry[2] if scanned < _FEW or best[0] >= FAR else nearest
            # A gap counts for more once many points were scanned. That ends the longest searches, which gain least.
            gap = (entry[2] - nearest) * per_score * np.sqrt(np.sqrt(float(scanned)))
            if block == NOWHERE or (gap > reach * unit and scanned >= fewest):
                return count
        if not lanes:
            continue
        scanned += count_ones(lanes)
        lengths, gains, excesses, errors = read_headers(load(chains.signatures, block * SIGNATURE_BLOCK))
        sums = sum_entries(chains.signatures, block * SIGNATURE_BLOCK + PLANES_START, probe.tables, SIGNATURE_PLANES)
        # Dividing by the excess, as RaBitQ does, corrects the product however far the query is from the point.
        products = gains / excesses * (floats(sums) * floats(2 * step) + floats(2 * offset))
        estimates = floats(square) + lengths * lengths - products
        passing = below(estimates - errors * floats(margin * unit), floats(best[0])) & lanes
        if passing:
            store(probe.lanes, 0, estimates)
            store(probe.lanes, LANES, errors)
            while passing:
                lane, passing = lowest_bit(passing), passing & (passing - 1)
                if _sees(view, segment.first_slot + row_at(chains, block * LANES + lane)):
                    note, probe.places[np.uint64(count)] = probe.notes[np.uint64(count)], block * LANES + lane
                    note[ESTIMATE], note[ERROR] = probe.lanes[np.uint64(lane)], probe.lanes[np.uint64(LANES + lane)]
                    note[GAP], count = gap, count + 1
                    keep_best(best, note[ESTIMATE])
            unit = unit_of(best, noise)
    return TOO_MANY

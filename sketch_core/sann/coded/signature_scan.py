"""The first two steps of a search: probing lists, and estimating distances from signatures, sixteen at a time."""

from typing import Any, NamedTuple

import numpy as np

from ...native.byte_tiles import has_wide_registers
from ...native.jit import Array, inlined, signed
from ...native.least_numbers import keep_least
from ...native.nibbles import sum_entries
from ...native.simd import LANES, any_set, below, floats, load, lowest_bit, reinterpret, store
from ...quantization.code_loops import Codes, read_headers
from ...quantization.planes import SIGNATURE_PLANES, Planes
from ...quantization.rough import Rough
from ...quantization.signature_blocks import PLANES_START, SIGNATURE_BLOCK, ask_for_block
from ...sampling.log_layout import DEAD, age
from ...sampling.point_log import Visibility
from ..coarse_quantizer import CoarseQuantizer, score
from .lists import NOWHERE, Chains, ask_for_rows, row_at
from .probe_order import SCORE_LIMIT, order_next
from .query_tables import fill_tables
from .routing import round_into

FAR = 3e38
#: What `scan` returns if the blocks do not fit.
TOO_MANY = -1
#: How many numbers of `Probe.notes` a block has.
NOTES = 2 * LANES
# Blocks are asked for this many turns before they are read, and their distances are estimated this many after.
_AHEAD, _BEHIND = 4, 2
# A round takes lists until the points scanned have grown by this factor, or by this many.
_GROWTH, _LONGEST_ROUND = 3, 2048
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
    #: How many points of each list are searched.
    counts: Array
    #: The length of the scratch space that measuring needs, whether roughly or in full.
    scratch_size: int


class Probe(NamedTuple):
    """The scratch space of one query."""

    #: Each list's score, and the space for putting the lists in order.
    scores: Array
    order: Array
    #: The query as the centroids need it, and as the signatures do.
    rounded: Array
    tables: Array
    #: The lowest estimates, as `least_numbers` keeps them.
    best: Array
    #: The blocks that may hold a candidate, and then those that wait to be scanned. Each has its number, a bit for each
    #: lane that matters, and its list's gap.
    blocks: Array
    lanes: Array
    gaps: Array
    #: For each block that was scanned: sixteen estimates, and the scales of their errors.
    notes: Array


@inlined
def unit_of(best: Array, noise: float) -> float:
    """The unit of the reach and of the margin: the distance that the k-th best estimate stands for."""
    return float(np.sqrt(max(float(best[0]), 0.0) + noise))


@inlined
def _read_ahead(segment: Searched, probe: Probe, i: int, following: int) -> int:
    """Complete a waiting block's entry, and ask for its memory. Returns the block that follows it in its list.

    `following` is what the entry before it returned. If that is `NOWHERE`, a list starts here and its entry is filled.
    """
    at, starts_a_list = np.uint64(i), following == NOWHERE
    block, lanes, gap = probe.blocks[at], probe.lanes[at], probe.gaps[np.uint64(i - 1 + starts_a_list)]
    block, lanes = block if starts_a_list else following, lanes if starts_a_list else (1 << LANES) - 1
    if len(segment.masks):
        lanes &= segment.masks[np.uint64(block)]
    probe.blocks[at], probe.lanes[at], probe.gaps[at] = block, lanes, gap
    if lanes:
        ask_for_block(segment.chains.signatures, block * LANES)
    return signed(segment.chains.nexts[np.uint64(block)])


@inlined
def within_margin(estimates: Any, errors: Any, slack: float, limit: float) -> int:
    """A bit for each of sixteen points whose estimate is below a limit, given `slack` times its error."""
    passing: int = below(estimates - errors * floats(slack), floats(limit))
    return passing


@inlined
def _look_up(segment: Searched, probe: Probe, i: int) -> None:
    """Scan a waiting block, and leave the sums of its table entries and its headers in its notes."""
    signatures, start = segment.chains.signatures, signed(probe.blocks[np.uint64(i)]) * SIGNATURE_BLOCK
    store(probe.notes, i * NOTES + LANES, load(signatures, start))
    store(probe.notes, i * NOTES, sum_entries(signatures, start + PLANES_START, probe.tables, SIGNATURE_PLANES))


@inlined
def _estimate(probe: Probe, i: int, asked: tuple[float, float, float], slack: float, limit: float) -> None:
    """Turn what `_look_up` noted into estimates, and leave set only the lanes that are within the margin."""
    square, offset, step = asked
    lengths, gains, excesses, errors = read_headers(reinterpret(load(probe.notes, i * NOTES + LANES)))
    sums = floats(reinterpret(load(probe.notes, i * NOTES)))
    # Dividing by the excess, as RaBitQ does, corrects the product however far the query is from the point.
    products = gains / excesses * (sums * floats(2 * step) + floats(2 * offset))
    estimates = floats(square) + lengths * lengths - products
    probe.lanes[np.uint64(i)] &= within_margin(estimates, errors, slack, limit)
    store(probe.notes, i * NOTES, estimates)
    store(probe.notes, i * NOTES + LANES, errors)


@inlined
def _scan_blocks(segment: Searched, probe: Probe, first: int, end: int, asked: Any, slack: float) -> None:
    """Estimate the distances in the waiting blocks.

    Each turn takes its three steps on different blocks, so that none waits for another and all overlap with the loads
    from memory. No address depends on an estimate.
    """
    following, limit = signed(NOWHERE), probe.best[0]
    for i in range(first - _AHEAD, end + _BEHIND):
        if i + _AHEAD < end:
            following = _read_ahead(segment, probe, i + _AHEAD, following)
        if has_wide_registers() and i - _BEHIND >= first and probe.lanes[np.uint64(i - _BEHIND)]:
            _estimate(probe, i - _BEHIND, asked, slack, limit)
        if first <= i < end and probe.lanes[np.uint64(i)]:
            _look_up(segment, probe, i)
    # With fewer registers, the estimates are quicker in a pass of their own.
    for i in range(first, first if has_wide_registers() else end):
        if probe.lanes[np.uint64(i)]:
            _estimate(probe, i, asked, slack, limit)


@inlined
def _sees(view: Visibility, slot: int) -> bool:
    return (view.rank == DEAD or view.ranks[np.uint64(slot)] >= view.rank) and (
        not view.time_bytes or age(view.times, view.time_bytes, view.newest, slot) < view.age_limit
    )


@inlined
def visible_lanes(segment: Searched, view: Visibility, block: int, lanes: int) -> int:
    """Those of some lanes of a block whose points may be found."""
    left = lanes if view.rank != DEAD or view.time_bytes else 0
    while left:
        lane, left = lowest_bit(left), left & (left - 1)
        lanes ^= (not _sees(view, segment.first_slot + row_at(segment.chains, signed(block) * LANES + lane))) << lane
    return lanes


@inlined
def _keep_promising(segment: Searched, view: Visibility, probe: Probe, first: int, end: int) -> int:
    """Close up the scanned blocks that have a lane left, and offer their estimates to the best. Returns their end."""
    kept = first
    for start in range(first, end, LANES):
        promising = any_set(load(probe.lanes, start)) & ((1 << min(end - start, LANES)) - 1)
        while promising:
            i, promising = start + lowest_bit(promising), promising & (promising - 1)
            at, to, estimates = np.uint64(i), np.uint64(kept), load(probe.notes, i * NOTES)
            probe.blocks[to], probe.lanes[to], probe.gaps[to] = probe.blocks[at], probe.lanes[at], probe.gaps[at]
            store(probe.notes, kept * NOTES, estimates)
            store(probe.notes, kept * NOTES + LANES, load(probe.notes, i * NOTES + LANES))
            ask_for_rows(segment.chains, signed(probe.blocks[to]) * LANES)
            better = visible_lanes(
                segment, view, probe.blocks[to], below(estimates, floats(probe.best[0])) & probe.lanes[to]
            )
            if better:
                keep_least(probe.best, probe.notes[kept * NOTES :], better)
            kept += 1
    return kept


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
    """Note the blocks that may hold a candidate for a query whose squared length is `square`. Returns how many they
    are, or `TOO_MANY`.

    They include every point of the probed lists whose estimate ends up within the margin. Lists are scanned in rounds
    of growing length. The search stops only between lists, so those points do not depend on the order within a list.
    """
    (reach, margin, fewest), chains = effort, segment.chains
    offset, step = fill_tables(segment.planes, query, probe.notes, probe.tables)
    round_into(query, segment.quantizer.scale, probe.rounded)
    score(segment.quantizer, probe.rounded, probe.scores)
    left, per_score = len(chains.heads), 1 / np.square(segment.quantizer.scale)
    noted = scanned = nearest = taken = ordered = signed(0)
    list_score = signed(-SCORE_LIMIT)
    while left:
        end, unit, is_starting = noted, unit_of(probe.best, noise), scanned < _FEW or probe.best[0] >= FAR
        goal = scanned + 1 if is_starting else min(_GROWTH * scanned, scanned + _LONGEST_ROUND)
        while left and scanned < goal:
            if taken == ordered:
                taken, ordered = 0, order_next(probe.scores, list_score, probe.order)
            number, taken, left = np.uint64(probe.order[0, np.uint64(taken)]), taken + 1, left - 1
            list_score = signed(probe.scores[number])
            nearest = list_score if is_starting else nearest
            # A gap counts for more once many points were scanned. That ends the longest searches, which gain least.
            gap = (list_score - nearest) * per_score * np.sqrt(np.sqrt(float(scanned)))
            if gap > reach * unit and scanned >= fewest:
                left = 0
            elif segment.counts[number]:
                # Only the list's first block is entered now. Its size says how many entries to leave for the others.
                at, last = np.uint64(end), signed(chains.sizes[number]) - 1
                probe.blocks[at], probe.lanes[at], probe.gaps[at] = chains.heads[number], (2 << last % LANES) - 1, gap
                end, scanned = end + last // LANES + 1, scanned + segment.counts[number]
                if end >= len(probe.blocks):
                    return TOO_MANY
        _scan_blocks(segment, probe, noted, end, (square, offset, step), margin * unit)
        noted = _keep_promising(segment, view, probe, noted, end)
    return noted

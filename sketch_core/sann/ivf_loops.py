"""The IVF index's inverted lists: adding and removing points, and searching.

A point's residual is its offset from its list's centroid, and its signature is the residual's signs. With the
residual's length, the signature gives a likely lower bound on the distance to any query from a few bit counts. A list
is a chain of blocks of sixteen points. A block holds their signatures word by word, then their lengths, then their
slots.
"""

from typing import Any, NamedTuple

import numpy as np

from ..native.bisection import extent, select_threshold
from ..native.jit import CACHE_LINE, Array, compiled, inlined, signed
from ..native.simd import (
    LANES,
    below,
    count_ones,
    floats,
    least,
    load,
    load_bytes,
    lowest_bit,
    prefetch,
    reinterpret,
    store,
    total,
    words,
)
from ..sampling.rows import prepare_query
from ..sampling.scan import Points, offer
from .coarse_quantizer import CoarseQuantizer, Scratch, project, score

NOWHERE = -1
# A query's residual is quantised to two bits, with the Lloyd-Max threshold and levels for a standard normal.
_SPLIT, _SMALL, _LARGE = 0.9816, 0.4528, 1.510
#: The mean product of such a level with a point's sign, for each unit of their correlation.
_AGREEMENT = 0.704
_BLOCKS_AHEAD, _ROWS_AHEAD = 16, 12
_FIRST_LISTS = 10


class InvertedLists(NamedTuple):
    """All the lists. `blocks` has the shape (blocks, bits / 32 + 2, 16)."""

    blocks: Array
    #: For each block, the block before it in its list or in the free chain. `owners` holds its list.
    previous: Array
    owners: Array
    #: For each list, its newest block, which alone may be partly filled, and how many points it has.
    heads: Array
    sizes: Array
    #: For each slot, its block times 16 plus its lane.
    places: Array
    #: The first block of the free chain, and the first block that was never used.
    spare: Array


class Workspace(NamedTuple):
    """Scratch space for one query at a time."""

    query: Array
    #: Infinity for the lists that are empty.
    list_penalties: Array
    list_scores: Array
    signs: Array
    #: The blocks read, and for each of their points the bound.
    visited: Array
    bounds: Array
    chosen: Array


@inlined
def _offset(quantizer: CoarseQuantizer, list_number: int, work: Array, i: int) -> Any:
    return load(work, i) - floats(load_bytes(quantizer.centroids, list_number * quantizer.centroids.shape[1] + i))


@inlined
def _offset_length(quantizer: CoarseQuantizer, list_number: int, work: Array) -> float:
    squares = floats(0.0)
    for i in range(0, quantizer.centroids.shape[1], LANES):
        offset = _offset(quantizer, list_number, work, i)
        squares = squares + offset * offset
    return np.sqrt(total(squares))  # type: ignore[no-any-return]


@inlined
def _bits_above(
    quantizer: CoarseQuantizer, list_number: int, work: Array, word: int, limit: float, magnitude: bool
) -> int:
    keep = words(0x7FFFFFFF if magnitude else -1)
    low = reinterpret(reinterpret(_offset(quantizer, list_number, work, 32 * word)) & keep)
    high = reinterpret(reinterpret(_offset(quantizer, list_number, work, 32 * word + LANES)) & keep)
    return int(below(floats(limit), low) | below(floats(limit), high) << LANES)


@inlined
def _remove(lists: InvertedLists, slot: int) -> None:
    """Remove a point from its list. The list's newest point fills the hole."""
    blocks, (block, lane) = lists.blocks, divmod(lists.places[slot], LANES)
    list_number = lists.owners[block]
    lists.sizes[list_number] -= 1
    head, last = lists.heads[list_number], lists.sizes[list_number] % LANES
    for word in range(blocks.shape[1]):
        blocks[block, word, lane] = blocks[head, word, last]
    lists.places[blocks[block, -1, lane]] = lists.places[slot]
    lists.places[slot] = NOWHERE
    if not last:
        lists.heads[list_number], lists.previous[head], lists.spare[0] = lists.previous[head], lists.spare[0], head


@inlined
def _add(lists: InvertedLists, quantizer: CoarseQuantizer, list_number: int, work: Array, slot: int) -> None:
    lane = lists.sizes[list_number] % LANES
    if not lane:
        block = lists.spare[0]
        if block == NOWHERE:
            block = lists.spare[1]
            lists.spare[1] += 1
        else:
            lists.spare[0] = lists.previous[block]
        lists.previous[block], lists.owners[block], lists.heads[list_number] = (
            lists.heads[list_number],
            list_number,
            block,
        )
    lists.sizes[list_number] += 1
    lists.places[slot] = lists.heads[list_number] * LANES + lane
    entry = lists.blocks[lists.heads[list_number]]
    for word in range(len(entry) - 2):
        entry[word, lane] = _bits_above(quantizer, list_number, work, word, 0.0, False)
    entry[-2, lane], entry[-1, lane] = np.float32(_offset_length(quantizer, list_number, work)).view(np.uint32), slot


@compiled
def remove(lists: InvertedLists, slots: Array) -> None:
    """Remove the points in `slots` (count,) from their lists, where they are in one."""
    for slot in slots:
        if lists.places[slot] != NOWHERE:
            _remove(lists, slot)


@compiled
def add(lists: InvertedLists, quantizer: CoarseQuantizer, slots: Array, list_numbers: Array, projected: Array) -> None:
    """Add the points in `slots` (count,) to `list_numbers` (count,), given their transformed vectors `projected`
    (count, width).
    """
    for i in range(len(slots)):
        _add(lists, quantizer, list_numbers[i], projected[i], slots[i])


@compiled
def chain_order(lists: InvertedLists, order: Array) -> None:
    """Fill `order` (blocks in use,) with the blocks, list by list, in the order that a search reads them."""
    count = 0
    for block in lists.heads:
        while block != NOWHERE:
            order[count], block = block, lists.previous[block]
            count += 1


@inlined
def _collect_blocks(lists: InvertedLists, quantizer: CoarseQuantizer, w: Workspace, low: float, high: float) -> int:
    """List the blocks of the lists whose scores lie from `low` to below `high`, so that they can be prefetched."""
    planned = 0
    for first in range(0, len(w.list_scores), LANES):
        lanes = below(load(w.list_scores, first), floats(high)) & ~below(load(w.list_scores, first), floats(low))
        while lanes:
            list_number = first + lowest_bit(lanes)
            block, lanes = lists.heads[list_number], lanes & (lanes - 1)
            prefetch(lists.owners, block)
            for byte in range(0, quantizer.centroids.shape[1], CACHE_LINE):
                prefetch(quantizer.centroids, list_number * quantizer.centroids.shape[1] + byte)
            while block != NOWHERE:
                w.visited[np.uint64(planned)], block = block, lists.previous[np.uint64(block)]
                planned += 1
    return planned


@inlined
def _bound(
    lists: InvertedLists,
    quantizer: CoarseQuantizer,
    work: Array,
    margin: float,
    limit: float,
    w: Workspace,
    planned: int,
) -> int:
    """Compute a lower bound for each point of the collected blocks. Keeps the blocks that have one below `limit`,
    and returns how many.
    """
    blocks, bits = lists.blocks, quantizer.centroids.shape[1]
    word_count, block_words, unit = bits // 32, blocks.shape[1] * LANES, 1 / (bits * _AGREEMENT)
    per_bit, per_large_bit = floats(2 * _SMALL * unit), floats(2 * (_LARGE - _SMALL) * unit)
    length = if_all_agree = floats(0.0)
    kept, next_block = 0, NOWHERE
    for visit in range(planned):
        block, filled = w.visited[np.uint64(visit)], LANES
        if block != next_block:
            list_number, large = signed(lists.owners[np.uint64(block)]), 0
            own_length = _offset_length(quantizer, list_number, work)
            for word in range(word_count):
                w.signs[0, word] = _bits_above(quantizer, list_number, work, word, 0.0, False)
                w.signs[1, word] = _bits_above(
                    quantizer, list_number, work, word, _SPLIT * own_length / np.sqrt(bits), True
                )
                large += count_ones(signed(w.signs[1, word]))
            length, filled = floats(own_length), (lists.sizes[list_number] - 1) % LANES + 1
            if_all_agree = floats((_SMALL * bits + (_LARGE - _SMALL) * large) * unit + margin)
        next_block = lists.previous[np.uint64(block)]
        at, ahead = block * block_words, w.visited[np.uint64(min(visit + _BLOCKS_AHEAD, planned - 1))] * block_words
        differing = differing_large = words(0)
        for word in range(word_count):
            prefetch(blocks, ahead + word * LANES)
            apart = load(blocks, at + word * LANES) ^ words(w.signs[0, word])
            differing = differing + count_ones(apart)
            differing_large = differing_large + count_ones(apart & words(w.signs[1, word]))
        prefetch(blocks, ahead + word_count * LANES)
        cosine = least(
            if_all_agree - per_bit * floats(differing) - per_large_bit * floats(differing_large), floats(1.0)
        )
        theirs = reinterpret(load(blocks, at + word_count * LANES))
        bounds = length * length + theirs * (theirs - (length + length) * cosine)
        store(w.bounds, kept * LANES, bounds)
        for lane in range(filled, LANES):
            w.bounds[np.uint64(kept * LANES + lane)] = np.inf
        w.visited[np.uint64(kept)] = block
        if below(bounds, floats(limit)) & ((1 << filled) - 1):
            prefetch(blocks, at + block_words - LANES)
            kept += 1
    return kept


@inlined
def _measure(
    lists: InvertedLists,
    points: Points,
    w: Workspace,
    count: int,
    low: float,
    high: float,
    sq_distances: Array,
    slots: Array,
) -> None:
    """Offer the points whose bounds lie from `low` to below `high`."""
    chosen, row_words = 0, points.rows.shape[1]
    for i in range(0, count, LANES):
        bounds = load(w.bounds, i)
        lanes = below(bounds, floats(high)) & ~below(bounds, floats(low))
        while lanes:
            w.chosen[np.uint64(chosen)] = lists.blocks[w.visited[i // LANES], -1, lowest_bit(lanes)]
            lanes &= lanes - 1
            chosen += 1
    for i in range(-_ROWS_AHEAD, chosen):
        if i + _ROWS_AHEAD < chosen:
            start = w.chosen[np.uint64(i + _ROWS_AHEAD)] * row_words
            for word in range(0, min(row_words + LANES - 1, 16 * LANES), LANES):
                prefetch(points.rows, start + word)
        if i >= 0:
            offer(points, signed(w.chosen[np.uint64(i)]), w.query, sq_distances, slots)


@compiled
def search(
    lists: InvertedLists,
    quantizer: CoarseQuantizer,
    points: Points,
    queries: Array,
    order: Array,
    nprobe: int,
    margin: float,
    to_bound_units: float,
    scratch: Scratch,
    w: Workspace,
    sq_distances: Array,
    slots: Array,
) -> None:
    """Fill the heaps `sq_distances` and `slots` (queries, k) for `queries` (queries, words), taken in `order`
    (queries,).

    Each query reads its `nprobe` nearest lists, or more until it has k points. The very nearest lists come first, and
    give a k-th distance that rules out most points of the others. Points are measured in rounds, lowest bounds first.
    `to_bound_units` converts a squared distance to the units of the bounds.
    """
    k, list_count, padded = sq_distances.shape[1], len(lists.sizes), len(scratch.scores)
    for list_number in range(padded):
        w.list_penalties[list_number] = 0 if list_number < list_count and lists.sizes[list_number] else np.inf
    for q in order:
        prepare_query(queries[q], points.dim, points.quantised, w.query)
        project(quantizer, queries[q], points.dim, points.quantised, scratch.work, scratch.rounded)
        score(quantizer, scratch.rounded, scratch.scores)
        for i in range(0, padded, LANES):
            store(w.list_scores, i, floats(load(scratch.scores, i)) + load(w.list_penalties, i))
        closest, farthest = extent(w.list_scores, padded)
        own_distances, own_slots, read, read_below = sq_distances[q], slots[q], 0, -np.inf
        while (read < nprobe or own_distances[0] == np.inf) and read_below < farthest:
            read = max(nprobe, 2 * read if read >= nprobe else 0) if read else 1 + nprobe // _FIRST_LISTS
            reach = select_threshold(w.list_scores, padded, closest, farthest + 1, read, read + read // 16)
            planned, read_below = _collect_blocks(lists, quantizer, w, read_below, reach), reach
            count = LANES * _bound(
                lists, quantizer, scratch.work, margin, own_distances[0] * to_bound_units, w, planned
            )
            low, high = extent(w.bounds, count)
            done = -np.inf
            for turn in range(3 if count else 0):
                limit = min(own_distances[0] * to_bound_units, high)
                if turn == 0:
                    limit = select_threshold(w.bounds, count, low, limit, k + k // 4 + 4, 2 * k + 12)
                elif turn == 1:
                    limit = (done + limit) / 2
                if limit > done:
                    _measure(lists, points, w, count, done, limit, own_distances, own_slots)
                    done = limit

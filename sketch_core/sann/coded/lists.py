"""Inverted lists as chains of blocks, each with the row numbers and signatures of sixteen points.

A point's place is its block's number times sixteen, plus its lane. No answer depends on the order within a list.
"""

from typing import NamedTuple

import numpy as np

from ...native.column import COLUMN_PADDING, Column
from ...native.jit import Array, allocating, compiled, inlined, signed
from ...native.narrow import all_ones, number_at, numbers_at, set_number, width_for
from ...native.simd import LANES, count_ones, lowest_bit, prefetch
from ...quantization.signature_blocks import (
    SIGNATURE_BLOCK,
    ask_for_block,
    copy_signature,
    read_signatures,
    write_signature,
)

NOWHERE = -1
#: The list number of a row that is in no list.
UNLISTED = 2**16 - 1
_AHEAD = 4
#: Stands for masks in which every lane is set.
EVERY_ROW = np.empty(0, np.uint16)


class Chains(NamedTuple):
    """The lists' arrays. A list's first block is its newest, and only that one may be partly filled."""

    #: The row number in each place, in `row_bytes` bytes, and the blocks of signatures.
    rows: Array
    row_bytes: int
    signatures: Array
    #: The block that follows each block, in its list or among the free ones.
    nexts: Array
    heads: Array
    sizes: Array
    #: The first free block, and how many blocks have ever been used.
    spare: Array


def block_bytes(rows: int) -> int:
    """The size of a block in lists that have room for this many rows."""
    return width_for(rows) * LANES + SIGNATURE_BLOCK + 4


@inlined
def row_at(chains: Chains, place: int) -> int:
    """The row of the point in a place."""
    return number_at(chains.rows, chains.row_bytes, signed(place))


@inlined
def ask_for_rows(chains: Chains, place: int) -> None:
    """Start loading the rows from a place on."""
    prefetch(chains.rows, place * chains.row_bytes)


@inlined
def _put(chains: Chains, place: int, row: int, signatures: Array, source: int) -> None:
    set_number(chains.rows, chains.row_bytes, place, row)
    copy_signature(chains.signatures, place, signatures, source)


@inlined
def _last_place(chains: Chains, number: int) -> int:
    return signed(chains.heads[number]) * LANES + ((signed(chains.sizes[number]) - 1) & (LANES - 1))


@compiled
def _add(chains: Chains, rows: Array, numbers: Array, signatures: Array) -> None:
    """Add each of `rows` (count,), with its row of `signatures` (count, 8), to the list that `numbers` names."""
    for i in range(len(rows)):
        ahead = _last_place(chains, min(numbers[min(i + _AHEAD, len(rows) - 1)], len(chains.heads) - 1)) + 1
        ask_for_rows(chains, ahead)
        ask_for_block(chains.signatures, ahead)
        number = numbers[i]
        if number == UNLISTED:
            continue
        if chains.sizes[number] % LANES == 0:
            block = chains.spare[0]
            if block == NOWHERE:
                block = chains.spare[1]
                chains.spare[1] += 1
            else:
                chains.spare[0] = chains.nexts[block]
            chains.nexts[block], chains.heads[number] = chains.heads[number], block
        chains.sizes[number] += 1
        place = _last_place(chains, number)
        set_number(chains.rows, chains.row_bytes, place, rows[i])
        write_signature(chains.signatures, place, signatures[i])


@compiled
def _mark(chains: Chains, wanted: Array, masks: Array) -> None:
    """Give each block a bit for each lane whose row's entry in `wanted` is 1. Unused lanes may get one too."""
    rows, width, last = chains.rows, chains.row_bytes, np.uint64(len(wanted) - 1)
    for block in range(len(masks)):
        mask = 0
        for lane in range(LANES):
            mask |= signed(wanted[min(np.uint64(number_at(rows, width, block * LANES + lane)), last)]) << lane
        masks[block] = mask


@compiled
def _find(chains: Chains, numbers: Array, masks: Array, empty: bool, places: Array) -> int:
    """Fill `places` from the lists `numbers`, one after another, and empty those lists if asked. Returns how many.

    Unless `masks` is empty, it takes only the lanes that `_mark` has set there.
    """
    count = 0
    for number in numbers:
        block, filled = chains.heads[number], (_last_place(chains, number) & (LANES - 1)) + 1
        while block != NOWHERE:
            following = chains.nexts[block]
            if len(masks):
                lanes = signed(masks[block]) & ((1 << filled) - 1)
                while lanes:
                    places[np.uint64(count)] = block * LANES + lowest_bit(lanes)
                    count, lanes = count + 1, lanes & (lanes - 1)
            else:
                ask_for_rows(chains, following * LANES)
                for place in range(block * LANES, block * LANES + filled):
                    places[np.uint64(count)] = place
                    count += 1
            if empty:
                chains.nexts[block], chains.spare[0] = chains.spare[0], block
            block, filled = following, LANES
        if empty:
            chains.heads[number], chains.sizes[number] = NOWHERE, 0
    return count


@compiled
def _count(chains: Chains, masks: Array, counts: Array) -> None:
    """Add to each list's entry in `counts` its lanes that `_mark` has set in `masks`."""
    for number in range(len(chains.heads)):
        block, filled = chains.heads[number], (_last_place(chains, number) & (LANES - 1)) + 1
        while block != NOWHERE:
            counts[number] += count_ones(signed(masks[block]) & ((1 << filled) - 1))
            block, filled = chains.nexts[block], LANES


@compiled
def _copy(chains: Chains, masks: Array, copy: Chains) -> None:
    """Add the lanes that `_mark` has set in `masks` to the same lists of `copy`, or to its only list. Its lists must be
    empty, and have room.
    """
    for number in range(len(chains.heads)):
        block, filled = chains.heads[number], (_last_place(chains, number) & (LANES - 1)) + 1
        own = min(number, len(copy.heads) - 1)
        while block != NOWHERE:
            following, lanes = chains.nexts[block], signed(masks[block]) & ((1 << filled) - 1)
            while lanes:
                place, lanes = block * LANES + lowest_bit(lanes), lanes & (lanes - 1)
                if copy.sizes[own] % LANES == 0:
                    copy.nexts[copy.spare[1]], copy.heads[own] = copy.heads[own], copy.spare[1]
                    copy.spare[1] += 1
                copy.sizes[own] += 1
                _put(copy, _last_place(copy, own), row_at(chains, place), chains.signatures, place)
            block, filled = following, LANES


@inlined
def _close_gaps(chains: Chains, used: Array, own: Array) -> None:
    """Fill each place whose row is all ones with the last point of its list, and set `used` for the blocks that stay.
    `own` is scratch space for the blocks of one list.
    """
    for number in range(len(chains.heads)):
        # A list's blocks lie scattered, so all their rows are asked for before any is read.
        count, block = 0, signed(chains.heads[number])
        while block != NOWHERE:
            ask_for_rows(chains, block * LANES)
            own[count], used[block], count, block = block, True, count + 1, signed(chains.nexts[block])
        filled = (_last_place(chains, number) & (LANES - 1)) + 1
        for i in range(count):
            for place in range(own[i] * LANES + (LANES if i else filled) - 1, own[i] * LANES - 1, -1):
                if row_at(chains, place) == all_ones(chains.row_bytes):
                    last = _last_place(chains, number)
                    _put(chains, place, row_at(chains, last), chains.signatures, last)
                    chains.sizes[number] -= 1
                    if last % LANES == 0:
                        used[last // LANES], chains.heads[number] = False, chains.nexts[last // LANES]


@allocating
def _renumber(chains: Chains, kept: Array) -> None:
    """Number the rows anew whose bit is set in the int64 words `kept`, and make the others all ones."""
    # Rows come in no order. A bit for each stays in the cache, where a number for each would not.
    before = np.zeros(len(kept), np.int32)
    for word in range(1, len(kept)):
        before[word] = before[word - 1] + count_ones(kept[word - 1])
    # Unused places hold stale rows, which are renumbered too, so that memory is read in order.
    for place in range(chains.spare[1] * LANES):
        row = min(row_at(chains, place), 64 * len(kept) - 1)
        at, bit = np.uint64(row >> 6), row & 63
        number = before[at] + count_ones(kept[at] & ~(-1 << bit))
        set_number(chains.rows, chains.row_bytes, place, number | (kept[at] >> bit & 1) - 1)


@allocating
def _compact(chains: Chains, blocks: int) -> None:
    """Remove the rows that are all ones, and leave only the first `blocks` blocks in use."""
    used = np.zeros(chains.spare[1], np.bool_)
    _close_gaps(chains, used, np.empty(chains.spare[1], np.int32))
    chains.spare[0], chains.spare[1] = NOWHERE, min(blocks, chains.spare[1])
    for block in range(chains.spare[1] - 1, -1, -1):
        if not used[block]:
            chains.nexts[block], chains.spare[0] = chains.spare[0], block
    for number in range(len(chains.heads)):
        links, at = chains.heads, number
        while links[at] != NOWHERE:
            block = links[at]
            if block >= blocks:
                links[at], chains.spare[0] = chains.spare[0], chains.nexts[chains.spare[0]]
                chains.nexts[links[at]] = chains.nexts[block]
                for lane in range(LANES):
                    source = block * LANES + lane
                    _put(chains, links[at] * LANES + lane, row_at(chains, source), chains.signatures, source)
            links, at = chains.nexts, signed(links[at])


def _blocks_for(rows: int, count: int) -> int:
    return (rows + count * (LANES - 1)) // LANES


class Lists:
    """A changing number of lists."""

    def __init__(self, count: int) -> None:
        self._rows, self._signatures, self._nexts = Column(width_for(0) * LANES), Column(SIGNATURE_BLOCK), Column(4)
        self._heads, self.sizes = np.full(count, NOWHERE, np.int32), np.zeros(count, np.int32)
        self._spare = np.array([NOWHERE, 0], np.int32)

    @staticmethod
    def nbytes_for(rows: int, count: int) -> int:
        """The size after `resize` with these arguments, once there are that many lists."""
        return _blocks_for(rows, count) * block_bytes(rows) + 8 * count + 3 * COLUMN_PADDING + 8

    @property
    def chains(self) -> Chains:
        """The arrays, which are valid until the lists next change."""
        views = self._rows.view(), self._rows.width // LANES, self._signatures.view(), self._nexts.view(np.int32)
        return Chains(*views, self._heads, self.sizes, self._spare)

    def resize(self, rows: int, count: int, kept: Array | None = None) -> None:
        """Make room for this many rows in this many lists. `kept` is 0 for each row that goes, and the rows that stay
        are numbered anew.
        """
        blocks = _blocks_for(rows, count)
        if kept is not None:
            bits = np.packbits(kept, bitorder="little")
            _renumber(self.chains, np.pad(bits, (0, 8 - len(bits) % 8)).view(np.int64))
        if kept is not None or blocks < self._spare[1]:
            _compact(self.chains, blocks)
        self._provide(blocks, width_for(rows))

    def _provide(self, blocks: int, width: int) -> None:
        if width * LANES != self._rows.width:
            used = self.rows_at(np.arange(self._spare[1] * LANES, dtype=np.int32))
            self._rows = Column(width * LANES)
            self._rows.resize(len(used) // LANES)
            self._rows.view()[:] = used.view(np.uint8).reshape(-1, 4)[:, :width].ravel()
        for column in (self._rows, self._signatures, self._nexts):
            column.resize(blocks)

    def rows_at(self, places: Array) -> Array:
        """The rows in these places."""
        return numbers_at(self._rows.view(), self._rows.width // LANES, places)

    def add(self, rows: Array, numbers: Array, signatures: Array) -> None:
        """Add each row, with its signature, to the list that `numbers` names."""
        _add(self.chains, rows.astype(np.int32, copy=False), numbers.astype(np.uint16, copy=False), signatures)

    def masks_of(self, rows: Array, size: int) -> Array:
        """For each block, a bit for each lane that holds one of these of `size` rows. Unused lanes may have one too."""
        wanted, masks = np.zeros(size + 1, np.uint8), np.empty(self._spare[1], np.uint16)
        wanted[rows] = 1
        _mark(self.chains, wanted, masks)
        return masks

    def _places(self, numbers: Array, masks: Array, empty: bool) -> Array:
        places = np.empty(int(self.sizes[numbers].sum()), np.int32)
        return places[: _find(self.chains, numbers, masks, empty, places)]

    def take_out(self, numbers: Array) -> tuple[Array, Array]:
        """Empty some lists. Returns the places that their points keep until the next `add`, and each point's list."""
        owners = np.repeat(numbers, self.sizes[numbers])
        return self._places(numbers, EVERY_ROW, True), owners

    def places_of(self, masks: Array) -> Array:
        """Where the rows are that `masks_of` was given, in ascending order of those rows."""
        places = self._places(np.arange(len(self.sizes)), masks, False)
        return places[np.argsort(self.rows_at(places))]

    def counts_of(self, masks: Array) -> Array:
        """How many of the rows that `masks_of` was given are in each list."""
        counts = np.zeros(len(self.sizes), np.int32)
        _count(self.chains, masks, counts)
        return counts

    def copy_of(self, masks: Array, count: int, in_one_list: bool) -> "Lists":
        """Lists that hold only the `count` rows that `masks_of` was given."""
        copy = Lists(1 if in_one_list else len(self.sizes))
        copy._provide(_blocks_for(count, len(copy.sizes)), self._rows.width // LANES)
        _copy(self.chains, masks, copy.chains)
        return copy

    def by_row(self, size: int) -> tuple[Array, Array]:
        """The list (size,) and the signature (size, 8) of each row."""
        chains, every = self.chains, np.arange(len(self.sizes))
        places, numbers = self._places(every, EVERY_ROW, False), np.full(size, UNLISTED, np.uint16)
        rows = self.rows_at(places)
        numbers[rows] = np.repeat(every.astype(np.uint16), self.sizes)
        return numbers, read_signatures(chains.signatures, places, rows, size)

    def signatures_at(self, places: Array) -> Array:
        """The signatures (count, 8) in these places."""
        return read_signatures(self.chains.signatures, places, np.arange(len(places), dtype=np.int32), len(places))

    def rearrange(self, kept: Array, added: int) -> None:
        """Keep the lists for which `kept` is true, and add some at the end. Those that go must be empty."""
        self._heads = np.append(self._heads[kept], np.full(added, NOWHERE, np.int32))
        self.sizes = np.append(self.sizes[kept], np.zeros(added, np.int32))

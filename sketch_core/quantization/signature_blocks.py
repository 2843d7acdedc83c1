"""Signatures in blocks of sixteen, laid out as a scan reads them.

A block starts with its sixteen header words. Then come the first bytes of every point's first plane, their second
bytes, and so on through the planes. A point's place is its block's number times sixteen, plus its lane.
"""

from typing import Any

import numpy as np

from ..native.jit import CACHE_LINE, Array, compiled, inlined, signed
from ..native.plane_lanes import rearrangement
from ..native.simd import LANES, eight_bytes, load, load_bytes, prefetch, store, words
from .planes import SIGNATURE_PLANES, SIGNATURE_WORDS

#: The size of a block, and where its planes start.
SIGNATURE_BLOCK, PLANES_START = 4 * LANES * SIGNATURE_WORDS, 4 * LANES
# How many points ahead a loop asks for memory.
_AHEAD = 32
# For each plane, a mask for the byte of its number in each sixteen.
_BYTE_OF_QUARTERS = np.tile(255 * np.eye(SIGNATURE_PLANES, LANES, dtype=np.uint8), 4).ravel()
_by_plane = rearrangement([LANES * byte + plane for plane in range(SIGNATURE_WORDS) for byte in range(4)])


@inlined
def block_start(place: int) -> int:
    """Where the block of a place starts."""
    return signed(place) // LANES * SIGNATURE_BLOCK


@inlined
def _offsets(place: int) -> tuple[int, int]:
    """Where a point's header is, and the first byte of its planes."""
    lane = place & (LANES - 1)
    return block_start(place) + 4 * lane, block_start(place) + PLANES_START + lane


@inlined
def ask_for_block(blocks: Array, place: int) -> None:
    """Start loading the block of a place."""
    for at in range(0, SIGNATURE_BLOCK, CACHE_LINE):
        prefetch(blocks, block_start(place) + at)


@inlined
def _word(blocks: Array, at: int, step: int) -> int:
    word = 0
    for byte in range(4):
        word |= signed(blocks[np.uint64(at + byte * step)]) << 8 * byte
    return word


@inlined
def _set_word(blocks: Array, at: int, step: int, word: int) -> None:
    for byte in range(4):
        blocks[np.uint64(at + byte * step)] = word >> 8 * byte


@inlined
def header_at(blocks: Array, place: int) -> int:
    """The header word of a place."""
    return signed(eight_bytes(blocks, _offsets(place)[0]) & 0xFFFFFFFF)


@inlined
def planes_at(blocks: Array, place: int) -> Any:
    """Lanes whose first seven are the planes of a place's signature."""
    first, found = _offsets(place)[1], words(0)
    for plane in range(SIGNATURE_PLANES):
        # Starting one byte earlier for each plane puts their bytes side by side, in each quarter of the lanes.
        found = found ^ (load(blocks, first + (4 * LANES - 1) * plane) & load(_BYTE_OF_QUARTERS, 4 * LANES * plane))
    return _by_plane(found)


@inlined
def write_signature(blocks: Array, place: int, signature: Array) -> None:
    """Put eight words in a place."""
    header, planes = _offsets(place)
    _set_word(blocks, header, 1, signed(signature[0]))
    for plane in range(SIGNATURE_PLANES):
        _set_word(blocks, planes + 4 * LANES * plane, LANES, signed(signature[plane + 1]))


@inlined
def copy_signature(blocks: Array, place: int, sources: Array, source: int) -> None:
    """Put in a place the signature from the place `source` of `sources`."""
    (header, planes), (their_header, their_planes) = _offsets(place), _offsets(source)
    _set_word(blocks, header, 1, _word(sources, their_header, 1))
    for at in range(0, SIGNATURE_BLOCK - PLANES_START, LANES):
        blocks[np.uint64(planes + at)] = sources[np.uint64(their_planes + at)]


@inlined
def _read_block(blocks: Array, start: int, by_word: Array) -> None:
    """Fill `by_word` (8 * 16,) with each lane's header, then each lane's first plane, and so on."""
    store(by_word, 0, load(blocks, start))
    for plane in range(SIGNATURE_PLANES):
        lanes = words(0)
        for byte in range(4):
            lanes = lanes + (load_bytes(blocks, start + PLANES_START + (4 * plane + byte) * LANES) << words(8 * byte))
        store(by_word, (plane + 1) * LANES, lanes)


@compiled
def _read_all(blocks: Array, places: Array, rows: Array, by_word: Array, signatures: Array) -> None:
    """Fill the `rows` (count,) of `signatures` (any, 8) from `places` (count,), which mostly come a block at a time."""
    start = -1
    for i in range(len(places)):
        ahead = min(i + _AHEAD, len(places) - 1)
        prefetch(signatures, signed(rows[ahead]) * SIGNATURE_WORDS)
        if block_start(places[ahead]) != block_start(places[ahead - 1]):
            ask_for_block(blocks, signed(places[ahead]))
        if block_start(places[i]) != start:
            start = block_start(places[i])
            _read_block(blocks, start, by_word)
        signature, lane = signatures[np.uint64(rows[i])], places[i] & (LANES - 1)
        for word in range(SIGNATURE_WORDS):
            signature[word] = by_word[np.uint64(word * LANES + lane)]


def read_signatures(blocks: Array, places: Array, rows: Array, size: int) -> Array:
    """Signatures (size, 8), with those of `places` in their `rows`, and zeros in any others. Both are int32."""
    signatures = np.zeros((size, SIGNATURE_WORDS), np.uint32)
    _read_all(blocks, places, rows, np.empty(SIGNATURE_WORDS * LANES, np.uint32), signatures)
    return signatures

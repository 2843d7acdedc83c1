"""Reading codes in full: from their bit planes back to the levels that those stand for, four codes at a time."""

from typing import Any

import numpy as np

from ..native.bit_planes import JOINED, join_planes, load_shorts, paired
from ..native.jit import Array, compiled, inlined, signed
from ..native.simd import LANES, floats, load, reinterpret, store
from .code_loops import Codes, ask_for, gain_of, rest_start
from .planes import LEVEL_A, LEVEL_B, SIGNATURE_PLANES, SIGNATURE_WORDS, Planes
from .signature_blocks import header_at, planes_at
from .transform import GROUP

# How many codes ahead a loop asks for memory.
_AHEAD = 16
# A joined number is the t of a level times this power of two, which changes no product's rounding.
_WHOLE = 2.0**15
# The space of `read_four` starts with each code's gain, as 16 factors for a number and 16 for its fifth power.
# From here on it has their numbers, group by group, and after those their words.
_NUMBERS = 2 * LANES * JOINED


@inlined
def _pair_size(planes: Planes) -> int:
    """How many words to leave for two codes."""
    return (planes.length + 2 * LANES) // LANES * 2 * LANES


@compiled
def reading_size(planes: Planes) -> int:
    """The length of the uint32 space for `read_four`."""
    return _NUMBERS + JOINED * LANES * len(planes.depths) + 2 * _pair_size(planes)


@inlined
def ask_for_first(planes: Planes, codes: Codes, places: Array) -> None:
    """Start loading the codes that `read_four` does not ask for by itself."""
    for place in places[:_AHEAD]:
        ask_for(codes, signed(place), planes.length)


@inlined
def _put_pair(pairs: Array, word: int, a: Any, b: Any) -> None:
    first, second = paired(a, b)
    store(pairs, 2 * word, first)
    store(pairs, 2 * word + LANES, second)


@inlined
def _fetch_pair(planes: Planes, codes: Codes, a: int, b: int, pairs: Array) -> None:
    """Fill `pairs` with the words of the codes at two places in turn, but for their headers."""
    store(pairs, 2, paired(planes_at(codes.signatures, a), planes_at(codes.signatures, b))[0])
    ours, theirs = rest_start(codes, a), rest_start(codes, b)
    for j in range(0, planes.length - SIGNATURE_PLANES, LANES):
        _put_pair(pairs, SIGNATURE_WORDS + j, load(codes.rest, ours + j), load(codes.rest, theirs + j))


@inlined
def read_four(planes: Planes, groups: int, codes: Codes, places: Array, space: Array) -> None:
    """Read the first groups of the codes at up to four first `places`, and ask for later codes."""
    for place in places[_AHEAD : _AHEAD + JOINED]:
        ask_for(codes, signed(place), planes.length)
    pairs, step, last = space[_NUMBERS + JOINED * LANES * len(planes.depths) :], _pair_size(planes), len(places) - 1
    for pair in range(2):
        a, b = places[min(2 * pair, last)], places[min(2 * pair + 1, last)]
        _fetch_pair(planes, codes, signed(a), signed(b), pairs[pair * step :])
    for code, place in enumerate(places[:JOINED]):
        gain = gain_of(header_at(codes.signatures, signed(place)))
        store(space, 2 * LANES * code, floats(gain * np.float32(1 / _WHOLE)))
        store(space, 2 * LANES * code + LANES, floats(gain * np.float32(1 / _WHOLE**5)))
    for group in range(groups):
        own = np.uint64(group)
        numbers = join_planes(pairs, step, planes.places[own], planes.depths[own])
        for code in range(JOINED):
            store(space, _NUMBERS + (JOINED * group + code) * LANES, numbers[code])


@inlined
def group_levels(planes: Planes, group: int, space: Array, code: int) -> tuple[Any, Any]:
    """The 32 coordinates in one group, for one of the codes that `read_four` has read."""
    at, constants = _NUMBERS + (JOINED * group + code) * LANES, planes.groups[np.uint64(group)]
    low, high = floats(load_shorts(space, at)), floats(load_shorts(space, at + LANES // 2))
    a = floats(constants[LEVEL_A]) * reinterpret(load(space, 2 * LANES * code))
    b = floats(constants[LEVEL_B]) * reinterpret(load(space, 2 * LANES * code + LANES))
    return low * (a + b * ((low * low) * (low * low))), high * (a + b * ((high * high) * (high * high)))


@compiled
def decode(planes: Planes, codes: Codes, places: Array, space: Array, out: Array) -> None:
    """Fill `out` (count, 32 * groups) with the leading coordinates of the points at `places` (count,)."""
    ask_for_first(planes, codes, places)
    for i in range(len(places)):
        if i % JOINED == 0:
            read_four(planes, out.shape[1] // GROUP, codes, places[i:], space)
        for group in range(out.shape[1] // GROUP):
            low, high = group_levels(planes, group, space, i % JOINED)
            store(out[i], group * GROUP, low)
            store(out[i], group * GROUP + LANES, high)

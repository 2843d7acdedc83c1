"""Estimating the squared distance from a query to a code."""

from typing import Any

import numpy as np

from ..native.bit_planes import JOINED
from ..native.jit import Array, compiled, inlined, signed
from ..native.simd import LANES, floats, greatest, least, load, reinterpret, store, total
from .code_loops import Codes, ask_for_rest, read_headers
from .levels import group_levels, read_four, reading_size
from .planes import UNBIAS, Planes
from .signature_blocks import header_at
from .transform import GROUP

#: The length of the float32 space in which `note_sums` gathers sixteen points.
NOTED = 3 * LANES
# From this cosine about the centre on, a point is taken to be like the query outside the groups too.
_ALIKE = 1 / 3
# While a code is measured, at most this many others are asked for.
_ASKED_FOR_EACH = 4


@inlined
def stretch(planes: Planes, query: Array, tail: float, stretched: Array) -> tuple[float, float, float]:
    """Levels are shorter than the coordinates that they stand for, so stretch the query to unbias the inner product.

    Returns the query's squared length, the part of that outside the groups, and what the stretching adds to it.
    """
    squares = gained = beyond = floats(0.0)
    for i in range(0, len(planes.depths) * GROUP, LANES):
        ours = load(query, i)
        more = ours * floats(planes.groups[i // GROUP, UNBIAS])
        store(stretched, i, ours + more)
        squares, gained = squares + ours * ours, gained + more * (ours + ours + more)
    for i in range(len(planes.depths) * GROUP, len(query), LANES):
        beyond = beyond + load(query, i) * load(query, i)
    return total(squares) + (tail + total(beyond)), tail + total(beyond), float(total(gained))


@inlined
def estimate(planes: Planes, headers: Any, apart: Any, levels: Any, asked: tuple[float, float, float]) -> Any:
    """The squared distances to sixteen points whose levels have the squared lengths `levels`, and lie `apart` from the
    stretched query. `asked` is what `stretch` returned.
    """
    (own_square, tail, added), (lengths, gains, _, spreads) = asked, read_headers(headers)
    zero, one, tiny, squares, scales = floats(0.0), floats(1.0), floats(1e-30), lengths * lengths, gains * gains
    errors = scales * floats(planes.error)
    unknown = (scales + floats(planes.spread_trust) * (spreads * spreads - scales)) * floats(planes.tail)
    inside = greatest(apart - floats(added) + errors, zero)
    # Nothing is known of a point outside the groups. The nearer it is to the query inside them, the nearer it will be
    # there too. This guess passes smoothly from that for a near copy to that for an unrelated point.
    if_near, if_unrelated = floats(planes.outside_slope) * inside, floats(tail) + unknown
    shared = if_unrelated * (if_unrelated / (if_near + if_unrelated + tiny))
    # By itself it would never quite get there, which would bias a density. Unrelated points lie `usual` apart.
    usual = floats(own_square) + squares + tiny
    likeness = one - inside / greatest(usual - if_unrelated, tiny)
    found = inside + (if_unrelated - shared * least(greatest(likeness * floats(1 / _ALIKE), zero), one))
    # The stored length tells the rounding error along the point. That matters less the nearer the query is.
    surplus = squares - (levels + errors + unknown)
    return greatest(found + floats(planes.length_trust) * least(found / usual, one) * surplus, zero)


@inlined
def note_sums(planes: Planes, noted: Array, i: int, sums: tuple[int, float, float], asked: Any, out: Array) -> None:
    """Note the header, and the `apart` and `levels` of `estimate`, for the i-th point of `out`. If it completes sixteen
    or is the last, fill in their squared distances.
    """
    lane = np.uint64(i % LANES)
    for at in range(0, 0 if lane else NOTED, LANES):
        store(noted, at, floats(0.0))
    noted.view(np.uint32)[lane], noted[LANES:][lane], noted[2 * LANES :][lane] = sums
    if lane == LANES - 1 or i == len(out) - 1:
        headers, own = reinterpret(load(noted, 0)), out[i - i % LANES : i + 1]
        store(noted, 0, estimate(planes, headers, load(noted, LANES), load(noted, 2 * LANES), asked))
        for j in range(len(own)):
            own[j] = noted[j]


@inlined
def _sums(planes: Planes, space: Array, code: int, stretched: Array) -> tuple[Any, Any]:
    """The `apart` and the `levels` of `estimate`, for one of the codes that `read_four` has read."""
    apart = levels = floats(0.0)
    for group in range(len(planes.depths)):
        low, high = group_levels(planes, group, space, code)
        a, b = load(stretched, group * GROUP) - low, load(stretched, group * GROUP + LANES) - high
        apart, levels = apart + (a * a + b * b), levels + (low * low + high * high)
    return total(apart), total(levels)


def scratch_size(planes: Planes) -> int:
    """The length of the uint32 scratch space for `measure`. It is also enough for `encode` and for `decode`."""
    return reading_size(planes) + NOTED + GROUP * len(planes.depths)


@compiled
def measure(
    planes: Planes,
    codes: Codes,
    places: Array,
    query: Array,
    tail: float,
    ahead: tuple[Array, int],
    space: Array,
    out: Array,
) -> None:
    """Fill `out` (count,) with the estimated squared distance from a projected query to each of `places` (count,).

    Call `ask_for_first` before, as early as can be. `ahead` holds the places of the codes that will be read next, and
    how many of their planes. Those are asked for meanwhile, a few at a time. `space` is scratch space.
    """
    noted = space[reading_size(planes) :].view(np.float32)
    stretched, wanted = noted[NOTED:], ahead[0]
    # Codes that were asked for early may have left the nearest cache since, so each is asked for again shortly before.
    for place in places[:JOINED]:
        ask_for_rest(codes, signed(place), planes.length)
    asked = stretch(planes, query, tail, stretched)
    for i in range(len(places)):
        if i % JOINED == 0:
            read_four(planes, len(planes.depths), codes, places[i:], space)
        for place in wanted[_ASKED_FOR_EACH * i :][:_ASKED_FOR_EACH]:
            ask_for_rest(codes, signed(place), ahead[1])
        for place in places[i + JOINED :][:1]:
            ask_for_rest(codes, signed(place), planes.length)
        # The second case compiles to a shorter loop, which leaves out what it does not use.
        if planes.length_trust:
            apart, levels = _sums(planes, space, i % JOINED, stretched)
        else:
            apart, levels = _sums(planes, space, i % JOINED, stretched)[0], np.float32(0)
        header = header_at(codes.signatures, signed(places[i]))
        note_sums(planes, noted, i, (header, apart, levels), asked, out[: len(places)])

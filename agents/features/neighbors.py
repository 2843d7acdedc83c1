"""`[streams.X.neighbors]` and the op `neighbors`."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np

from ...serde import dumps, loads
from ...serde.limits import MAX_K, MAX_NEIGHBORS
from ...sketch_core import SANN, Neighbors
from ...sketch_core.common.errors import real_number, whole_number
from ...sketch_core.common.ids import id_text
from ...sketch_core.common.seeding import uniforms
from ...sketch_core.native.jit import Array, frozen
from ...sketch_core.sann.across import Nearest, best_of, search_across
from ...sketch_core.sann.coded import regions
from ...sketch_core.sann.sann import check_recall, cosine_error
from .base import Feature, Op, Results, ShardRequest, ShardView, StreamView

# A neighbour takes this much as an id and a distance in Python lists, and this much more for each short field.
_NEIGHBOR_BYTES, _FIELD_BYTES = 128, 128
# A step is the comparison of two numbers. Visiting a point costs this many more, and naming a neighbour this many.
_POINT_STEPS, _NEIGHBOR_STEPS, _LIGHT_STEPS = 64, 4096, 2**20


def read_k_and_radius(given: Mapping[str, Any], count: int) -> dict[str, Any]:
    """Check a query's `k` and `radius`, given that it asks about `count` vectors. Raises `ValueError`."""
    k = whole_number("k", given.get("k", 10), 1, MAX_K)
    if k * count > MAX_NEIGHBORS:
        raise ValueError(f"k times the number of vectors is {k * count:,}; the limit is {MAX_NEIGHBORS:,}")
    return {"k": k, "radius": real_number("radius", given.get("radius", math.inf), 0, math.inf)}


def _read_options(given: Mapping[str, Any], count: int) -> dict[str, Any]:
    return read_k_and_radius(given, count) | {"recall": check_recall(given["recall"]) if "recall" in given else None}


def _partial(shard: ShardView, request: ShardRequest) -> list[Any]:
    if request.protocol > 1:
        return _together([shard], request)
    return pack(
        shard.sketches["neighbors"].query(request.vectors, at=request.at, threads=1, **request.options), request
    )


def _together(shards: Sequence[ShardView], request: ShardRequest) -> list[Any]:
    sketches = [shard.sketches["neighbors"] for shard in shards]
    nearest = search_across(sketches, frozen(request.vectors), at=request.at, **request.options)
    return as_partial(nearest, sketches[0].metric)


def as_partial(nearest: Nearest, metric: str) -> list[Any]:
    """What a search of several shards has found, as a part of protocol 2."""
    return [nearest.neighbors, nearest.sizes, (nearest.errors, metric == "cosine")]


def _is_light(request: ShardRequest, points: int) -> bool:
    queries, dim = map(int, request.vectors.shape)
    return queries * (points * (dim + _POINT_STEPS) + int(request.options["k"]) * _NEIGHBOR_STEPS) <= _LIGHT_STEPS


def _partial_bytes(stream: StreamView, request: ShardRequest) -> int:
    return (
        (_NEIGHBOR_BYTES + _FIELD_BYTES * len(stream.settings.get("fields", ())))
        * len(request.vectors)
        * int(request.options["k"])
    )


def pack(found: Neighbors, request: ShardRequest) -> list[Any]:
    """A shard's neighbours in a form that msgpack can carry to another worker.

    From protocol 2 that is each query's `Neighbor`s, each shard's size and rate, and each query's error of an L2
    distance with whether the metric is cosine.
    """
    packed = [found.ids, [row.tolist() for row in found.distances], found.sample_rate, found.searched]
    return _upgraded(packed, found.fields) if request.protocol > 1 else packed


def _upgraded(partial: Sequence[Any], fields: Sequence[Sequence[Any]] | None = None) -> list[Any]:
    """A part of protocol 1 as one of protocol 2."""
    ids, distances, rate, searched = partial
    rows = zip(distances, ids, fields or repeat(repeat(None)), strict=False)
    return [[list(zip(*row, strict=False)) for row in rows], [(searched, rate)], ([0.0] * len(ids), False)]


def _combine(partials: Sequence[Any], request: ShardRequest) -> Results:
    parts, k = [_upgraded(each) if len(each) == 4 else each for each in partials], request.options["k"]
    sizes = [size for _, own, _ in parts for size in own]
    searched, lowest = sum(count for count, _ in sizes), min(rate for _, rate in sizes)
    rate = searched / math.fsum(count / rate for count, rate in sizes if count) if searched else lowest
    errors = map(max, zip(*(own for *_, (own, _) in parts), strict=True))
    cosine, results = any(part[2][1] for part in parts), []
    # A part of protocol 1 does not state its error, so the largest is then unknown.
    states_error = all(len(each) != 4 for each in partials)
    for error, *lists in zip(errors, *(part[0] for part in parts), strict=True):
        found = lists[0] if len(lists) == 1 else best_of(list(chain.from_iterable(lists)), k)
        listed = [
            {"id": name, "distance": distance}
            if fields is None
            else {"id": name, "distance": distance, "fields": fields}
            for distance, name, fields in found
        ]
        own = cosine_error(error, sum(each[0] for each in found) / len(found)) if cosine and error and found else error
        result = {"neighbors": listed, "sample_rate": rate, "lowest_sample_rate": lowest, "searched": searched}
        results.append(result | {"distance_error": own} if states_error else result)
    return results


def _read_lookup(given: Mapping[str, Any], count: int) -> dict[str, Any]:
    if "of" not in given:
        raise ValueError("the op vector needs `of`: the id of a stored point")
    return {"of": id_text(given["of"])}


def _look_up(shard: ShardView, request: ShardRequest) -> list[float] | None:
    return as_sent(shard, shard.sketches["neighbors"].vector_of(request.options["of"], at=request.at))


def _first_found(partials: Sequence[Any], request: ShardRequest) -> Results:
    return [{"vector": next(filter(None, partials), None)}]


def as_sent(shard: ShardView, vector: Array | None) -> list[float] | None:
    """A stored vector in the units of the stream's records, so that a query can take it as it is."""
    scales = shard.stream.settings.get("scales", 1)
    return None if vector is None else list((vector * np.array(scales, np.float32)).tolist())


def warm_up_codes() -> None:
    """Compile the loops for codes, by overfilling a small sketch and letting part of it expire."""
    small = SANN(32, "l2", memory="100kB", window=3000)
    vectors = uniforms(0, "warm-up", 32 * 4000).reshape(-1, 32)
    small.update(vectors)
    small.query(vectors[0])
    small.query(vectors[:16], recall=1)
    small.vector_of(3999)
    small.density(vectors[0])
    loads(dumps(small))
    regions.warm_up()


def _warm_up_tags(coded: bool) -> None:
    """Compile the loops for fields, filters and groups."""
    vectors = uniforms(0, "warm-up", 16 * 6000).reshape(-1, 16)
    for grouped in (False, True):
        small = SANN(
            16, memory="270kB", storage="auto" if coded else "int8", fields=["a"], grouped=grouped, window=5000
        )
        small.update(vectors, fields=[{"a": n % 9} for n in range(6000)], groups="g" if grouped else None)
        small.query(vectors[0], filter={"a": 1}, group="g" if grouped else None)
        small.query(vectors[0], filter={"a": {"$gt": 0}})
        small.query(vectors[:16], filter={"a": 1})
        loads(dumps(small))


def _warm_up(sketch: SANN) -> None:
    """Compile the loops for quantising and indexing, by filling a small sketch until it does both."""
    small = SANN(32, "l2", memory="400kB" if sketch.may_index else "20kB", storage="int8", window=10**6)
    vectors = uniforms(0, "warm-up", 32 * (4000 if sketch.may_index else 200)).reshape(-1, 32)
    small.update(vectors)
    exact = SANN(32, memory="100kB", storage="float32")
    exact.update(vectors[:16])
    exact.query(vectors[:16], 1)
    small.query(vectors[0])
    small.vector_of(0)
    small.density(vectors[0])


def warm_up_the_rest(sketches: Sequence[SANN]) -> None:
    """Compile the loops that the feature's own warm-up leaves out, since another process may be compiling them."""
    if any(sketch.may_code for sketch in sketches):
        warm_up_codes()
    for coded in {sketch.may_code for sketch in sketches if sketch.fields or sketch.grouped}:
        _warm_up_tags(coded)


NEIGHBORS = Op(
    "neighbors",
    "neighbors",
    _partial,
    _combine,
    options=("k", "radius", "recall"),
    read_options=_read_options,
    partial_bytes=_partial_bytes,
    selects=("filter", "group"),
    together=_together,
    is_light=_is_light,
)
VECTOR = Op(
    "vector", "neighbors", _look_up, _first_found, takes_vectors=False, options=("of",), read_options=_read_lookup
)
FEATURE = Feature(
    "neighbors",
    SANN,
    keys=("memory", "storage", "recall", "n", "eta", "radius", "c"),
    ops=(NEIGHBORS, VECTOR),
    on_by_default=True,
    unstored=("recall",),
    takes=("fields", "grouped"),
    warm_up=_warm_up,
)

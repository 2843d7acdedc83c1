"""`[streams.X.distinct]` and the ops `distinct` and `sample`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ...serde.limits import MAX_K
from ...sketch_core import DistinctSampler
from ...sketch_core.census import Census, count_groups, sample_groups
from ...sketch_core.distinct_sampler import check_seed
from ...sketch_core.errors import true_or_false, whole_number
from ...sketch_core.group_pool import Groups
from .base import Ask, Feature, Op, Results

if TYPE_CHECKING:
    from ..shard import Shard


def _read_options(given: Mapping[str, Any], count: int) -> dict[str, Any]:
    replace = true_or_false("replace", given.get("replace", False))
    return {
        "k": whole_number("k", given.get("k", 10), 1, MAX_K),
        "replace": replace,
        "seed": check_seed(given.get("seed")),
    }


def _partial(shard: "Shard", ask: Ask) -> list[Any]:
    *pools, width = shard.sketches["distinct"].census(at=ask.at, named=ask.op == "sample", short=True)
    packed = [
        [ranks.astype("<i8").tobytes(), prints.tobytes(), prints.shape, ids, threshold]
        for ranks, prints, ids, threshold in pools
    ]
    return [*packed, width]


def _groups(ranks: bytes, prints: bytes, shape: Sequence[int], ids: list[str], threshold: int) -> Groups:
    return Groups(np.frombuffer(ranks, "<i8"), np.frombuffer(prints, np.uint8).reshape(shape), ids, threshold)


def _unpack(partials: Sequence[Any]) -> list[Census]:
    return [Census(_groups(*uniform), _groups(*aligned), width) for uniform, aligned, width in partials]


def _count(partials: Sequence[Any], ask: Ask) -> Results:
    return [asdict(count_groups(_unpack(partials)))]


def _sample(partials: Sequence[Any], ask: Ask) -> Results:
    return [{"samples": sample_groups(_unpack(partials), **ask.options)}]


FEATURE = Feature(
    "distinct",
    DistinctSampler,
    keys=("radius", "size"),
    ops=(
        Op("distinct", "distinct", _partial, _count, takes_vectors=False),
        Op(
            "sample",
            "distinct",
            _partial,
            _sample,
            takes_vectors=False,
            options=("k", "replace", "seed"),
            read_options=_read_options,
        ),
    ),
)

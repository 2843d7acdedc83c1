"""`[streams.X.kde]` and the op `kde`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...sketch_core import DynamicKDE
from ...sketch_core.dynamic_kde import KernelSums
from . import density
from .base import Ask, Feature, Op, Results

if TYPE_CHECKING:
    from ..shard import Shard


def _partial(shard: "Shard", ask: Ask) -> list[Any]:
    found = shard.sketches["kde"].sums(ask.vectors, at=ask.at, threads=1)
    return [found.sums.tolist(), found.variances.tolist(), found.count, found.sample_rate]


def _combine(partials: Sequence[Any], ask: Ask) -> Results:
    parts = [KernelSums(np.array(sums), np.array(variances), *rest) for sums, variances, *rest in partials]
    found = KernelSums.total(parts).estimate()
    warning = f"a density below {found.resolution:.2g} is too low for the sample that fits; raise the memory of kde"
    return [
        result | {"resolution": found.resolution} | ({"warning": warning} if unresolved else {})
        for result, unresolved in zip(density.results(found), found.unresolved.tolist(), strict=True)
    ]


FEATURE = Feature(
    "kde",
    DynamicKDE,
    keys=("kernel", "bandwidth", "hashes", "samples", "copies", "memory"),
    ops=(Op("kde", "kde", _partial, _combine),),
)

"""The op `stats`, which every stream has."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .base import Ask, Op, Results

if TYPE_CHECKING:
    from ..shard import Shard


def _partial(shard: "Shard", ask: Ask) -> dict[str, int]:
    neighbors, progress = shard.sketches.get("neighbors"), shard.progress
    return {
        "applied": progress.applied,
        "deleted": progress.deleted,
        "rejected": progress.rejected,
        "lost": progress.lost,
        "stored": neighbors.stored(at=ask.at) if neighbors else 0,
        "bytes": shard.nbytes,
    }


def _combine(partials: Sequence[Any], ask: Ask) -> Results:
    return [{name: sum(partial[name] for partial in partials) for name in partials[0]}]


OP = Op("stats", None, _partial, _combine, takes_vectors=False)

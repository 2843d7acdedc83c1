"""The sketches, usable without Kafka or Redis: batches in, batches out.

Names load on first use, so that the light modules here (`units`, `window`) do not pull in Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .base import Sketch as Sketch
    from .census import Distinct as Distinct
    from .classifier import Classification as Classification
    from .classifier import Classifier as Classifier
    from .density import Density as Density
    from .discrepancy import Drift as Drift
    from .distinct_sampler import DistinctSampler as DistinctSampler
    from .drift import DriftDetector as DriftDetector
    from .dynamic_kde import DynamicKDE as DynamicKDE
    from .errors import ArchiveError as ArchiveError
    from .errors import MergeError as MergeError
    from .lsh import LSH as LSH
    from .neighbors import Neighbors as Neighbors
    from .pdalsh import PDALSH as PDALSH
    from .race import RACE as RACE
    from .radial_race import RadialRACE as RadialRACE
    from .sann import SANN as SANN
    from .swakde import SWAKDE as SWAKDE

#: Snapshot kind -> the class that opens it, which lives in the module of the same name.
KINDS = {
    "classifier": "Classifier",
    "distinct_sampler": "DistinctSampler",
    "drift": "DriftDetector",
    "dynamic_kde": "DynamicKDE",
    "pdalsh": "PDALSH",
    "race": "RACE",
    "radial_race": "RadialRACE",
    "sann": "SANN",
    "swakde": "SWAKDE",
}

_HOMES = {
    "ArchiveError": "errors",
    "Classification": "classifier",
    "Density": "density",
    "Distinct": "census",
    "Drift": "discrepancy",
    "LSH": "lsh",
    "MergeError": "errors",
    "Neighbors": "neighbors",
    "Sketch": "base",
} | {name: kind for kind, name in KINDS.items()}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)

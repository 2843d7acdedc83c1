"""The sketches, usable without Kafka or Redis: batches in, batches out.

Names load on first use, so that the light modules here (`units`, `window`) do not pull in Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .base import Sketch
    from .density import Density
    from .discrepancy import Drift
    from .drift import DriftDetector
    from .errors import MergeError
    from .lsh import LSH
    from .neighbors import Neighbors
    from .race import RACE
    from .sann import SANN
    from .swakde import SWAKDE

__all__ = ["LSH", "RACE", "SANN", "SWAKDE", "Density", "Drift", "DriftDetector", "MergeError", "Neighbors", "Sketch"]

#: Snapshot kind -> the class that opens it, which lives in the module of the same name.
KINDS = {"drift": "DriftDetector", "race": "RACE", "sann": "SANN", "swakde": "SWAKDE"}

_HOMES = {
    "Density": "density",
    "Drift": "discrepancy",
    "LSH": "lsh",
    "MergeError": "errors",
    "Neighbors": "neighbors",
    "Sketch": "base",
} | {name: kind for kind, name in KINDS.items()}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)

"""The sketches that a stream can switch on. Each has a module here, and one entry below."""

from . import density, drift, neighbors, stats
from .base import Ask, Feature, Op

__all__ = ["FEATURES", "OPS", "OPTIONS", "Ask", "Feature", "Op"]

FEATURES = {feature.section: feature for feature in (neighbors.FEATURE, density.FEATURE, drift.FEATURE)}
OPS = {op.name: op for feature in FEATURES.values() for op in feature.ops} | {"stats": stats.OP}
OPTIONS = sorted({option for op in OPS.values() for option in op.options})

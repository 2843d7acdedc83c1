"""How hard a search must try for a given recall, learnt from trial queries as the stream goes by.

A trial searches for a recent vector with more effort than any query would. For each of its ten nearest it notes the
least reach and the least margin that would have found it. The efforts for a recall are quantiles of those.
"""

import math

import numpy as np

from ...common.base import State, stored_array, stored_counts
from ...native.jit import Array

TRIAL_K = 10
#: The upper edges of the histograms' bins, 6% apart.
_EDGES = np.cumprod(np.array([0.004] + [1.06] * 127))
# A trial counts half as much after 128 more.
_DECAY = 0.9946
# How the effort changes with the number of points depends on the data. So a growing sample gets one more trial for each
# 1/96 of its size that it gains. They come several at a time, since finding their codes takes a pass over the lists.
_GROWTH_STEPS, _LEAST_FOR_GROWTH, _MOST_FOR_GROWTH = 96, 5, 8
#: A search may miss a share 1 - recall of the neighbours. These parts of it go to lists that are not probed and to the
#: filter. The rest is left for the codes' own error.
_SHARES = (0.3, 0.12)
# A quantile rests on at least this many neighbours. Rarer ones are extrapolated, by powers of the logarithm
# of their share that fitted SIFT, Fashion-MNIST and MiniLM alike.
_LEAST_EVIDENCE, _TAIL_POWERS = 50, (1.3, 1.1)
# Where clusters overlap, a few neighbours need far more effort than the rest. So this many can raise a quantile.
_ENOUGH_TO_RAISE = 20
# The reach and the margin before there is any evidence. No real data that was tried needs half as much.
_FIRST_TRIAL = (1.5, 0.7)
_TRIAL_RECALL, _TRIAL_EXCESS = 0.99, 1.1
#: This recall is lower than any that a query may ask for. It stands for the least effort: the nearest few lists, and
#: hardly any margin.
GLANCE = 0.25
_GLANCE_EFFORT = 0.0, 0.01


def fewest_points(recall: float) -> float:
    """How many points a search scans at least. A small sample has few lists, and reading more of them costs little."""
    return 200 / math.sqrt(max(1 - recall, 1e-9))


class Calibration:
    """One histogram for the reach and one for the margin, in which older trials fade."""

    nbytes = 2 * 4 * len(_EDGES)

    def __init__(self) -> None:
        self._weights = np.zeros((2, len(_EDGES)), np.float32)
        self._latest: tuple[float, tuple[float, float]] | None = None
        #: The most points that `trials_for_growth` has provided for.
        self._points = 0

    def trials_for_growth(self, points: int) -> int:
        """How many further trials are due, now that there are this many points. They then count as done."""
        due = _GROWTH_STEPS * max(points - self._points, 0) // max(points, 1)
        if due < _LEAST_FOR_GROWTH:
            return 0
        self._points = points
        return min(due, _MOST_FOR_GROWTH)

    def add(self, needed: Array) -> None:
        """Record trials: the reach and the margin (neighbours, 2) that each of their neighbours needed."""
        bins = np.minimum(_EDGES.searchsorted(needed.T), len(_EDGES) - 1)
        counts = np.array([np.bincount(each, minlength=len(_EDGES)) for each in bins], np.float32)
        self._weights, self._latest = (
            self._weights * np.float32(math.prod([_DECAY] * (len(needed) // TRIAL_K))) + counts,
            None,
        )

    def effort(self, recall: float) -> tuple[float, float]:
        """The reach and the margin that find this share of the neighbours."""
        if recall <= GLANCE:
            return _GLANCE_EFFORT
        if (latest := self._latest) is None or latest[0] != recall:
            missed = (share * (1 - recall) for share in _SHARES)
            reach, margin = map(_quantile, self._weights, missed, _TAIL_POWERS, _FIRST_TRIAL)
            self._latest = latest = recall, (reach, margin)
        return latest[1]

    @property
    def trial_effort(self) -> tuple[float, float]:
        """Well beyond the quantiles that are read, so that trials can show those to be too low."""
        reach, margin = self.effort(_TRIAL_RECALL)
        return _TRIAL_EXCESS * reach + 0.03, _TRIAL_EXCESS * margin + 0.03

    def state(self) -> dict[str, Array]:
        """The histograms, and the number of points that they were made for."""
        size = {"calibrated_for": np.array([self._points], np.int64)} if self._points else {}
        return {"calibration": self._weights} | size

    def absorb(self, state: State) -> None:
        """Add the trials of a `state()`. Raises `ValueError` if it does not fit."""
        weights = stored_array(state, "calibration", np.float32, *self._weights.shape)
        if not ((weights >= 0) & (weights < 1e6)).all():
            raise ValueError("the calibration is out of range")
        if "calibrated_for" in state:
            self._points = max(self._points, *stored_counts(state, "calibrated_for", 1))
        self._weights, self._latest = (self._weights + weights) / np.float32(1 + self._weights.any()), None


def _quantile(weights: Array, missed: float, power: float, unknown: float) -> float:
    """The value that only a share `missed` of the weights exceed."""
    if not missed:
        return math.inf
    beyond = np.cumsum(weights[::-1].astype(np.float64))
    if beyond[-1] < 4 * _LEAST_EVIDENCE:
        return unknown
    shares = {max(missed, evidence / beyond[-1]) for evidence in (_LEAST_EVIDENCE, _ENOUGH_TO_RAISE)}
    return max(_extrapolate(beyond, observed, missed, power) for observed in shares)


def _extrapolate(beyond: Array, observed: float, missed: float, power: float) -> float:
    """From the value that a share `observed` exceeds, to that of `missed`. `beyond` sums the weights from the top."""
    edge = float(_EDGES[len(_EDGES) - 1 - beyond.searchsorted(observed * beyond[-1], "right")])
    # Rounded, because the last bit of a logarithm differs between platforms.
    return edge * round((math.log(missed) / math.log(observed)) ** power, 3) if edge < _EDGES[-1] else math.inf

"""Noticing that arriving points no longer fit their codec, by a two-sided CUSUM test of their codes' errors."""

import numpy as np

from ...common.base import State, stored_counts
from ...native.jit import Array, compiled

# All in eighths of an octave of squared error. A point adds to the score what its misfit exceeds the usual one by, less
# an allowance of a factor 1.5. Its excess is clipped first, so that scattered outliers raise no alarm.
_ALLOWANCE, _LEAST_EXCESS, _MOST_EXCESS = 5, -8, 16
# Points that have shrunk towards the centre count too, since their codes may no longer tell them apart. Their squared
# length must be lower by a further factor of 2.8.
_SLACK = 12
# The alarm needs this score, and more in a large sample, where a few badly coded points matter less.
_LEAST_ALARM, _POINTS_FOR_EACH_EIGHTH = 256, 64


@compiled
def _until_alarm(misfits: Array, usual: Array, scores: Array, alarm: int) -> int:
    """Add `misfits` (2, count) to the two `scores`. Returns how many it took to reach the `alarm`, or else 0."""
    for i in range(misfits.shape[1]):
        for side, excess in enumerate((misfits[0, i] - usual[0], usual[1] - misfits[1, i] - _SLACK)):
            scores[side] = max(scores[side] + min(max(excess, _LEAST_EXCESS), _MOST_EXCESS) - _ALLOWANCE, 0)
        if max(scores[0], scores[1]) >= alarm:
            scores[0] = scores[1] = 0
            return i + 1
    return 0


class FitMonitor:
    """The usual misfit and the usual squared length under the present codec, and the test's score for each."""

    def __init__(self) -> None:
        self._usual, self._scores, self._alarm = np.zeros(2, np.int64), np.zeros(2, np.int64), 0

    def start(self, usual: tuple[int, int], points: int) -> None:
        """Begin to watch a new codec in a sample of this many points."""
        self._usual[:], self._scores[:] = usual, 0
        self.rescale(points)

    def rescale(self, points: int) -> None:
        """Suit the alarm to a sample of this many points."""
        self._alarm = max(_LEAST_ALARM, points // _POINTS_FOR_EACH_EIGHTH)

    def watch(self, misfits: Array) -> int | None:
        """Take the next points' `misfits` (2, count). If they raise the alarm, return how many points that took."""
        return _until_alarm(misfits, self._usual, self._scores, self._alarm) or None

    def state(self) -> dict[str, Array]:
        """The five numbers."""
        return {"fit": np.append([self._usual, self._scores], self._alarm)}

    def restore(self, state: State) -> None:
        """Load `state()`. Raises `ValueError` if it does not fit."""
        *both, self._alarm = stored_counts(state, "fit", 5)
        self._usual[:], self._scores[:] = both[:2], both[2:]

"""The sampling rates of the groups that have outgrown their fair share of a point log.

A group that is kept whole has no entry, and so costs nothing besides its points. A rate is given as the lowest rank
that counts, as in `log_layout`.
"""

import numpy as np

from ..common.base import State, stored_array
from ..native.jit import Array, compiled
from .log_layout import DEAD

#: The rank from which every live point counts.
WHOLE = DEAD + 1
# A window is cut into this many slices, and touches at most two more.
_SLICES, _COLUMNS = 16, 18


@compiled
def _look_up(keys: Array, wanted: Array, out: Array) -> None:
    """Fill `out` (count,) with the position of each of `wanted` (count,) in the ascending `keys`, or -1.

    Keys are uniform below 2^63, so an interpolation lands within a few positions.
    """
    for i in range(len(wanted)):
        at = min(((wanted[i] >> 32) & 0x7FFFFFFF) * len(keys) >> 31, len(keys) - 1)
        while at > 0 and keys[np.uint64(at)] > wanted[i]:
            at -= 1
        while at < len(keys) - 1 and keys[np.uint64(at)] < wanted[i]:
            at += 1
        out[i] = at if keys[np.uint64(at)] == wanted[i] else -1


def positions_in(keys: Array, wanted: Array) -> Array:
    """The position of each wanted group in the ascending `keys`, or -1."""
    found = np.full(len(wanted), -1)
    if len(keys):
        _look_up(np.require(keys, requirements=["C", "W"]), np.require(wanted, requirements=["C", "W"]), found)
    return found


def fair_share(counts: Array, excess: int) -> int:
    """The largest cap on the groups' `counts` that removes `excess` points: the water level of max-min fairness.

    >>> fair_share(np.array([100, 60, 5]), 50)
    55
    """
    ordered = np.sort(counts)[::-1]
    levels = (np.cumsum(ordered) - excess) // np.arange(1, len(ordered) + 1)
    return int(levels.max(initial=0))


class GroupRates:
    """For each sampled group: the rank from which its ids are admitted, and the ranks that it lost in each slice."""

    def __init__(self, window: int) -> None:
        self._slice_length, self._slice = -(-window // _SLICES), 0
        self.keys = np.empty(0, np.int64)
        #: This array is replaced, and never changed, whenever a rate changes.
        self.admits = np.empty(0, np.uint8)
        self._lost = np.empty((0, _COLUMNS if window else 0), np.uint8)

    @property
    def nbytes(self) -> int:
        """The bytes in use."""
        return self.keys.nbytes + self.admits.nbytes + self._lost.nbytes

    def admitted_from(self, groups: Array) -> Array:
        """For each of these groups, the lowest rank that is stored."""
        ranks: Array = np.append(self.admits, np.uint8(WHOLE))[positions_in(self.keys, groups)]
        return ranks

    def seen_from(self, groups: Array, cutoff: int | None) -> Array:
        """For each of these groups, the rank from which its stored points are all its ids after `cutoff`."""
        if cutoff is None:
            return self.admitted_from(groups)
        slices = np.arange(max(self._slice - _COLUMNS + 1, (cutoff + 1) // self._slice_length), self._slice + 1)
        lost = self._lost[:, slices % _COLUMNS].max(axis=1, initial=WHOLE)
        ranks: Array = np.append(lost, np.uint8(WHOLE))[positions_in(self.keys, groups)]
        return ranks

    def advance(self, newest: int) -> None:
        """Forget the slices that have left the window."""
        if self._slice_length and (now := newest // self._slice_length) > self._slice:
            self._lost[:, np.arange(max(self._slice, now - _COLUMNS) + 1, now + 1) % _COLUMNS] = 0
            self._slice = now

    def note_drops(self, groups: Array, times: Array) -> None:
        """Remember that these sampled groups lack a point at these times. The clock must have been advanced."""
        if self._slice_length:
            slices = times // self._slice_length
            recent = slices > self._slice - _COLUMNS
            entries = positions_in(self.keys, groups[recent])
            np.maximum.at(self._lost, (entries, slices[recent] % _COLUMNS), self.admits[entries])

    def _add(self, groups: Array) -> Array:
        """Give the ascending groups entries where they have none, and return their positions."""
        new = groups[positions_in(self.keys, groups) < 0]
        at = self.keys.searchsorted(new)
        self.keys, self.admits = np.insert(self.keys, at, new), np.insert(self.admits, at, WHOLE)
        self._lost = np.insert(self._lost, at, 0, axis=0)
        return positions_in(self.keys, groups)

    def tighten(self, groups: Array, ranks: Array) -> None:
        """Admit the ids of the ascending groups only from these ranks."""
        entries = self._add(groups)
        self.admits[entries] = np.maximum(self.admits[entries], ranks)

    def relax(self, steps: Array | int) -> None:
        """Under a window, admit more of each group. Queries see those ids once the group's older drops have expired."""
        if self._slice_length:
            self.admits = np.maximum(self.admits.astype(np.int64) - steps, WHOLE).astype(np.uint8)

    def prune(self, common_rank: int) -> None:
        """Remove the groups whose drops have expired, or without a window those that `common_rank` samples anyway."""
        kept = self._lost.any(axis=1) if self._slice_length else self.admits > common_rank
        self.keys, self.admits, self._lost = self.keys[kept], self.admits[kept], self._lost[kept]

    def state(self) -> dict[str, Array]:
        """The entries, as named arrays."""
        return {"sampled_groups": self.keys, "group_admits": self.admits, "group_losses": self._lost.copy()}

    def absorb(self, state: State, their_newest: int) -> None:
        """Add the entries of a `state()`. This clock must not be behind theirs. Raises `ValueError` if unfit."""
        theirs = GroupRates(self._slice_length * _SLICES)
        theirs.advance(their_newest)
        keys = stored_array(state, "sampled_groups", np.int64, None)
        admits = stored_array(state, "group_admits", np.uint8, len(keys))
        theirs._lost = stored_array(state, "group_losses", np.uint8, len(keys), self._lost.shape[1]).copy()
        if (keys < 0).any() or (np.diff(keys) <= 0).any() or not admits.all():
            raise ValueError("the groups' rates are out of order")
        theirs.advance(self._slice * self._slice_length)
        self.tighten(keys, admits)
        entries = positions_in(self.keys, keys)
        self._lost[entries] = np.maximum(self._lost[entries], theirs._lost)


def losses_in_other_window(losses: Array, newest: int, old: int, new: int) -> Array:
    """The `group_losses` of a state, in the slices of a window of length `new`. Each counts as late as it can be."""
    if old == new:
        return losses
    moved, old_length, new_length = np.zeros_like(losses), -(-old // _SLICES), -(-new // _SLICES)
    for number in range(max(newest // old_length - _COLUMNS + 1, 0), newest // old_length + 1):
        if (latest := min((number + 1) * old_length - 1, newest)) > newest - min(old, new):
            column = moved[:, latest // new_length % _COLUMNS]
            np.maximum(column, losses[:, number % _COLUMNS], out=column)
    return moved

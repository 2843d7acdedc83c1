"""Rounding orthogonal axes to int8.

Rounded axes are not quite orthogonal, and at full precision that changes distances more than the codes do.
"""

import numpy as np

from ..native.jit import Array, allocating, inlined

_MOST_CAREFUL = 256
# A step must shorten an axis's squared overlap by this much, which is far above float32's noise.
_LEAST_GAIN = 0.01


def is_worth_care(width: int) -> bool:
    """Whether vectors are so narrow that `round_carefully` costs little. Their codecs have no mixing."""
    return width <= _MOST_CAREFUL


def round_plainly(axes: Array) -> Array:
    """Scale each axis to a peak of 127, and round each number by itself."""
    rounded: Array = np.rint(axes * (127 / np.maximum(np.abs(axes).max(axis=1, keepdims=True), 1e-30)))
    return rounded.astype(np.int8)


@inlined
def _add_row(target: Array, row: Array, factor: np.float32) -> None:
    for j in range(len(target)):
        target[j] += factor * row[j]


@inlined
def _overlap_of(projector: Array, axis: Array, overlap: Array) -> None:
    overlap[:] = 0
    for j in range(len(axis)):
        _add_row(overlap, projector[j], axis[j])


@inlined
def _shorten_overlap(projector: Array, axis: Array, overlap: Array) -> None:
    """Change one number of a rounded axis by 1, for as long as that shortens its `overlap`."""
    for _ in range(len(axis)):
        best, most = -1, np.float32(_LEAST_GAIN)
        for j in range(len(axis)):
            gain = abs(overlap[j] + overlap[j]) - projector[j, j]
            if gain > most and abs(axis[j] - np.sign(overlap[j])) <= 127:
                best, most = j, gain
        if best < 0:
            return
        step = -np.sign(overlap[best])
        axis[best] += step
        _add_row(overlap, projector[best], step)


@allocating
def _round_in_turn(axes: Array, rounded: Array) -> None:
    """An axis's *overlap* is its part within the span of those before it, which `projector` gives."""
    width = axes.shape[1]
    projector, overlap = np.zeros((width, width), np.float32), np.empty(width, np.float32)
    for number, axis in enumerate(axes):
        _overlap_of(projector, axis, overlap)
        peak = np.float32(1e-30)
        for j in range(width):
            axis[j] -= overlap[j]
            peak = max(peak, abs(axis[j]))
        for j in range(width):
            axis[j] = np.rint(axis[j] * (np.float32(127) / peak))
        _overlap_of(projector, axis, overlap)
        _shorten_overlap(projector, axis, overlap)
        square = np.float32(1e-30)
        for j in range(width):
            rounded[number, j] = axis[j]
            axis[j] -= overlap[j]
            square += axis[j] * axis[j]
        for j in range(width):
            _add_row(projector[j], axis, axis[j] / square)


def round_carefully(axes: Array) -> Array:
    """Round each axis so that it is as nearly orthogonal to the rounded ones before it as small changes can make it.

    The first axes have the most freedom for that, so the strongest should come first.
    """
    rounded = np.empty(axes.shape, np.int8)
    _round_in_turn(np.array(axes, np.float32), rounded)
    return rounded

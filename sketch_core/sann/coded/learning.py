"""Choosing the points that a new codec learns from, and starting a segment under it."""

import math
from collections.abc import Sequence

import numpy as np

from ...common import seeding
from ...native.jit import Array, frozen
from ...quantization.codec import Codec
from ...quantization.training_sample import TRAINING_POINTS, held_out_count
from .segment import Segment

# A codec learns from up to this many older points for each new one, so that it suits both kinds.
_OLDER_FOR_EACH = 8
# An older segment is left out if the new points lie this many of their own typical lengths from its centre, or if
# its own points do.
_UNRELATED = 6
# A first codec that had at most this many points is learnt again, from this many times as many.
_FEW_POINTS, _RELEARNT_FROM = TRAINING_POINTS // 3, 4
# One batch pays for recoding them all, and more than this many hardly raise the recall.
_MOST_RELEARNT = 2800


def _lengths(rows: Array) -> list[float]:
    return [math.sqrt(math.fsum(row)) for row in np.square(rows, dtype=np.float64).tolist()]


def scale_of(vectors: Array) -> float:
    """A scale under which the vectors lie about 1 from the first of them."""
    lengths = [length for length in _lengths(vectors[1:32].astype(np.float64) - vectors[:1]) if length]
    return float(np.float32(min(max(1 / float(np.median(lengths)), 1e-37), 1e37))) if lengths else 1.0


def unit(vector: Array) -> Array:
    """A vector scaled to length 1."""
    scaled: Array = (vector / np.float64(_lengths(vector[None])[0])).astype(np.float32)
    return scaled


def _shuffled(vectors: Array, seed: int) -> Array:
    return vectors[np.argsort(seeding.random_words(seed, "training order", len(vectors)))]


def size_to_relearn_at(points: int) -> int:
    """The size at which a first codec that was learnt from this many points is learnt again, or 0 if it need not be."""
    return min(_RELEARNT_FROM * points, _MOST_RELEARNT) if points <= _FEW_POINTS else 0


def can_learn_from(codec: Codec) -> bool:
    """Whether its codes are long enough that rounding their vectors a second time costs little."""
    return 2 * codec.length >= codec.most


def training_set(recent: Array, older: Sequence[Segment], ranks: Array, seed: int) -> tuple[Array, Array]:
    """Mix the `recent` vectors with a sample of the `older` segments' live points, whose slots have `ranks`.

    Returns the vectors, and for each whether it is recent. The first ones, from which the codec takes its variances,
    are of the two kinds in turn.
    """
    recent, parts = _shuffled(recent, seed), [recent[:0]]
    wanted = min(_OLDER_FOR_EACH * len(recent), TRAINING_POINTS - len(recent))
    step, scale = max(1, sum(each.size for each in older) // max(wanted, 1)), scale_of(recent)
    for segment in older:
        center = segment.codec.transform.center[: recent.shape[1]]
        away = float(np.median(_lengths(recent[:32].astype(np.float64) - center)))
        if max(away, 1 / segment.codec.transform.scale) * scale < _UNRELATED:
            parts.append(segment.vectors(np.flatnonzero(ranks[segment.slots])[::step], recent.shape[1]))
    others = _shuffled(np.vstack(parts), seed)[:wanted]
    if not len(others):
        return frozen(recent), np.ones(len(recent), np.bool_)
    order = np.argsort(np.concatenate([np.arange(len(recent)), np.arange(len(others))]), kind="stable")
    return frozen(np.vstack([recent, others])[order]), order < len(recent)


def start_segment(codec: Codec, first: int, own: Array, points: int) -> Segment:
    """An empty segment, with centroids for `points` points that are like the vectors `own`."""
    segment = Segment(codec, first)
    segment.routing.seed(codec.leading_coordinates(frozen(own), segment.routing.width), points)
    return segment


def usual_misfit(codec: Codec, vectors: Array, recent: Array) -> tuple[int, int]:
    """The highest mean error and the lowest mean length to expect of the next points, from those training `vectors`
    that the axes were not fitted to.
    """
    count, trial = held_out_count(len(vectors)), Segment(codec, 0)
    trial.resize(np.empty(0, np.uint8), count, codec.length)
    misfits = trial.encode(vectors, np.arange(count)).misfits
    kinds = misfits, misfits[:, recent[:count]], misfits[:, ~recent[:count]]
    errors, squares = np.transpose([each.sum(axis=1) // each.shape[1] for each in kinds if each.size]).tolist()
    return max(errors[:2]), min(squares)

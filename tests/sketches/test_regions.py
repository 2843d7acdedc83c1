"""Finding a centroid through regions, against comparing with every one."""

import numpy as np
import pytest

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import SANN
from vecsketch.sketch_core.sann.coarse_quantizer import CoarseQuantizer, assign, means_of, with_centroids
from vecsketch.sketch_core.sann.coded import regions

from support.data import decaying


def quantizer_of(centroids):
    nothing = np.empty(0, np.float32)
    return with_centroids(CoarseQuantizer(nothing, 1.0, nothing, centroids, centroids, centroids), centroids)


def rounded(count, width):
    vectors = decaying(count, width)
    return np.clip(30 * (vectors - vectors.mean(axis=0)) / vectors.std(axis=0).max(), -127, 127).astype(np.int8)


@pytest.mark.parametrize("width", [32, 128])
def test_comparing_with_every_centroid_is_exact_at_the_ends_of_int8(width):
    points = np.random.default_rng(0).choice(np.array([-127, -1, 0, 127], np.int8), (403, width))
    squares = np.square(points[:103, None].astype(np.int64) - points[103:]).sum(axis=2)
    assert assign(quantizer_of(points[103:]), points[:103]).tolist() == squares.argmin(axis=1).tolist()


def test_regions_nearly_always_find_the_nearest_and_fit_their_bytes():
    points = rounded(3500, 64)
    quantizer, points = quantizer_of(points[:1500]), points[1500:]
    found = regions.regions_of(quantizer)
    ours, exact = regions.assign_within(found, points), assign(quantizer, points)
    squares = [np.square(points.astype(np.int64) - quantizer.centroids[each]).sum() for each in (ours, exact)]
    assert (ours == exact).mean() > 0.8
    assert 1 <= squares[0] / squares[1] < 1.03
    arrays = [*found.centers, *found.members, found.starts, found.lists]
    assert sum(getattr(each, "nbytes", 0) for each in arrays) <= regions.nbytes_for(1500, 64)


def extreme(count, width):
    ends = np.random.default_rng(0).choice(np.array([-127, 127], np.int8), (count, 2)).repeat(width // 2, axis=1)
    return np.where(np.random.default_rng(1).random(ends.shape) < 0.1, -ends, ends)


def at_the_limit(count, width):
    """The first 900 are extreme. The others' pairs add up to 128 or -128, or in every fifth point to one more."""
    points = extreme(count, width)
    points[900:, 1::2] = np.sign(points[900:, ::2])
    points[900::5, 1::2] *= 2
    return points


@pytest.mark.parametrize(("kind", "width"), [(rounded, 64), (rounded, 96), (extreme, 128), (at_the_limit, 32)])
def test_a_point_gets_the_nearest_centroid_of_its_six_nearest_regions(kind, width):
    points = kind(2130, width)
    quantizer, points = quantizer_of(points[:900]), points[900:].astype(np.int64)
    found = regions.regions_of(quantizer)
    region_of = np.repeat(np.arange(len(found.starts) - 1), np.diff(found.starts))
    expected = []
    for point in points:
        nearest = np.argsort(np.square(point - found.centers.centroids).sum(axis=1), kind="stable")[:6]
        lists = found.lists[np.isin(region_of, nearest)]
        expected.append(lists[np.square(point - quantizer.centroids[lists]).sum(axis=1).argmin()])
    assert regions.assign_within(found, points.astype(np.int8)).tolist() == expected


def test_centroids_that_are_all_the_same_make_one_region():
    found = regions.regions_of(quantizer_of(np.ones((1100, 32), np.int8)))
    assert regions.assign_within(found, rounded(7, 32)).tolist() == [0] * 7


def test_state_does_not_depend_on_batches_or_restores(monkeypatch):
    monkeypatch.setattr(regions, "LEAST_LISTS", 20)
    vectors, whole, split = decaying(20_000, 32), *(SANN(32, "l2", memory="1500kB") for _ in range(2))
    whole.update(vectors)
    for part in np.array_split(vectors, 13):
        split = loads(dumps(split))
        split.update(part)
    assert whole._storage._segments[-1].routing._regions is not None
    assert dumps(split) == dumps(whole)


def test_means_are_rounded_half_up_and_a_list_without_points_keeps_its_centroid():
    points, centroids = rounded(3000, 32), rounded(40, 32)
    lists = np.random.default_rng(0).zipf(1.5, len(points)) % 39
    for number, mean in enumerate(means_of(centroids, points, lists)):
        own = points[lists == number].astype(int) if number in lists else centroids[[number]].astype(int)
        np.testing.assert_array_equal(mean, (2 * own.sum(axis=0) + len(own)) // (2 * len(own)))

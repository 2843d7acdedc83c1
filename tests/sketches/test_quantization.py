"""The codes by themselves: their constants, their axes, and what each plane buys."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

from vecsketch.sketch_core.exact import exact_distances
from vecsketch.sketch_core.native.column import Column
from vecsketch.sketch_core.native.jit import CACHE_LINE, frozen
from vecsketch.sketch_core.native.matrix import gram, multiply, orthonormalise, sq_lengths
from vecsketch.sketch_core.quantization import planes, training
from vecsketch.sketch_core.quantization.codec import Codec
from vecsketch.sketch_core.quantization.inverse import unproject
from vecsketch.sketch_core.quantization.rough import measure_roughly
from vecsketch.sketch_core.quantization.rounded_axes import round_carefully, round_plainly
from vecsketch.sketch_core.quantization.training import block_width, train
from vecsketch.sketch_core.quantization.transform import axes_of, make_transform, project
from vecsketch.sketch_core.sann.coded.segment import Segment

from support.data import decaying

VECTORS = decaying(3000, 100)
FRESH = frozen(decaying(501, 100, seed=1))


def segment_of(codec, vectors):
    segment = Segment(codec, 0)
    segment.resize(np.empty(0, np.uint8), len(vectors), codec.length)
    segment.take(segment.encode(vectors, np.arange(len(vectors))), len(vectors))
    return segment


@pytest.mark.parametrize("depth", range(1, 8))
def test_the_levels_and_their_errors_are_those_of_a_normal_number(depth):
    values, edges = norm.ppf((np.arange(10**6) + 0.5) / 10**6), np.linspace(-1, 1, 2**depth + 1)[1:-1]
    t = (np.searchsorted(edges * (planes.LINEAR + planes.QUINTIC * edges**4), values) + 0.5) / 2 ** (depth - 1) - 1
    a, b = planes.LEVELS[depth]
    assert np.mean((t * (a + b * t**4) - values) ** 2) == pytest.approx(planes.DISTORTION[depth], rel=0.02)
    assert planes.SLOPES[depth] * np.mean(t * values) == pytest.approx(1, rel=1e-3)
    assert 1 - np.corrcoef(t, values)[0, 1] ** 2 == pytest.approx(planes.LINEAR_DISTORTION[depth], rel=0.01)


def test_products_and_orthogonal_rows_agree_with_numpy():
    left, right = VECTORS[:301, :7].T, VECTORS[:301, :96]
    np.testing.assert_allclose(multiply(left, right), left @ right, atol=1e-3)
    np.testing.assert_allclose(multiply(right, right[:96]), right @ right[:96], atol=1e-3)
    beyond = np.pad(right[:, 32:], ((0, 0), (0, 16)))
    np.testing.assert_allclose(gram(frozen(right.copy()), 32, 80), beyond.T @ beyond, atol=1e-3)
    np.testing.assert_allclose(sq_lengths(left), np.square(left).sum(axis=1), rtol=1e-5)
    orthonormalise(rows := right[:96].copy())
    np.testing.assert_allclose(np.abs(rows), np.abs(np.linalg.qr(right[:96].T.astype(float))[0].T), atol=0.02)


def unit_rows(axes):
    return axes / np.linalg.norm(axes.astype(np.float64), axis=1, keepdims=True)


@pytest.mark.parametrize("width", [32, 96, 256])
def test_careful_rounding_keeps_the_axes_and_leaves_them_more_orthogonal(width):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(width, width)))[0]
    careful, plain = unit_rows(rounded := round_carefully(axes)), unit_rows(round_plainly(axes))
    ours, theirs = (each @ each.T - np.eye(width) for each in (careful, plain))
    assert rounded.min() >= -127
    assert (careful * axes).sum(axis=1).min() > 0.999
    assert ours.std() < 0.6 * theirs.std()
    assert ours[: width // 4, : width // 4].std() < 0.35 * theirs.std()


def test_axes_that_round_exactly_stay_as_they_are():
    axes = np.kron(np.eye(8), [[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
    np.testing.assert_array_equal(round_carefully(axes / 2), 127 * axes)


@pytest.mark.parametrize(("dim", "block"), [(100, 32), (100, 64), (100, 128), (500, 160), (500, 256)])
def test_the_axes_keep_distances_and_can_be_undone(dim, block):
    codec, fresh = train(decaying(3000, dim), block, False, 0), frozen(decaying(501, dim, seed=1))
    coordinates, scale = codec.project(fresh).coordinates, codec.transform.scale
    apart = [np.linalg.norm(np.diff(rows, axis=0), axis=1) for rows in (coordinates, fresh * scale)]
    np.testing.assert_allclose(*apart, rtol=0.01)
    assert np.abs(codec.unproject(coordinates, dim) - fresh).max() < 0.002 / scale
    np.testing.assert_array_equal(codec.project(fresh[7:8]).coordinates[0], coordinates[7])
    np.testing.assert_array_equal(codec.leading_coordinates(fresh, 96), coordinates[:, :96])


@pytest.mark.parametrize(("passes", "limit"), [(1, 1e-3), (2, 1e-4)])
@pytest.mark.parametrize(("block", "length"), [(160, 7), (256, 7), (256, 100), (512, 100)])
def test_the_way_back_agrees_with_the_pseudo_inverse(block, length, passes, limit):
    transform = train(decaying(1000, 500), block, False, 0).shortened(length).transform._replace(passes=passes)
    coordinates = project(transform, frozen(decaying(300, 500, seed=1))).coordinates
    axes, width = np.zeros((len(transform.factors), len(transform.center))), len(transform.center)
    for row, axis, start in zip(axes, unit_rows(axes_of(transform)), transform.starts.repeat(32), strict=True):
        row[start : start + block] = axis
    vectors = unproject(transform, coordinates, width)
    errors = (vectors - transform.center) * transform.scale - coordinates @ np.linalg.pinv(axes).T
    assert np.sqrt(np.square(errors).sum(axis=1).mean()) < limit
    np.testing.assert_array_equal(unproject(transform, coordinates[-1:], width)[0], vectors[-1])
    assert unproject(transform, coordinates[:0], 500).shape == (0, 500)


@pytest.mark.parametrize("length", [7, 14])
def test_mixing_the_strongest_axes_of_the_blocks_makes_short_codes_err_less(length, monkeypatch):
    fresh, vectors = frozen(decaying(300, 500, seed=1)), decaying(3000, 500)
    mixed = train(vectors, 256, False, 0).shortened(length)
    np.testing.assert_equal(Codec.restore(mixed.state(), 500, False).project(fresh), mixed.project(fresh))
    monkeypatch.setattr(training, "groups_to_mix", lambda *_: 0)
    codecs = mixed, train(vectors, 256, False, 0).shortened(length)
    errors = [np.square(segment_of(each, fresh).vectors(np.arange(300), 500) - fresh).sum() for each in codecs]
    assert errors[0] < 0.85 * errors[1]


def test_a_shortened_mixing_gives_the_first_groups_of_the_whole_one():
    codec = train(decaying(1000, 500), 256, False, 0)
    first = project(codec.transform, frozen(decaying(5, 500, seed=1)))
    whole = codec.mixing.apply(first._replace(coordinates=first.coordinates.copy())).coordinates
    is_mixed, width = np.repeat(codec.mixing.is_mixed, 32), 32 * codec.mixing.groups
    mixed = project(codec.mixing.rotation, frozen(first.coordinates[:, :width].copy())).coordinates
    np.testing.assert_array_equal(whole[:, is_mixed], mixed)
    np.testing.assert_array_equal(whole[:, ~is_mixed], first.coordinates[:, width:])
    for count in range(1, len(codec.mixing.is_mixed) + 1):
        taken = first._replace(coordinates=first.coordinates[:, : 32 * codec.mixing.split(count)[0]].copy())
        np.testing.assert_array_equal(codec.mixing.shortened(count).apply(taken).coordinates, whole[:, : 32 * count])


@pytest.mark.parametrize("length", [7, 8, 23, 24, 30])
def test_a_code_reads_the_same_whichever_others_are_read_with_it(length):
    segment = segment_of(train(VECTORS, 128, False, 0).shortened(length), FRESH)
    query, every = segment.codec.project(FRESH[:1]), np.arange(len(FRESH))
    vectors, distances = (
        segment.decode(segment.places_of(every), segment.codec.width),
        segment.sq_distances(query, every),
    )
    for count in range(1, 23):
        rows = every[count::23][:count]
        np.testing.assert_array_equal(segment.decode(segment.places_of(rows), segment.codec.width), vectors[rows])
        np.testing.assert_array_equal(segment.sq_distances(query, rows), distances[:, rows])


@pytest.mark.parametrize("damage", [lambda a: a[:-1], lambda a: a[1:], np.zeros_like, np.ones_like])
def test_a_mixing_that_does_not_fit_its_codec_is_refused(damage):
    state = train(decaying(1000, 500), 256, False, 0).shortened(30).state()
    with pytest.raises(ValueError, match=r"mixing|precision"):
        Codec.restore(state | {"is_mixed": damage(state["is_mixed"])}, 500, False)


def test_short_codes_are_unbiased_for_unrelated_points_and_put_a_copy_near_0():
    fresh = frozen(decaying(500, 500, seed=1))
    segment = segment_of(train(decaying(3000, 500), 512, False, 0).shortened(7), fresh)
    found = segment.sq_distances(segment.codec.project(fresh), np.arange(500))
    exact, others = exact_distances("l2", fresh, fresh) ** 2, ~np.eye(500, dtype=np.bool_)
    assert found[others].mean() == pytest.approx(exact[others].mean(), rel=0.005)
    assert np.median(found.diagonal()) < 0.01 * exact.mean()


def rough_errors(segment, queries):
    """For an odd number of points, how far each rough distance is from the full one, in its stated deviations."""
    rows, queries, searched = np.arange(301), segment.codec.project(frozen(queries)), segment.searched
    found, scratch = np.empty((len(queries.tails), 2, 304), np.float32), np.empty(searched.scratch_size, np.int32)
    for query, tail, out in zip(*queries, found, strict=True):
        measure_roughly(searched.rough, searched.codes, segment.places_of(rows), query, float(tail), scratch, out)
    return (found[:, 0, rows] - segment.sq_distances(queries, rows) / searched.to_own_units) / found[:, 1, rows]


@pytest.mark.parametrize("length", [7, 12, 21, 30])
@pytest.mark.parametrize("scale", [1, 30])
def test_a_rough_distance_errs_no_more_than_it_says(length, scale):
    segments = [segment_of(train(VECTORS, 128, False, seed), FRESH) for seed in range(12)]
    for segment in segments:
        segment.resize(np.ones(len(FRESH), np.uint8), 0, length)
    # The queries are copies of the points, or like them, or far away.
    deviations = np.array([rough_errors(segment, FRESH[291:311] * np.float32(scale)) for segment in segments])
    # Far queries lie in one direction and so round alike. Each codec then gives about one draw of their error.
    for own in deviations if scale == 1 else [deviations]:
        assert 0.05 < np.sqrt(np.mean(own**2)) < 1
    for own in (deviations[0], deviations):
        assert np.mean(own > 3) < 0.001


@pytest.mark.parametrize("scale", [1, 30])
def test_a_rough_distance_allows_for_the_groups_that_it_does_not_read(scale):
    rng = np.random.default_rng(0)
    vectors = (rng.standard_t(5, (3000, 512)) * 0.992 ** np.arange(512)).astype(np.float32)
    segment = segment_of(train(vectors[400:], 512, False, 0), vectors[:400])
    assert len(segment.codec.rough.steps) < len(segment.codec.planes.depths) - 2
    deviations = rough_errors(segment, vectors[291:311] * np.float32(scale))
    assert 0.05 < np.sqrt(np.mean(deviations**2)) < 1
    assert np.mean(deviations > 3) < 0.001


@pytest.mark.parametrize("length", [7, 21, 40])
@pytest.mark.parametrize("block", [256, 512])
def test_a_codec_counts_every_array_that_it_keeps(block, length):
    codec = train(decaying(1000, 512), block, False, 0).shortened(length)
    kept = codec.variances, codec.differences, *codec.transform, *codec.planes, *codec.rough, *codec.rough.planes
    kept += (*codec.mixing.rotation, codec.mixing.is_mixed) if block < 512 else ()
    sizes = {id(each): each.nbytes for each in kept if isinstance(each, np.ndarray)}
    assert sum(sizes.values()) + CACHE_LINE <= codec.nbytes_at(length) < 1.01 * sum(sizes.values())


def test_the_axes_are_nearly_as_good_as_the_exact_principal_ones():
    exact = np.linalg.eigvalsh(np.cov(FRESH.T))[::-1]
    variances = train(VECTORS, 128, False, 0).variances
    assert variances[0] / variances.sum() > 0.96 * exact[:32].sum() / exact.sum()


def test_each_prefix_of_a_code_errs_as_its_plan_says():
    segment, errors = segment_of(train(VECTORS, 128, False, 0), FRESH), []
    for length in (20, 14, 10, 7):
        segment.resize(np.ones(len(FRESH), np.uint8), 0, length)
        codec, decoded = segment.codec, segment.vectors(np.arange(len(FRESH)), 100)
        errors.append(np.square(decoded - FRESH).sum(axis=1).mean() * codec.transform.scale**2)
        assert errors[-1] == pytest.approx(codec.planes.error + codec.planes.tail, rel=0.3)
    assert errors[0] < errors[-1] / 20


@pytest.mark.parametrize(
    ("dim", "most", "width"), [(784, 10**6, 800), (784, 400_000, 416), (4096, 10**9, 1024), (17, 1, 32)]
)
def test_blocks_are_as_wide_as_their_bytes_allow(dim, most, width):
    assert block_width(dim, most) == width


@pytest.mark.parametrize(("width", "narrower"), [(4, 4), (4, 0), (100, 100), (100, 36), (200, 196)])
def test_a_column_keeps_its_rows_through_compaction_and_resizing(width, narrower):
    rng, column = np.random.default_rng(0), Column(width)
    rows, kept = rng.integers(256, size=(30_000, width), dtype=np.uint8), (rng.random(30_000) < 0.9).astype(np.uint8)
    column.resize(10)
    column.view()[:] = rows[:10].ravel()
    held = column.view()
    column.resize(len(rows))
    column.view()[10 * width :] = rows[10:].ravel()
    column.compact(kept, narrower)
    column.resize(int(kept.sum()))
    np.testing.assert_array_equal(column.view(), rows[kept == 1, :narrower].ravel())
    np.testing.assert_array_equal(held, rows[:10].ravel())


@pytest.mark.parametrize("obstacle", [None, "a view", "a pickle"])
def test_a_large_column_keeps_its_rows_as_it_shrinks_and_grows(obstacle):
    column, numbers = Column(4), np.arange(1, 10**6, dtype=np.int32)
    column.resize(len(numbers))
    column.view(np.int32)[:] = numbers
    held = column.view(np.int32) if obstacle == "a view" else numbers
    column = pickle.loads(pickle.dumps(column)) if obstacle == "a pickle" else column
    for rows in (400_001, 3 * 10**6, 400_001):
        column.resize(rows)
        assert len(column.view(np.int32)) == rows
        assert column.view().ctypes.data % 64 == 0
        np.testing.assert_array_equal(column.view(np.int32)[:400_001], numbers[:400_001])
    np.testing.assert_array_equal(held, numbers)


@pytest.mark.parametrize(("passes", "steps"), [(1, 127), (2, 127 * 128)])
def test_a_rotation_is_within_its_rounding_even_where_the_sums_are_largest(passes, steps):
    rng = np.random.default_rng(0)
    axes = rng.integers(-127, 128, (32, 1024)).astype(np.int8)
    axes[0], axes[1] = 127, -127
    # Four vectors make a tile, and the others are rotated one at a time.
    vectors = np.vstack([np.ones(1024), -np.ones(1024), rng.uniform(-1, 1, 1024)] * 2 + [axes[2] / 127]).astype("f4")
    rotation = make_transform(np.zeros(1024, np.float32), 1.0, axes, np.zeros(1), passes, False)
    exact = vectors.astype(np.float64) @ (axes / np.linalg.norm(axes.astype(np.float64), axis=1, keepdims=True)).T
    found = project(rotation, frozen(vectors)).coordinates
    assert np.abs(found - exact).max() < 1.5 / steps
    assert np.array_equal(found[:3], found[3:6])


@pytest.mark.parametrize(("block", "blocks"), [(32, 1), (32, 5), (96, 3), (1024, 1)])
@pytest.mark.parametrize("sizes", [[0, 63, 64, 65], [1, 126, 127], range(128)], ids=["halves", "extremes", "any"])
def test_a_rotation_of_whole_numbers_is_exact_whichever_pairs_overflow_sixteen_bits(block, blocks, sizes):
    rng = np.random.default_rng(0)
    starts = rng.permutation(np.repeat(np.arange(blocks) * block, 2))
    axes = (rng.choice([-127, 127], (32 * len(starts), block)) * (rng.random(block) < 0.9)).astype(np.int8)
    axes[::2] = rng.integers(-127, 128, axes[::2].shape)
    # A peak of 127 makes each step 1. There are two tiles, and some vectors that are rotated one at a time.
    vectors = rng.choice(sizes, (43, block * blocks)) * rng.choice([-1, 1], (43, block * blocks))
    vectors[:, 7] = 127
    rotation = make_transform(np.zeros(block * blocks, np.float32), 1.0, axes, starts, 1, False)
    exact = [
        vectors[:, start : start + block] @ own.T
        for start, own in zip(starts, np.split(axes, len(starts)), strict=True)
    ]
    found = project(rotation, frozen(vectors.astype(np.float32))).coordinates
    np.testing.assert_array_equal(found, np.hstack(exact).astype(np.float32) * rotation.factors)
    np.testing.assert_array_equal(axes_of(rotation), axes)

"""RACE in full: the paper's data, removal, sparse input, fitted kernels and labels."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from tensorly.datasets import load_indian_pines

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import RACE, SANN, Classifier, MergeError, RadialRACE
from vecsketch.sketch_core.exact import exact_density, exact_distances, exact_labels

from support.data import clustered, labelled_pines

WIDE = 50_000_000


def wide(columns, values):
    starts = np.cumsum([0, *map(len, columns)])
    return sparse.csr_array((np.hstack(values).astype(float), np.hstack(columns), starts), (len(columns), WIDE))


def test_the_papers_densities_on_indian_pines():
    pixels = np.asarray(load_indian_pines().tensor, np.float32).reshape(-1, 200)
    queries, errors = pixels[::100], []
    for seed in range(10):
        race = RACE(200, rows=200, power=1, seed=seed)
        race.update(pixels)
        exact = exact_density(race.lsh, queries, pixels) if seed == 0 else exact  # noqa: F821
        errors.append(np.abs(race.query(queries).density / exact - 1).mean())
    assert (round(exact.mean(), 2), round(exact.std(), 2)) == (0.95, 0.01)
    assert np.mean(errors) < 0.02


@pytest.mark.parametrize("metric", ["cosine", "l2", "l1"])
@pytest.mark.parametrize("is_sparse", [False, True])
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), count=st.integers(1, 300))
def test_add_then_remove_restores_the_same_bytes(metric, is_sparse, seed, count):
    race, visitors = RACE(10, metric, sparse=is_sparse), clustered(count, 10, seed)
    race.update(clustered(50, 10, seed + 1))
    before = dumps(race)
    race.update(visitors)
    assert dumps(race) != before
    race.remove(visitors[::-1])
    assert dumps(race) == before


@pytest.mark.parametrize("metric", ["cosine", "l2", "l1"])
@pytest.mark.parametrize("entries", [1, 2, 40])
@pytest.mark.parametrize("power", [1, 3])
def test_sparse_collisions_match_the_exact_kernel(metric, entries, power):
    rng, rows = np.random.default_rng(entries), 40_000
    a = rng.normal(size=entries + 1) * (np.arange(entries + 1) < entries)
    b = a + 0.8 * (np.arange(entries + 1) == entries)
    lsh = RACE(WIDE, metric, rows=rows, power=power, bandwidth=None if metric == "cosine" else 2.0, cells=64).lsh
    columns = np.arange(entries + 1) * 2**20
    codes = lsh.hash(wide([columns, columns], [a, b]))
    kernel = lsh.kernel(exact_distances(metric, a, [b]))[0, 0]
    expected = kernel + (1 - kernel) / 64 * lsh.rehashed
    assert abs((codes[0] == codes[1]).mean() - expected) < 4 * np.sqrt(expected * (1 - expected) / rows)


def test_sparse_vectors_are_never_made_dense():
    rng = np.random.default_rng(0)
    matrix = wide(rng.integers(WIDE, size=(2000, 30)), rng.normal(size=(2000, 30)))
    RACE(WIDE).update(matrix[:1])
    tracemalloc.start()
    race = RACE(WIDE, power=12)
    race.update(matrix)
    found, (_, peak) = loads(dumps(race)).query(matrix[:50]), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**7
    # Each is at right angles to all others.
    assert found.density.mean() == pytest.approx((1 + 1999 / 2**12) / 2000, rel=0.1)


def test_every_spelling_of_a_sparse_matrix_gives_the_same_bytes():
    dense = clustered(30, 12) * (np.random.default_rng(0).random((30, 12)) < 0.6)
    rows, columns = np.nonzero(dense)
    halves = sparse.coo_array(
        (np.tile(dense[rows, columns] / 2, 2), (np.tile(rows, 2), np.tile(columns, 2))), dense.shape
    )
    snapshots = set()
    for matrix in (dense, sparse.csr_matrix(dense), sparse.csc_array(dense), halves):
        race = RACE(12, sparse=True)
        race.update(matrix)
        snapshots.add(dumps(race))
    assert len(snapshots) == 1


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: RACE(WIDE).update(wide([[1], [2]], [[1], [np.inf]])), "vector 1 holds a number that is not finite"),
        (lambda: RACE(WIDE).update(wide([[1], [2]], [[1], [0]])), "vector 1 is all zeros"),
        (lambda: RACE(WIDE + 1).update(wide([[1]], [[1]])), f"expected {WIDE + 1} numbers"),
        (lambda: RACE(3, sparse=True, center=[1, 2, 3]), "center cannot be used with sparse"),
        (lambda: RACE(WIDE, sparse=False), "dim must be a whole number from 1 to 65,536"),
        (lambda: SANN(3).update(sparse.eye(3)), "only RACE takes a sparse matrix"),
        (lambda: RadialRACE(3).query([1, 2, 3], kernel=lambda d: d * np.nan), "one finite number for each"),
        (lambda: RadialRACE(3, kernel="box"), "one of gaussian, exponential"),
        (lambda: Classifier(3, max_labels=0), "from 1 to 256"),
        (lambda: Classifier(3).update([[1, 2, 3]], labels=["a", "b"]), "got 1 vectors but 2 labels"),
        (lambda: Classifier(3).update([[1, 2, 3]], labels=[0.5]), "a label must be text"),
    ],
)
def test_bad_input_is_refused_with_its_cause(work, cause):
    with pytest.raises(ValueError, match=cause):
        work()


def test_one_radial_sketch_serves_any_kernel_and_admits_to_one_that_it_cannot_fit():
    points, queries = clustered(2000, 8), clustered(30, 8, seed=1)
    sketch, distances = RadialRACE(8, "l2", bandwidth=8, rows=2048), exact_distances("l2", queries, points)
    sketch.update(points)
    for kernel in (lambda d: np.exp(-d / 3), lambda d: 1 / (1 + d * d / 4), lambda d: np.exp(-d * d / 8)):
        found = sketch.query(queries, kernel=kernel)
        assert found.fit_error < 0.06
        assert np.abs(found.density - kernel(distances).mean(axis=1)).max() < 0.03
    assert sketch.query(queries, kernel=lambda d: d < 2).fit_error > 0.3


@pytest.mark.parametrize("kernel", [{}, {"power": 16, "centred": True}])
def test_the_classifier_is_within_3_points_of_the_exact_one_on_indian_pines(kernel):
    pixels, labels = labelled_pines()
    classifier = Classifier(200, power=kernel.get("power", 8), center=pixels.mean(axis=0) if kernel else None)
    classifier.update(pixels[1000:], labels[1000:])
    ours = np.mean(np.array(classifier.query(pixels[:1000]).labels) == labels[:1000].astype(str))
    exact = np.mean(exact_labels(classifier.lsh, pixels[:1000], pixels[1000:], labels[1000:]) == labels[:1000])
    assert exact > np.bincount(labels).max() / len(labels) + 0.05
    assert abs(ours - exact) < 0.03


def test_a_window_of_records_counts_those_of_every_label_and_of_none():
    classifier = Classifier(2, window=3)
    classifier.update([[1, 0], [0, 1], [1, 1]], ["old", "new", None])
    assert classifier.query([1, 0]).labels == ["old"]
    classifier.update([1, 1], None)
    assert classifier.query([1, 0.5]).scores == [{"new": 1.0}]
    classifier.update([1, 1], None)
    assert classifier.query([1, 0]).labels == [None]


def test_a_label_past_the_limit_is_counted_until_another_expires():
    classifier = Classifier(2, window="10ms", max_labels=2)
    classifier.update([[1, 0], [0, 1], [-1, 0], [-1, 0]], ["a", "b", "c", "c"], timestamps=[1, 5, 10, 11])
    found = classifier.query([-1, 0.1])
    assert (found.labels, sorted(found.scores[0]), found.ignored) == (["c"], ["b", "c"], 1)
    other = Classifier(2, window="10ms", max_labels=2)
    other.update([1, 0], "d", timestamps=11)
    before = dumps(classifier)
    with pytest.raises(MergeError, match="together they have 3 labels"):
        classifier.merge(other)
    assert dumps(classifier) == before


@settings(max_examples=20)
@given(labels=st.lists(st.sampled_from([None, *"abcde"]), min_size=2, max_size=40), cut=st.integers(0, 40))
def test_labels_come_and_go_the_same_however_the_input_is_split(labels, cut):
    vectors, (whole, pieces) = clustered(len(labels), 3), (Classifier(3, window=5, max_labels=2, rows=2) for _ in "12")
    whole.update(vectors, labels)
    pieces.update(vectors[:cut], labels[:cut])
    pieces = loads(dumps(pieces))
    pieces.update(vectors[cut:], labels[cut:])
    assert dumps(pieces) == dumps(whole)


def test_equal_priors_let_a_rare_label_win_where_it_is_dense():
    classifier = Classifier(2, power=2)
    classifier.update([[1, 0]] * 50 + [[0, 1]], ["common"] * 50 + ["rare"])
    assert [classifier.query([0, 1], priors=priors).labels for priors in ("stream", "equal")] == [["common"], ["rare"]]

"""One search over many sketches gives what an exact scan of all their points does."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vecsketch.sketch_core import SANN, Neighbors
from vecsketch.sketch_core.common.vectors import as_vectors
from vecsketch.sketch_core.exact import exact_distances
from vecsketch.sketch_core.sann.across import search_across
from vecsketch.sketch_core.sann.pool import Pool

from support.data import clustered

DIM, WINDOW = 20, 1000
VECTORS, QUERIES = clustered(1200, DIM), clustered(3, DIM, seed=1)


@given(
    metric=st.sampled_from(["cosine", "l2", "l1"]),
    # A sketch of 900 points is too large to be searched as one with the others.
    stretches=st.lists(st.tuples(st.integers(0, 300), st.sampled_from([0, 1, 7, 40, 900])), min_size=1, max_size=5),
    k=st.sampled_from([1, 10, 2000]),
    at=st.sampled_from([0, 1005, 1200, 3000]),
    share=st.sampled_from([0.0, 0.01, 1.0]),
)
def test_overlapping_sketches_of_any_size_give_the_exact_neighbors(metric, stretches, k, at, share):
    sketches, live = [], set()
    for first, count in stretches:
        numbers = np.arange(first, first + count)
        sketches.append(sketch := SANN(DIM, metric, storage="float32", memory="1MB", window=f"{WINDOW}ms"))
        sketch.update(VECTORS[numbers], ids=numbers, timestamps=numbers)
        live |= set(numbers[numbers > max(at, first + count - 1) - WINDOW].tolist())
    exact = exact_distances(metric, QUERIES, VECTORS)
    radius = math.inf if share == 1 else float(np.quantile(exact, share)) * 0.9999
    found = search_across(sketches, as_vectors(QUERIES, DIM, metric), k, radius, at=at, recall=1.0)
    for neighbors, own in zip(found.neighbors, exact, strict=True):
        assert [distance for distance, *_ in neighbors] == pytest.approx(
            sorted(own[n] for n in live if own[n] <= radius)[:k], abs=1e-5
        )
        assert [own[int(name)] for _, name, _ in neighbors] == pytest.approx([each[0] for each in neighbors], abs=1e-5)
        assert len({name for _, name, _ in neighbors}) == len(neighbors)


def test_equally_near_points_are_taken_by_id_whichever_sketch_holds_them():
    sketches = [SANN(2, "l2") for _ in range(3)]
    for sketch, names in zip(sketches, (["é", "b"], ["a\0", "d"], ["c"]), strict=True):
        sketch.update(np.ones((len(names), 2)), ids=names)
    for order in (sketches, sketches[::-1]):
        (found,) = search_across(order, as_vectors([1, 1], 2, "l2"), 4, math.inf).neighbors
        assert [name for _, name, _ in found] == ["a\0", "b", "c", "d"]


@given(
    metric=st.sampled_from(["cosine", "l2", "l1"]),
    window=st.sampled_from([None, 25, "60ms"]),
    stretches=st.lists(st.tuples(st.integers(0, 90), st.sampled_from([0, 1, 7, 80])), min_size=1, max_size=5),
    k=st.sampled_from([1, 10, 2000]),
    ats=st.lists(st.integers(0, 240), min_size=1, max_size=3),
    radius=st.sampled_from([0.0, 1.0, math.inf]),
)
def test_a_pool_answers_as_its_sketches_did_when_it_was_made(metric, window, stretches, k, ats, radius):
    sketches, queries = [], as_vectors(QUERIES, DIM, metric)
    for number, (first, count) in enumerate(stretches):
        numbers = np.random.default_rng(first).permutation(np.arange(first, first + count))
        sketches.append(sketch := SANN(DIM, metric, window=window, fields=["of"]))
        times = numbers if window == "60ms" else None
        sketch.update(VECTORS[numbers + number], ids=numbers, timestamps=times, fields={"of": number})
        sketch.delete(numbers[:2])
    answers = [[sketch.query(queries, k, radius=radius, at=at) for sketch in sketches] for at in ats]
    pool = Pool([sketch.excerpt() for sketch in sketches], metric)
    for sketch in sketches:
        sketch.update(-VECTORS[:200], ids=range(200), timestamps=999 if window == "60ms" else None)
    for at, parts in zip(ats, answers, strict=True):
        found, wanted = pool.search(queries, k, radius, at), Neighbors.best_of(parts, k)
        assert [[name for _, name, _ in each] for each in found.neighbors] == wanted.ids
        assert [[fields for *_, fields in each] for each in found.neighbors] == wanted.fields
        for each, distances in zip(found.neighbors, wanted.distances, strict=True):
            assert [distance for distance, *_ in each] == pytest.approx(distances.tolist(), abs=1e-6)
        assert found.sizes == [(wanted.searched, 1.0)]


@pytest.mark.parametrize(
    ("options", "count", "text"),
    [({}, 257, ""), ({}, 20, "x" * 900), ({"storage": "int8"}, 5, ""), ({"memory": "20kB"}, 250, "")],
)
def test_no_excerpt_is_made_of_points_that_are_many_large_rounded_or_sampled(options, count, text):
    sketch = SANN(DIM, fields=["a"], **options)
    sketch.update(VECTORS[:count], fields={"a": text})
    assert sketch.excerpt() is None

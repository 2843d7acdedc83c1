"""PDA-LSH's parameters and search, against the paper's own procedures."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import PDALSH
from vecsketch.sketch_core.archive.search import Projector
from vecsketch.sketch_core.archive.table import Table
from vecsketch.sketch_core.archive.thresholds import MISS, admission_curve, estimated_projections, thresholds
from vecsketch.sketch_core.exact import exact_distances

from support.data import clustered, labelled_pines


def admitted(gaps, rule, collisions=None):
    """The events E1 and E2 at radius 1."""
    smallest = np.sort(np.abs(gaps))[:, : collisions or rule.collisions]
    return (smallest[:, -1] <= rule.width / 2) & ((smallest**2).sum(axis=1) <= rule.squares)


def test_section_4_2_gives_the_numbers_of_its_formula():
    assert [estimated_projections(2, size) for size in (1_000_000, 100_900)] == [42, 31]


@pytest.mark.parametrize(("c", "size"), [(2, 20_000), (1.5, 5000), (3, 20_000)])
def test_the_integrals_agree_with_algorithm_2s_simulation(c, size):
    rule = thresholds(c, size)
    gaps = np.random.default_rng(0).standard_normal((400_000, rule.projections), np.float32)
    assert admitted(gaps, rule).mean() == pytest.approx(1 - MISS, abs=0.005)
    far = np.interp(rule.squares, *admission_curve(rule.projections, rule.collisions, rule.width, c))
    assert admitted(c * gaps, rule).mean() == pytest.approx(far, rel=0.12)
    assert far < 100 / size / 2


@pytest.mark.parametrize("dim", [16, 784])
def test_the_structured_projections_keep_theorem_1s_two_conditions(dim):
    rule, rng = thresholds(2, 20_000), np.random.default_rng(0)
    directions = np.vstack([np.eye(dim)[:16], rng.normal(size=(100, dim))])
    directions = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).astype(np.float32)
    gaps = np.vstack([Projector(dim, rule.projections, seed)(directions)[:, : rule.projections] for seed in range(500)])
    assert admitted(gaps, rule).mean() > 1 - MISS - 0.01
    assert admitted(2 * gaps, rule).mean() < 100 / 20_000 / 2


def algorithm_1(projections, anchors, rule, count):
    """The first candidates, by widening the buckets one collision at a time."""
    gaps = np.abs(projections.astype(float) - anchors)
    collisions, squares, waiting, candidates = np.zeros(len(gaps)), np.zeros(len(gaps)), set(), []
    for place in np.argsort(gaps, axis=None):
        point, gap = place // gaps.shape[1], gaps.flat[place]
        for due in sorted(
            (p for p in waiting if squares[p] <= rule.squares * (2 * gap / rule.width) ** 2), key=squares.item
        ):
            waiting.remove(due)
            candidates.append(due)
        if collisions[point] < rule.collisions:
            collisions[point], squares[point] = collisions[point] + 1, squares[point] + gap**2
            if collisions[point] == rule.collisions:
                waiting.add(point)
        if len(candidates) > count:
            break
    return set(candidates[:count])


def test_the_candidates_are_those_that_algorithm_1_admits_first(tmp_path):
    points = labelled_pines()[0]
    with PDALSH(tmp_path, 200, expected_size=100_000, buffer=700) as archive:
        archive.update(points[:4000])
        count = archive.thresholds.projections
        projections = Projector(200, count, 0)(points)[:, :count]
        for query in range(4000, 4010):
            found = archive.query(points[query], k=40, candidates=40)
            assert set(map(int, found.ids[0])) == algorithm_1(
                projections[:4000], projections[query], archive.thresholds, 40
            )


def test_the_overall_ratio_and_the_success_rate_on_real_data(tmp_path):
    points = labelled_pines()[0]
    exact = np.sort(exact_distances("l2", points[:50], points[50:]))
    with PDALSH(tmp_path, 200, buffer=2000) as archive:
        archive.update(points[50:])
        for k in (1, 10, 100):
            ratios = np.array(archive.query(points[:50], k).distances) / exact[:, :k]
            assert ratios.mean() < 1.05
            assert (ratios <= 2).all(axis=1).mean() > 1 / 2 - 1 / math.e


@given(held=st.sets(st.integers(0, 2**62 - 1) | st.integers(0, 50)), asked=st.lists(st.integers(0, 50)))
def test_keys_are_found_however_unevenly_they_lie(held, asked):
    keys, asked = np.array(sorted(held), np.int64), np.array([*asked, *held], np.int64)
    assert keys[Table(keys, *[None] * 5).rows_of(asked)].tolist() == [key for key in asked if key in held]


STEPS = st.lists(st.tuples(st.sampled_from(["put"] * 3 + ["delete", "reopen", "load", "compact"]), st.integers(0, 999)))


@settings(max_examples=25)
@given(steps=STEPS.filter(lambda steps: len(steps) > 5))
def test_it_holds_what_a_dict_would_and_answers_alike_however_its_runs_lie(tmp_path_factory, steps):
    folder, model = tmp_path_factory.mktemp("archive"), {}
    archive = PDALSH(folder, 4, buffer=16)
    for step, seed in steps:
        ids = [f"é{n}" for n in np.random.default_rng(seed).integers(150, size=seed % 90)]
        if step == "put":
            archive.update(vectors := clustered(len(ids), 4, seed), ids)
            model |= dict(zip(ids, vectors, strict=True))
        elif step == "delete":
            archive.delete(ids)
            model = {name: vector for name, vector in model.items() if name not in ids}
        elif step == "reopen":
            archive.close()
            archive = PDALSH(folder, 4, buffer=16)
        elif step == "compact":
            archive.compact()
        seen = loads(dumps(archive)) if step == "load" else archive
        assert sorted(seen.query(np.ones(4), k=1000).ids[0]) == sorted(model)
        assert seen.stored() == len(model)
    for name in ("é1", "é2", "é3"):
        np.testing.assert_equal(archive.vector_of(name), model.get(name))
    with archive, PDALSH(tmp_path_factory.mktemp("plain"), 4) as plain:
        plain.update(np.reshape(list(model.values()), (-1, 4)), list(model))
        np.testing.assert_equal(*(vars(each.query(clustered(5, 4), k=3, candidates=3)) for each in (archive, plain)))


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_crowds_of_equal_points_and_extreme_magnitudes(tmp_path, scale):
    with PDALSH(tmp_path, 2, buffer=100) as archive:
        archive.update(np.repeat([[1, 1], [2, 3]], 500, axis=0) * scale)
        found = archive.query(np.array([2, 3]) * scale, k=5, radius=0)
        assert found.distances[0].tolist() == [0] * 5


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"c": 1}, "c must be a number from 1.4 to 10"),
        ({"c": 1.4, "expected_size": 10**10}, "need more than 255 projections"),
        ({"projections": 20}, "need more than 20 projections"),
        ({"metric": "l1"}, "metric must be one of cosine, l2"),
        ({"path": ""}, "path must name a directory"),
    ],
)
def test_bad_parameters_are_refused_with_their_range(tmp_path, settings, cause):
    with pytest.raises(ValueError, match=cause):
        PDALSH(**{"path": tmp_path, "dim": 3} | settings)

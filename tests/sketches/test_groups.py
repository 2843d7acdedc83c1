"""Groups share a sketch's memory fairly, and each is a uniform sample at its own rate."""

import numpy as np
import pytest

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import LSH, SANN
from vecsketch.sketch_core.common.ids import Ids
from vecsketch.sketch_core.exact import exact_density
from vecsketch.sketch_core.sampling.bottom_k import hash_key, keyed_hashes

from support.data import clustered, decaying

COUNT = 40_000
GROUPS = np.random.default_rng(0).zipf(1.6, COUNT) % 400
FORMS = {"codes": (24, "auto"), "few dimensions": (3, "auto"), "int8": (24, "int8")}


def held(ann, **options):
    return set(map(int, ann.query(np.ones(ann.dim), 10**6, **options).ids[0]))


def below(ids, rate):
    return set(ids[keyed_hashes(Ids.pack(list(map(str, ids))), hash_key(0)) / 2**62 < rate].tolist())


def new(form, **settings):
    return SANN(FORMS[form][0], "l2", memory="400kB", storage=FORMS[form][1], grouped=True, **settings)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("window", [None, "25s"])
@pytest.mark.parametrize("merged", [False, True])
def test_large_groups_are_sampled_uniformly_before_a_small_one_loses_a_point(form, window, merged):
    sketches, ids = [new(form, window=window) for _ in range(1 + merged)], np.arange(COUNT)
    for number, ann in enumerate(sketches):
        own = ids[number :: len(sketches)]
        ann.update(decaying(len(own), ann.dim), own, groups=GROUPS[own], timestamps=own)
    ann = loads(dumps(sketches[0].merge(sketches[1]) if merged else ann))
    live, sampled, whole = ids[-25_000:] if window else ids, [], []
    for group in range(400):
        members, rate = live[GROUPS[live] == group], ann.sample_rate_of(group)
        assert held(ann, group=group) == below(members, rate)
        (whole if rate == 1 else sampled).append(len(members))
    assert ann.nbytes <= 400_000
    assert 3 <= len(sampled) < 40
    assert min(sampled) > max(60, 0.6 * max(whole))
    assert ann.stored() / ann.sample_rate == pytest.approx(len(live), rel=0.1)


@pytest.mark.parametrize("form", FORMS)
def test_a_group_is_whole_again_after_its_burst_and_costs_nothing_once_expired(form):
    ann, never = new(form, window="10s"), new(form, window="10s")
    ann.update(decaying(30_000, ann.dim), np.arange(30_000) + 10**6, groups=GROUPS[:30_000], timestamps=0)
    assert ann.sample_rate_of(1) < 0.2
    for second in range(1, 40):
        for each in (ann, never):
            each.update(decaying(50, ann.dim, second), np.arange(50) + 50 * second, groups=1, timestamps=1000 * second)
    assert (ann.sample_rate_of(1), held(ann)) == (1, held(never))
    assert len(ann.state()["sampled_groups"]) == 0
    assert len(set(ann.state()["groups"].tolist()) - {0}) == 1


@pytest.mark.parametrize("form", FORMS)
def test_more_groups_than_fit_are_all_sampled_alike(form):
    ann = new(form)
    ann.update(decaying(COUNT, ann.dim), groups=np.arange(COUNT) // 2)
    assert ann.nbytes <= 400_000
    assert held(ann) == below(np.arange(COUNT), ann.sample_rate)
    assert ann.sample_rate_of(5) == ann.sample_rate < 0.5


@pytest.mark.parametrize("form", FORMS)
def test_an_id_that_moves_to_a_sampled_group_leaves_its_old_one(form):
    ann, ids = new(form), np.arange(30) + COUNT
    ann.update(decaying(COUNT, ann.dim), groups=GROUPS)
    ann.update(decaying(30, ann.dim), ids, groups="small")
    assert held(ann, group="small") == set(ids)
    ann.update(decaying(30, ann.dim), ids, groups="1")
    assert held(ann, group="small") == set()
    assert held(ann, group=1) & set(ids) == below(ids, ann.sample_rate_of(1))


def test_density_over_all_groups_weighs_each_point_by_its_groups_rate():
    vectors, ann = clustered(COUNT, 3) + 3 * (GROUPS == 1)[:, None], new("few dimensions")
    ann.update(vectors, groups=GROUPS)
    lsh = LSH(3, "l2", rows=1, power=2, bandwidth=4)
    for group, members in ((None, vectors), (1, vectors[GROUPS == 1])):
        found = ann.density(vectors[:40], power=2, bandwidth=4, group=group)
        assert np.abs((found.density - exact_density(lsh, vectors[:40], members)) / found.stderr).max() < 3.5
        assert abs(found.count - len(members)) < 3.5 * found.count_stderr


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: SANN(2, grouped=True).update([1, 1]), "needs groups"),
        (lambda: SANN(2).update([1, 1], groups="a"), "grouped=True"),
        (lambda: SANN(2).query([1, 1], group="a"), "grouped=True"),
        (lambda: SANN(2, grouped=True).update([1, 1], groups=[None]), "a group must be text"),
        (lambda: SANN(2, grouped=True).update([1, 1], groups="x" * 257), "1 to 256 bytes"),
        (lambda: SANN(2, grouped=True).update([1, 1], groups=["a", "b"]), "1 vectors but 2 groups"),
        (lambda: SANN(2, grouped=True, memory="10kB"), "memory must be at least"),
        (lambda: SANN(2, grouped=True, n=9, eta=0, radius=0.1, c=2), "cannot be grouped"),
    ],
)
def test_bad_groups_are_refused(act, message):
    with pytest.raises(ValueError, match=message):
        act()

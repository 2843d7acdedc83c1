"""A sketch continues another's stream under another memory, window or fields."""

import numpy as np
import pytest

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import SANN, SWAKDE, Classifier, Deduplicator, DistinctSampler, DynamicKDE, MergeError

DIM, COUNT = 24, 6000
RNG = np.random.default_rng(3)
VECTORS = (RNG.normal(size=(30, DIM))[RNG.zipf(1.5, 2 * COUNT) % 30] + RNG.normal(size=(2 * COUNT, DIM))).astype("f4")
#: The memory and storage that reach each form.
FORMS = {
    "exact": {"memory": "4MB"},
    "codes": {"memory": "560kB"},
    "int8": {"memory": "1500kB", "storage": "int8"},
    "float32": {"memory": "4MB", "storage": "float32"},
}


def feed(ann, numbers):
    given = {"a": lambda n: n % 7, "b": lambda n: f"t{n}", "c": lambda n: [n]}
    fields = [{name: given[name](n) for name in ann.fields} for n in numbers]
    groups = [n % 5 for n in numbers] if ann.grouped else None
    ann.update(VECTORS[numbers], ids=numbers, timestamps=list(numbers), fields=fields, groups=groups)
    return ann


def held(ann):
    return {int(name) for name in ann.query(VECTORS[0], 3 * COUNT, recall=1).ids[0]}


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("change", "oldest"),
    [
        ({"memory": "9MB"}, 1000),
        ({"window": "100s"}, 1000),
        ({"window": "200ms"}, 5800),
        ({"fields": ["c", "a"]}, 1000),
        ({"fields": []}, 1000),
        ({"memory": "5MB", "window": "2s", "fields": ["b"]}, 4000),
    ],
)
def test_neighbours_keep_every_point_that_the_new_settings_allow(form, grouped, change, oldest):
    before = FORMS[form] | {"window": "5s", "fields": ["a", "b"], "grouped": grouped}
    old = feed(SANN(DIM, **before), range(COUNT))
    old.delete(range(0, COUNT, 10))
    assert old.storage == form.replace("exact", "float32")
    untouched, new = dumps(old), SANN(DIM, **before | change).take_over(old)
    kept = {n for n in range(oldest, COUNT) if n % 10}
    assert (held(new), new.sample_rate, dumps(old)) == (kept, 1, untouched)
    assert new.fields_of(5999) == {name: {"a": 0, "b": "t5999", "c": None}[name] for name in new.fields}
    assert new.query(VECTORS[5999], 1, group=4 if grouped else None).ids == [["5999"]]
    # It goes on, and a restored copy goes on alike.
    copy = loads(dumps(new))
    for each in (new, copy):
        feed(each, range(COUNT, COUNT + 150))
    assert dumps(copy) == dumps(new)
    assert new.nbytes <= new.max_nbytes
    assert held(new) == {n for n in kept | set(range(COUNT, COUNT + 150)) if n > COUNT + 149 - new.window.length}


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("start", ["4MB", "560kB"])
def test_less_memory_gives_up_bits_and_only_then_points(start, grouped):
    old = feed(SANN(DIM, memory=start, grouped=grouped), range(COUNT))
    smaller = SANN(DIM, memory="450kB", grouped=grouped).take_over(old)
    assert (held(smaller), smaller.storage) == (set(range(COUNT)), "codes")
    for memory in (100_000, 60_000):
        smallest = loads(dumps(SANN(DIM, memory=memory, grouped=grouped).take_over(smaller)))
        assert smallest.nbytes <= memory
        assert smallest.stored() == pytest.approx(smallest.sample_rate * COUNT, rel=0.2)
        assert smallest.stored() > 0.7 * smallest.capacity


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("storage", ["auto", "int8"])
@pytest.mark.parametrize("window", ["3s", "40s"])
def test_a_sample_stays_uniform_under_another_window(storage, grouped, window):
    settings = {"memory": "100kB", "storage": storage, "grouped": grouped}
    old = feed(SANN(DIM, window="5s", **settings), range(COUNT))
    new = SANN(DIM, window=window, **settings).take_over(old)
    assert old.sample_rate < 0.8
    # Each time takes a byte more under the longer window, which may cost one step of the rate.
    kept = {n for n in held(old) if n >= COUNT - new.window.length}
    assert held(new) >= kept or (window == "40s" and held(new) < kept and new.sample_rate > 0.95 * old.sample_rate)
    feed(new, range(COUNT, COUNT + 2000))
    assert new.stored() / new.sample_rate == pytest.approx(3000 if window == "3s" else 7000, rel=0.15)


@pytest.mark.parametrize("unit", ["records", "ms"])
@pytest.mark.parametrize(("length", "first"), [(800, 5500), (9000, 4000)])
def test_density_counts_what_both_windows_hold(unit, length, first):
    def fed(sketch, numbers):
        sketch.update(VECTORS[numbers], timestamps=np.array(numbers) + 1)
        return sketch

    old = fed(SWAKDE(DIM, window=f"2000 {unit}", power=3), range(COUNT))
    new = fed(loads(dumps(SWAKDE(DIM, window=f"{length} {unit}", power=3).take_over(old))), range(COUNT, COUNT + 300))
    found, exact = new.query(VECTORS[:20]), fed(SWAKDE(DIM, power=3), range(first, COUNT + 300)).query(VECTORS[:20])
    assert found.count == pytest.approx(exact.count, rel=0.005)
    np.testing.assert_allclose(found.density, exact.density, rtol=0.02)


def test_a_label_that_had_expired_stays_expired():
    old = Classifier(DIM, window=100, rows=16)
    old.update(VECTORS[:300], ["early"] * 150 + ["early", "late"] * 50 + ["late"] * 50)
    counts = {
        label: each.count
        for label, each in Classifier(DIM, window=999, rows=16).take_over(old).collisions(VECTORS[0]).items()
    }
    assert counts == {"early": 25, "late": 75}


def test_kde_and_distinct_keep_what_the_shorter_window_holds():
    for kind, change, count in (
        (DynamicKDE, {"memory": "9MB"}, lambda sketch: sketch.query(VECTORS[0]).count),
        (DistinctSampler, {"size": 2048}, DistinctSampler.count),
    ):
        old = kind(DIM, window=1000)
        old.update(VECTORS[:3000])
        counts = [count(loads(dumps(kind(DIM, window=window, **change).take_over(old)))) for window in (400, 5000)]
        assert counts == [400, 1000]


@pytest.mark.parametrize("groups", [None, "acme"])
@pytest.mark.parametrize(
    ("change", "first"), [({"memory": "9MB"}, 1000), ({"window": 500}, 2500), ({"window": 9000}, 1000)]
)
def test_a_deduplicator_still_knows_its_originals(change, first, groups):
    before = {"radius": 0.01, "memory": "2MB", "window": 2000, "grouped": bool(groups)}
    old = Deduplicator(DIM, **before)
    assert old.check(VECTORS[:3000], groups=groups).passed.all()
    new = loads(dumps(Deduplicator(DIM, **before | change).take_over(old)))
    assert new.stored() == 3000 - first
    new.delete(["2999"])
    verdicts = new.check(VECTORS[[first - 1, first + 9, 2998, 2999]] * 1.01, ids=list("abcd"), groups=groups)
    assert verdicts.originals == [None, str(first + 9), "2998", None]


def test_a_smaller_deduplicator_forgets_the_oldest():
    old = Deduplicator(DIM, radius=0.01, memory="2MB")
    old.check(VECTORS[:3000])
    new = Deduplicator(DIM, radius=0.01, memory="100kB").take_over(old)
    assert (new.horizon, new.forgotten) == (new.stored(), 3000 - new.stored())
    assert new.check(VECTORS[[0, 2990]], ids=["a", "b"]).originals == [None, "2990"]


@pytest.mark.parametrize("change", [{"seed": 1}, {"window": "1h"}, {"window": None}, {"storage": "int8"}])
def test_what_cannot_carry_over_is_refused_by_name(change):
    with pytest.raises(MergeError, match=next(iter(change))):
        SANN(DIM, **{"window": 10} | change).take_over(SANN(DIM, window=10))

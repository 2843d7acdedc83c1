"""Ids that ascend are held without a hash table, until a change needs one."""

import uuid

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import SANN
from vecsketch.sketch_core.common.ids import Ids
from vecsketch.sketch_core.sampling.ascending_ids import compare
from vecsketch.sketch_core.sampling.short_ids import shortened

from support.data import decaying

COUNT = 12_000
VECTORS = decaying(COUNT, 32)
KINDS = {
    "row numbers": str,
    "large numbers with gaps": lambda n: str(10**17 + 977 * n),
    "offsets": lambda n: f"topic:3:{n}",
    "padded numbers": lambda n: f"{n:04}",
    "UUIDs by time": lambda n: str(uuid.UUID(int=n << 100 | n * 0x9E3779B97F4A7C15)),
}
IDS = st.integers(0, 10**19).map(str) | st.text("0a-é", min_size=1, max_size=6)


@numba.njit
def compared(ours, theirs):
    return compare(ours, theirs)


def order(ours, theirs):
    return np.sign(compared(*(shortened(Ids.pack([each])).text for each in (ours, theirs))))


def filled(names, **settings):
    ann = SANN(32, "l2", **{"memory": "300kB"} | settings)
    ann.update(VECTORS, names, timestamps=np.arange(COUNT) // 1000)
    return ann


def held(ann):
    return set(ann.query(VECTORS[0], k=COUNT + 1).ids[0])


def looked_up(ann, names):
    return {name for name, slot in zip(names, ann.slots_of(Ids.pack(names)), strict=True) if slot >= 0}


@given(IDS, IDS, IDS)
def test_any_ids_have_one_order(a, b, c):
    assert (order(a, b) == 0, order(a, b)) == (a == b, -order(b, a))
    assert order(a, b) != order(b, c) or order(a, c) == order(a, b)


@given(st.integers(0, 10**18 - 1), st.integers(0, 10**18 - 1))
def test_numbers_are_in_numeric_order(a, b):
    assert order(str(a), str(b)) == np.sign(a - b)


@pytest.mark.parametrize("kind", KINDS)
def test_more_of_them_fit_and_each_is_found(kind):
    names = [KINDS[kind](n) for n in range(COUNT)]
    ann, shuffled = filled(names, window="1h"), filled(np.random.default_rng(0).permutation(names), window="1h")
    assert ann.capacity > 1.03 * shuffled.capacity
    assert looked_up(ann, [*names, "0000-none", "9" * 18]) == held(ann)
    assert len(held(ann)) > 2000


def test_they_are_found_among_expired_points_whose_ids_a_snapshot_leaves_out():
    ann, names = SANN(32, "l2", memory="1MB", window="1s"), list(map(str, range(COUNT)))
    late = (np.arange(COUNT) % 7 == 0) | (np.arange(COUNT) // 500 == 20)
    ann.update(VECTORS[:-1], names[:-1], timestamps=np.where(late, 1000, 1500)[:-1])
    ann.update(VECTORS[-1], names[-1], timestamps=2001)
    assert len(ann.state()["id_lengths"]) == COUNT
    for each in (ann, loads(dumps(ann))):
        assert looked_up(each, names) == set(map(str, np.flatnonzero(~late)))


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("storage", ["auto", "int8"])
@pytest.mark.parametrize("change", ["delete", "replace"])
def test_the_first_change_to_a_stored_id_takes_effect_within_the_memory(change, storage, grouped):
    ann, tags = SANN(32, "l2", memory="400kB", storage=storage, grouped=grouped), {"groups": "a"} if grouped else {}
    ann.update(VECTORS, range(COUNT), **tags)
    # Those with the lowest hashes stay, even if the table costs some points.
    small = filled(range(COUNT), memory="100kB")
    before, name = held(ann), min(held(small))
    if change == "delete":
        ann.delete(name)
    else:
        ann.update(-VECTORS[int(name)], name, **tags)
        assert ann.vector_of(name) @ VECTORS[int(name)] < 0
    assert (name in before, name in held(ann)) == (True, change == "replace")
    assert 0.85 * len(before) < ann.stored() == len(held(ann))
    assert ann.nbytes <= 400_000


def test_a_merge_finds_the_ids_that_both_sides_hold():
    ours, theirs = filled(range(COUNT), memory="2MB"), filled(range(1000, COUNT + 1000), memory="2MB")
    assert ours.merge(theirs).stored() == COUNT + 1000

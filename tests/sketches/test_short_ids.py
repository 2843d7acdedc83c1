"""The short spellings of ids, and the narrow numbers that a point log and its lists keep."""

import uuid

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vecsketch.sketch_core import SANN
from vecsketch.sketch_core.common.ids import Ids
from vecsketch.sketch_core.native.narrow import numbers_at, set_number, width_for
from vecsketch.sketch_core.sampling.short_ids import checked_ids, shortened

_NEARLY_UUIDS = st.tuples(st.uuids().map(str), st.integers(0, 35), st.sampled_from("-aAg0")).map(
    lambda each: each[0][: each[1]] + each[2] + each[0][each[1] + 1 :]
)
_IDS = st.one_of(
    st.integers(-5, 10**20).map(str),
    st.text("0123456789abcdef-", min_size=1, max_size=256),
    st.text("09af", min_size=1, max_size=256),
    st.text(min_size=1, max_size=64),
    _NEARLY_UUIDS,
)


@given(st.lists(_IDS, max_size=30))
def test_every_id_comes_back_from_a_spelling_that_is_no_longer(texts):
    ids = Ids.pack(texts)
    short = shortened(ids)
    assert (np.diff(short.starts) <= np.diff(ids.starts)).all()
    assert checked_ids(short.text, np.diff(short.starts)).texts() == texts


@pytest.mark.parametrize(
    ("text", "size"),
    [("0", 1), ("4194303", 3), ("9" * 18, 8), ("007", 3), ("-1", 2), ("ab" * 32, 33), (str(uuid.UUID(int=7)), 17)],
)
def test_the_size_of_a_spelling(text, size):
    assert len(shortened(Ids.pack([text])).text) == size


@pytest.mark.parametrize("spelling", [b"\xf8", b"\xf8" + b"\xab" * 129, b"\xc3"])
def test_a_spelling_that_stands_for_no_id_is_refused(spelling):
    with pytest.raises(ValueError, match=r"id|utf-8"):
        checked_ids(np.frombuffer(spelling, np.uint8), np.array([len(spelling)]))


@numba.njit
def _set_all(array, width, order, numbers):
    for index in order:
        set_number(array, width, index, numbers[index])


@pytest.mark.parametrize("largest", [2**16 - 1, 2**16, 2**24 - 1, 2**24, 2**31 - 1])
def test_narrow_numbers_leave_their_neighbours_alone(largest):
    rng, width = np.random.default_rng(0), width_for(largest)
    numbers, array = np.append(rng.integers(largest, size=99), largest), np.zeros(100 * width + 7, np.uint8)
    _set_all(array, width, rng.permutation(100), numbers)
    assert numbers_at(array, width, np.arange(100, dtype=np.int32)).tolist() == numbers.tolist()


def test_ids_are_found_as_a_sketch_grows_past_two_bytes_a_row_and_shrinks_again():
    rng = np.random.default_rng(0)
    vectors = (rng.normal(size=(72_000, 32)) * np.geomspace(1, 0.2, 32)).astype(np.float32)
    ids = [str(uuid.UUID(bytes=rng.bytes(16))) if n % 2 else str(n) for n in range(len(vectors))]
    ann = SANN(32, "l2", memory="7MB")
    ann.update(vectors, ids=ids)
    assert ann.query(vectors[::500], 1).ids == [[each] for each in ids[::500]]
    ann.delete(ids[:30_000])
    assert ann.stored() == 42_000
    assert ann.query(vectors[30_001::500], 1).ids == [[each] for each in ids[30_001::500]]

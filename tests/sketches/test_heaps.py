"""A query's heaps of its nearest points and of its least estimates, against sorting."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vecsketch.sketch_core.native.least_numbers import keep_least, start_least
from vecsketch.sketch_core.sampling.scan import NO_KEYS, RANKED, empty_heaps, keep_the_nearer, sort_heaps

# Few distinct values make many ties.
SQ_DISTANCES = st.lists(st.integers(0, 5).map(float) | st.floats(0, 1e30), max_size=RANKED + 3)


@numba.njit
def offer(heap, sq_distances, slots, scratch):
    keep_the_nearer(heap, sq_distances, slots, scratch)


@given(st.lists(SQ_DISTANCES, min_size=1, max_size=3), st.integers(1, RANKED + 1))
def test_it_keeps_the_nearest_and_of_equals_the_earliest(runs, k):
    (sq_distances, slots), offered = empty_heaps(1, k), []
    for run in runs:
        # What lies beyond the run is scratch space, and must not count however near it is.
        padded = np.array(run + [-1.0] * RANKED)
        # The slots come in no order.
        own = np.arange(len(offered), len(offered) + len(run)) ^ 5
        offer((NO_KEYS, sq_distances[0], slots[0]), padded, own, np.full((2, RANKED), 7))
        offered += zip(run, own.tolist(), strict=True)
    sort_heaps(NO_KEYS, sq_distances, slots)
    nearest = sorted(offered)[:k]
    assert list(zip(sq_distances[0].tolist(), slots[0].tolist(), strict=True))[: len(nearest)] == nearest
    assert np.isinf(sq_distances[0, len(nearest) :]).all()


@numba.njit
def least_of(kept, bound, numbers, chosen):
    start_least(kept, bound)
    for row in range(len(chosen)):
        keep_least(kept, numbers[row], chosen[row])


NUMBERS = st.integers(-2, 5).map(float) | st.floats(-(2.0**100), 2.0**100, width=32)


@given(
    st.lists(st.lists(st.tuples(NUMBERS, st.booleans()), min_size=16, max_size=16), min_size=1, max_size=5),
    st.sampled_from([1, 4, 15, 16, 17, 30]),
    NUMBERS,
)
def test_the_least_of_the_chosen_numbers_are_kept_with_their_greatest_first(rows, k, bound):
    numbers, chosen = np.array(rows, np.float32).transpose(2, 0, 1)
    kept = np.full(max(k, 16), 3, np.float32)[:k]
    least_of(kept, bound, numbers.copy(), chosen.astype(int) @ (1 << np.arange(16)))
    wanted = sorted([bound] * k + numbers[chosen > 0].tolist())[:k]
    assert (sorted(kept.tolist()), kept[0]) == (wanted, wanted[-1])

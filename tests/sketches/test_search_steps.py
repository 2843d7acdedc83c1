"""The first steps of a search on codes, each against plain NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vecsketch.sketch_core.native.nibbles import MOST_MULTIPLIER, MOST_MULTIPLIERS, MULTIPLIERS, sum_entries
from vecsketch.sketch_core.native.set_bits import append_bits
from vecsketch.sketch_core.native.simd import store
from vecsketch.sketch_core.quantization.planes import SIGNATURE_PLANES, SLOPE, plan
from vecsketch.sketch_core.sann.coded.probe_order import ORDER_ROWS, SCORE_LIMIT, order_next
from vecsketch.sketch_core.sann.coded.query_tables import TABLES_BYTES, fill_tables

#: The greatest size that the score of a list of 128 bytes can have, and a score of the padding.
HIGHEST, PADDING = 128 * 128 * (128 + 2 * 255), 2**30


@numba.njit
def listed_bits(out, bits):
    return append_bits(out, 3, 100, bits)


@numba.njit
def ordered(scores, above, space):
    return order_next(scores, above, space)


@numba.njit
def products(planes, query, blocks, tables, sums):
    offset, unit = fill_tables(planes, query, np.empty(128, np.float32), tables)
    store(sums, 0, sum_entries(blocks, 0, tables, SIGNATURE_PLANES))
    return offset + sums * unit


def test_the_set_bits_of_every_number_are_listed_within_the_stated_room():
    for bits in range(2**16):
        out = np.full(40, -1, np.int32)
        count, found = listed_bits(out, bits), out.tolist()
        assert found[:count] == [-1] * 3 + [100 + at for at in range(16) if bits >> at & 1]
        assert set(found[count + 16 :]) == {-1}


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 700), st.sampled_from([0, 3, 300, HIGHEST]), st.booleans(), st.integers(0, 99))
def test_lists_come_in_order_of_score_and_then_of_number(count, spread, has_far_lane, seed):
    scores = np.full(count + -count % 64, PADDING, np.int32)
    scores[:count] = np.random.default_rng(seed).integers(-spread, spread + 1, count)
    scores[: count * has_far_lane : 16] = HIGHEST
    space, found = np.empty((ORDER_ROWS, len(scores) + 16), np.int32), []
    while more := ordered(scores, int(scores[found[-1]]) if found else -SCORE_LIMIT, space):
        found += space[0, :more].tolist()
    assert found == np.argsort(scores[:count], kind="stable").tolist()


@pytest.mark.parametrize("decay", [1, 0.5, 0.05, 1e-5])
@pytest.mark.parametrize("scale", [0, 1e-9, 1, 1e12])
def test_the_tables_give_a_query_s_product_with_evenly_spaced_levels(decay, scale):
    rng, variances = np.random.default_rng(0), np.maximum(decay ** np.arange(8), 1e-12).astype(np.float32)
    planes, tables = plan(variances, variances, 20), np.zeros(TABLES_BYTES, np.uint8)
    for turn in range(50):
        query = (scale * rng.standard_t(2, 256)).astype(np.float32)
        # The bits of (plane, point, axis). The first two points agree and disagree with the query on every axis.
        bits, levels = rng.integers(2, size=(SIGNATURE_PLANES, 16, 32)), np.zeros((16, 8, 32))
        for group, depth in enumerate(planes.signature_depths):
            for level, place in enumerate(planes.places[group, :depth]):
                bits[place - 1, :2] = np.outer([1, -1], query[32 * group :][:32]) > 0
                levels[:, group] += planes.groups[group, SLOPE] * (bits[place - 1] - 0.5) / 2**level
        in_planes = np.packbits(bits.reshape(-1, 16, 2, 16).swapaxes(2, 3).reshape(bits.shape), 2, "little")
        found = products(planes, query, in_planes.swapaxes(1, 2).ravel(), tables, np.empty(16, np.int32))
        exact = levels.reshape(16, -1) @ query
        np.testing.assert_allclose(found, exact, atol=0.01 * exact[0] + 1e-18, rtol=0, err_msg=f"turn {turn}")
        multipliers = tables.reshape(SIGNATURE_PLANES, -1)[:, MULTIPLIERS + 14 :][:, :4]
        assert multipliers.max() <= MOST_MULTIPLIER
        assert multipliers.sum() <= MOST_MULTIPLIERS

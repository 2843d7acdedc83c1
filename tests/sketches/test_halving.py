"""The choice between one block of axes and two."""

import numpy as np
import pytest

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import SANN
from vecsketch.sketch_core.exact import exact_distances
from vecsketch.sketch_core.native.jit import frozen
from vecsketch.sketch_core.quantization.halving import bits_coded_twice, train_whole_or_halved
from vecsketch.sketch_core.quantization.training import train

from support.data import decaying

SPREAD = frozen(decaying(2100, 512))
# As in images, the halves share a few strong axes and nothing else.
LOCAL = frozen(np.hstack([decaying(2100, 256, kind=1), decaying(2100, 256, kind=2)]) + decaying(2100, 4) @ SPREAD[:4])


def block_of(codec):
    return 4 * codec.transform.packed.shape[1]


@pytest.mark.parametrize(
    ("vectors", "memory", "block"),
    [(LOCAL, 2_500_000, 256), (SPREAD, 2_500_000, 512), (LOCAL, 4_000_000, 512)],
    ids=["little in common", "much in common", "ample memory"],
)
def test_two_blocks_are_taken_where_they_save_more_than_they_repeat(vectors, memory, block):
    assert block_of(train_whole_or_halved(vectors, 512, memory, False, 0)) == block


@pytest.mark.parametrize("correlation", [0, 0.2, 0.4])
def test_the_estimate_is_near_the_mutual_information_of_the_blocks(correlation, monkeypatch):
    monkeypatch.setattr("vecsketch.sketch_core.quantization.training.groups_to_mix", lambda *_: 0)
    left, noise = np.random.default_rng(0).normal(size=(2, 2000, 128))
    vectors = frozen(np.hstack([left, correlation * left + (1 - correlation**2) ** 0.5 * noise]).astype(np.float32))
    exact = -128 / 2 * np.log2(1 - correlation**2)
    assert bits_coded_twice(train(vectors, 128, False, 0), vectors) == pytest.approx(exact, rel=0.2, abs=1)


@pytest.mark.parametrize("scale", [0, 1e-35, 1e35])
def test_extreme_vectors_give_a_finite_estimate(scale):
    vectors = frozen(LOCAL[:301] * np.float32(scale))
    assert np.isfinite(bits_coded_twice(train(vectors, 256, False, 0), vectors))


def test_a_sketch_with_two_blocks_finds_the_neighbours_and_goes_on_after_a_restore():
    whole, split = (SANN(512, "l2", memory=2_500_000) for _ in range(2))
    whole.update(LOCAL[100:])
    for part in np.array_split(LOCAL[100:], 3):
        split = loads(dumps(split))
        split.update(part)
    true = exact_distances("l2", LOCAL[:100], LOCAL[100:]).argmin(axis=1)
    assert block_of(whole._storage._segments[0].codec) == 256
    assert (np.array(whole.query(LOCAL[:100], 1).ids, int)[:, 0] == true).mean() > 0.95
    assert dumps(split) == dumps(whole)

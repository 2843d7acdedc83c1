"""Novelty from neighbours, over a whole stream and within groups."""

from itertools import pairwise

import numpy as np
import pytest

from vecsketch.serde.envelope import Contents, seal
from vecsketch.sketch_core import LSH
from vecsketch.sketch_core.common.base import Changes, rows_of
from vecsketch.sketch_core.common.fields import Tags, group_keys
from vecsketch.sketch_core.common.ids import Ids
from vecsketch.sketch_core.common.window import Window
from vecsketch.sketch_core.native.jit import frozen
from vecsketch.sketch_core.novelty.neighbor_novelty import NeighborNovelty

from support.data import clustered, decaying

DIM = 24


def new(window=None, grouped=False, by_density=False):
    within = (LSH(DIM, "l2", rows=1, power=2, bandwidth=8).kernel, by_density) if grouped else None
    return NeighborNovelty(DIM, "l2", Window.parse(window), 2_000_000 if grouped else 200_000, 0, within)


def changes(vectors, ids=None, groups=None, times=None, inserts=None):
    names = Ids.pack(list(map(str, range(len(vectors)) if ids is None else ids)))
    rows = rows_of(np.ones(len(names), bool) if inserts is None else inserts)
    return Changes(
        names,
        rows,
        frozen(vectors.astype(np.float32)),
        times,
        None,
        Tags(None, None if groups is None else group_keys(groups)),
    )


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("window", [None, 900, "2s"])
def test_batches_and_restores_change_neither_scores_nor_bytes(window, grouped):
    rng, inserts = np.random.default_rng(0), np.random.default_rng(1).random(5000) < 0.9
    count = int(inserts.sum())
    times, groups = (
        np.cumsum(rng.choice([0, 1, 900], count, p=[0.3, 0.698, 0.002])) + rng.integers(50, size=count),
        None,
    )
    groups = rng.zipf(1.5, count) % 20 if grouped else None
    stream = changes(decaying(count, DIM), rng.integers(4000, size=5000), groups, times, inserts)
    whole, pieces, parts = new(window, grouped), new(window, grouped), []
    expected = whole.score(stream)
    for start, end in pairwise([0, 1, 2, *sorted(rng.integers(2, 5000, 25)), 5000]):
        parts.append(pieces.score(stream.between(start, end)).novelty)
        state, pieces = pieces.state(), new(window, grouped)
        pieces.restore(state)
    np.testing.assert_array_equal(np.concatenate(parts), expected.novelty)
    assert seal(Contents("", {}, pieces.state())) == seal(Contents("", {}, whole.state()))
    assert expected.judged.mean() > 0.5
    assert whole.nbytes <= whole.max_nbytes


def test_one_in_a_hundred_of_a_steady_stream_reaches_the_threshold():
    novelty = new(8000).score(changes(clustered(30_000, DIM, clusters=40))).novelty
    assert 0.006 < (novelty[2000:] >= 0.99).mean() < 0.015


def test_a_burst_of_one_anomaly_stays_novel_for_a_while_and_then_becomes_normal():
    vectors = np.vstack([clustered(10_000, DIM), 3 + 0.01 * clustered(3000, DIM)])
    novelty = new().score(changes(vectors)).novelty[10_000:]
    assert novelty[:1000].min() > 0.99
    assert novelty[-500:].max() < 0.5


@pytest.mark.parametrize("grouped", [False, True])
def test_a_record_that_is_sent_again_does_not_match_itself(grouped):
    """A copy under another id does match, which takes one of its five distances to 0. The search is approximate, so it
    may miss a few of those.
    """
    vectors, ids, first = clustered(4000, DIM), np.arange(4000), np.arange(500, 700, 10)
    again, copies = first + 2500, first + 2700
    vectors[first] = vectors[again] = vectors[copies] = 5 * np.random.default_rng(0).normal(size=(len(first), DIM))
    ids[again] = first
    distances = new(grouped=grouped).score(changes(vectors, ids, ids % 10 if grouped else None)).measured.distances
    assert distances[again] == pytest.approx(distances[first], rel=0.1)
    assert np.isclose(distances[copies], 0.8 * distances[again], rtol=0.05).mean() >= (1 if grouped else 0.7)


@pytest.mark.parametrize("by_density", [False, True])
def test_scores_are_relative_to_the_records_own_group(by_density):
    """Each group has its own centre and scale. A record in the wrong group is unusual, and a wide group is not."""
    rng, groups = np.random.default_rng(0), np.arange(12_000) % 6
    vectors = 4 * np.eye(DIM)[groups] + rng.normal(size=(len(groups), DIM)) * (0.02 * 2**groups)[:, None]
    strays = np.arange(6000, 12_000, 600)
    vectors[strays] = vectors[strays + 1]
    novelty = new(grouped=True, by_density=by_density).score(changes(vectors, groups=groups)).novelty
    assert novelty[strays].min() > 0.99
    assert all(0.4 < novelty[6000:][groups[6000:] == group].mean() < 0.6 for group in range(6))

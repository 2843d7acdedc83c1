"""The scan of many queries among few coded points, against measuring every one of them."""

import numpy as np
import pytest

from vecsketch.sketch_core import SANN
from vecsketch.sketch_core.native.jit import frozen
from vecsketch.sketch_core.sampling.scan import empty_heaps
from vecsketch.sketch_core.sann.coded.decoded_scan import scan_decoded
from vecsketch.sketch_core.sann.coded.queries import _lie_far

from support.data import clustered, decaying

DIM, COUNT = 70, 9000
_RNG = np.random.default_rng(0)
STREAMS = {
    "decaying": decaying(COUNT, DIM),
    "tight clusters": clustered(COUNT, DIM, clusters=40, spread=0.1),
    "uneven lengths": clustered(COUNT, DIM) * _RNG.lognormal(size=(COUNT, 1)).astype(np.float32),
    "copies": clustered(300, DIM)[_RNG.integers(300, size=COUNT)],
}


def segment_of(vectors, memory):
    ann = SANN(DIM, "l2", memory=memory)
    ann.update(vectors)
    return max(ann._storage._segments, key=lambda each: each.size)


@pytest.mark.parametrize("memory", ["700kB", "2MB"])
@pytest.mark.parametrize("kind", STREAMS)
def test_it_finds_what_measuring_every_point_finds(kind, memory):
    segment, vectors = segment_of(STREAMS[kind], memory), STREAMS[kind]
    queries = segment.codec.project(frozen(np.vstack([vectors[:30] + 0.05, -vectors[:3], 40 * vectors[:4]])))
    for count, k in ((1, 1), (7, 10), (17, 10), (2561, 1), (segment.size, 10), (3000, 700)):
        rows = np.sort(np.random.default_rng(count).permutation(segment.size)[:count])
        sq_distances, slots = empty_heaps(len(queries.tails), k)
        scan_decoded(segment, rows, queries, sq_distances, slots)
        measured, full = segment.sq_distances(queries, rows), min(k, count)
        order = np.argsort(sq_distances)[:, :full]
        found, own = (np.take_along_axis(each, order, 1) for each in (sq_distances, slots - segment.first))
        assert all(len(set(each)) == full for each in own.tolist())
        assert np.array_equal(found, np.take_along_axis(measured, rows.searchsorted(own), 1))
        assert np.mean(found <= np.sort(measured)[:, full - 1 : full]) >= 0.97


def test_matches_lie_far_only_if_the_queries_lists_lack_them():
    vectors = STREAMS["tight clusters"]
    segment = segment_of(vectors, "2MB")
    side = segment.vectors(np.arange(segment.size), DIM)[:, 0]
    queries = frozen(vectors[vectors[:, 0] > np.quantile(side, 0.8)])
    assert _lie_far(segment, np.flatnonzero(side < np.median(side)), queries)
    assert not _lie_far(segment, np.flatnonzero(side > np.median(side)), queries)
    assert not _lie_far(segment, np.arange(0, segment.size, 2), queries)


@pytest.mark.parametrize("options", [{}, {"at": 11_000}, {"filter": {"n": 1}}])
@pytest.mark.parametrize("kind", STREAMS)
def test_at_a_recall_of_one_a_batch_gets_the_same_bits_as_each_query_alone(kind, options):
    # The stream changes twice, which leaves two trained segments and a head.
    vectors = np.vstack([STREAMS[kind][:6000], STREAMS[kind][6000:8900] + 30, 100 * STREAMS[kind][8900:]])
    ann = SANN(DIM, "l2", memory="1MB", window="8s", fields=["n"])
    ann.update(vectors, timestamps=np.arange(COUNT), fields=[{"n": n % 3} for n in range(COUNT)])
    ann.delete(range(0, COUNT, 7))
    assert len(ann._storage._segments) > 1
    queries = np.vstack([vectors[::300] + 0.05, -vectors[:3]])
    together = ann.query(queries, 20, recall=1, **options)
    alone = [ann.query(query, 20, recall=1, **options) for query in queries]
    assert together.ids == [each.ids[0] for each in alone]
    assert np.array_equal(together.distances, [each.distances[0] for each in alone])

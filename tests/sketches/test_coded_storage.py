"""`storage="auto"` once it holds codes: bits go before points, and every guarantee stays."""

import pickle
import tracemalloc
from itertools import pairwise

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare
from tensorly.datasets import load_indian_pines

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import SANN
from vecsketch.sketch_core.common.base import Changes, rows_of
from vecsketch.sketch_core.common.ids import Ids
from vecsketch.sketch_core.exact import exact_distances
from vecsketch.sketch_core.native.jit import frozen
from vecsketch.sketch_core.sampling.bottom_k import hash_key, keyed_hashes
from vecsketch.sketch_core.sann.coded import search_loops
from vecsketch.sketch_core.sann.coded.queries import _part_among

from support.data import clustered, decaying

DIM = 64
VECTORS, QUERIES = decaying(40_000, DIM), decaying(200, DIM, seed=1)


def filled(vectors, metric="l2", first=0, **settings):
    ann = SANN(vectors.shape[1], metric, **settings)
    ann.update(vectors, ids=range(first, first + len(vectors)))
    return ann


def held(ann, **options):
    return ann.query(np.ones(ann.dim), k=10**6, **options).ids[0]


def true_recall(ann, vectors, queries=QUERIES, first=0, **options):
    exact = exact_distances(ann.metric, queries, vectors)
    found = np.array(ann.query(queries, **options).ids, int) - first
    return np.mean(np.take_along_axis(exact, found, 1) <= np.sort(exact)[:, 9:10] * (1 + 1e-6))


def segments(ann):
    return sum(name.endswith(".planes") for name in ann.state())


def test_bits_go_first_and_points_only_at_the_floor():
    ann, steps = SANN(DIM, "l2", memory="1MB"), []
    for part in np.array_split(VECTORS, 40):
        ann.update(part)
        steps.append((ann.bits, ann.sample_rate, ann.seen))
        assert ann.nbytes <= 10**6
    bits, rates, seen = np.array(steps).T
    assert (np.diff(bits) <= 0).all()
    assert len(set(bits)) > 6
    assert set(bits[rates < 1]) == {bits[-1]} == {3.5}
    assert seen[rates == 1].max() >= 18_000
    assert 0.9 * ann.capacity < ann.stored() <= ann.capacity


def test_it_finds_far_more_true_neighbours_than_bytes_do_in_the_same_memory():
    codes, rows = (filled(VECTORS[:15_000], memory="1MB", storage=storage) for storage in ("auto", "int8"))
    assert true_recall(codes, VECTORS[:15_000]) > 0.88
    assert true_recall(rows, VECTORS[:15_000]) < 0.5


def axes(ann):
    return ann.state()["segment0.axes"][:32].tobytes()


def test_a_codec_that_had_few_points_is_learnt_again_and_then_finds_more():
    rng = np.random.default_rng(0)
    spread = np.linalg.qr(rng.normal(size=(300, 300)))[0] / np.sqrt(1 + np.arange(300)[:, None] / 8)
    vectors, queries = np.split((rng.normal(size=(9000, 300)) @ spread).astype(np.float32), [8000])
    ann = filled(vectors[:1000], memory="600kB")
    first, ann = axes(ann), loads(dumps(ann))
    ann.update(vectors[1000:], ids=range(1000, 8000))
    assert (dumps(ann), segments(ann)) == (dumps(filled(vectors, memory="600kB")), 1)
    assert axes(ann) != first
    # Under the first codec it would be 0.57.
    assert true_recall(ann, vectors, queries) > 0.6


@pytest.mark.parametrize(("field_bytes", "learnt_again"), [(100, True), (220, False)])
def test_a_codec_is_not_learnt_again_from_codes_that_fields_have_made_short(field_bytes, learnt_again):
    ann, vectors = SANN(300, "l2", memory="800kB", fields=["text"]), decaying(2500, 300)
    ann.update(vectors[:800], fields=[{"text": "x" * field_bytes}] * 800)
    first = axes(ann)
    ann.update(vectors[800:], fields=[{"text": "x" * field_bytes}] * 1700)
    assert (ann.stored(), axes(ann) != first) == (2500, learnt_again)


operations = st.lists(
    st.tuples(
        st.sampled_from(["insert", "insert", "replace", "delete", "late"]),
        st.sampled_from([1, 40, 700, 2500]),
        st.sampled_from([0, 0, 30, 400, 5000]),
        st.integers(0, 3),
        st.sampled_from([0, 0, 0, 200]),
    ),
    min_size=3,
    max_size=14,
)


class Model:
    """Each id's vector and time."""

    def __init__(self, window):
        self.window, self.points, self.newest = window, {}, 0

    def update(self, vectors, ids, timestamps):
        for name, vector, stamp in zip(ids, vectors, timestamps, strict=True):
            time = stamp if self.window and self.window.unit == "ms" else self.newest + 1
            self.newest = max(self.newest, time)
            if self.is_live(time):
                self.points[name] = vector, time

    def delete(self, ids):
        for name in ids:
            self.points.pop(name, None)

    def is_live(self, time):
        return not self.window or time > self.newest - self.window.length

    def sampled(self, rate):
        live = [name for name, (_, time) in self.points.items() if self.is_live(time)]
        hashes = keyed_hashes(Ids.pack(live), hash_key(0))
        return {name for name, value in zip(live, hashes.tolist(), strict=True) if value / 2**62 < rate}


@settings(max_examples=30)
@given(operations, st.sampled_from([None, 3000, "1s"]), st.sampled_from(["l2", "cosine"]), st.booleans())
def test_any_stream_matches_a_dictionary_however_it_is_split_and_restored(operations, window, metric, ascending):
    whole, pieces = (SANN(40, metric, memory="120kB", window=window) for _ in "12")
    model, now, rng, largest = Model(whole.window), 10_000, np.random.default_rng(0), 0.0
    for step, (action, count, wait, kind, padding) in enumerate([("insert", 800, 0, 0, 0), *operations]):
        form = f"{step:02}-{{:04}}" if ascending else f"{step}{'é' * (padding // 2)}-{{}}"
        names, now = np.array([form.format(n) for n in range(count)]), now + wait
        if action in ("replace", "delete") and model.points:
            names = rng.choice(list(model.points), count)
        vectors = decaying(count, 40, step, kind) * np.float32(3**kind)
        largest = max(largest, float(np.linalg.norm(vectors, axis=1).max())) if metric == "l2" else 0.0
        stamps = now - rng.integers(1500 if action == "late" else 1, size=count)
        for each, parts in ((model, 1), (whole, 1), (pieces, 5)):
            for part in np.array_split(np.arange(count), parts):
                if action == "delete":
                    each.delete(names[part].tolist())
                else:
                    each.update(vectors[part], names[part].tolist(), timestamps=stamps[part])
        pieces, found = loads(dumps(pieces)), held(whole)
        assert dumps(pieces) == dumps(whole)
        assert pieces.nbytes == whole.nbytes <= 120_000
        assert (set(found), len(found)) == (model.sampled(whole.sample_rate), whole.stored())
        np.testing.assert_equal(vars(pieces.query(vectors[:5])), vars(whole.query(vectors[:5])))
        for name in found[:: len(found) // 3 + 1]:
            vector = model.points[name][0]
            vector = vector / np.linalg.norm(vector) if metric == "cosine" else vector
            # The first points of a far smaller kind still get the codec of the larger, and are only as exact as it is.
            is_first = int(name.rpartition("-")[2]) < 50 and np.linalg.norm(vector) < largest / 8
            assert np.corrcoef(whole.vector_of(name), vector)[0, 1] > 0.6 or (
                is_first and np.linalg.norm(whole.vector_of(name) - vector) < largest / 8
            )
    assert whole.storage == "codes"


def test_all_that_is_allocated_stays_within_the_limit_through_drift_bursts_and_long_ids():
    filled(VECTORS[:9000], memory="200kB", window=5000)
    parts = [decaying(1500, DIM, kind=step // 3) * np.float32(1 + step // 3) for step in range(24)]
    tracemalloc.start()
    try:
        ann = SANN(DIM, "l2", memory="400kB", window="10s")
        for step, part in enumerate(parts):
            ann.update(part, [f"{step}-{n:0{step % 7 * 9}}" for n in range(1500)], timestamps=40 * step**2)
            ann.query(part[0])
            traces = tracemalloc.take_snapshot().filter_traces(
                [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)]
            )
            assert sum(trace.size for trace in traces.traces) <= 400_000
    finally:
        tracemalloc.stop()


def test_the_sample_stays_uniform_over_a_window_while_the_rate_changes():
    times = np.concatenate([np.linspace(0, 400, 12_000), np.linspace(400, 800, 600), np.linspace(800, 1200, 3000)])
    live, picks, sizes = np.flatnonzero(times > 200), np.zeros(len(times)), []
    for seed in range(12):
        ann = SANN(16, "l2", memory="70kB", window="1s", seed=seed)
        ann.update(VECTORS[: len(times), :16], ids=range(len(times)), timestamps=np.ceil(times))
        picks[list(map(int, held(ann)))] += 1
        sizes.append(ann.stored() / ann.sample_rate)
    assert (ann.storage, picks[live].sum()) == ("codes", picks.sum())
    assert chisquare([part.sum() for part in np.array_split(picks[live], 24)]).pvalue > 0.001
    assert np.mean(sizes) == pytest.approx(len(live), rel=0.04)


def test_a_steady_window_keeps_its_sample_nearly_full():
    ann, sizes = SANN(DIM, "l2", memory="200kB", window=10_000), []
    for part in np.array_split(VECTORS, 20):
        ann.update(part)
        sizes.append(ann.stored() / ann.capacity)
    assert min(sizes[10:]) > 0.8


def test_precision_and_the_rate_return_once_a_burst_has_expired():
    ann = SANN(DIM, "l2", memory="1MB", window="1s")
    ann.update(VECTORS[:35_000], ids=range(35_000), timestamps=100)
    assert (ann.bits, ann.sample_rate < 0.7, held(ann, at=1100)) == (3.5, True, [])
    ann.update(VECTORS[35_000:], ids=range(35_000, 40_000), timestamps=1200)
    assert (ann.sample_rate, ann.stored(), ann.bits > 8) == (1, 5000, True)
    assert true_recall(ann, VECTORS[35_000:], first=35_000) > 0.97


def test_a_query_sees_only_the_window_that_ends_at_its_time():
    ann = SANN(DIM, "l2", memory="1MB", window="10s")
    ann.update(VECTORS[:9000], timestamps=np.arange(9000))
    assert sorted(map(int, held(ann, at=13_999))) == list(range(4000, 9000))
    assert (ann.vector_of(3999, at=13_999), ann.stored(at=13_999), ann.stored()) == (None, 5000, 9000)
    assert np.abs(ann.vector_of(4000, at=13_999) - VECTORS[4000]).max() < 0.02


@pytest.mark.parametrize("memory", ["700kB", "1500kB"])
def test_a_stream_that_keeps_changing_is_searched_nearly_as_well_as_a_shuffled_one(memory):
    stream = np.vstack([decaying(1200, DIM, kind=kind) for kind in range(10)])
    queries = np.vstack([decaying(20, DIM, 1, kind) for kind in range(10)])
    shuffled = np.random.default_rng(0).permutation(stream)
    drifting, steady = filled(stream, memory=memory), filled(shuffled, memory=memory)
    assert segments(steady) == 1 < segments(drifting) <= 7
    assert true_recall(drifting, stream, queries) > true_recall(steady, shuffled, queries) - 0.04


@pytest.mark.parametrize("change", [lambda v: v * 0.01 + 30, lambda v: v * 1e6], ids=["far and tight", "far larger"])
def test_it_follows_a_stream_that_moves_away(change):
    ann, moved = filled(VECTORS[:12_000], memory="3MB"), change(decaying(5000, DIM, kind=1))
    ann.update(moved, ids=range(12_000, 17_000))
    assert true_recall(ann, np.vstack([VECTORS[:12_000], moved]), change(decaying(200, DIM, 1, 1))) > 0.95
    assert true_recall(ann, VECTORS[:12_000]) > 0.95


@pytest.mark.parametrize("memory", ["700kB", "900kB"])
def test_it_follows_a_stream_that_shrinks_towards_its_centre(memory):
    ann, small = filled(VECTORS[:3000] * 100, memory=memory), decaying(5000, DIM, kind=1)
    ann.update(small, ids=range(3000, 8000))
    assert segments(ann) == 2
    assert true_recall(ann, small, decaying(200, DIM, 1, 1), first=3000) > 0.9


def test_lists_follow_clusters_that_arrive_one_by_one():
    vectors = clustered(30_200, 32, clusters=40, spread=0.6)
    stream = vectors[:30_000][np.argsort(exact_distances("l2", vectors[:30_000], vectors[:40]).argmin(axis=1))]
    assert true_recall(filled(stream, memory="3MB"), stream, vectors[30_000:]) > 0.965


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize(
    ("storage", "memory"), [("auto", "500kB"), ("auto", "700kB"), ("int8", "3MB"), ("float32", "3MB")]
)
def test_distance_error_is_the_typical_error_of_a_returned_distance(metric, storage, memory):
    found = filled(VECTORS[:9000], metric, memory=memory, storage=storage).query(QUERIES)
    true = np.take_along_axis(exact_distances(metric, QUERIES, VECTORS[:9000]), np.array(found.ids, int), 1)
    error = np.sqrt(np.mean(np.square(found.distances - true)))
    assert found.distance_error / 2 < error < 2 * found.distance_error + 1e-6
    assert (found.distance_error == 0) == (storage == "float32")


@pytest.mark.parametrize("dim", [64, 384, 1100])
def test_at_full_precision_the_distance_error_counts_the_rounding_of_the_rotation(dim):
    vectors = decaying(50_000 * 64 // dim + 100, dim) @ np.linalg.qr(decaying(dim, dim, seed=2))[0].T
    ann, queries = filled(vectors[100:]), vectors[:100]
    found = ann.query(queries)
    true = np.take_along_axis(exact_distances("l2", queries, vectors[100:]), np.array(found.ids, int), 1)
    assert 0.7 < np.sqrt(np.mean(np.square(found.distances - true))) / found.distance_error < 1.4


def test_a_stored_vector_finds_itself_even_at_the_floor():
    vectors = decaying(8000, 300)
    ann = filled(vectors, memory="450kB")
    found = ann.query(vectors[::40], k=2)
    assert (ann.bits < 1, [ids[0] for ids in found.ids]) == (True, [str(n) for n in range(0, 8000, 40)])
    own, next_nearest = np.mean(found.distances, axis=0)
    assert own < 0.25 * next_nearest


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_magnitudes_change_nothing(scale):
    ann = filled(VECTORS[:6000] * np.float32(scale), memory="1MB")
    assert ann.storage == "codes"
    assert true_recall(ann, VECTORS[:6000] * np.float32(scale), QUERIES * np.float32(scale)) > 0.96


def test_one_vector_many_times_over_is_kept_and_found():
    ann = filled(np.ones((9000, DIM), np.float32), memory="1MB")
    ann.update(VECTORS[:3000], ids=range(9000, 12_000))
    assert ann.stored() == 12_000
    assert np.max(ann.query(np.ones(DIM)).distances) < 0.01
    assert true_recall(ann, VECTORS[:3000], first=9000) > 0.95


@pytest.mark.parametrize("spread", [0.1, 0.2])
def test_a_query_among_near_copies_finds_what_a_scan_of_every_code_does(spread):
    rng, offsets = np.random.default_rng(0), spread * (VECTORS - VECTORS.mean(axis=0))[:1700]
    queries, copies = np.split(rng.permutation(np.repeat(QUERIES[:4], 425, axis=0) + offsets), [100])
    ann = filled(vectors := rng.permutation(np.vstack([VECTORS, copies])))
    assert true_recall(ann, vectors, queries) >= true_recall(ann, vectors, queries, recall=1) - 0.002


def test_neighbours_too_close_for_any_code_stay_as_floats():
    vectors = clustered(6000, DIM, clusters=20, spread=1e-4)
    assert filled(vectors, memory="1MB").storage == "float32"


def test_a_snapshot_holds_neither_the_id_nor_the_code_of_a_deleted_point():
    ann = filled(VECTORS[:6000], memory="1MB")
    ann.update(VECTORS[6000], ids="private")

    def traces():
        state = ann.state()
        return [b"private" in dumps(ann), state["segment0.signatures"][-1].any(), state["segment0.planes"][-1].any()]

    assert traces() == [True] * 3
    ann.delete("private")
    assert traces() == [False] * 3


@pytest.mark.parametrize("sizes", [(6000, 100), (100, 6000), (3000, 3000), (6000, 6000), (1200,) * 10, (4000,) * 9])
def test_merged_sketches_answer_for_the_union(sizes):
    edges = np.cumsum([0, *sizes])
    merged, *others = (filled(VECTORS[a:b], first=a, memory="1MB") for a, b in pairwise(edges.tolist()))
    for other in others:
        merged = loads(dumps(merged.merge(other)))
    union, alone = VECTORS[: edges[-1]], SANN(DIM, "l2", memory="1MB")
    # Backwards, so that it needs a table for its ids as a merged sketch does.
    alone.update(union[::-1], range(len(union))[::-1])
    assert (merged.storage, merged.nbytes <= 10**6, segments(merged) <= 6) == ("codes", True, True)
    assert merged.sample_rate > 0.85 * alone.sample_rate
    assert merged.stored() == pytest.approx(merged.sample_rate * len(union), rel=0.02)
    assert true_recall(merged, union) > true_recall(alone, union) - 0.08


def test_in_a_merge_the_newer_vector_of_an_id_wins():
    older, newer = (SANN(DIM, "l2", memory="1MB", window="1h") for _ in "12")
    older.update(VECTORS[:5000], ids=range(5000), timestamps=10)
    newer.update(VECTORS[5000:10_000], ids=range(2500, 7500), timestamps=20)
    for merged in (loads(dumps(newer)).merge(older), older.merge(newer)):
        assert merged.stored() == 7500
        assert merged.query(VECTORS[[0, 5000]], k=1).ids == [["0"], ["2500"]]
        assert merged.query(VECTORS[2500], k=1).distances[0] > 0.5


@pytest.mark.parametrize("window", [None, 900])
def test_a_delete_may_follow_any_insert_even_the_one_that_changes_the_storage(window):
    singly, together = (SANN(16, "l2", memory="66kB", window=window) for _ in "12")
    for number, vector in enumerate(VECTORS[:1600, :16]):
        singly.update(vector, ids=number)
        singly.delete(number // 3 if number % 9 == 0 else "absent")
    names = [str(name) for n in range(1600) for name in (n, n // 3 if n % 9 == 0 else "absent")]
    vectors = frozen(VECTORS[:1600, :16].copy())
    together.apply(Changes(Ids.pack(names), rows_of(np.arange(3200) % 2 == 0), vectors, None))
    assert (singly.storage, dumps(singly)) == ("codes", dumps(together))


def test_a_stream_that_changes_all_the_time_does_not_lose_its_points_to_codecs():
    ann = filled(decaying(450, 128), memory="200kB")
    for kind in range(1, 10):
        ann.update(decaying(120, 128, kind=kind) * np.float32(2.5**kind), ids=[f"{kind}-{n}" for n in range(120)])
        assert segments(ann) <= 4
    assert (ann.stored(), ann.sample_rate) == (1530, 1)


def test_real_spectra_whose_variance_lies_along_few_axes_get_the_recall_asked_for():
    spectra = np.random.default_rng(0).permutation(np.reshape(load_indian_pines().tensor, (-1, 200)).astype(np.float32))
    ann = filled(spectra[300:], memory="6MB")
    assert ann.storage == "codes"
    assert true_recall(ann, spectra[300:], spectra[:300]) > 0.97


@pytest.mark.parametrize("seed", range(3))
def test_a_small_sketch_of_dark_spectra_finds_the_neighbours_of_bright_ones(seed):
    spectra = np.reshape(load_indian_pines().tensor, (-1, 200)).astype(np.float32)
    by_brightness = spectra[np.argsort(spectra[:, 30], kind="stable")]
    ann = filled(by_brightness[:6000], memory="1MB", seed=seed)
    assert true_recall(ann, by_brightness[:6000], by_brightness[-6000::30]) > 0.965


@pytest.mark.parametrize("memory", ["3MB", "64MB"])
def test_queries_between_clusters_find_neighbours_of_every_texture(memory):
    """Points with more or less noise get unlike gains, so that their signatures overstate or understate products."""
    rng = np.random.default_rng(0)
    shapes = np.pad(clustered(20_300, 24, clusters=30, spread=0.5), ((0, 0), (0, 232)))
    vectors = (shapes + rng.uniform(0.03, 0.3, (len(shapes), 1)) * rng.normal(size=shapes.shape)).astype(np.float32)
    ann, queries = filled(vectors[300:], memory=memory), (vectors[:150] + vectors[150:300]) / 2
    found, best = (true_recall(ann, vectors[300:], queries, recall=recall) for recall in (0.99, 1))
    assert found > best - 0.03


@pytest.mark.parametrize("seed", range(3))
def test_overlapping_clusters_get_the_recall_asked_for_long_after_the_first_trials(seed):
    """The first trials see a quarter of the points, among which hardly any neighbour lies in a far list."""
    vectors = clustered(60_500, DIM, seed, clusters=100, spread=1.3)
    ann = filled(vectors[500:], memory="4MB", seed=seed)
    found, best = (ann.query(vectors[:500], recall=recall).ids for recall in (0.98, 1))
    assert np.mean([len(set(ours) & set(all_ten)) for ours, all_ten in zip(found, best, strict=True)]) >= 9.8


def test_every_form_of_a_segment_has_the_same_type_since_the_search_does_not_look_again():
    ann = filled(VECTORS[:9000], memory="1MB")
    ann.update(VECTORS[9000:9300] * 50 + 9, ids=range(9000, 9300))
    forms = []
    for sketch in (ann, loads(dumps(ann)), pickle.loads(pickle.dumps(ann))):
        for segment in sketch._storage._segments:
            for step in (1, 2, 20):
                rows = np.arange(0, segment.size, step)
                forms += [segment.searched, *(_part_among(segment, rows, count).searched for count in (1, 100))]
    assert segments(ann) > 1
    assert len(set(map(numba.typeof, forms))) == 1


def test_a_batch_answers_as_single_queries_do_when_one_in_its_middle_outgrows_its_scratch_space(monkeypatch):
    ann, search, stops = filled(VECTORS), search_loops.search, []
    alone = [ann.query(query) for query in QUERIES]

    def cramped(segment, view, queries, order, effort, _room, *others):
        done = 0
        for room in range(16, 4096, 16):
            done += search(segment, view, queries, order[done:], effort, room, *others)
            stops.append(done)
        return done

    monkeypatch.setattr(search_loops, "search", cramped)
    together = ann.query(QUERIES, threads=1)
    assert len(set(stops)) > 3
    assert together.ids == [each.ids[0] for each in alone]
    np.testing.assert_array_equal(together.distances, [each.distances[0] for each in alone])

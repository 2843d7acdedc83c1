"""Every sketch in each of its forms, with its exact oracle, for the conformance suite."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import (
    PDALSH,
    RACE,
    SANN,
    SWAKDE,
    Classifier,
    Deduplicator,
    DistinctSampler,
    DriftDetector,
    DriftExplainer,
    DynamicKDE,
    RadialRACE,
)
from vecsketch.sketch_core.density.radial import radial_kernel
from vecsketch.sketch_core.exact import exact_density, exact_distances

from .data import clustered

DIM = 24
BATCH = 25
WITHOUT_QUERIES = (DriftDetector, DistinctSampler, Deduplicator, DriftExplainer)
# Runs are named by their content, so all the cases' archives can share a directory.
_FOLDER = tempfile.TemporaryDirectory()


@dataclass(frozen=True)
class Stream:
    vectors: np.ndarray
    ids: np.ndarray
    #: Milliseconds, out of order by up to a fifth of the time windows below.
    times: np.ndarray
    batches: np.ndarray

    @classmethod
    def make(cls, count, seed=0):
        """It drifts, so that a window's answer differs from the whole stream's."""
        steps = np.arange(count)
        vectors = clustered(count, DIM, seed) + (steps / count)[:, None].astype(np.float32) * 1.5
        times = 10**12 + 2 * steps + np.random.default_rng(seed).integers(400, size=count)
        return cls(vectors, np.char.add("id", steps.astype(str)), times, steps // BATCH + 1)

    def __getitem__(self, part):
        return Stream(self.vectors[part], self.ids[part], self.times[part], self.batches[part])

    def __len__(self):
        return len(self.ids)

    @property
    def labels(self):
        """Three, by the part of space."""
        return np.array(["a", "b", "c"])[np.argmax(self.vectors[:, :3], axis=1)]

    def clock(self, window):
        return {"records": np.arange(len(self)), "ms": self.times, "batches": self.batches}[window.unit]

    def live(self, window):
        return self if window is None else self[self.clock(window) > self.clock(window).max() - window.length]


def update_arguments(sketch, stream):
    extra = {"ids": stream.ids} if hasattr(sketch, "delete") or hasattr(sketch, "sample") else {}
    if isinstance(sketch, Classifier):
        extra["labels"] = stream.labels if isinstance(stream.vectors, np.ndarray) else "a"
    if sketch.window and sketch.window.unit != "records":
        extra["timestamps"] = stream.clock(sketch.window)
    return {"vectors": stream.vectors} | extra


def feed(sketch, stream):
    sketch.update(**update_arguments(sketch, stream))
    return sketch


def merged(sketches):
    for other in sketches[1:]:
        sketches[0].merge(other)
    return sketches[0]


def ask(sketch, queries):
    if isinstance(sketch, Deduplicator):
        return loads(dumps(sketch)).check(queries, timestamps=10**12)
    if isinstance(sketch, DriftExplainer):
        return sketch.explain()
    return sketch.query() if isinstance(sketch, WITHOUT_QUERIES) else sketch.query(queries)


def discrepancy_agrees(sketch, live, queries):
    """The score is the squared maximum mean discrepancy between the window and what came before it."""
    stream, found = Stream.make(5000), sketch.query()
    ordered = stream.vectors[np.argsort(stream.clock(sketch.window), kind="stable")]
    recent, earlier = (
        ordered[-found.recent_count :],
        ordered[-found.recent_count - found.reference_count : -found.recent_count],
    )
    assert len(live) * 7 / 8 <= len(recent) <= len(live)

    def mean_kernel(a, b):
        return (
            exact_density(sketch.lsh, a, b).mean()
            if a is not b
            else (exact_density(sketch.lsh, a, a).mean() * len(a) - 1) / (len(a) - 1)
        )

    exact = mean_kernel(recent, recent) + mean_kernel(earlier, earlier) - 2 * mean_kernel(recent, earlier)
    assert abs(found.score - exact) < 0.25 * exact
    assert found.drifted


def density_agrees(sketch, live, queries):
    found, exact = sketch.query(queries), exact_density(sketch.lsh, queries, live.vectors)
    errors = np.abs(found.density - exact)
    assert abs(found.count - len(live)) <= 0.002 * len(live)
    assert (errors <= 4.5 * found.stderr).all()
    assert (errors <= 2 * found.stderr).mean() >= 0.8
    assert found.stderr.mean() < 0.1 * exact.mean()


def fitted_density_agrees(sketch, live, queries):
    found = sketch.query(queries)
    exact = radial_kernel(sketch.kernel, exact_distances(sketch.metric, queries, live.vectors), sketch.scale).mean(
        axis=1
    )
    assert found.count == len(live)
    assert (np.abs(found.density - exact) <= 4.5 * found.stderr + found.fit_error).all()
    assert np.abs(found.density / exact - 1).mean() < 0.1


def kernel_density_agrees(sketch, live, queries):
    found, distances = sketch.query(queries), exact_distances(sketch.metric, queries, live.vectors)
    exact = radial_kernel(sketch.kernel, distances, sketch.bandwidth).mean(axis=1)
    errors = np.abs(found.density - exact)
    assert abs(found.count - len(live)) <= (0.1 * len(live) if found.resolution else 0)
    assert (errors <= 3 * found.stderr + 1e-6 * exact).mean() >= 0.85
    assert np.median(errors / exact) < 0.15


def scores_agree(sketch, live, queries):
    found = sketch.query(queries)
    kernels = sketch.lsh.kernel(exact_distances(sketch.metric, queries, live.vectors))
    masses = np.column_stack([kernels[:, live.labels == label].sum(axis=1) for label in "abc"])
    exact = masses / masses.sum(axis=1, keepdims=True)
    np.testing.assert_allclose([[scores[label] for label in "abc"] for scores in found.scores], exact, atol=0.05)
    assert found.labels == [max(scores, key=scores.get) for scores in found.scores]


def groups_agree(sketch, live, queries):
    """No two of the stream's points are within the radius."""
    found, samples = sketch.query(), sketch.sample(30)
    assert abs(found.distinct - len(live)) <= 3.5 * found.stderr < 0.25 * len(live)
    assert len(set(samples)) == 30
    assert set(samples) <= set(live.ids)


def within_c_of_the_nearest(sketch, live, queries):
    found, exact = sketch.query(queries, k=5), exact_distances(sketch.metric, queries, live.vectors)
    assert found.searched == len(live)
    for ids, distances, row in zip(found.ids, found.distances, exact, strict=True):
        np.testing.assert_allclose(distances, [row[live.ids == name][0] for name in ids], rtol=1e-4)
        assert (distances <= sketch.c * np.sort(row)[:5]).all()
    assert np.mean(found.distances / np.sort(exact)[:, :5]) < 1.05


def copies_agree(sketch, live, queries):
    """No two of the stream's points are within the radius, so each live one that it remembers is an original."""
    latest = live[-min(sketch.stored(), 300) :]
    assert sketch.stored() == len(live) or (sketch.horizon and sketch.stored() > 500)
    assert ask(sketch, latest.vectors * 1.0001).originals == latest.ids.tolist()
    assert ask(sketch, queries).passed.all()


def examples_agree(sketch, live, queries):
    """The stream moves steadily one way, so the examples lie at its two ends."""
    found = sketch.explain()
    new, gone = ([int(each["id"][2:]) for each in examples] for examples in (found.examples, found.vanished))
    assert found.recent_count == len(live)
    assert min(new) >= 5000 - len(live) - 200 > max(gone)
    assert 0.4 < found.share <= 1


def _sample_of(sketch, live):
    """The ids that a sketch holds, checked to be live and to be as many as its rate says."""
    found = sketch.query(live.vectors[:1], k=10**6)
    held = live[np.isin(live.ids, found.ids[0])]
    assert len(held) == len(found.ids[0]) > 0
    assert abs(len(held) - found.sample_rate * len(live)) <= 4 * np.sqrt(len(held) * (1 - found.sample_rate))
    return held


def nearest_of_sample(sketch, live, queries):
    held, found = _sample_of(sketch, live), sketch.query(queries, k=5)
    for ids, distances, exact in zip(
        found.ids, found.distances, exact_distances(sketch.metric, queries, held.vectors), strict=True
    ):
        assert ids == held.ids[np.argsort(exact)[:5]].tolist()
        np.testing.assert_allclose(distances, np.sort(exact)[:5], rtol=1e-4, atol=1e-7)


def nearly_nearest_of_sample(sketch, live, queries):
    """Within the rounding of bytes or four times the stated error, and with the recall of the index."""
    held, found = _sample_of(sketch, live), sketch.query(queries, k=10)
    exact, hits = exact_distances(sketch.metric, queries, held.vectors), []
    for ids, distances, row in zip(found.ids, found.distances, exact, strict=True):
        true = np.array([row[held.ids == name][0] for name in ids])
        assert (np.abs(distances - true) <= np.maximum(0.03 * true, 4 * found.distance_error)).all()
        hits += list(true <= 1.01 * np.sort(row)[9])
    assert np.mean(hits) > 0.95


def near_enough(sketch, live, queries):
    """Theorem 3.1: with many points within r, a point within cr comes with probability over 1 - 1/e."""
    radius, c = sketch.params["radius"], sketch.params["c"]
    exact, found = exact_distances(sketch.metric, queries, live.vectors), sketch.query(queries, k=3)
    answerable = (exact <= radius).sum(axis=1) * sketch.sample_rate >= 3
    assert answerable.sum() >= 10
    assert np.mean([bool(found.ids[i]) for i in np.flatnonzero(answerable)]) > 1 - 1 / np.e
    for row, ids, distances in zip(exact, found.ids, found.distances, strict=True):
        np.testing.assert_allclose(distances, [row[live.ids == name][0] for name in ids], rtol=1e-4)
        assert (distances <= c * radius).all()


@dataclass(frozen=True)
class Case:
    kind: type
    settings: dict
    agrees: Callable
    #: Whether a merge gives the very bytes of a sketch of the union, and not only its guarantee.
    merges_exactly: bool = False

    def make(self, **changes):
        return self.kind(**{"dim": DIM, "seed": 1} | self.settings | changes)


_COSINE = {"metric": "cosine", "rows": 300, "power": 3}
_L2 = {"metric": "l2", "rows": 400, "power": 2, "bandwidth": 10.0, "cells": 32}
_L1 = {"metric": "l1", "rows": 400, "power": 1, "bandwidth": 30.0, "cells": 16}
_FLOATS = {"storage": "float32"}
_PAPER = {"n": 6000, "eta": 0.15, "c": 2.0}
_ARCHIVE = {"path": _FOLDER.name, "standalone": False, "buffer": 600, "expected_size": 5000}
CASES = {
    "classifier-whole": Case(Classifier, _COSINE, scores_agree, True),
    "classifier-records": Case(Classifier, _COSINE | {"window": 900, "max_labels": 3}, scores_agree),
    "classifier-time": Case(Classifier, _L2 | {"window": "2s"}, scores_agree),
    "distinct-all-fit": Case(DistinctSampler, {"metric": "l2", "size": 6000}, groups_agree, True),
    "distinct-sample": Case(DistinctSampler, {"radius": 1e-4, "size": 500}, groups_agree, True),
    "distinct-records": Case(DistinctSampler, {"metric": "l2", "size": 300, "window": 900}, groups_agree),
    "distinct-time": Case(DistinctSampler, {"metric": "l2", "size": 300, "window": "2s"}, groups_agree),
    "dedup-records": Case(Deduplicator, {"radius": 1e-3, "memory": "200kB", "window": 900}, copies_agree),
    "dedup-forgetting": Case(Deduplicator, {"metric": "l2", "radius": 0.3, "memory": "100kB"}, copies_agree),
    "explainer-time": Case(DriftExplainer, {"metric": "l2", "window": "1s", "reference": 2}, examples_agree, True),
    "kde-all-fit": Case(DynamicKDE, {"memory": "2MB", "samples": 50}, kernel_density_agrees, True),
    "kde-sample": Case(DynamicKDE, {"memory": "400kB", "kernel": "exponential"}, kernel_density_agrees, True),
    "kde-time": Case(
        DynamicKDE, {"metric": "cosine", "memory": "1MB", "window": "2s", "samples": 30}, kernel_density_agrees
    ),
    "kde-batches": Case(
        DynamicKDE,
        {"metric": "cosine", "kernel": "exponential", "memory": "1MB", "window": "40 batches"},
        kernel_density_agrees,
    ),
    "pdalsh-l2": Case(PDALSH, _ARCHIVE, within_c_of_the_nearest),
    "pdalsh-cosine": Case(PDALSH, _ARCHIVE | {"metric": "cosine", "c": 1.5}, within_c_of_the_nearest),
    "radial-cosine": Case(
        RadialRACE, {"kernel": "exponential", "scale": 0.5, "cells": 16, "power": 6}, fitted_density_agrees, True
    ),
    "radial-l2": Case(
        RadialRACE, {"metric": "l2", "bandwidth": 16, "scale": 5, "cells": 32, "rows": 512}, fitted_density_agrees, True
    ),
    "race-sparse": Case(RACE, _COSINE | {"sparse": True, "rows": 600}, density_agrees, True),
    "race-sparse-l1": Case(RACE, _L1 | {"sparse": True}, density_agrees, True),
    "drift-records": Case(DriftDetector, _COSINE | {"window": 1000, "reference": 2}, discrepancy_agrees),
    "drift-time": Case(DriftDetector, _COSINE | {"window": "2s", "reference": 2}, discrepancy_agrees, True),
    "race-cosine": Case(RACE, _COSINE, density_agrees, True),
    "race-cosine-rehashed": Case(RACE, _COSINE | {"rows": 1000, "power": 5, "cells": 8}, density_agrees, True),
    "race-l2": Case(RACE, _L2, density_agrees, True),
    "race-l1": Case(RACE, _L1, density_agrees, True),
    "swakde-whole": Case(SWAKDE, _COSINE | {"center": [0.5] * DIM}, density_agrees, True),
    "swakde-normalized": Case(SWAKDE, _COSINE | {"center": [0.1] * DIM, "normalize": True}, density_agrees, True),
    "swakde-records": Case(SWAKDE, _COSINE | {"window": 900}, density_agrees),
    "swakde-time": Case(SWAKDE, _COSINE | {"window": "2s"}, density_agrees),
    "swakde-time-l2": Case(SWAKDE, _L2 | {"window": "2s"}, density_agrees),
    "swakde-batches": Case(SWAKDE, _L1 | {"window": "40 batches"}, density_agrees),
    "sann-all-fit": Case(SANN, {"metric": "cosine", "memory": "2MB"}, nearest_of_sample, True),
    "sann-sample": Case(SANN, {"metric": "l2", "memory": "60kB"} | _FLOATS, nearest_of_sample, True),
    "sann-records": Case(SANN, {"metric": "l1", "memory": "60kB", "window": 900}, nearest_of_sample),
    "sann-time": Case(SANN, {"metric": "cosine", "memory": "60kB", "window": "2s"} | _FLOATS, nearest_of_sample),
    "sann-batches": Case(SANN, {"metric": "l2", "memory": "60kB", "window": "40 batches"} | _FLOATS, nearest_of_sample),
    "sann-bytes": Case(SANN, {"metric": "l2", "memory": "60kB", "storage": "int8"}, nearly_nearest_of_sample, True),
    "sann-index": Case(SANN, {"metric": "cosine", "memory": "380kB", "storage": "int8"}, nearly_nearest_of_sample),
    "sann-index-time": Case(
        SANN, {"metric": "l2", "memory": "420kB", "window": "8s", "storage": "int8"}, nearly_nearest_of_sample
    ),
    "sann-codes": Case(SANN, {"metric": "cosine", "memory": "380kB"}, nearly_nearest_of_sample),
    "sann-codes-sample": Case(SANN, {"metric": "l2", "memory": "80kB"}, nearly_nearest_of_sample),
    "sann-codes-time": Case(SANN, {"metric": "l2", "memory": "120kB", "window": "8s"}, nearly_nearest_of_sample),
    "sann-float-index": Case(SANN, {"memory": "600kB", "storage": "float32"}, nearly_nearest_of_sample),
    "sann-paper": Case(SANN, _PAPER | {"metric": "l2", "radius": 2.5}, near_enough, True),
    "sann-paper-time": Case(SANN, _PAPER | {"metric": "cosine", "radius": 0.06, "window": "2s"}, near_enough),
}

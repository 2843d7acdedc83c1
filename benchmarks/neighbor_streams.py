"""S-ANN over streams that drift, burst and outgrow it, and density from its sample."""

import time

import faiss
import numpy as np
from scipy.stats import chi2, chisquare

from vecsketch.sketch_core import SANN, SWAKDE
from vecsketch.sketch_core.exact import exact_density

from . import datasets
from .harness import feed, megabytes, race
from .neighbor_quality import Truth, as_numbers, overlap
from .neighbors import STORED, Data, K, out_of_order

CLUSTERS, BATCH = 32, 2000
TIGHT, AMPLE = "3MB", "64MB"


def clusters_come_and_go(sizes):
    """Each cluster arrives whole, and leaves twelve clusters later but for a tenth of it."""
    edges = np.cumsum([0, *sizes])
    for number in range(CLUSTERS):
        old = np.arange(edges[number - 12], edges[number - 11]) if number >= 12 else np.arange(0)
        yield np.arange(edges[number], edges[number + 1]), old[old % 10 > 0], 0


def sliding_window(sizes):
    """A steady flow, of which the window holds ten steps."""
    for step, ids in enumerate(np.array_split(np.arange(sum(sizes)), 25)):
        yield ids, [], step


def burst_and_lull(sizes):
    """A steady flow, five steps at four times that rate, and then a quarter of it."""
    edges = np.cumsum([0] + [4] * 10 + [16] * 5 + [1] * 20)
    for step, ids in enumerate(np.split(np.arange(sum(sizes)), edges[1:-1] * sum(sizes) // edges[-1])):
        yield ids, [], step


RUNBOOKS = {
    "Clusters arrive and leave": (clusters_come_and_go, None),
    "A sliding window": (sliding_window, "10ms"),
    "A burst and a lull": (burst_and_lull, "10ms"),
}


def recall_among(ann, ids, stream, queries):
    return overlap(as_numbers(ann.query(queries, K)), out_of_order(ids[faiss.knn(queries, stream[ids], K)[1]]))


def play(steps, window, stream, queries, memory):
    """The live ids and the recall after each step. The queries come from every cluster, present or not.

    The ids do not ascend, which would give it an advantage over a sketch of shuffled points.
    """
    ann, lives, recalls = SANN(stream.shape[1], memory=memory, window=window), [], []
    live, times = np.zeros(len(stream), np.bool_), np.zeros(len(stream), np.int64)
    for inserted, deleted, now in steps:
        ann.update(stream[inserted], ids=out_of_order(inserted), timestamps=now)
        ann.delete(out_of_order(np.array(deleted, int)))
        live[inserted], live[deleted], times[inserted] = True, False, now
        lives.append(np.flatnonzero(live & (times > now - 10)))
        recalls.append(recall_among(ann, lives[-1], stream, queries))
    return lives, np.array(recalls)


def afresh(ids, window, stream, queries):
    """The recall of a new sketch that is given just these points, shuffled."""
    ann, shuffled = SANN(stream.shape[1], memory=TIGHT, window=window), np.random.default_rng(0).permutation(ids)
    ann.update(stream[shuffled], ids=out_of_order(shuffled), timestamps=0)
    return recall_among(ann, ids, stream, queries)


def runbooks(report):
    rows = []
    for data in map(Data, report.pick(("MiniLM",), ("Fashion-MNIST", "MiniLM", "SIFT"))):
        means = faiss.Kmeans(data.stream.shape[1], CLUSTERS, niter=10, seed=1)
        means.train(data.stream)
        labels, queries = means.index.search(data.stream, 1)[1][:, 0], data.queries[:300]
        drifting = data.stream[np.argsort(labels, kind="stable")]
        for name, (runbook, window) in RUNBOOKS.items():
            steps = list(runbook(np.bincount(labels, minlength=CLUSTERS)))
            (lives, ample), (_, tight), (_, mixed) = (
                play(steps, window, stream, queries, memory)
                for stream, memory in ((drifting, AMPLE), (drifting, TIGHT), (data.stream, TIGHT))
            )
            same = np.mean([afresh(ids, window, drifting, queries) for ids in lives])
            rows.append(
                [data.name, name, *(f"{x:.3f}" for x in (ample.mean(), ample.min(), tight.mean(), same, mixed.mean()))]
            )
    headers = ["Data", "Runbook", "64 MB: mean", "Worst step", "3 MB: mean", "Live points shuffled", "Stream shuffled"]
    report.table("runbooks", headers, rows)


def growth(report):
    sift, rows = ("SIFT", datasets.sift(), report.pick(300_000, 1_000_000)), []
    fashion = "Fashion-MNIST", datasets.fashion(), 68_000
    for (name, vectors, count), memory in ((sift, "64MB"), (sift, "300MB"), (fashion, "64MB"), (fashion, "3MB")):
        # The work of each batch is the same in every pass, so its best time leaves out the machine's own pauses.
        seconds = np.full(count // BATCH, np.inf)
        for _ in range(2):
            ann = SANN(vectors.shape[1], "l2", memory=memory)
            for number in range(len(seconds)):
                started = time.process_time()
                ann.update(vectors[number * BATCH :][:BATCH])
                seconds[number] = min(seconds[number], time.process_time() - started)
        queries, median = vectors[-500:], np.median(seconds)
        recall = overlap(as_numbers(ann.query(queries, K)), faiss.knn(queries, vectors[:count], K)[1])
        (asking,) = race(lambda ann=ann, queries=queries: ann.query(queries, K, threads=1))
        pauses = f"{median * 1000:.1f}", f"{seconds.max() * 1000:.0f}", f"**{seconds.max() / median:.0f}**"
        held = f"{ann.stored():,}", f"{ann.bits:.1f}"
        rows.append([name, memory, *held, *pauses, f"{recall:.3f}", f"{500 / asking:,.0f}"])
    headers = [
        "Data",
        "`memory`",
        "Points",
        "Bits a number",
        "Median batch, ms",
        "Longest",
        "Ratio",
        "Recall",
        "Queries a second",
    ]
    report.table("growth", headers, rows)


def beyond_the_budget(report):
    rows = []
    for name, vectors, memory in (
        ("Fashion-MNIST", datasets.fashion()[:69_000], 2_100_000),
        ("MiniLM", datasets.minilm()[:115_000], 1_750_000),
        ("SIFT", datasets.sift()[:1_000_000], 5_100_000),
    ):
        stream = datasets.unit(vectors[:-500])
        ann, truth = (
            feed(SANN(stream.shape[1], "l2", memory=memory), stream),
            Truth(stream, datasets.unit(vectors[-500:]), K),
        )
        found, held = as_numbers(ann.query(truth.queries, K)), as_numbers(ann.query(stream[0], len(stream)))[0]
        # Over 50 equal parts of the stream. Sampling without replacement varies less, by the share that is left out.
        uniform = chi2.sf(
            chisquare(np.bincount(np.array(held) * 50 // len(stream))).statistic / (1 - ann.sample_rate), 49
        )
        sizes = megabytes(stream.nbytes), megabytes(memory), f"{ann.sample_rate:.2f}"
        rows.append(
            [name, *sizes, f"{truth.within(found, 1):.3f}", f"{truth.within(found, 1.5):.3f}", f"{uniform:.2f}"]
        )
    headers = ["Data", "Stream, MB", "`memory`, MB", "`sample_rate`", "Recall", "Recall within 1.5 x", "Chi-square p"]
    report.table("beyond-the-budget", headers, rows)


def density(report):
    rows = []
    for data in map(Data, ("Fashion-MNIST", "MiniLM", "SIFT")):
        queries, dim, seeds = data.queries[:200], data.stream.shape[1], range(report.pick(1, 5))
        exact = exact_density(SWAKDE(dim).lsh, queries, data.stream)
        pairs = [
            (feed(SWAKDE(dim, window=STORED, seed=s), data.stream), data.sketch(memory="6MB", seed=s)) for s in seeds
        ]
        answers = [kde.query(queries) for kde, _ in pairs], [ann.density(queries) for _, ann in pairs]
        theirs, ours = (np.mean([np.abs(found.density / exact - 1) for found in each]) for each in answers)
        covered = np.mean([np.abs(found.density - exact) <= 2 * found.stderr for found in answers[1]])
        kde, ann = pairs[0]
        seconds = race(lambda kde=kde, q=queries: kde.query(q, threads=1), lambda ann=ann, q=queries: ann.density(q))
        errors = f"{theirs:.1%}", f"{ours:.1%}", f"**{ours / theirs:.2f}**", f"{covered:.0%}"
        rows.append([data.name, *errors, " / ".join(f"{len(queries) / each:,.0f}" for each in seconds)])
    headers = ["Data", "SW-AKDE's error", "The sample's", "Ratio", "Within two `stderr`", "Queries a second"]
    report.table("sample-density", headers, rows)


def run(report):
    runbooks(report)
    growth(report)
    beyond_the_budget(report)
    density(report)

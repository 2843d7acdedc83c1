"""S-ANN beside faiss and USearch: at equal bytes, on the whole stream, and as the sample grows."""

import time

import faiss
import numpy as np
from usearch.index import Index as USearch

from vecsketch.sketch_core import SANN

from . import datasets
from .harness import feed, megabytes, race
from .neighbor_quality import Truth, as_numbers, overlap

BUDGET = 6 * 10**6
EFFORTS = (10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128, 160, 200, 256, 320, 400, 512)
RECALLS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)
#: Each peer is tuned to find this share of the nearest in its own sample.
OWN_RECALL = 0.95


def real_sets(report):
    queries = report.pick(500, 2000)
    for name, vectors, count in [
        ("Fashion-MNIST", datasets.fashion(), 50_000),
        ("SIFT", datasets.sift(), report.pick(50_000, 200_000)),
        ("Text", datasets.text(), report.pick(50_000, 100_000)),
    ]:
        yield name, datasets.unit(vectors[:count]), datasets.unit(vectors[-queries:])


class Hnsw:
    """faiss HNSW with SQ8. Its bytes are what it serialises, without the ids that a user would add."""

    def __init__(self, vectors, links):
        self.name = f"faiss HNSW{links},SQ8"
        self.index, self.count = faiss.index_factory(vectors.shape[1], f"HNSW{links},SQ8"), len(vectors)
        self.index.train(vectors[:20_000])
        started = time.process_time()
        self.index.add(vectors)
        self.build_seconds = time.process_time() - started

    @property
    def nbytes(self):
        return len(faiss.serialize_index(self.index))

    def search(self, queries, k, effort):
        self.index.hnsw.efSearch = effort
        return self.index.search(queries, k)[1]


class Usearch:
    def __init__(self, vectors, links):
        self.name = f"USearch i8, {links} links"
        self.index, self.count = (
            USearch(ndim=vectors.shape[1], metric="cos", dtype="i8", connectivity=links),
            len(vectors),
        )
        self.index.add(np.arange(len(vectors)), vectors, threads=1)

    @property
    def nbytes(self):
        return self.index.serialized_length

    def search(self, queries, k, effort):
        self.index.expansion_search = effort
        return self.index.search(queries, k, threads=1).keys.astype(np.int64)


def within_budget(kind, stream, links):
    """The stream's order is random, so its start is a uniform sample."""
    count = int(BUDGET / kind(stream[:2000], links).nbytes * 2000)
    while (peer := kind(stream[:count], links)).nbytes > BUDGET:
        count = int(count * BUDGET / peer.nbytes) - 10
    return peer


def tuned(peers, stream, queries, k):
    """The fastest links and effort that reach `OWN_RECALL`, or failing that the best recall."""
    options = []
    for peer in peers:
        exact = faiss.knn(queries, stream[: peer.count], k)[1]
        # A peer whose own rounding keeps it from the target stops just short of its best.
        target = min(OWN_RECALL, overlap(peer.search(queries, k, EFFORTS[-1]), exact) - 0.01)
        effort = next(each for each in EFFORTS if overlap(peer.search(queries, k, each), exact) >= target)
        (seconds,) = race(lambda peer=peer, effort=effort: peer.search(queries, k, effort), rounds=2)
        options.append((-round(target, 2), seconds, peer, effort))
    return min(options, key=lambda option: option[:2])[2:]


def compare(ann, peer, effort, truth):
    """S-ANN gets the lowest `recall` at which it matches the peer on both measures over the whole stream."""
    queries, k = truth.queries, truth.k
    theirs = [truth.within(peer.search(queries, k, effort), c) for c in (1, 1.5)]
    for recall in RECALLS:
        ours = [truth.within(as_numbers(ann.query(queries, k, recall=recall)), c) for c in (1, 1.5)]
        if ours[0] >= theirs[0] and round(ours[1], 3) >= round(theirs[1], 3):
            break
    their_s, our_s = race(
        lambda: peer.search(queries, k, effort), lambda: ann.query(queries, k, recall=recall, threads=1)
    )
    return [
        f"{peer.name}, effort {effort}",
        f"{peer.count:,} / {ann.stored():,}",
        f"{theirs[0]:.3f} / {ours[0]:.3f}",
        f"{theirs[1]:.3f} / {ours[1]:.3f}",
        f"{len(queries) / their_s:,.0f} / {len(queries) / our_s:,.0f}",
        f"**{their_s / our_s:.1f}**",
    ]


def equal_bytes(report):
    rows = []
    for name, stream, queries in real_sets(report):
        ann = feed(SANN(stream.shape[1], "l2", memory=BUDGET), stream)
        links = report.pick((16,), (8, 16, 32))
        families = [[within_budget(kind, stream, each) for each in links] for kind in (Hnsw, Usearch)]
        for k in (10, 50):
            truth = Truth(stream, queries, k)
            rows += [[name, k, *compare(ann, *tuned(peers, stream, queries, k), truth)] for peers in families]
    headers = ["Data", "k", "Peer", "Points", "Recall", "Recall within 1.5 x", "Queries a second", "Ratio"]
    report.table("equal-bytes", headers, rows)


def whole_stream(report):
    rows, ingest_rows, k = [], [], 10
    for name, stream, queries in real_sets(report):
        dim, truth, hnsw = stream.shape[1], Truth(stream, queries, k), Hnsw(stream, 16)
        (seconds,) = race(lambda dim=dim, stream=stream: feed(SANN(dim, "l2", memory=BUDGET), stream))
        speeds = (f"{len(stream) / each:,.0f}" for each in (seconds, hnsw.build_seconds))
        ingest_rows.append([name, f"{len(stream):,}", *speeds, f"**{hnsw.build_seconds / seconds:.0f}**"])
        effort, flat = tuned([hnsw], stream, queries, k)[1], faiss.IndexFlatL2(dim)
        flat.add(stream)
        small, large = (feed(SANN(dim, "l2", memory=memory), stream) for memory in (BUDGET, "64MB"))
        for label, size, search, found in [
            ("faiss Flat", stream.nbytes, lambda: flat.search(queries, k)[1], list),  # noqa: B023
            (hnsw.name, hnsw.nbytes, lambda: hnsw.search(queries, k, effort), list),  # noqa: B023
            ("S-ANN, 64 MB budget", large.nbytes, lambda: large.query(queries, k, threads=1), as_numbers),  # noqa: B023
            ("S-ANN, 6 MB budget", small.nbytes, lambda: small.query(queries, k, threads=1), as_numbers),  # noqa: B023
        ]:
            recalls = (f"{truth.within(found(search()), c):.3f}" for c in (1, 1.5))
            rows.append([name, label, megabytes(size), *recalls, f"{len(queries) / race(search, rounds=2)[0]:,.0f}"])
    report.table("whole-stream", ["Data", "Index", "MB", "Recall", "Recall within 1.5 x", "Queries a second"], rows)
    report.table("neighbor-ingest", ["Data", "Vectors", "S-ANN, a second", "faiss HNSW16,SQ8", "Ratio"], ingest_rows)


def growth(report):
    sizes, queries, rows = report.pick((10**4, 10**5), (10**4, 10**5, 10**6)), datasets.sift()[-2000:], []
    sketches = [feed(SANN(128, "l2", memory="300MB", storage="int8"), datasets.sift()[:size]) for size in sizes]
    for k in (10, 50):
        searches, reached = [], []
        for ann in sketches:
            exact = ann.query(queries[:500], k, recall=1).ids
            for recall in np.arange(0.9, 1, 0.005):
                if (found := overlap(ann.query(queries[:500], k, recall=recall).ids, exact)) >= OWN_RECALL:
                    break
            searches.append(lambda ann=ann, k=k, recall=recall: ann.query(queries, k, recall=recall, threads=1))
            reached.append(found)
        seconds = race(*searches, rounds=5)
        for i, size in enumerate(sizes):
            ratio = f"**{seconds[i] / seconds[i - 1]:.1f}**" if i else ""
            rows.append([k, f"{size:,}", f"{reached[i]:.3f}", f"{seconds[i] / len(queries) * 1e6:.0f}", ratio])
    report.table("growth", ["k", "Points stored", "Recall", "Microseconds a query", "Times the size before"], rows)


def run(report):
    equal_bytes(report)
    whole_stream(report)
    growth(report)

"""S-ANN beside faiss and turbovec: true recall at equal bytes, speed at equal recall, and with memory to spare."""

import faiss
import numpy as np

from vecsketch.sketch_core import SANN

from . import ample_memory, datasets, neighbor_peers
from .harness import feed, megabytes, race
from .neighbor_quality import as_numbers, overlap

K, STORED, QUERIES = 10, 50_000, 1000
BUDGETS = (3_200_000, 6_000_000, 12_000_000)
RECALLS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995, 0.999)


def out_of_order(rows):
    """Ids for some row numbers, of the same lengths. They do not ascend, so a sketch needs its hash table."""
    return rows ^ 1


class Data:
    """A stream, held-out queries, and their true neighbours."""

    def __init__(self, name, count=STORED):
        vectors = {"Fashion-MNIST": datasets.fashion, "MiniLM": datasets.minilm, "SIFT": datasets.sift}[name]()
        self.name, self.stream, self.queries = name, datasets.unit(vectors[:count]), datasets.unit(vectors[-QUERIES:])
        self.true = faiss.knn(self.queries, self.stream, K)[1]

    def sketch(self, **settings):
        return feed(SANN(self.stream.shape[1], **settings), self.stream, neighbor_peers.BATCH)

    def recall(self, ann, **options):
        return overlap(as_numbers(ann.query(self.queries, K, **options)), self.true)

    def recall_with_a_table(self, memory):
        """The highest recall if the ids do not ascend."""
        ann = SANN(self.stream.shape[1], memory=memory)
        ann.update(self.stream, out_of_order(np.arange(len(self.stream))))
        return overlap(as_numbers(ann.query(self.queries, K, recall=0.999)), out_of_order(self.true))

    def peer_recall(self, peer, *effort):
        return overlap(peer.search(self.queries, K, *effort), self.true)


def best_of(data, peers):
    """The highest recall of a family's forms, and that form."""
    return max(((data.peer_recall(peer), peer) for peer in peers), key=lambda each: each[0], default=(0, None))


def speed_row(data, best_recall, scans):
    """Fast scan gets its fastest form and nprobe that come within 0.01 of its best recall in 6 MB."""
    target, options = best_recall - 0.01, []
    near = {peer.name.replace("fsr", "fs"): peer for peer in scans if data.peer_recall(peer) >= target}
    for peer in (variant for each in near.values() for variant in neighbor_peers.variants(each, data.stream)):
        if data.peer_recall(peer) >= target:
            nprobe = next(each for each in neighbor_peers.NPROBES if data.peer_recall(peer, each) >= target)
            options.append((*race(lambda peer=peer, nprobe=nprobe: peer.search(data.queries, K, nprobe)), nprobe, peer))
    _, nprobe, peer = min(options, key=lambda option: option[0])
    ann, theirs = data.sketch(memory=peer.nbytes), data.peer_recall(peer, nprobe)
    recall = next((each for each in RECALLS if data.recall(ann, recall=each) >= theirs), RECALLS[-1])
    their_s, our_s = race(
        lambda: peer.search(data.queries, K, nprobe),
        lambda: ann.query(data.queries, K, recall=recall, threads=1),
        rounds=7,
    )

    def add_again():
        peer.index.reset()
        for start in range(0, len(data.stream), neighbor_peers.BATCH):
            peer.index.add(peer.rotate(data.stream[start : start + neighbor_peers.BATCH]))

    their_add, our_add = race(add_again, lambda: data.sketch(memory=peer.nbytes))
    return [
        data.name,
        f"{peer.name}, nprobe {nprobe}",
        f"{theirs:.3f} / {data.recall(ann, recall=recall):.3f}",
        f"{QUERIES / their_s:,.0f} / {QUERIES / our_s:,.0f}",
        f"**{their_s / our_s:.1f}**",
        f"{STORED / their_add:,.0f} / {STORED / our_add:,.0f}",
        f"**{their_add / our_add:.1f}**",
    ]


def equal_bytes(report):
    rows, speeds = [], []
    for data in map(Data, report.pick(("MiniLM",), ("Fashion-MNIST", "MiniLM", "SIFT"))):
        for budget in report.pick(BUDGETS[1:2], BUDGETS):
            ann = data.sketch(memory=budget)
            families = neighbor_peers.fast_scans, neighbor_peers.rabitqs, neighbor_peers.turbovecs
            forms = [family(data.stream, budget) for family in families]
            bests = [best_of(data, peers) for peers in forms]
            best, unordered = data.recall(ann, recall=0.999), data.recall_with_a_table(budget)
            ours = f"{data.recall(ann):.3f}", f"**{best:.3f}**", f"{unordered:.3f}"
            peers = (f"{recall:.3f} ({peer.name})" if peer else "none fits" for recall, peer in bests)
            rows.append([data.name, megabytes(budget), f"{ann.bits:.1f}", *ours, *peers])
            print(*rows[-1], flush=True)
            if budget == BUDGETS[1]:
                speeds.append(speed_row(data, bests[0][0], forms[0]))
                print(*speeds[-1], flush=True)
    headers = ["Data", "MB", "Bits a number", "S-ANN", "At `recall` 0.999", "Ids out of order"]
    report.table("equal-bytes", [*headers, "IVF-PQ fast scan", "RaBitQ", "turbovec"], rows)
    headers = ["Data", "Fast scan", "Recall", "Queries a second", "Ratio", "Inserts a second", "Ratio"]
    report.table("equal-recall", headers, speeds)


def everything_fits(report):
    sizes = ("Fashion-MNIST", STORED), ("MiniLM", 100_000), ("SIFT", report.pick(STORED, 200_000))
    rows = [row for name, count in sizes for row in ample_memory.rows(Data(name, count))]
    headers = ["Data", "Sketch", "MB", "Recall", "Queries a second", "One at a time", "Inserts a second"]
    report.table("everything-fits", headers, rows)


def run(report):
    equal_bytes(report)
    everything_fits(report)

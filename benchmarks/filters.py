"""Filtered search beside faiss, and fair shares between groups."""

import faiss
import numpy as np

from vecsketch.sketch_core import SANN

from . import datasets
from .harness import megabytes, race
from .neighbor_peers import BATCH, NPROBES, TRAINING
from .neighbor_quality import as_numbers, overlap

K, STORED, QUERIES, TARGET = 10, 100_000, 1000, 0.95
SHARES = (0.5, 0.05, 0.005, 0.0005)
RECALLS = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999)
GROUPS = 10_000


def faiss_searches(stream, indexes, matches, queries, true):
    """Each way that faiss reaches the target, by name. It is told the matches, which is not timed."""
    bitmap = np.packbits(np.isin(np.arange(len(stream)), matches), bitorder="little")
    selector, listed = faiss.IDSelectorBitmap(bitmap), faiss.SearchParameters(sel=faiss.IDSelectorArray(matches))
    flat, *inverted = indexes.items()
    searches = {
        "exact, copying the matches": lambda q: matches[faiss.knn(q, stream[matches], K, faiss.METRIC_INNER_PRODUCT)[1]]
    }
    if len(matches) < 10_000:
        searches["exact, by id"] = lambda q: flat[1].search(q, K, params=listed)[1]
    for name, index in inverted:
        for nprobe in NPROBES:
            options = faiss.SearchParametersIVF(sel=selector, nprobe=nprobe)
            if overlap(index.search(queries[:300], K, params=options)[1], true[:300]) >= TARGET:
                searches[f"{name}, nprobe {nprobe}"] = lambda q, i=index, o=options, _=bitmap: i.search(q, K, params=o)[
                    1
                ]
                break
    return searches


def filter_row(ann, stream, indexes, queries, name, column, share):
    limit = np.quantile(column, share, method="lower").item()
    matches, wanted = np.flatnonzero(column <= limit), {name: {"$lte": limit}}
    true = matches[faiss.knn(queries, stream[matches], K)[1]]

    def recall_at(recall):
        return overlap(as_numbers(ann.query(queries, K, filter=wanted, recall=recall, threads=1)), true)

    recall = next((each for each in RECALLS if recall_at(each) >= TARGET), RECALLS[-1])
    theirs = faiss_searches(stream, indexes, matches, queries, true)
    searches = [lambda q: ann.query(q, K, filter=wanted, recall=recall, threads=1), *theirs.values()]
    ours, *peers = race(*(lambda search=search: search(queries) for search in searches))
    best = int(np.argmin(peers))
    speeds = f"{len(queries) / peers[best]:,.0f} / {len(queries) / ours:,.0f}"
    (alone,) = race(lambda: [searches[0](one) for one in queries[:50]])
    singly = overlap([as_numbers(ann.query(one, K, filter=wanted))[0] for one in queries], true)
    recalls = f"{recall_at(ann.recall):.3f}", f"{singly:.3f}", f"{recall_at(recall):.3f}"
    return [
        f"{100 * share:g}%",
        *recalls,
        list(theirs)[best],
        speeds,
        f"**{peers[best] / ours:.1f}**",
        f"{alone * 20:.2f}",
    ]


def filters(report):
    vectors = datasets.unit(datasets.minilm())
    stream, held_out = vectors[:STORED], vectors[STORED:]
    # The queries lie at one end of the data's principal axis, and `side` passes the other end first.
    axis = np.linalg.eigh(np.cov(stream[:TRAINING].T))[1][:, -1]
    columns = {"draw": np.random.default_rng(0).permutation(STORED), "side": (stream @ axis).astype(np.float64)}
    asked = {"draw": held_out[:QUERIES], "side": held_out[np.argsort(-held_out @ axis)[:QUERIES]]}
    ann = SANN(384, fields=list(columns))
    for start in range(0, STORED, BATCH):
        rows = zip(*(column[start : start + BATCH].tolist() for column in columns.values()), strict=True)
        ann.update(stream[start : start + BATCH], fields=[dict(zip(columns, row, strict=True)) for row in rows])
    indexes = {
        name: faiss.index_factory(384, name, faiss.METRIC_INNER_PRODUCT)
        for name in ("Flat", "IVF256,Flat", "IVF256,SQ8")
    }
    for index in indexes.values():
        index.train(stream[: 2 * TRAINING])
        index.add(stream)
    rows = []
    for name, kind in (("draw", "Independent"), ("side", "Against the query")):
        for share in report.pick(SHARES[1::2], SHARES):
            rows.append([kind, *filter_row(ann, stream, indexes, asked[name], name, columns[name], share)])
            print(*rows[-1], flush=True)
    headers = ["Filter", "Passes", "Recall by default", "One query at a time", "As timed", "faiss's fastest"]
    report.table("filters", [*headers, "Queries a second", "Ratio", "One query alone, ms"], rows)


def small_groups_recall(ann, stream, groups, queries):
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    members, recalls = np.split(order, np.cumsum(sizes)[:-1]), []
    # In a group of five or fewer, any search that keeps them is right.
    for query, group in zip(
        queries, np.random.default_rng(0).permutation(np.flatnonzero((sizes > 5) & (sizes < 50))), strict=False
    ):
        true = members[group][np.argsort(-stream[members[group]] @ query)[:5]]
        found = (
            ann.query(query, 5, group=int(group)) if ann.grouped else ann.query(query, 5, filter={"group": int(group)})
        )
        recalls.append(overlap(as_numbers(found), [true]))
    return np.mean(recalls)


def fair_shares(report):
    rows = []
    for name, vectors, count in (
        ("SIFT", datasets.sift(), report.pick(400_000, 1_000_000)),
        ("MiniLM", datasets.minilm(), 115_000),
    ):
        stream, queries, dim = datasets.unit(vectors[:count]), datasets.unit(vectors[-500:]), vectors.shape[1]
        for exponent in (1.0, 1.2):
            weights = np.arange(1, GROUPS + 1) ** -exponent
            extra = np.random.default_rng(0).choice(GROUPS, count - GROUPS, p=weights / weights.sum())
            groups = np.random.default_rng(1).permutation(np.append(np.arange(GROUPS), extra))
            memory = count * 14
            # The memory is corrected until it holds a fifth of the stream.
            for _ in range(3):
                fair = SANN(dim, memory=memory, grouped=True)
                fair.update(stream, groups=groups)
                used, memory = memory, int(memory * count / 5 / fair.stored())
            plain = SANN(dim, memory=used, fields=["group"])
            plain.update(stream, fields=[{"group": group} for group in groups.tolist()])
            sizes = np.bincount(groups)
            recalls = (f"{small_groups_recall(each, stream, groups, queries):.3f}" for each in (fair, plain))
            shares = f"{sizes[sizes < 50].sum() / count:.0%}", f"{fair.stored() / count:.0%}"
            rows.append([f"{name}, {count:,}", exponent, megabytes(used), *shares, fair.stored(group=0), *recalls])
    headers = ["Data", "Zipf exponent", "MB", "In groups under 50", "Held", "Held of the largest group"]
    report.table("fair-shares", [*headers, "Recall@5 in groups of 6 to 49", "The same without fair shares"], rows)


def run(report):
    filters(report)
    fair_shares(report)

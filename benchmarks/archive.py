"""PDA-LSH: its parameters, its answers, and its speed and memory beside faiss."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import faiss
import numpy as np

from vecsketch.sketch_core import PDALSH
from vecsketch.sketch_core.archive.thresholds import admission_curve, estimated_projections, thresholds

from . import datasets
from .harness import feed, megabytes, race


def parameters(report):
    rows = []
    for size, published in ((1_000_000, "45, 33"), (100_900, "32, 24")):
        rule, given = thresholds(2, size), thresholds(2, size, int(published[:2]))
        far = np.interp(rule.squares, *admission_curve(rule.projections, rule.collisions, rule.width, 2))
        ours = f"{rule.projections}, {rule.collisions}, {rule.squares:.1f}"
        rows.append(
            [f"{size:,}", published, estimated_projections(2, size), ours, given.collisions, f"{far * size:.0f}"]
        )
    headers = ["Points", "Table 2: m, L", "Section 4.2's m", "Here: m, L, tau", "Here: L for Table 2's m"]
    report.table("archive-parameters", [*headers, "False candidates, under 50"], rows)


def filled(folder, points):
    """The archive, and the greater of processor and elapsed seconds until it is flushed and compacted."""
    archive, started = PDALSH(folder, points.shape[1]), (time.process_time(), time.perf_counter())
    feed(archive, points).flush()
    archive.compact()
    return archive, max(time.process_time() - started[0], time.perf_counter() - started[1])


def heap(points):
    with tempfile.TemporaryDirectory(dir=datasets.CACHE) as folder:
        np.save(Path(folder, "points.npy"), points)
        return json.loads(
            subprocess.check_output([sys.executable, Path(__file__).with_name("archive_heap.py"), folder])
        )


def run(report):
    parameters(report)
    answers, costs, million = [], [], report.pick(200_000, 1_000_000)
    for name, vectors, size in (
        ("Fashion-MNIST", datasets.fashion(), 60_000),
        ("SIFT", datasets.sift(), million // 10),
        ("SIFT", datasets.sift(), million),
    ):
        points, queries, dim = vectors[:size], vectors[-report.pick(50, 300) :], vectors.shape[1]
        flat, some = faiss.IndexFlatL2(dim), points[: report.pick(30_000, size)]
        flat.add(points)
        exact = np.sqrt(flat.search(queries, 100)[0])
        (graph,) = race(lambda d=dim, p=some: faiss.IndexHNSWFlat(d, 16).add(p), rounds=1)
        with tempfile.TemporaryDirectory(dir=datasets.CACHE) as folder:
            archives, times = zip(*(filled(Path(folder, str(n)), points) for n in range(3)), strict=True)
            archive, speed = archives[0], size / min(times)
            for k in (1, 10, 100):
                ratios = np.array(archive.query(queries, k).distances) / exact[:, :k]
                ours, theirs = race(
                    lambda a=archive, k=k, q=queries: [a.query(each, k) for each in q[:50]],
                    lambda f=flat, k=k, q=queries: [f.search(each[None], k) for each in q[:50]],
                )
                quality = [f"**{ratios.mean():.3f}**", f"{(ratios <= 2).all(axis=1).mean():.0%}"]
                answers.append(
                    [name, f"{size:,}", k, *quality, f"{ours * 20:.2f} / {theirs * 20:.1f}", f"**{theirs / ours:.1f}**"]
                )
            sizes = [megabytes(archive.disk_bytes - points.nbytes), megabytes(heap(points))]
            costs.append([name, f"{size:,}", f"{speed:,.0f}", f"**{speed * graph / len(some):.0f}**", *sizes])
            for each in archives:
                each.close()
    headers = ["Data", "Points", "k", "Overall ratio", "Within c", "Milliseconds, ours / faiss Flat", "Ratio"]
    report.table("archive-queries", headers, answers)
    headers = ["Data", "Points", "Inserts a second", "Times faiss HNSW", "MB besides the vectors", "Highest heap, MB"]
    report.table("archive-costs", headers, costs)

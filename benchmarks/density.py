"""SW-AKDE: its speed and memory, the paper's experiments, and its rivals."""

import time

import datasketches
import numpy as np

from vecsketch.sketch_core import RACE, SWAKDE
from vecsketch.sketch_core.exact import exact_density, exact_distances

from . import datasets
from .harness import feed, megabytes, race

ROWS = (100, 200, 400, 800, 1600, 3200)
STREAM = 10_000


def relative_error(found, exact):
    return float(np.mean(np.abs(found - exact) / exact))


def speed_and_memory(report):
    window, rng = report.pick(200_000, 10**6), np.random.default_rng(0)
    rows = []
    for name, vectors in [
        ("SIFT", datasets.sift()[:131_072]),
        ("Gaussian noise", rng.normal(size=(131_072, 128)).astype(np.float32)),
        ("Three text embeddings joined", datasets.joined_text()[:65_536]),
        ("Gaussian noise", rng.normal(size=(65_536, 768)).astype(np.float32)),
    ]:
        count, dim = vectors.shape
        kde, weights = SWAKDE(dim, window=window), rng.normal(size=(dim, 512)).astype(np.float32)
        product, most = np.empty((1024, 512), np.float32), 0
        while kde.seen < 1.3 * window:
            most = max(most, feed(kde, vectors).nbytes)
        ours, theirs = race(
            lambda kde=kde, vectors=vectors: feed(kde, vectors),
            lambda v=vectors, w=weights, out=product: [
                np.matmul(v[i : i + 1024], w, out=out) for i in range(0, len(v), 1024)
            ],
            rounds=7,
        )
        speeds = [f"{count / ours:,.0f}", f"{count / theirs:,.0f}", f"**{theirs / ours:.2f}**"]
        rows.append([name, dim, *speeds, megabytes(most), f"**1/{window * dim * 4 / most:.0f}**"])
    headers = [
        "Data",
        "Dimensions",
        "Updates a second",
        "Bare products a second",
        "Ratio",
        "MB",
        "Of the window's vectors",
    ]
    report.table("density-speed", headers, rows)


def paper_sets():
    """Each with a stream, queries, and for L2 a bucket width near the typical distance."""
    for name, vectors in (
        ("Text", datasets.unit(datasets.text())),
        ("Indian Pines", datasets.pines()),
        ("Synthetic", datasets.gaussian_200(0)),
    ):
        queries = vectors[np.random.default_rng(0).choice(len(vectors), 1000, replace=False)]
        yield (
            name,
            vectors[:STREAM],
            queries,
            float(np.median(exact_distances("l2", queries[:20], vectors[:STREAM:20]))),
        )


def error_of(report, stream, queries, window, **settings):
    """Over several seeds. Without a window it is plain RACE, given only the vectors that matter."""
    errors, exact = [], None
    for seed in range(report.pick(1, 5)):
        sketch = (
            SWAKDE(stream.shape[1], window=window, power=1, seed=seed, **settings)
            if window
            else RACE(stream.shape[1], power=1, seed=seed, **settings)
        )
        exact = exact_density(sketch.lsh, queries, stream[-(window or len(stream)) :]) if exact is None else exact
        errors.append(relative_error(feed(sketch, stream).query(queries).density, exact))
    return 100 * np.mean(errors)


def paper_experiments(report):
    rows, windows = report.pick((100, 3200), ROWS), report.pick((64, 2048), (64, 128, 256, 512, 1024, 2048))
    log = {"xscale": "log", "yscale": "log", "ylabel": "mean relative error, %"}
    by_rows, by_window, table = (
        [],
        [],
        [["Published: SW-AKDE, text", "1.9%", "0.8%"], ["Published: RACE, text", "", "0.34%"]],
    )
    for name, stream, queries, width in paper_sets():
        kernels = {"angular": {"metric": "cosine"}, "L2": {"metric": "l2", "bandwidth": width, "cells": 32}}
        series = {
            f"{kernel}, window 450": [error_of(report, stream, queries, 450, rows=r, **s) for r in rows]
            for kernel, s in kernels.items()
        }
        series["angular, window 260"] = [error_of(report, stream, queries, 260, rows=r) for r in rows]
        series["RACE on those 260"] = [error_of(report, stream[-260:], queries, None, rows=r) for r in rows]
        by_rows.append((name, log | {"xlabel": "rows"}, {label: (rows, errors) for label, errors in series.items()}))
        lengths = {
            kernel: (windows, [error_of(report, stream, queries, w, rows=400, **s) for w in windows])
            for kernel, s in kernels.items()
        }
        by_window.append(
            (
                f"{name}, 400 rows",
                {"xscale": "log", "xlabel": "window", "ylabel": log["ylabel"], "ylim": (0, 4)},
                lengths,
            )
        )
        for method, label in (("SW-AKDE", "angular, window 260"), ("RACE", "RACE on those 260")):
            table.append([f"Here: {method}, {name}", *(f"{series[label][i]:.2f}%" for i in (0, -1))])
    report.table("paper-density", ["", "100 rows", "3,200 rows"], table)
    report.plot("density", by_rows + by_window)


def rivals(report):
    window, seeds, rows = report.pick(20_000, 50_000), range(report.pick(3, 20)), []
    for name, vectors in (("Fashion-MNIST", datasets.fashion()), ("Text", datasets.text())):
        stream, queries, dim = vectors[: window + 10_000], vectors[-200:], vectors.shape[1]
        recent, exact = stream[-window:], None
        for row_count in (64, 256):
            started = time.process_time()
            kde = feed(SWAKDE(dim, window=window, rows=row_count), stream)
            update_speed = len(stream) / (time.process_time() - started)
            if exact is None:
                exact, speed = _by_brute_force(kde.lsh, queries, recent)
                rows.append([name, "The exact window", megabytes(recent.nbytes), "0", "", speed])
            (seconds,) = race(lambda k=kde, q=queries: k.query(q, threads=1))
            others = (feed(SWAKDE(dim, window=window, rows=row_count, seed=seed), stream) for seed in seeds)
            error = np.mean([relative_error(other.query(queries).density, exact) for other in others])
            rows.append(
                [
                    name,
                    f"SW-AKDE, {row_count} rows",
                    megabytes(kde.nbytes),
                    f"{error:.1%}",
                    f"{update_speed:,.0f}",
                    f"{len(queries) / seconds:,.0f}",
                ]
            )
            errors = []
            for seed in seeds:
                sample = recent[np.random.default_rng(seed).choice(window, kde.nbytes // (4 * dim), replace=False)]
                found, speed = _by_brute_force(kde.lsh, queries, sample)
                errors.append(relative_error(found, exact))
            rows.append(
                [
                    name,
                    f"A uniform sample of {len(sample):,}",
                    megabytes(sample.nbytes),
                    f"{np.mean(errors):.1%}",
                    "",
                    speed,
                ]
            )
        rows.append([name, *_datasketches(recent[: report.pick(4000, window)], queries)])
    report.table(
        "density-rivals", ["Data", "Method", "MB", "Mean relative error", "Updates a second", "Queries a second"], rows
    )


def _by_brute_force(lsh, queries, points):
    asked, held = datasets.unit(queries), datasets.unit(points)

    def estimate():
        kernel = 1 - np.arccos(np.clip(asked @ held.T, -1, 1)) / np.float32(np.pi)
        for _ in range(lsh.power.bit_length() - 1):
            kernel *= kernel
        return kernel.mean(axis=1)

    return estimate(), f"{len(queries) / race(estimate)[0]:,.0f}"


def _datasketches(points, queries):
    """It has no window, so it gets just the window's vectors; and its own Gaussian kernel, so its own truth."""
    points, queries = datasets.unit(points).astype(float), datasets.unit(queries)[:50].astype(float)
    # At this width, typical densities are near those of the angular kernel at power 8.
    width = float(np.median(exact_distances("l2", queries[:10], points[:500]))) / 2.7
    sketch = datasketches.density_sketch(64, points.shape[1], datasketches.GaussianKernel(width))
    started = time.process_time()
    for point in points:
        sketch.update(point)
    updated = time.process_time()
    found = np.array([sketch.get_estimate(query) for query in queries])
    speeds = f"{len(points) / (updated - started):,.0f}", f"{len(queries) / (time.process_time() - updated):,.0f}"
    exact = np.exp(-np.maximum(2 - 2 * queries @ points.T, 0) / (2 * width**2)).mean(axis=1)
    return ["DataSketches, k = 64", megabytes(len(sketch.serialize())), f"{relative_error(found, exact):.1%}", *speeds]


def projections(report):
    """The same estimate with independent Gaussian projections, to see what orthogonal ones change."""
    rows, seeds = [], range(report.pick(10, 100))
    for name, vectors in (("SIFT", datasets.sift()), ("Text", datasets.text()), ("Fashion-MNIST", datasets.fashion())):
        points, queries, dim = vectors[:1000], vectors[-100:], vectors.shape[1]
        for power in (1, 8):
            ours, plain = [], []
            for seed in seeds:
                race_sketch = feed(RACE(dim, rows=64, power=power, seed=seed), points)
                exact = exact_density(race_sketch.lsh, queries, points)
                ours.append(relative_error(race_sketch.query(queries).density, exact))
                weights = np.random.default_rng(seed).normal(size=(dim, 64 * power)).astype(np.float32)
                held, asked = (np.packbits((x @ weights > 0).reshape(-1, 64, power), axis=2) for x in (points, queries))
                plain.append(relative_error(np.array([(held == codes).mean() for codes in asked]), exact))
            rows.append([name, power, f"{np.mean(ours):.2%}", f"{np.mean(plain):.2%}"])
    report.table("projections", ["Data", "Power", "Orthogonal blocks", "Independent Gaussians"], rows)


def run(report):
    projections(report)
    speed_and_memory(report)
    paper_experiments(report)
    rivals(report)

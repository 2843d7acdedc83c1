"""Novelty scores and drift on real data."""

import numpy as np
from scipy.stats import mannwhitneyu

from vecsketch.sketch_core import SWAKDE, DriftDetector
from vecsketch.sketch_core.exact import exact_distances
from vecsketch.sketch_core.tuning import Split, tune_density

from . import datasets
from .harness import feed


def area_under_curve(scores, novel):
    return mannwhitneyu(scores[novel], scores[~novel]).statistic / (novel.sum() * (~novel).sum())


def novelty_areas(images, report):
    labels, tested, results = datasets.fashion_labels(), slice(60_000, report.pick(61_000, 65_000)), []
    for left_out in range(10):
        known, novel = images[:60_000][labels[:60_000] != left_out][:10_000], labels[tested] == left_out
        settings = tune_density(Split.of(known), "cosine", None, len(known), 32 * 10**6, 0.1, 0).settings
        densities = [feed(SWAKDE(784, **chosen), known).query(images[tested]).density for chosen in ({}, settings)]
        nearest = exact_distances("cosine", images[tested], known).min(axis=1)
        results.append([area_under_curve(scores, novel) for scores in (-densities[0], -densities[1], nearest)])
    return [f"{mean:.3f}" for mean in np.mean(results, axis=0)]


def novelty(report):
    report.table(
        "novelty", ["Default settings", "Tuned", "Exact nearest neighbour"], [novelty_areas(datasets.fashion(), report)]
    )


def false_alarms(report):
    rng, text, trials, rows = np.random.default_rng(0), datasets.text(), report.pick(200, 2000), []
    for dim in (64, 384, 1536):
        joined = np.hstack(
            [np.roll(text, shift, axis=0)[:40_000] for shift in range(0, 40_000 * -(-dim // 256), 40_000 - 7)]
        )[:, :dim]
        noise = rng.normal(size=(40_000, dim)).astype(np.float32)
        rates = []
        for population in (np.ascontiguousarray(joined), noise):
            detector, alarms = feed(DriftDetector(dim), population[rng.integers(40_000, size=10_000)]), 0
            for _ in range(trials):
                alarms += feed(detector, population[rng.integers(40_000, size=2000)]).query().drifted
            rates.append(f"{alarms / trials:.1%}")
        rows.append([f"{dim:,}", *rates])
    report.table("false-alarms", ["Dimensions", "Text embeddings, cut or joined", "Gaussian noise"], rows)


def detection(report):
    images, labels, rng, rows = datasets.fashion(), datasets.fashion_labels(), np.random.default_rng(0), []
    for share in (0, 0.05, 0.1):
        caught = np.zeros((10, report.pick(5, 50)), bool)
        for left_out, trial in np.ndindex(caught.shape):
            picked = rng.choice(np.flatnonzero(labels != left_out), 12_000, replace=False)
            places = 10_000 + rng.choice(2000, int(2000 * share), replace=False)
            picked[places] = rng.choice(np.flatnonzero(labels == left_out), len(places), replace=False)
            caught[left_out, trial] = feed(DriftDetector(784, seed=trial), images[picked]).query().drifted
        rows.append([f"{share:.0%}", f"{caught.mean():.1%}", f"{caught.mean(axis=1).min():.0%}"])
    report.table("detection", ["Share of the unseen class", "Trials with an alarm", "For the hardest class"], rows)


def run(report):
    novelty(report)
    false_alarms(report)
    detection(report)

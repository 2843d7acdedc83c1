"""Runs the benchmarks. The quick mode writes its pages to build/benchmarks, and the full one to docs/benchmarks."""

import argparse
import os
import re
import sys
from importlib import import_module
from pathlib import Path

SUITES = (
    "pipeline",
    "decoding",
    "latency",
    "running_costs",
    "query_costs",
    "neighbors",
    "neighbor_streams",
    "paper_neighbors",
    "filters",
    "dedup",
    "novelty",
    "density",
    "watching",
    "race",
    "distinct",
    "kde",
    "archive",
)
ROOT = Path(__file__).parents[1]
PAGES = ROOT / "docs" / "benchmarks"


def write_pages(output, blocks):
    """Each block goes between the two comments that carry its name, on whichever page has them."""
    unplaced = set(blocks)
    for page in PAGES.glob("*.md"):
        text = page.read_text()
        for name in blocks.keys() & re.findall(r"<!-- (\S+) -->", text):
            before, _, rest = text.partition(f"<!-- {name} -->")
            text = f"{before}<!-- {name} -->\n{blocks[name]}\n{rest[rest.index('<!-- end -->') :]}"
            unplaced.discard(name)
            (output / page.name).write_text(text)
    if unplaced:
        sys.exit(f"no page in docs/benchmarks has a place for {', '.join(sorted(unplaced))}")


def choose_blas_kernels():
    """Give the peers the best that this processor runs. faiss's OpenBLAS falls back on SSE where it does not know the
    processor, which halves the speed of its exact scan.
    """
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    flags = Path("/proc/cpuinfo").read_text().split()
    for flag, kernels in (("avx2", "Haswell"), ("avx512vl", "SkylakeX")):
        if flag in flags:
            os.environ["OPENBLAS_CORETYPE"] = kernels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--only", choices=SUITES, action="append")
    options = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
    choose_blas_kernels()

    from vecsketch.agents.runtime.warm_up import warm_up_everything

    from . import datasets
    from .harness import Report

    datasets.check_sources()
    warm_up_everything()
    output = PAGES if options.full else ROOT / "build" / PAGES.name
    output.mkdir(parents=True, exist_ok=True)
    blocks = {}
    for suite in options.only or SUITES:
        import_module(f".{suite}", __package__).run(Report(options.full, output, blocks))
        write_pages(output, blocks)
    print(f"\nwrote {output.relative_to(ROOT)}")


main()

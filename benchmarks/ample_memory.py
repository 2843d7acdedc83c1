"""S-ANN with memory to spare, beside release 0.1.0. Each sketch has a process of its own, and they take turns."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .harness import megabytes
from .neighbor_quality import overlap
from .workers import versions

# It runs under either version. For each line that it reads, it does that work and prints the seconds.
SKETCH = """
import json, sys, time, numpy as np
from vecsketch.sketch_core import SANN
stream, queries = np.load(sys.argv[1]).values()
def inserts():
    ann = SANN(stream.shape[1], storage=sys.argv[2])
    for start in range(0, len(stream), 8192):
        ann.update(stream[start : start + 8192])
    return ann
ann = inserts()
def batch():
    return ann.query(queries, 10, threads=1)
def singles():
    return [ann.query(one, 10) for one in queries]
print(json.dumps([ann.nbytes, [list(map(int, ids)) for ids in batch().ids]]), flush=True)
for line in sys.stdin:
    started = time.process_time()
    globals()[line.strip()]()
    print(time.process_time() - started, flush=True)
"""
ROUNDS = {"batch": 9, "singles": 5, "inserts": 3}


def _seconds(child, work):
    child.stdin.write(f"{work}\n")
    return float(child.stdout.readline())


def rows(data):
    """A row for the release's defaults, one for today's, and one for today's int8."""
    release, now = versions()
    forms = {"Release 0.1.0": (release, "auto"), "`auto`": (now, "auto"), "`int8`": (now, "int8")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "data.npz"), data.stream, data.queries)
        children = [
            subprocess.Popen([python, "-P", "-c", SKETCH, path, form], **pipes) for python, form in forms.values()
        ]
        answers = [json.loads(child.stdout.readline()) for child in children]
    best = [
        np.min([[_seconds(child, work) for child in children] for _ in range(rounds)], axis=0)
        for work, rounds in ROUNDS.items()
    ]
    speeds = np.array([len(data.queries), len(data.queries), len(data.stream)]) / np.transpose(best)
    for name, child, (size, found), own in zip(forms, children, answers, speeds, strict=True):
        child.communicate()
        cells = [f"{speed:,.0f}" for speed in own]
        if child is not children[0]:
            cells = [f"{cell} (**{ratio:.1f}**)" for cell, ratio in zip(cells, own / speeds[0], strict=True)]
        yield [f"{data.name}, {len(data.stream):,}", name, megabytes(size), f"{overlap(found, data.true):.3f}", *cells]

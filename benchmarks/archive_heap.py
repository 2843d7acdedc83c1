"""Fills and asks an archive in a process of its own, and prints the most anonymous memory that the process had.

python archive_heap.py FOLDER, where the folder holds points.npy
"""

import re
import sys
import threading
import time
from pathlib import Path

import numpy as np

from vecsketch.sketch_core import PDALSH

samples = []


def watch():
    while True:
        samples.append(1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1]))
        time.sleep(0.005)


threading.Thread(target=watch, daemon=True).start()
points = np.load(Path(sys.argv[1], "points.npy"), mmap_mode="r")
with PDALSH(Path(sys.argv[1], "archive"), points.shape[1]) as archive:
    for start in range(0, len(points), 4096):
        archive.update(points[start : start + 4096])
    archive.compact()
    archive.query(points[:100], k=100)
print(max(samples))

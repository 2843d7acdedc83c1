"""Real vectors from Debian's and Python's packages, and the paper's synthetic sets."""

import gzip
import os
import re
import subprocess
import sys
import venv
from functools import cache
from pathlib import Path

import numpy as np

from .derive_data import glosses

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vecsketch" / "benchmarks"
_DEBIAN = {
    "/usr/share/datasets/fashion-mnist": "dataset-fashion-mnist",
    "/usr/share/wordnet": "wordnet-base",
    "/usr/share/backgrounds/mate": "mate-backgrounds",
    "/usr/share/wallpapers/Path": "plasma-workspace-wallpapers",
}


def check_sources():
    if missing := [package for path, package in _DEBIAN.items() if not Path(path).exists()]:
        sys.exit(f"The benchmarks take their data from Debian's packages: apt install {' '.join(missing)}")


def joined_text():
    """768 dimensions, from three neighbouring text embeddings."""
    vectors = text()
    return np.hstack([np.roll(vectors, shift, axis=0) for shift in range(3)])


def unit(vectors):
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


def _idx(kind, header):
    files = (f"/usr/share/datasets/fashion-mnist/{part}-{kind}-ubyte.gz" for part in ("train", "t10k"))
    return np.concatenate(
        [np.frombuffer(gzip.decompress(Path(f).read_bytes()), np.uint8, offset=header) for f in files]
    )


@cache
def fashion():
    """70,000 images of 784 pixels, the test set last."""
    return _idx("images-idx3", 16).reshape(-1, 784).astype(np.float32)


def fashion_labels():
    return _idx("labels-idx1", 8)


def _derived(name):
    path, python = CACHE / f"{name}.npy", CACHE / "env" / "bin" / "python"
    if not path.exists():
        venv.create(CACHE / "env", with_pip=True)
        packages = ["opencv-python-headless==5.1.0.95", "wordllama==0.4.0.post1", "tokenizers==0.22.1"]
        packages += ["onnxruntime==1.32.0", "huggingface_hub==1.33.0"]
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        subprocess.run([python, Path(__file__).with_name("derive_data.py"), name, path], check=True)
    return np.load(path).astype(np.float32)


@cache
def sift():
    """Over a million distinct descriptors of 128 numbers, shuffled. It stands in for SIFT1M."""
    return _derived("sift")


@cache
def text():
    """117,000 embeddings of 256 numbers, shuffled. It stands in for the paper's headlines."""
    return _derived("text")


@cache
def minilm():
    """The WordNet glosses as 117,000 embeddings of 384 numbers by all-MiniLM-L6-v2, shuffled."""
    return _derived("minilm")


def minilm_edits():
    """Glosses with a word dropped, cut or moved, or with words added; and each original's row in `minilm()`."""
    edits = _derived("edits")
    return np.ascontiguousarray(edits[:, :-1]), edits[:, -1].astype(np.int64)


@cache
def minilm_categories():
    """The number of the lexicographer file, such as noun.animal, of each of `minilm()`."""
    files = [Path(f"/usr/share/wordnet/data.{part}") for part in ("noun", "verb", "adj", "adv")]
    lines = (line for path in files for line in path.read_text("latin-1").splitlines() if " | " in line)
    numbers = {line.partition(" | ")[2].strip(): int(line.split()[1]) for line in lines}
    return np.random.default_rng(0).permutation(np.array([numbers[gloss] for gloss in glosses()]))


@cache
def pines():
    """21,025 spectra of 200 bands, in scan order. It stands in for ROSIS."""
    from tensorly.datasets import load_indian_pines

    return np.asarray(load_indian_pines().tensor, np.float32).reshape(-1, 200)


@cache
def phrases():
    """The WordNet glosses as sparse counts of their runs of one to four words, shuffled."""
    from scipy import sparse

    columns, indices, starts = {}, [], [0]
    for gloss in glosses():
        words = re.findall(r"\w+", gloss.lower())
        runs = (tuple(words[i : i + n]) for n in range(1, 5) for i in range(len(words) - n + 1))
        indices += [columns.setdefault(run, len(columns)) for run in runs]
        starts.append(len(indices))
    matrix = sparse.csr_array((np.ones(len(indices), np.float32), indices, starts))
    matrix.sum_duplicates()
    return matrix[np.random.default_rng(0).permutation(np.flatnonzero(np.diff(starts)))]


def poisson_32(count):
    """The paper's syn-32: given their number, the points of a Poisson process are uniform."""
    return np.random.default_rng(0).random((count, 32), np.float32)


def gaussian_200(seed):
    """The paper's synthetic stream: a thousand points from each of ten Gaussians in turn."""
    rng = np.random.default_rng(seed)
    return (np.repeat(rng.normal(size=(10, 200)), 1000, axis=0) + rng.normal(size=(10_000, 200))).astype(np.float32)

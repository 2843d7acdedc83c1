"""Computes the derived data sets, in an environment of its own: wordllama needs a click that Faust forbids.

python derive_data.py sift|text OUTPUT.npy
"""

import sys
from pathlib import Path

import numpy as np

WALLPAPERS = (
    "Autumn",
    "BytheWater",
    "ColdRipple",
    "ColorfulCups",
    "EveningGlow",
    "FallenLeaf",
    "Kite",
    "OneStandsOut",
    "Path",
    "summer_1am",
)


def sift():
    """Descriptors of the photographs in Debian's mate-backgrounds and plasma-workspace-wallpapers."""
    import cv2

    photographs = sorted(Path("/usr/share/backgrounds/mate/nature").glob("*.jpg"))
    photographs += [Path(f"/usr/share/wallpapers/{name}/contents/images/2560x1600.jpg") for name in WALLPAPERS]
    detector, found = cv2.SIFT_create(contrastThreshold=0.0015), []
    for path in photographs:
        found.append(detector.detectAndCompute(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), None)[1])
    descriptors = np.unique(np.vstack(found).astype(np.uint8), axis=0)
    return descriptors[descriptors.any(axis=1)]


def glosses():
    """The distinct glosses in Debian's wordnet-base."""
    files = [Path(f"/usr/share/wordnet/data.{part}") for part in ("noun", "verb", "adj", "adv")]
    lines = (line for path in files for line in path.read_text("latin-1").splitlines())
    return sorted({line.partition(" | ")[2].strip() for line in lines if " | " in line})


def text():
    import wordllama

    model = wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)
    return model.embed(glosses())


if __name__ == "__main__":
    name, output = sys.argv[1:]
    np.save(output, np.random.default_rng(0).permutation({"sift": sift, "text": text}[name]()))

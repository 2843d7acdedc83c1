"""The kernels compiled for this processor and for the plainest of its family."""

import json
import os
import platform
import subprocess
import sys

import pytest

PROGRAM = """
import gc, hashlib, json, re
gc.set_threshold(50_000)
import numpy as np
from vecsketch.serde import dumps
from vecsketch.sketch_core import SANN, SWAKDE
from vecsketch.sketch_core.common.seeding import uniforms
from vecsketch.sketch_core.hashing import lsh_loops
from vecsketch.sketch_core.native.jit import frozen
from vecsketch.sketch_core.quantization import transform
from vecsketch.sketch_core.sampling import scan
from vecsketch.sketch_core.sann import coarse_quantizer, ivf_loops
from vecsketch.sketch_core.sann.coded import decoded_scan, search_loops

vectors, digest = uniforms(0, "test", 9000 * 70).reshape(-1, 70) - 0.4, hashlib.sha256()
vectors[5000:] *= np.arange(70) / 9
for metric, storage in (("cosine", "auto"), ("l2", "auto"), ("l2", "int8"), ("l1", "auto")):
    ann = SANN(70, metric, memory="400kB" if storage == "auto" else "1MB", storage=storage, window=8000)
    kde = SWAKDE(70, metric, window=3000, power=11)
    for sketch in (ann, kde):
        sketch.update(vectors)
        digest.update(dumps(sketch))
    found = ann.query(vectors[:50] + 0.1)
    digest.update(repr(found.ids).encode() + np.concatenate(found.distances).tobytes())
    for segment in getattr(ann._storage, "_segments", ()):
        queries = segment.codec.project(frozen(vectors[:50].astype("f4")))
        heaps = scan.empty_heaps(50, 10)
        decoded_scan.scan_decoded(segment, np.arange(segment.size), queries, *heaps)
        digest.update(heaps[0].tobytes() + heaps[1].tobytes())
    digest.update(kde.collisions(vectors[:50]).counts.tobytes())
kernels = {"hash": lsh_loops.hash_vectors, "scan": scan._scan, "assign": coarse_quantizer._assign_all}
kernels |= {"search": ivf_loops.search, "codes": search_loops.search, "project": transform._project}
code = {}
for name, kernel in kernels.items():
    # Numba shows no instructions for a loop that came from its cache, but the cache holds the optimised module.
    library = kernel.overloads[kernel.signatures[0]].library
    listing = library.codegen._tm.emit_assembly(library._get_module_for_linking())
    code[name] = re.findall(r"\\w+", listing)
print(json.dumps({"digest": digest.hexdigest(), "code": {name: sorted(set(words)) for name, words in code.items()}}))
"""
#: For each hot loop, x86 instructions of which it must hold one.
WANTED = {
    "hash": {"vaddps", "addps"},
    "scan": {"vpdpbusd", "vpdpwssd", "vpmaddwd", "pmaddwd"},
    "assign": {"vpdpbusd", "vpdpwssd", "vpmaddwd", "pmaddwd"},
    "codes": {"vpshufb", "vpdpbusd", "vpdpwssd", "vpmaddwd", "pmaddwd"},
    "project": {"vpdpbusd", "vpdpwssd", "vpmaddwd", "pmaddwd"},
    "search": {"vpopcntd", "vpsadbw", "psadbw"},
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    plainest = {"NUMBA_CPU_NAME": "x86-64" if platform.machine() == "x86_64" else "generic", "NUMBA_CPU_FEATURES": ""}
    runs = [
        subprocess.Popen([sys.executable, "-c", PROGRAM], env=os.environ | target, stdout=subprocess.PIPE)
        for target in ({}, plainest | {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("kernels"))})
    ]
    return [json.loads(run.communicate()[0]) for run in runs]


def test_state_and_answers_are_the_same_bits_on_both(outcomes):
    assert outcomes[0]["digest"] == outcomes[1]["digest"]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the instructions listed are x86's")
@pytest.mark.parametrize("loop", WANTED)
def test_the_hot_loops_hold_vector_instructions(outcomes, loop):
    for outcome in outcomes:
        assert WANTED[loop] & set(outcome["code"][loop])

"""Seeded vectors, and records without a broker."""

import json
from typing import NamedTuple

import msgpack
import numpy as np


def clustered(count, dim, seed=0, clusters=8, spread=0.35):
    """Vectors around centres that are the same for every seed."""
    centres = np.random.default_rng(dim).normal(size=(clusters, dim))
    rng = np.random.default_rng(seed)
    return (centres[rng.integers(clusters, size=count)] + spread * rng.normal(size=(count, dim))).astype(np.float32)


class Record(NamedTuple):
    """Stands in for confluent-kafka's Message."""

    at: int
    payload: bytes | None
    name: bytes | None = None
    time: int = 1

    def offset(self):
        return self.at

    def value(self):
        return self.payload

    def key(self):
        return self.name

    def timestamp(self):
        return 1, self.time


def as_json(document):
    return json.dumps(document).encode()


def binary(name, vector):
    return msgpack.packb({"id": name, "vector": np.asarray(vector, "<f4").tobytes()})


def mixed_traffic(count, dim, seed, ids=200):
    """Keys and values of every kind: inserts in both encodings, replacements, packs, deletes and junk."""
    rng = np.random.default_rng(seed)
    for vector in clustered(count, dim, seed):
        name, kind = f"id{rng.integers(ids)}", rng.random()
        if kind < 0.6:
            yield name.encode(), binary(name, vector)
        elif kind < 0.75:
            yield name.encode(), as_json({"vector": vector.tolist()})
        elif kind < 0.85:
            yield name.encode(), msgpack.packb({"vectors": np.stack([vector, vector + 1, -vector]).tobytes()})
        elif kind < 0.96:
            yield name.encode(), None
        else:
            yield name.encode(), b'{"vector": [1, '

"""Decoding records for a stream of three dimensions, with results that are easy to compare."""

from itertools import pairwise

from vecsketch.serde.records import RecordDecoder
from vecsketch.serde.shapes import Layout

NOW = 10**12
PLAIN = Layout(3)


def decode(records, layout=PLAIN):
    return RecordDecoder(layout, "cosine", "t", 2).decode(records, latest_timestamp=NOW)


def listed(decoded):
    """Each change as an id with its vector, or with None for a delete."""
    changes = decoded.changes
    ids = [bytes(changes.ids.text[start:end]).decode() for start, end in pairwise(changes.ids.starts)]
    return [
        (name, None if row < 0 else changes.vectors[row].tolist()) for name, row in zip(ids, changes.rows, strict=True)
    ]


def nested(depth):
    return [nested(depth - 1)] if depth else 0

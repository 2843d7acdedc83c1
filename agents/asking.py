"""From a query's fields to the stream it is about and a checked `Ask`."""

import numpy as np

from ..serde.errors import Refusal
from ..serde.limits import MAX_QUERY_VECTORS
from ..serde.queries import Query
from ..serde.vectors import read_vector, read_vectors
from ..sketch_core.errors import brief, one_of, suggestion
from ..sketch_core.jit import Array
from ..sketch_core.vectors import FAULTS, NOT_FINITE, find_faults
from .config import Config
from .features import OPS, Ask, Op
from .features.base import DEFAULT_INDEX
from .stream_config import StreamConfig


def find_stream(config: Config, name: str | None) -> StreamConfig:
    if name is None:
        if len(config.streams) > 1:
            raise Refusal("unknown_stream", f"name a stream: one of {', '.join(config.streams)}")
        return next(iter(config.streams.values()))
    if name not in config.streams:
        raise Refusal("unknown_stream", f"unknown stream {brief(name)}; {suggestion(name, config.streams)}")
    return config.streams[name]


def _find_op(query: Query) -> Op:
    choices = {op.index: op for op in OPS.values() if op.name == query.op}
    index = query.arguments.get("index", DEFAULT_INDEX) if len(choices) > 1 else DEFAULT_INDEX
    try:
        return choices[one_of("index", index, list(choices))]
    except ValueError as error:
        raise Refusal("bad_query", str(error)) from None


def make_ask(query: Query, stream: StreamConfig, sent_at_ms: int) -> Ask:
    op = _find_op(query)
    if op.section and op.section not in stream.features:
        section = f"[streams.{stream.name}.{op.section}]"
        raise Refusal(
            "sketch_disabled", f"the op {op.name} needs {section}, which is not switched on: add it to the config"
        )
    vectors = _read_vectors(query, stream) if op.takes_vectors else as_matrix(b"", stream)
    try:
        options = op.read_options(query.arguments, len(vectors))
    except ValueError as error:
        raise Refusal("bad_query", str(error)) from None
    return Ask(op.key, vectors, options, sent_at_ms if query.at is None else query.at)


def as_matrix(rows: bytes, stream: StreamConfig) -> Array:
    return np.frombuffer(rows, "<f4").astype(np.float32, copy=False).reshape(-1, stream.dim)


def _read_vectors(query: Query, stream: StreamConfig) -> Array:
    given = query.arguments
    if "vector" in given and "vectors" in given:
        raise Refusal("bad_query", "give vector or vectors, not both")
    if "vector" in given:
        vectors = as_matrix(read_vector(given["vector"], stream.dim, stream.dtype), stream)
    elif "vectors" in given:
        vectors = as_matrix(read_vectors(given["vectors"], stream.dim, MAX_QUERY_VECTORS, stream.dtype), stream)
    else:
        raise Refusal("missing_vector", f"the op {query.op} needs vector or vectors")
    faults = find_faults(vectors, stream.metric)
    for row in np.flatnonzero(faults)[:1].tolist():
        raise Refusal(
            "not_finite" if faults[row] == NOT_FINITE else "zero_vector", f"vector {row} {FAULTS[faults[row]]}"
        )
    return vectors

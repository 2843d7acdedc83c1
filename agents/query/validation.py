"""Checking a query's stream, op, vectors and options, which gives the request that each shard answers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...config import ConfigError
from ...serde.errors import Refusal
from ...serde.limits import MAX_QUERY_VECTORS
from ...serde.queries import Query
from ...serde.shapes import read_columns
from ...serde.vectors import read_vector, read_vectors
from ...sketch_core.common.errors import one_of
from ...sketch_core.common.fields import group_text
from ...sketch_core.common.vectors import FAULTS, NOT_FINITE, find_faults
from ...sketch_core.filtering.filters import read_filter
from ...sketch_core.native.jit import Array, frozen
from ..config.stream_config import StreamConfig
from ..config.worker_config import Config
from ..features import OP_NAMES, OPS, Op, ShardRequest
from ..features.base import DEFAULT_INDEX

_LITTLE_ENDIAN = np.dtype("<f4")
#: For each name that a query may give, its ops by their `index`.
_CHOICES = {name: {op.index: op for op in OPS.values() if op.name == name and not op.delegated} for name in OP_NAMES}


def find_stream(config: Config, name: str | None) -> StreamConfig:
    """The stream that a query names. Raises `Refusal`."""
    try:
        return config.find_stream(name)
    except ConfigError as error:
        raise Refusal("unknown_stream", str(error)) from None


def _find_op(query: Query) -> Op:
    choices = _CHOICES[query.op]
    index = query.arguments.get("index", DEFAULT_INDEX) if len(choices) > 1 else DEFAULT_INDEX
    try:
        return choices[one_of("index", index, list(choices))]
    except ValueError as error:
        raise Refusal("bad_query", str(error)) from None


def make_request(query: Query, stream: StreamConfig, sent_at_ms: int) -> ShardRequest:
    """Check the query's op against the stream, and read its vectors and options. Raises `Refusal`."""
    op = _find_op(query)
    if op.section and op.section not in stream.features:
        section = f"[streams.{stream.name}.{op.section}]"
        raise Refusal(
            "sketch_disabled", f"the op {op.name} needs {section}, which is not switched on: add it to the config"
        )
    vectors = _read_vectors(query, stream) if op.takes_vectors else as_matrix(b"", stream.dim)
    try:
        op = op.delegate(stream, query.arguments) or op
        options = {**op.read_options(query.arguments, len(vectors)), **_read_selection(op, stream, query.arguments)}
    except ValueError as error:
        raise Refusal("bad_query", str(error)) from None
    return ShardRequest(
        op.key, vectors, options, sent_at_ms if query.at is None else query.at, kernel=stream.kernels[op.key]
    )


def _read_selection(op: Op, stream: StreamConfig, given: Mapping[str, Any]) -> dict[str, Any]:
    """A query's `filter` and `group`. An op that cannot narrow its answer refuses them."""
    chosen = {name: given[name] for name in ("filter", "group") if name in given}
    for name in chosen.keys() - op.selects:
        takers = sorted({each.name for each in OPS.values() if name in each.selects})
        raise ValueError(f"the op {op.name} takes no {name}; these do: {', '.join(takers)}")
    if "filter" in chosen:
        read_filter(chosen["filter"], stream.settings.get(f"{op.section}.fields", ()))
    if "group" in chosen:
        if stream.group_by is None:
            raise ValueError(f"group needs group_by in [streams.{stream.name}]")
        chosen["group"] = group_text(chosen["group"])
    return chosen


def as_matrix(rows: bytes, dim: int) -> Array:
    """View little-endian float32 bytes as one row for each vector."""
    matrix: Array = np.ndarray((len(rows) // (4 * dim), dim), _LITTLE_ENDIAN, rows)
    return matrix if _LITTLE_ENDIAN.isnative else matrix.astype(np.float32)


def as_bytes(vectors: Array) -> bytes:
    """The reverse of `as_matrix`."""
    return (vectors if _LITTLE_ENDIAN.isnative else vectors.astype(_LITTLE_ENDIAN)).tobytes()


def _read_vectors(query: Query, stream: StreamConfig) -> Array:
    given, layout = query.arguments, stream.layout
    if "vector" in given and "vectors" in given:
        raise Refusal("bad_query", "give vector or vectors, not both")
    if "vector" in given:
        flat = layout.columns and type(given["vector"]) is dict and read_columns(given["vector"], layout.columns)
        vectors = as_matrix(read_vector(flat or given["vector"], stream.dim, layout.binary), stream.dim)
    elif "vectors" in given:
        vectors = as_matrix(read_vectors(given["vectors"], stream.dim, MAX_QUERY_VECTORS, layout.binary), stream.dim)
    else:
        raise Refusal("missing_vector", f"the op {query.op} needs vector or vectors")
    if layout.scales:
        with np.errstate(over="ignore", invalid="ignore"):
            vectors = frozen(vectors / np.array(layout.scales, np.float32))
    faults = find_faults(vectors, stream.metric)
    if any(faults.data):
        row = int(np.flatnonzero(faults)[0])
        raise Refusal(
            "not_finite" if faults[row] == NOT_FINITE else "zero_vector", f"vector {row} {FAULTS[faults[row]]}"
        )
    return vectors

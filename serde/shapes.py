"""One record's value as the ids and vectors that it adds or deletes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..sketch_core.errors import brief
from ..sketch_core.ids import id_texts
from . import documents
from .errors import Refusal
from .keys import read_id
from .limits import MAX_RECORD_VECTORS
from .vectors import read_vector, read_vectors

FORMATS = ("auto", "json", "msgpack")


@dataclass(frozen=True)
class Layout:
    """How a stream's records are written."""

    dim: int
    format: str = "auto"
    id_field: str = "id"
    vector_field: str = "vector"

    def encoding(self, value: bytes) -> documents.Encoding:
        if self.format == "auto":
            return documents.detect(value)
        return "json" if self.format == "json" else "msgpack"


class Content(NamedTuple):
    #: None where the value names no id.
    ids: Sequence[str] | None
    #: Float32 rows, or None for a delete.
    vectors: bytes | None
    packed: bool = False


def pick(document: Any, path: str) -> Any:
    """The value at a dotted path, or None. A key that itself holds dots comes first."""
    if type(document) is not dict:
        return None
    if path in document:
        return document[path]
    first, dot, rest = path.partition(".")
    return pick(document.get(first), rest) if dot else None


def read_content(value: bytes | None, layout: Layout) -> Content:
    if value is None:
        return Content(None, None)
    return read_document(documents.decode(value, layout.encoding(value)), layout)


def read_document(document: Any, layout: Layout) -> Content:
    if type(document) in (list, bytes):
        return Content(None, read_vector(document, layout.dim))
    if type(document) is not dict:
        raise Refusal("missing_vector", f"the value must be an object or a vector, got {brief(document)}")
    if (vector := pick(document, layout.vector_field)) is not None:
        name = pick(document, layout.id_field)
        return Content(None if name is None else [read_id(name)], read_vector(vector, layout.dim))
    if (vectors := document.get("vectors")) is not None:
        return _read_packed(document.get("ids"), vectors, layout.dim)
    raise Refusal(
        "missing_vector",
        f"no vector at {layout.vector_field!r}; the fields are {brief(list(document), 120)}. "
        "Set vector_field if it has another name",
    )


def _read_packed(ids: object, vectors: object, dim: int) -> Content:
    rows = read_vectors(vectors, dim, MAX_RECORD_VECTORS)
    if ids is None:
        return Content(None, rows, packed=True)
    count = len(rows) // (4 * dim)
    if type(ids) is not list or len(ids) != count:
        got = f"{len(ids)} ids" if type(ids) is list else brief(ids)
        raise Refusal("bad_id", f"ids must list one id for each of the {count} vectors, got {got}")
    try:
        return Content(id_texts(ids), rows, packed=True)
    except ValueError as error:
        raise Refusal("bad_id", str(error)) from None

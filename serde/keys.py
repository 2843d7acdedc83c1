"""Ids in record keys."""

import json

from ..sketch_core.ids import id_text
from . import documents
from .errors import Refusal

_JSON_STARTS = ('"', "{")


def read_id(value: object) -> str:
    try:
        return id_text(value)
    except ValueError as error:
        raise Refusal("bad_id", str(error)) from None


def key_for(name: str) -> bytes:
    """The key that `read_key` reads as this id."""
    return (json.dumps(name) if name.startswith(_JSON_STARTS) else name).encode()


def read_key(key: bytes, field: str = "id") -> str:
    """The keys `7`, `"7"` and `{"id": 7}` all name the id 7."""
    try:
        text = key.decode()
    except UnicodeDecodeError:
        raise Refusal("bad_id", "the record's key is needed as its id, but is not UTF-8 text") from None
    if not text.startswith(_JSON_STARTS):
        return read_id(text)
    try:
        value = documents.decode(key, "json")
    except Refusal:
        return read_id(text)
    if isinstance(value, dict):
        value = value.get(field, value.get("id", text))
    return read_id(value)

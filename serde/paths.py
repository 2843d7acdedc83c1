"""Finding a field in a decoded value."""

from typing import Any


class Many(list[Any]):
    """What a path finds in each object of a list that it passes through."""


def unwrap(document: Any) -> Any:
    """Kafka Connect's JSON wraps a value. `payload` alone means something else to Qdrant."""
    return (
        document["payload"] if type(document) is dict and "schema" in document and "payload" in document else document
    )


def pick(document: Any, path: str) -> Any:
    """The value at a dotted path, or None. A key that itself holds dots comes first."""
    if type(document) is dict and path in document:
        return document[path]
    first, dot, rest = path.partition(".")
    if type(document) is dict:
        return pick(document.get(first.removesuffix("[]")), rest) if dot else None
    if type(document) is not list:
        return None
    if first.isascii() and first.isdigit():
        member = document[int(first)] if int(first) < len(document) else None
        return pick(member, rest) if dot else member
    found = Many(pick(member, rest if first == "*" else path) if type(member) is dict else None for member in document)
    return found if any(member is not None for member in found) else None

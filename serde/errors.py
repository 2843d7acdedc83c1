"""Why bytes were refused."""

from typing import Any


class Refusal(ValueError):
    """A record or query that cannot be served. `code` is for programs, `message` for people."""

    def __init__(self, code: str, message: str, **details: Any) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.details = details


class SnapshotError(ValueError):
    """The bytes are not a whole snapshot."""


class NewerFormatError(SnapshotError):
    """A later release wrote the snapshot."""

"""Bytes in and out: records, queries, replies and sketch snapshots."""

from .errors import NewerFormatError, SnapshotError
from .snapshot import dumps, loads

__all__ = ["NewerFormatError", "SnapshotError", "dumps", "loads"]

"""The messages between workers. Their tags and fields are a wire format, which earlier releases also read."""

from functools import lru_cache
from typing import Any

import msgspec

from ...serde.queries import Partition
from ..state.coverage import Answer, Flawless
from ..tasks.asking import Parts

#: A topic, a partition, and the next offset that it must have reached.
Needed = tuple[str, int, int]


class Request(msgspec.Struct, tag="Request"):
    """Asks the owners of some partitions for their parts of an answer."""

    id: str
    sender: str
    stream: str
    fingerprint: str
    op: str
    vectors: bytes
    options: dict[str, Any]
    at: int
    #: A list of `Needed`, for `read_needed`.
    partitions: msgspec.Raw
    wait_s: float
    protocol: int = 1
    after: dict[str, int] = {}
    #: From protocol 2, these two take the place of `fingerprint`.
    kernel: str | None = None
    dim: int = 0
    #: The partition of the peers topic that takes the claims and results.
    inbox: int = 0
    #: Whether it went over Redis to one worker, who is to answer that way if it can.
    direct: bool = False


class Claim(msgspec.Struct, tag="Claim"):
    """Says that the sender owns these partitions and is still working on them."""

    id: str
    partitions: list[Partition]


class Result(msgspec.Struct, tag="Result"):
    """One partition's part of an answer, as protocol 1 sends it."""

    id: str
    partition: Partition
    #: An answer, or why there is none.
    outcome: Answer | str


class Results(msgspec.Struct, tag="Results"):
    """What one worker's partitions said in one pass."""

    id: str
    parts: Parts


class PooledResults(msgspec.Struct, tag="PooledResults"):
    """What one worker's partitions said from the copy of their points."""

    id: str
    #: Each one's `Flawless`, for `read_shards`.
    shards: msgspec.Raw
    partial: Any


class News(msgspec.Struct, tag="News"):
    """The outcome of a check for drift."""

    sender: str
    report: dict[str, Any]


class Presence(msgspec.Struct, tag="Presence"):
    """A worker's heartbeat, which says what its config covers."""

    sender: str
    #: Each stream's topics. A worker that is leaving sends None.
    streams: dict[str, list[str]] | None
    #: A worker that is starting names its greeting, and the others repeat that name in their answers.
    greeting: str | None = None
    answers: str | None = None
    #: In an answer, the deployment token that the sender has just read from its Redis.
    token: str | None = None


class Owned(msgspec.Struct, tag="Owned"):
    """A worker's heartbeat over Redis, which names the stream, topic and partition of each of its shards."""

    sender: str
    shards: list[tuple[str, str, int]]


class Forward(msgspec.Struct, tag="Forward"):
    """A whole query, handed to a worker whose config covers more of its stream."""

    id: str
    sender: str
    key: bytes | None
    value: bytes | None
    sent_at_ms: int
    stream: str


class Forwarded(msgspec.Struct, tag="Forwarded"):
    """The encoded reply to a `Forward`."""

    id: str
    reply: bytes


class Survey(msgspec.Struct, tag="Survey"):
    """Asks every worker for its part of the dashboard, as of the second `now`."""

    id: str
    sender: str
    now: int


class Surveyed(msgspec.Struct, tag="Surveyed"):
    """One worker's answer to a `Survey`."""

    id: str
    part: dict[str, Any]


_Response = Claim | Result | Results | PooledResults | Forwarded | Surveyed
Message = Request | Survey | News | Presence | Owned | Forward | _Response
decode_message = msgspec.msgpack.Decoder(Message).decode
# These two parts of a message seldom differ from those of the one before, and are most of the work of decoding it.
read_needed = lru_cache(32)(msgspec.msgpack.Decoder(frozenset[Needed]).decode)
read_shards = lru_cache(256)(msgspec.msgpack.Decoder(dict[Partition, Flawless]).decode)


def encoded(value: object) -> msgspec.Raw:
    """A part of a message that is encoded ahead of the rest."""
    return msgspec.Raw(msgspec.msgpack.encode(value))

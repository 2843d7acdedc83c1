"""The blocking client."""

import time
from concurrent.futures import wait
from typing import Any, Self

from numpy.typing import ArrayLike

from .base import BaseClient
from .replies import Reply
from .writer import Shape


class Client(BaseClient[Reply]):
    """Sends vectors and asks about them. Threads may share one.

    A query includes everything that this client has sent, unless `read_your_writes` is false.
    """

    def send(
        self,
        topic: str,
        vectors: ArrayLike,
        ids: Any = None,
        *,
        labels: Any = None,
        timestamps: ArrayLike | None = None,
        **shape: Any,
    ) -> None:
        """Queue one vector or many. A known id has its vector replaced. `labels` is one for all, or one each.

        `timestamps` are in milliseconds, and default to now. Many vectors share a record, which is faster,
        unless `packed=False`: a compacted topic needs each to have its id as its key. For a stream with its
        own layout, give its `id_field`, `vector_field` and `label_field`, and `json=True` if it takes only JSON.
        """
        self._session.check_open()
        self._session.writer.send(topic, vectors, ids, labels, timestamps, Shape(**shape))

    def delete(self, topic: str, ids: Any) -> None:
        """Queue the removal of one id or many."""
        self._session.check_open()
        self._session.writer.delete(topic, ids)

    def flush(self, timeout: float | None = None) -> list[dict[str, Any]]:
        """Wait until the broker has what was sent, or raise `SendError`. Returns a query's `after` for it."""
        return self._session.writer.flush(self._session.seconds(timeout))

    def query(
        self,
        op: str,
        vectors: ArrayLike | None = None,
        *,
        timeout: float | None = None,
        read_your_writes: bool = True,
        **options: Any,
    ) -> Reply:
        """Ask, with any of the protocol's fields as `options`. Raises `QueryError` or `QueryTimeout`."""
        session = self._session
        seconds = session.seconds(timeout)
        deadline = time.monotonic() + seconds
        parts = []
        for message in session.prepare(op, vectors, options, read_your_writes, seconds):
            left = deadline - time.monotonic()
            future = session.post(message, left)
            try:
                if not wait([future], max(0, left)).done:
                    raise session.timed_out(seconds)
                parts.append(future.result())
            finally:
                future.cancel()
        return Reply.join(parts)

    def close(self) -> None:
        """Flush, and disconnect."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

"""What both clients share: how they are made, and a method for each op."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Self, TypeVar

from numpy.typing import ArrayLike

from ..config import ConfigSource, KafkaConfig, read_settings
from ..config.sections import read_section
from ..serde.limits import DEFAULT_TIMEOUT_MS
from .session import Session

_Answer = TypeVar("_Answer")


class BaseClient(ABC, Generic[_Answer]):
    def __init__(
        self,
        brokers: str | KafkaConfig = "127.0.0.1:9092",
        *,
        timeout: float = DEFAULT_TIMEOUT_MS / 1000,
        reply_to: str | None = None,
        **kafka: Any,
    ) -> None:
        """Connect, or raise `Unreachable`.

        `timeout` is in seconds. `reply_to` names a reply topic other than `<prefix>.replies`. Further
        arguments are keys of the config's `[kafka]` section, such as `prefix` or `sasl_username`.
        """
        self._session = Session(brokers, timeout, reply_to, kafka)

    @classmethod
    def from_config(cls, source: ConfigSource = "vecsketch.toml", **options: Any) -> Self:
        """Connect as the worker with this config does."""
        return cls(read_section(KafkaConfig, "kafka", read_settings(source).get("kafka", {})), **options)

    @abstractmethod
    def query(
        self,
        op: str,
        vectors: ArrayLike | None = None,
        *,
        timeout: float | None = None,
        read_your_writes: bool = True,
        **options: Any,
    ) -> _Answer: ...

    def neighbors(self, vectors: ArrayLike, k: int = 10, **options: Any) -> _Answer:
        return self.query("neighbors", vectors, k=k, **options)

    def density(self, vectors: ArrayLike, **options: Any) -> _Answer:
        return self.query("density", vectors, **options)

    def kde(self, vectors: ArrayLike, **options: Any) -> _Answer:
        return self.query("kde", vectors, **options)

    def classify(self, vectors: ArrayLike, **options: Any) -> _Answer:
        return self.query("classify", vectors, **options)

    def distinct(self, **options: Any) -> _Answer:
        return self.query("distinct", **options)

    def sample(self, k: int = 10, **options: Any) -> _Answer:
        return self.query("sample", k=k, **options)

    def drift(self, **options: Any) -> _Answer:
        return self.query("drift", **options)

    def stats(self, **options: Any) -> _Answer:
        return self.query("stats", **options)

"""How both clients are made."""

from typing import Any, Self

from ..config import ConfigSource, KafkaConfig, read_settings
from ..config.sections import read_section
from ..serde.limits import DEFAULT_TIMEOUT_MS
from .session import Session


class BaseClient:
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

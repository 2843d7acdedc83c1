"""The first contact with the brokers, which turns silence into a message that names the cause."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException, Producer

from .kafka import KafkaConfig
from .sections import ConfigError

_Client = TypeVar("_Client")
_HOPELESS = (KafkaError._AUTHENTICATION, KafkaError._SSL)


class Unreachable(ConnectionError):
    """A broker or Redis did not answer, or refused the credentials."""


def describe(error: BaseException) -> str:
    """The text of an error, without confluent-kafka's wrapping."""
    cause = error.args[0] if error.args else None
    return cause.str() if isinstance(cause, KafkaError) else str(error) or type(error).__name__


def is_fatal(error: KafkaError) -> bool:
    """Whether the client that reported this error can never work again."""
    return error.fatal() or error.code() == KafkaError._FATAL


def serve(call: Callable[[float], int], timeout: float) -> int:
    """Call a producer's `poll` or `flush`. A fatal error is raised as a `KafkaException`.

    The binding turns that into a `SystemError` if it still has delivery reports to hand out.
    """
    try:
        return call(timeout)
    except SystemError as error:
        raise KafkaException(KafkaError(KafkaError._FATAL, describe(error.__cause__ or error), fatal=True)) from None


def connect(kind: Callable[[dict[str, Any]], _Client], config: KafkaConfig, properties: Mapping[str, Any]) -> _Client:
    """Make a producer or admin client, and wait until a broker has answered it."""
    errors: list[KafkaError] = []

    def note(error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            errors[:] = [error]

    try:
        client: Any = kind({**properties, "error_cb": note})
    except (KafkaException, TypeError, ValueError) as error:
        raise ConfigError(f"[kafka] cannot be used: {describe(error)}") from None
    # A client that is given up on must be closed. The traceback would keep it alive and reconnecting, and a TLS
    # handshake that is under way when the process exits crashes it.
    with ExitStack() as on_failure:
        on_failure.enter_context(client)
        _await_answer(client, config, errors)
        on_failure.pop_all()
    return client  # type: ignore[no-any-return]


def _await_answer(client: Any, config: KafkaConfig, errors: list[KafkaError]) -> None:
    """`errors` holds the last error that the client has reported, if any."""
    deadline, patience = time.monotonic() + config.connect_timeout, 0.5
    while True:
        try:
            client.list_topics(timeout=min(patience, max(0.1, deadline - time.monotonic())))
        except KafkaException as error:
            client.poll(0)
            if time.monotonic() >= deadline or (errors and errors[0].code() in _HOPELESS):
                cause = errors[0].str() if errors else describe(error)
                raise Unreachable(f"cannot connect to Kafka at {config.brokers}: {cause}") from None
            patience *= 2
        else:
            return


def is_embedded_cluster(client: Any, timeout: float) -> bool:
    """Whether the brokers are librdkafka's built-in cluster."""
    return str(client.list_topics(timeout=timeout).cluster_id).startswith("mockCluster")


def is_embedded(config: KafkaConfig) -> bool:
    """Connect, and return whether the brokers are librdkafka's built-in cluster."""
    return is_embedded_cluster(connect(Producer, config, config.producer_properties("client")), config.connect_timeout)

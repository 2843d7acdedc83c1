"""The commands, and the one place where their errors become short messages."""

import sys

import click
from confluent_kafka import KafkaException

from ..client import QueryError, SendError
from ..config import ConfigError
from ..config.connect import describe
from .checkpoints import export, reset
from .demo import demo
from .local import local
from .query import query
from .status import status
from .worker import worker

_EXPECTED = (ConfigError, ConnectionError, KafkaException, QueryError, SendError)


@click.group(
    commands=[demo, local, worker, query, status, export, reset],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="vecsketch")
def vecsketch() -> None:
    """Nearest neighbours and sliding-window density over Kafka topics of vectors, in fixed memory."""


def main() -> None:
    try:
        vecsketch(prog_name="vecsketch")
    except _EXPECTED as error:
        click.echo(f"Error: {describe(error)}", err=True)
        sys.exit(1)

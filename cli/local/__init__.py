"""`vecsketch local`: a broker and Valkey on loopback, for trying things out."""

import json
import signal
import sys
import time
from contextlib import suppress

import click

from .services import local_services


def exit_on_termination() -> None:
    """Turn SIGTERM and SIGHUP into an exit that cleans up, as Ctrl-C already is."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))


@click.command()
@click.option("--apache-kafka", is_flag=True, help="Run Apache Kafka, which needs Java 17 and Maven.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON when ready.")
def local(apache_kafka: bool, as_json: bool) -> None:
    """Run a broker and Valkey on free loopback ports until interrupted. Their data goes with them."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), local_services(apache_kafka) as services:
        if as_json:
            click.echo(json.dumps({"brokers": services.brokers, "redis_url": services.redis_url}))
        else:
            click.echo("Ready. In another shell, point vecsketch here with:\n")
            click.echo(
                f"  export VECSKETCH_KAFKA__BROKERS={services.brokers} VECSKETCH_REDIS__URL={services.redis_url}\n"
            )
            if not apache_kafka:
                click.echo("The embedded broker keeps about 5 MB a partition; --apache-kafka has no such limit.")
            click.echo("Ctrl-C stops both and deletes their data.")
        while not (ended := services.ended()):
            time.sleep(0.5)
        raise click.ClickException(f"{ended} has stopped")

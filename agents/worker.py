"""A Faust app that runs vecsketch alone."""

import asyncio
import logging
import signal
from dataclasses import replace

import faust

from .config.worker_config import Config
from .plugin import attach
from .runtime.process_tuning import keep_trimming, tune_process

_DEFAULT_LISTEN = ("127.0.0.1", 6066)


class _BareApp(faust.App):
    """No consumer, producer, tables or web server of Faust's own: the plugin brings what it needs."""

    logger = logging.getLogger("faust.app")

    class BootStrategy(faust.App.BootStrategy):  # type: ignore[misc,valid-type]
        enable_kafka = False
        enable_web = False

    async def on_first_start(self) -> None:
        """Faust would create a data folder here, and nothing is kept on disk."""


def run_worker(config: Config) -> None:
    """Run until SIGTERM or SIGINT, then checkpoint and leave the group."""
    # Its loop is written in C, which makes a small query cheaper. Windows, where no worker runs, does not have it.
    import uvloop

    config = replace(config, http=replace(config.http, listen=config.http.listen or _DEFAULT_LISTEN))
    uvloop.run(_run(config))


async def _run(config: Config) -> None:
    loop, asked_to_stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, asked_to_stop.set)
    app = _BareApp(f"{config.kafka.prefix}-worker", loop=loop, web_enabled=False)
    attach(app, config)
    trimming = asyncio.create_task(keep_trimming())
    try:
        await app.start()
        tune_process()
        await app.wait(asked_to_stop.wait())
    finally:
        trimming.cancel()
        crash = app.crash_reason
        await app.stop()
    if crash:
        raise crash

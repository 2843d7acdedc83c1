"""Options that several commands share."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ..config import ConfigError
from ..sketch_core.errors import brief, suggestion

if TYPE_CHECKING:
    from ..agents.config import Config
    from ..agents.stream_config import StreamConfig

_F = TypeVar("_F", bound=Callable[..., Any])
DEFAULT_CONFIG = Path("vecsketch.toml")


def _default_config() -> Path | None:
    return DEFAULT_CONFIG if DEFAULT_CONFIG.exists() else None


def config_option(command: _F) -> _F:
    explanation = f"The config file. By default {DEFAULT_CONFIG} if it exists. VECSKETCH_ variables override it."
    kind = click.Path(path_type=Path)
    return click.option("-c", "--config", "config_path", type=kind, default=_default_config, help=explanation)(command)


def json_option(command: _F) -> _F:
    return click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")(command)


def pick_stream(config: "Config", name: str | None) -> "StreamConfig":
    if name is None and len(config.streams) > 1:
        raise ConfigError(f"name a stream: one of {', '.join(config.streams)}")
    if name is not None and name not in config.streams:
        raise ConfigError(f"unknown stream {brief(name)}; {suggestion(name, config.streams)}")
    return config.streams[name or next(iter(config.streams))]


def optional_module(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ModuleNotFoundError:
        hint = f"pip install '.[{extra}]' in a clone"
        raise click.ClickException(f"this needs {name.partition('.')[0]}, from the extra {extra!r}: {hint}") from None

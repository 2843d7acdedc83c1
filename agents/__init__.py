"""The Faust plugin and the worker. Names load on first use, so that reading a config needs no Faust."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .config import Config, load_config
    from .plugin import attach

__all__ = ["Config", "attach", "load_config"]

_HOMES = {"Config": "config", "load_config": "config", "attach": "plugin"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)

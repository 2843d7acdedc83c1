"""`[streams.X]`: a stream's topics, its records' layout, its sketches, and what to do on a mismatch."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, Self

from ..config import sections
from ..config.sections import ConfigError, choice, integer, list_of, seconds, setting, text, typed
from ..serde.shapes import FORMATS, Layout
from ..sketch_core import Sketch
from ..sketch_core.limits import MAX_DIM, MAX_SEED, METRICS
from ..sketch_core.window import Window
from .features import FEATURES


@dataclass(frozen=True)
class RecoveryConfig:
    """`stop` halts the partition until someone acts. The others carry on, and say so."""

    on_gap: str = setting(choice("continue", "stop"), "continue")
    on_lost_checkpoint: str = setting(choice("rebuild", "stop"), "rebuild")
    on_recreated_topic: str = setting(choice("rebuild", "stop"), "stop")
    on_changed_settings: str = setting(choice("rebuild", "stop"), "stop")


def _window(path: str, value: Any) -> Window | None:
    try:
        return Window.parse(typed(value))
    except ValueError as error:
        raise ValueError(f"{path.removesuffix('window')}{error}") from None


@dataclass(frozen=True, kw_only=True)
class StreamConfig:
    name: str
    topics: tuple[str, ...] = setting(list_of(sections.name))
    dim: int = setting(integer(1, MAX_DIM))
    metric: str = setting(choice(*METRICS), "cosine")
    window: Window | None = setting(_window, None)
    seed: int = setting(integer(0, MAX_SEED), 0)
    format: str = setting(choice(*FORMATS), "auto")
    id_field: str = setting(text, "id")
    vector_field: str = setting(text, "vector")
    max_clock_skew: float = setting(seconds, 60.0)
    recovery: RecoveryConfig = setting(sections.section(RecoveryConfig), RecoveryConfig())
    #: For each sketch that is switched on, the keys of its section.
    features: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def read(cls, name: str, table: Any) -> Self:
        path = f"streams.{sections.name('the name of a stream', name)}"
        features: dict[str, dict[str, Any]] = {}
        stream = sections.read_section(cls, path, table, FEATURES, name=name, features=features)
        for section, feature in FEATURES.items():
            given = typed(table.get(section, feature.on_by_default))
            given = {"enabled": given} if isinstance(given, bool) else given
            keys = sections.check_keys(f"{path}.{section}", given, [*feature.keys, "enabled"])
            if sections.flag(f"{path}.{section}.enabled", keys.pop("enabled", True)):
                features[section] = {key: typed(value) for key, value in keys.items()}
        stream.settings  # noqa: B018  # Building the sketches checks their keys.
        return stream

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.dim, self.format, self.id_field, self.vector_field)

    @property
    def given(self) -> dict[str, Any]:
        """The stream's own keys that differ from their defaults, as a config would hold them."""
        written: dict[str, Any] = {"topics": list(self.topics), "window": self.window and str(self.window)}
        written["max_clock_skew"] = f"{self.max_clock_skew * 1000:.0f}ms"
        changed = (
            f.name for f in fields(self) if f.metadata and f.name != "recovery" and getattr(self, f.name) != f.default
        )
        return {name: written.get(name, getattr(self, name)) for name in changed}

    @property
    def windowed_by_time(self) -> bool:
        return self.window is not None and self.window.unit == "ms"

    def new_sketches(self) -> dict[str, Sketch]:
        shared = {"dim": self.dim, "metric": self.metric, "seed": self.seed}
        sketches = {}
        for section, keys in self.features.items():
            try:
                sketches[section] = FEATURES[section].sketch(**shared, window=self.window, **keys)
            except ValueError as error:
                raise ConfigError(f"[streams.{self.name}.{section}]: {error}") from None
        return sketches

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Everything that state depends on, with defaults filled in. A checkpoint must agree with it."""
        shared = {"metric": self.metric, "seed": self.seed, "window": str(self.window) if self.window else None}
        settings = asdict(self.layout) | shared | {"sketches": sorted(self.features)}
        for section, sketch in self.new_sketches().items():
            settings |= {f"{section}.{key}": value for key, value in sketch.params.items() if key not in settings}
        return settings

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:16]

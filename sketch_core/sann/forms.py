"""How `storage="auto"` leaves its exact form: for codes wherever they can serve, and otherwise for rows."""

from typing import Any

import numpy as np

from ..common.fields import Tags
from ..common.ids import Ids, id_texts
from ..common.seeding import uniforms
from ..native.jit import frozen
from ..quantization.codec import Codec
from ..quantization.training_sample import TRAINING_POINTS
from .coded.budget import head_points
from .coded.storage import CodedStorage, Settings
from .grouped_rows import GroupedRows
from .handover import Handover, Reshaping
from .storage import TOLERABLE_ROUNDING, Storage

Rows = Storage | GroupedRows


def _learn(points: Handover, settings: Settings) -> Codec | None:
    if len(points.ids) < head_points(settings.dim, settings.memory):
        return None
    return settings.learn(points.vectors(np.arange(min(len(points.ids), TRAINING_POINTS))), first=True)


def _blurs(codec: Codec | None) -> bool:
    return codec is not None and (codec.code_error > TOLERABLE_ROUNDING / 4 * codec.neighbor_distance)


def _coded(points: Handover, settings: Settings, codec: Codec | None) -> CodedStorage:
    coded = CodedStorage(settings)
    coded.begin(points, codec)
    return coded


def as_codes(storage: Rows | CodedStorage, settings: Settings) -> CodedStorage:
    """The storage itself if it is coded, and otherwise a coded copy."""
    if isinstance(storage, CodedStorage):
        return storage
    points = storage.handover()
    return _coded(points, settings, _learn(points, settings))


def outgrow(storage: Rows, settings: Settings | None) -> Rows | CodedStorage:
    """What a sample becomes that is too large to stay exact. `settings` is None where codes cannot serve.

    Neighbours that lie too close for even the finest codes, compared with the spread of the data, stay as float32.
    """
    if settings is None:
        storage.settle()
        return storage
    codec = _learn(points := storage.handover(), settings)
    if _blurs(codec):
        storage.settle("float32")
        return storage
    return _coded(points, settings, codec)


def carry_over(old: Any, empty: Any, settings: Settings | None, change: Reshaping) -> Any:
    """The storage that takes the place of `old` under another memory, window or fields. `empty` is a new sketch's."""
    if settings and isinstance(old, CodedStorage) and old.suits(settings):
        coded = CodedStorage(settings)
        coded.take_codes(old, change)
        return coded
    points = old.handover().reshaped(change)
    if empty.form != "auto" or old.form in ("float32", "int8"):
        empty.take(points, old.form if empty.form == "auto" else empty.form)
        return empty
    if old.form == "auto":
        empty.take(points, "auto")
        if empty.stays_exact:
            return empty
    if settings:
        codec = _learn(points, settings)
        if old.form == "codes" or not _blurs(codec):
            return _coded(points, settings, codec)
    empty.take(points, "float32")
    return empty


def warm_up() -> None:
    """Compile the loops that write and search codes, without first compiling those of the exact form."""
    settings, count = Settings(32, False, 0, 100_000, 0), 600
    vectors = uniforms(0, "warm-up", 32 * count).reshape(count, 32).astype(np.float32)
    clock, ids = CodedStorage(settings).log.clock_state(), Ids.pack(id_texts(range(count)))
    points = Handover(clock, ids, np.zeros(count, np.int64), Tags(), lambda rows: frozen(vectors[rows]))
    _coded(points, settings, _learn(points, settings))

"""What the sketches that count hashed vectors share."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import ArrayLike

from ..common.base import Sketch
from ..common.errors import whole_number
from ..common.window import WindowSpec
from ..native.jit import Array
from .lsh import LSH

MAX_CELLS_IN_A_ROW = 2**16
MAX_CELLS = 2**26
# Hash this many values at a time: it bounds scratch memory and keeps it in the cache.
_SLICE_VALUES = 2**17


class HashedSketch(Sketch):
    """The base of the sketches that count vectors in the cells of an `LSH`, which `lsh` holds."""

    def __init__(
        self,
        dim: int,
        metric: str,
        window: WindowSpec,
        rows: int,
        power: int,
        bandwidth: float | None,
        cells: int | None,
        center: ArrayLike | None,
        normalize: bool,
        seed: int,
        family: type[LSH] = LSH,
    ) -> None:
        super().__init__(dim, metric, window, seed)
        if cells is not None:
            whole_number("cells", cells, 2, MAX_CELLS_IN_A_ROW)
        self.lsh = family(
            dim,
            metric,
            rows=rows,
            power=power,
            bandwidth=bandwidth,
            cells=cells,
            center=center,
            normalize=normalize,
            seed=seed,
        )
        whole_number("rows times cells", self.lsh.rows * self.lsh.cells, 2, MAX_CELLS)

    @property
    def params(self) -> dict[str, Any]:
        lsh = self.lsh
        shape = {"rows": lsh.rows, "power": lsh.power, "cells": lsh.cells}
        return super().params | shape | lsh.geometry

    def _hashed(self, vectors: Any, values: int = _SLICE_VALUES) -> Iterator[tuple[slice, Array]]:
        length = max(16, values // self.lsh.rows)
        for start in range(0, len(vectors), length):
            part = slice(start, start + length)
            yield part, self.lsh.hash_checked(vectors[part])

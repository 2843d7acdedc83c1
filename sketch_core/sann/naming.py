"""Looking up the ids and the fields of the points that a batch of queries has found."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..common.fields import FieldLists
from ..native.jit import Array


def name_points(
    storage: Any, fields: Sequence[str], slots: Array, counts: Array, among: Array | None
) -> tuple[list[list[str]], FieldLists | None]:
    """The ids and the `fields` in the first `counts` of each query's `slots` (queries, k).

    Where the search was `among` fewer slots than were found, each of those is read once, and its id is shared.
    """
    sizes = counts.tolist()
    total = sum(sizes)
    found = slots.ravel() if total == slots.size else slots[np.arange(slots.shape[1]) < counts[:, None]]
    if among is None or total <= len(among):
        rows = FieldLists(fields, storage.tags(found).fields, counts) if fields else None
        return _split(storage.id_of(found), sizes), rows
    place_of = np.empty(among.max() + 1, np.int64)
    place_of[among] = np.arange(len(among))
    places = place_of.take(found)
    names = np.array(storage.id_of(among), object).take(places)
    ids = names.reshape(slots.shape).tolist() if total == slots.size else _split(names.tolist(), sizes)
    return ids, FieldLists(fields, storage.tags(among).fields, counts, places) if fields else None


def _split(names: list[str], sizes: list[int]) -> list[list[str]]:
    if len(sizes) == 1:
        return [names]
    return [names[start:end] for start, end in pairwise(accumulate(sizes, initial=0))]

"""Filters in MongoDB's spelling, checked once and then matched against stored rows of fields."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import brief
from ..common.fields import MAX_ROW_BYTES, join_rows, known_fields, scalar
from ..native.jit import Array, frozen
from .row_loops import BOOLEAN, LIST, NULL, NUMBER, TEXT, TEXT_BUCKETS, Operands, match, text_bucket

MAX_DEPTH = 8
MAX_CONDITIONS = 64
#: The limit on all the values that one filter compares with.
MAX_VALUES = 4096
#: For each comparison, whether it accepts a value below, equal to and above its operand.
_COMPARISONS = {"$lt": (1, 0, 0), "$lte": (1, 1, 0), "$gt": (0, 0, 1), "$gte": (0, 1, 1)}
OPERATORS = ("$eq", "$ne", "$in", "$nin", *_COMPARISONS, "$exists")
_KINDS = {type(None): NULL, bool: BOOLEAN, int: NUMBER, float: NUMBER, str: TEXT}


class _Condition(NamedTuple):
    """Whether any member of one field is accepted by `operands`, or if `negated` whether none is."""

    field: int
    operands: Operands
    negated: bool

    def matches(self, text: Array, starts: Array) -> Array:
        found = np.empty(len(starts), np.bool_)
        match(frozen(text), frozen(starts), self.field, self.operands, found)
        return ~found if self.negated else found


class Filter(NamedTuple):
    """A checked filter: all of its `parts` must hold, or any one of them."""

    needs_all: bool
    parts: Sequence["Filter | _Condition"]

    def matches(self, text: Array, starts: Array) -> Array:
        """For each of the rows in `text` at `starts`, whether it passes."""
        if not self.parts:
            return np.full(len(starts), self.needs_all)
        found = self.parts[0].matches(text, starts)
        for part in self.parts[1:]:
            undecided = np.flatnonzero(found == self.needs_all)
            found[undecided] = part.matches(text, starts[undecided])
        return found


def _operands(values: Sequence[Any], comparison: tuple[int, int, int] | None = None) -> Operands:
    """Operands that accept any of `values`, or else what the comparison accepts of the one value's own kind."""
    ordered: list[Any] = sorted(
        {(_KINDS[type(each)], each.encode() if type(each) is str else each or 0) for each in values}
    )
    numbers = [0 if kind == TEXT else value for kind, value in ordered]
    text = join_rows([value if kind == TEXT else b"" for kind, value in ordered])
    accepts = np.zeros((LIST, 2 * len(ordered) + 1), np.bool_)
    if comparison:
        accepts[ordered[0][0]] = comparison
    else:
        accepts[:, 1::2] = True
    kinds, highs = np.array([kind for kind, _ in ordered], np.uint8), np.array(numbers, np.float64)
    lows = np.array([each - int(float(each)) if type(each) is int else 0 for each in numbers], np.float64)
    reals = [float(value) for kind, value in ordered if kind == NUMBER]
    buckets = np.full(TEXT_BUCKETS, bool(comparison and accepts[TEXT].any()))
    buckets[[text_bucket(value) for kind, value in ordered if kind == TEXT]] = True
    screen = min(reals, default=math.inf), max(reals, default=math.inf), buckets
    return Operands(kinds, highs, lows, text.text, text.starts, accepts, len(ordered).bit_length(), *screen)


def equal_to(field: int, value: Any) -> Filter:
    """The filter that one field, given by its position, equals a scalar."""
    return Filter(True, [_Condition(field, _operands([value]), False)])


def read_filter(given: object, names: Sequence[str]) -> Filter:
    """Check a filter on the fields with these names. Raises a `ValueError` that names the cause.

    >>> read_filter({"price": {"$below": 5}}, ["price"])
    Traceback (most recent call last):
    ValueError: unknown operator '$below' for 'price'; known: $eq, $ne, $in, $nin, $lt, $lte, $gt, $gte, $exists
    """
    return _Reader(names).read(given, 1)


def fields_in(given: Mapping[str, Any]) -> set[str]:
    """The names of the fields that a filter tests. It must have passed `read_filter`."""
    nested = (fields_in(each) for name in ("$and", "$or") for each in given.get(name, ()))
    return {name for name in given if not name.startswith("$")}.union(*nested)


class _Reader:
    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._conditions, self._values = names, 0, 0

    def _count(self, conditions: int, values: int = 0) -> None:
        self._conditions, self._values = self._conditions + conditions, self._values + values
        if self._conditions > MAX_CONDITIONS or self._values > MAX_VALUES:
            raise ValueError(f"a filter may have {MAX_CONDITIONS} conditions, and {MAX_VALUES:,} values in all")

    def read(self, given: object, depth: int) -> Filter:
        if not isinstance(given, Mapping):
            raise ValueError(f'a filter must be an object such as {{"lang": "en"}}, got {brief(given)}')
        if depth > MAX_DEPTH:
            raise ValueError(f"a filter may be nested {MAX_DEPTH} levels deep")
        self._count(not given)
        parts: list[Filter | _Condition] = []
        for name, value in given.items():
            if name in ("$and", "$or"):
                if not isinstance(value, list | tuple) or not value:
                    raise ValueError(f"{name} needs a list of one or more filters, got {brief(value)}")
                parts.append(Filter(name == "$and", [self.read(each, depth + 1) for each in value]))
            elif isinstance(name, str) and name.startswith("$"):
                known = f"$and and $or, and under a field {', '.join(OPERATORS)}"
                raise ValueError(f"unknown operator {brief(name)} in the filter; known: {known}")
            elif name not in self._names:
                raise ValueError(f"unknown field {brief(name)} in the filter; {known_fields(name, self._names)}")
            else:
                tests = value if isinstance(value, Mapping) and value else {"$eq": value}
                parts += [self._condition(name, operator, operand) for operator, operand in tests.items()]
        return Filter(True, parts)

    def _condition(self, name: str, operator: object, operand: Any) -> _Condition:
        if operator not in OPERATORS:
            raise ValueError(f"unknown operator {brief(operator)} for {name!r}; known: {', '.join(OPERATORS)}")
        field, many = self._names.index(name), operator in ("$in", "$nin")
        operand = operand.tolist() if isinstance(operand, np.ndarray) else operand
        if many != isinstance(operand, list | tuple | set | frozenset):
            wanted = "a list" if many else "one value; for any of several, use $in"
            raise ValueError(f"{operator} for {name!r} needs {wanted}, got {brief(operand)}")
        self._count(1, len(operand) if many else 1)
        try:
            values = [None if each is None else scalar(each) for each in (operand if many else [operand])]
        except ValueError as error:
            raise ValueError(f"{operator} for {name!r}: its value {error}") from None
        if any(type(each) is str and len(each) > MAX_ROW_BYTES for each in values):
            raise ValueError(f"{operator} for {name!r}: its text is longer than any field, at most {MAX_ROW_BYTES:,}")
        if operator == "$exists":
            if type(values[0]) is not bool:
                raise ValueError(f"$exists for {name!r} needs true or false, got {brief(operand)}")
            return _Condition(field, _operands([None]), values[0])
        if operator in _COMPARISONS and type(values[0]) not in (int, float, str):
            raise ValueError(f"{operator} for {name!r} needs a number or text, got {brief(operand)}")
        return _Condition(field, _operands(values, _COMPARISONS.get(operator)), operator in ("$ne", "$nin"))

"""Random fields and filters, and a plain Python oracle for MongoDB's rules."""

import operator

from hypothesis import strategies as st

NAMES = ["a", "b", "meta.c"]
VALUES = [
    *(0, 1, -1, 5, 5.0, 5.5, -33, 200, -200, 70_000, -70_000, 2**32, 2**53, 2**53 + 1, 2.0**53, 2**63 - 1, -(2**63)),
    *(
        127,
        128,
        -32,
        -128,
        255,
        65_535,
        2**32 - 1,
        -(2**31),
        "customer-1",
        "merchant-1",
        "y" + "x" * 30,
        "y" + "x" * 31,
    ),
    *(-0.0, 1e300, True, False, "", "5", "en", "eng", "é", "\0", "x" * 40, "x" * 300),
]
_ORDERS = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}


def random_fields(rng):
    def value():
        if (kind := rng.random()) < 0.25:
            return (
                None if kind < 0.1 else [VALUES[i] for i in rng.integers(len(VALUES) - 1, size=rng.choice([0, 2, 17]))]
            )
        return VALUES[rng.integers(len(VALUES))]

    return {name: value() for name in NAMES if rng.random() < 0.9}


_values = st.sampled_from([*VALUES, None])
_tests = st.one_of(
    st.tuples(st.sampled_from(["$eq", "$ne"]), _values),
    st.tuples(st.sampled_from(["$in", "$nin"]), st.lists(_values, max_size=9)),
    st.tuples(st.sampled_from(list(_ORDERS)), st.sampled_from([v for v in VALUES if not isinstance(v, bool)])),
    st.tuples(st.just("$exists"), st.booleans()),
)
filters = st.recursive(
    st.dictionaries(st.sampled_from(NAMES), _values | st.lists(_tests, min_size=1, max_size=2).map(dict), max_size=2),
    lambda inner: st.dictionaries(
        st.sampled_from(["$and", "$or"]), st.lists(inner, min_size=1, max_size=3), min_size=1
    ),
    max_leaves=5,
)


def _kind(value):
    return float if type(value) is int else type(value)


def _holds(value, test, operand):
    members = value if isinstance(value, list) else [value]
    if test in ("$ne", "$nin"):
        return not _holds(value, {"$ne": "$eq", "$nin": "$in"}[test], operand)
    if test == "$in":
        return any(_holds(value, "$eq", each) for each in operand)
    if test == "$exists":
        return (value is not None) == operand
    return any(_kind(each) is _kind(operand) and _ORDERS.get(test, operator.eq)(each, operand) for each in members)


def passes(fields, filter):
    def part(name, wanted):
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(passes(fields, each) for each in wanted)
        tests = wanted if isinstance(wanted, dict) else {"$eq": wanted}
        return all(_holds(fields.get(name), *test) for test in tests.items())

    return all(part(*each) for each in filter.items())

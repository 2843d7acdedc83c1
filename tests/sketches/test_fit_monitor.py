"""The CUSUM test that tells when a codec no longer fits the arriving points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vecsketch.sketch_core.sann.coded.fit_monitor import FitMonitor

USUAL = (100, 200)


def watching(points=0):
    monitor = FitMonitor()
    monitor.start(USUAL, points)
    return monitor


def misfits(error_excess, length_excess=0):
    return np.array(np.broadcast_arrays(np.add(USUAL[0], error_excess), np.add(USUAL[1], length_excess)), np.int64)


def alarms(batches):
    """The number of points seen at each alarm."""
    monitor, seen, found = watching(), 0, []
    for batch in batches:
        while batch.shape[1]:
            taken = monitor.watch(batch)
            seen += taken or batch.shape[1]
            found += [seen] if taken else []
            batch = batch[:, taken or batch.shape[1] :]
    return found


@pytest.mark.parametrize(
    ("error_excess", "length_excess", "points", "expected"),
    [
        (0, 0, 0, None),
        (5, -17, 0, None),
        (0, 100, 0, None),
        (13, 0, 0, 32),
        (0, -25, 0, 32),
        (1000, 0, 0, 24),
        (13, 0, 64_000, 125),
    ],
)
def test_the_alarm_comes_sooner_the_worse_the_fit(error_excess, length_excess, points, expected):
    assert watching(points).watch(misfits(np.full(500, error_excess), length_excess)) == expected


def test_scattered_outliers_raise_no_alarm():
    assert watching().watch(misfits(np.tile([1000, 0, 0, 0], 500))) is None


@given(st.integers(0, 2**32 - 1), st.lists(st.integers(0, 600), max_size=8))
def test_alarms_come_at_the_same_points_however_they_are_batched(seed, cuts):
    stream = misfits(*np.random.default_rng(seed).integers(-10, 40, (2, 600)))
    whole = alarms([stream])
    assert whole
    assert alarms([np.ascontiguousarray(part) for part in np.split(stream, sorted(cuts), axis=1)]) == whole

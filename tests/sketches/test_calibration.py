"""How trials become the effort for a recall, and when more of them are due."""

import numpy as np

from vecsketch.sketch_core.sann.coded.calibration import Calibration


def test_further_trials_are_due_only_while_the_sample_grows_beyond_its_largest_size():
    calibration = Calibration()
    assert [calibration.trials_for_growth(points) for points in (9000, 9600, 9600, 2000, 9600)] == [8, 6, 0, 0, 0]
    restored = Calibration()
    restored.absorb(calibration.state())
    # Small gains add up.
    assert [restored.trials_for_growth(points) for points in (9800, 10_000, 10_200, 10_400)] == [0, 0, 5, 0]


def test_a_few_neighbours_that_need_far_more_effort_are_provided_for():
    needed = np.random.default_rng(0).uniform(0.01, 0.05, (1500, 2))
    needed[:30, 0] = 0.5
    calibration = Calibration()
    calibration.add(needed)
    reach, margin = calibration.effort(0.98)
    assert 0.5 <= reach < 1
    assert 0.05 <= margin < 0.15

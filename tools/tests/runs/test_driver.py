"""The driver: its budget, its checkpoint and its workers."""

import pytest
from barriers import exchange_under, on_a_line
from numpy.testing import assert_equal

from bias import Bias
from diffsim_tools.runs.driver import Driver
from diffsim_tools.runs.records import Journal
from diffsim_tools.runs.workers import parallel_map
from potentials import Harmonic

STEP = 400 * 128  # force evaluations


def stages():
    """Two of three steps each, with their walkers in two blocks."""
    case = on_a_line(Harmonic([2.0], [0.0]))
    row = [exchange_under(case, Bias(Harmonic([k], [1.0])), walkers=128) for k in (1.0, 2.0)]
    for stage in row:
        stage.wanted = 3
    return row


def drive(**choices):
    driver = Driver(**choices)
    for stage in stages():
        driver.run(stage)
    return driver


def frames(driver):
    return [stage.state.record.x for stage in driver.stages]


@pytest.fixture(scope="module")
def unbroken():
    return frames(drive())


def test_stages_share_a_budget_and_a_larger_one_goes_on_from_there(unbroken, tmp_path):
    short = drive(journal=Journal(tmp_path, "work", []), budget=4.9 * STEP)
    short.save()
    assert short.evaluations == 4 * STEP
    steps = []
    longer = drive(journal=Journal(tmp_path, "work", []), watch=steps.append)
    assert len(steps) == 2 and longer.evaluations == 6 * STEP
    assert_equal(frames(longer), unbroken)


@pytest.mark.parametrize("calls", [0, 1, 3, 5])
def test_work_that_is_interrupted_within_a_step_ends_as_if_unbroken(calls, unbroken, tmp_path):
    left = iter(range(calls))

    def interrupted(task, blocks):
        yield task(blocks[0])
        if next(left, None) is None:
            raise KeyboardInterrupt
        yield task(blocks[1])

    with pytest.raises(KeyboardInterrupt):
        drive(map=interrupted, journal=Journal(tmp_path, "work", []))
    assert (tmp_path / "work.npz").exists() == (calls > 0)
    assert_equal(frames(drive(journal=Journal(tmp_path, "work", []))), unbroken)


def test_finished_work_is_not_done_again(unbroken, tmp_path):
    drive(journal=Journal(tmp_path, "work", [])).close()
    assert_equal(frames(drive(map=None, journal=Journal(tmp_path, "work", []))), unbroken)


def test_the_result_does_not_depend_on_the_workers(unbroken):
    with parallel_map(2) as pooled:
        assert_equal(frames(drive(map=pooled)), unbroken)

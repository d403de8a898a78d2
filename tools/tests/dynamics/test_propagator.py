"""The one loop that makes trajectories, and the blocks that workers take."""

import numpy as np
import pytest
from barriers import CALLS, FailsWhenTorn, stretching
from helpers import ring_system
from numpy.testing import assert_array_equal

from diffsim import BlowUp, Langevin
from diffsim_tools.dynamics.blocks import Replicas, in_blocks
from diffsim_tools.dynamics.propagator import Propagator, with_retries
from potentials import Harmonic

BATH = Langevin(np.ones(1), 300, 1)


def on_springs(seed=0):
    return Propagator(Harmonic([1.0], [0.0]), BATH, np.array([[0.0], [6.0], [1.0]]), None, [seed])


def test_a_trajectory_depends_on_its_seed_alone():
    whole = (mover := on_springs()).advance(30)
    assert (mover.steps, mover.evaluations) == (30, 90) and (mover.x == whole[-1]).all()
    assert_array_equal(on_springs().advance(30), whole)
    assert (on_springs(seed=1).advance(30) != whole).all()


def test_a_stopped_replica_stands_still_and_costs_nothing():
    (mover := on_springs()).stop(np.array([False, True, False]))
    frames = mover.advance(10)
    assert (frames[:, 1] == 6).all() and np.ptp(frames[:, 0]) > 0 and mover.evaluations == 20
    mover.stop(mover.moving)
    assert (mover.advance(5) == frames[-1]).all() and mover.evaluations == 20


def test_an_explosion_that_stays_finite_is_a_blow_up():
    (mover := on_springs()).p[1] *= 1e4
    with pytest.raises(BlowUp):
        mover.advance(1)


def test_a_force_of_our_own_that_is_not_finite_is_a_blow_up():
    (mover := on_springs()).advance(10)
    mover.x[1] = np.nan
    with pytest.raises(BlowUp, match="step 11$"):
        mover.advance(10)


def test_a_failed_force_costs_one_replica_which_can_be_revived():
    system = stretching(FailsWhenTorn())[0].system
    x = system.wells[0].frames[:3].copy()
    x[1, 3] = 100
    mover = Propagator(system.potential, system.dynamics, x, None, [0])
    assert np.isfinite(mover.advance(10)).all() and mover.lost.tolist() == [False, True, False]
    CALLS.clear()
    mover.advance(10)
    assert len(CALLS) == 20

    assert mover.revive(system.wells).tolist() == [False, True, False] and mover.x[1, 3] == 100
    mover.advance(10)  # it fails from there again, so it is put into a well
    assert mover.revive(system.wells)[1] and mover.x[1, 3] < 3
    assert mover.advance(10).shape == (10, 3, 6) and mover.moving.all()


def test_work_that_blows_up_is_done_again_in_shorter_steps_but_not_for_ever():
    def bears(longest):
        def work(dynamics):
            if dynamics.time_step > longest:
                raise BlowUp
            return "done"

        return work

    assert with_retries(bears(1), BATH) == ("done", 1, 0)
    result, time_step, failed = with_retries(bears(0.9), BATH)
    assert result == "done" and time_step < 0.9 and failed > 0
    with pytest.raises(BlowUp):
        with_retries(bears(1e-3), BATH)


def test_blocks_have_seeds_of_their_own_and_come_back_in_order():
    replicas, seen = Replicas.start(ring_system(), 10, (0,)), {}

    def task(block, seed):
        seen[seed] = len(block.x)
        return block

    for ours, theirs in zip(in_blocks(task, replicas, 4, (7,), map), replicas, strict=True):
        assert_array_equal(ours, theirs)
    assert list(seen.values()) == [4, 3, 3]
    assert ((replicas.x[:, 0] < 0) == replicas.goal).all()  # each heads for the other well

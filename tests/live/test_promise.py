"""Allowances never add up to more than a limit; and both checks notice when `pending` is gone."""

import pytest

import interleavings
import live_schedules
from fault_schedules import failure
from nashmesh.live.two_phase_commit import TwoPhaseCommit
from support import long


def test_no_interleaving_of_loss_crash_and_restart_breaks_it():
    states, total, highest = interleavings.explore()
    assert total == 12
    assert states > 10**6
    assert (9, 7) in highest  # both slots were agreed in some


@pytest.mark.parametrize("first", [0, long(100)])
def test_no_seeded_schedule_breaks_it(first):
    assert sum(map(live_schedules.check, range(first, first + 100))) > 400


@pytest.fixture
def without_pending(monkeypatch):
    """A player votes at once, and publishes only what is agreed."""
    propose = TwoPhaseCommit.propose

    def hasty(keeper, pending, *more):
        plans = keeper.promises.plans
        propose(keeper, pending, *more)
        keeper.promises = keeper.promises._replace(plans=plans)
        keeper.echoed(pending)

    monkeypatch.setattr(TwoPhaseCommit, "propose", hasty)


def test_without_pending_an_interleaving_breaks_it(without_pending):
    assert interleavings.explore()[1] > 12


def test_without_pending_a_schedule_breaks_it(without_pending):
    failures = filter(None, (failure(seed, live_schedules.check) for seed in range(1, 50)))
    assert "AssertionError" in next(failures)


@pytest.mark.long
def test_without_saving_first_an_interleaving_breaks_it(monkeypatch):
    monkeypatch.setattr(TwoPhaseCommit, "public", property(lambda keeper: keeper.promises.plans))
    assert interleavings.explore()[1] > 12

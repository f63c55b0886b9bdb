"""Allowances never add up to more than a limit; and both checks notice when `pending` is gone."""

from collections import Counter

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
    counts = sum(map(live_schedules.check, range(first, first + 50)), Counter())
    assert counts["agreed"] > 200
    assert counts["judged overloads"] > 0


@pytest.fixture
def without_pending(monkeypatch):
    """A player votes at once, and publishes only what is agreed."""
    propose = TwoPhaseCommit.propose

    def hasty(commit, pending, *more):
        plans = commit.promises.plans
        propose(commit, pending, *more)
        commit.promises = commit.promises._replace(plans=plans)
        commit.echoed(pending)

    monkeypatch.setattr(TwoPhaseCommit, "propose", hasty)


def test_without_pending_an_interleaving_breaks_it(without_pending):
    assert interleavings.explore()[1] > 12


def test_without_pending_a_schedule_breaks_it(without_pending):
    failures = filter(None, (failure(seed, live_schedules.check) for seed in range(1, 50)))
    assert "AssertionError" in next(failures)


@pytest.mark.long
def test_without_saving_first_an_interleaving_breaks_it(monkeypatch):
    monkeypatch.setattr(TwoPhaseCommit, "public", property(lambda commit: commit.promises.plans))
    assert interleavings.explore()[1] > 12

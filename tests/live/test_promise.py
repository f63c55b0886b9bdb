"""Both promises hold in every interleaving and schedule, and each check can notice a breach."""

from collections import Counter

import pytest

from harness import interleavings, loan_interleavings, schedules, share_interleavings
from harness.mutants import without
from nashmesh.live.agreement.loans import Loans
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.agreement.two_phase_commit import TwoPhaseCommit
from support import long


@pytest.mark.slow
def test_no_interleaving_of_loss_crash_and_restart_breaks_it():
    states, total, highest = interleavings.explore()
    assert total == 12
    assert states > 10**6
    assert (9, 7) in highest  # both slots were agreed in some


@pytest.mark.long
def test_no_interleaving_of_two_changes_of_members_breaks_it():
    states, total, portions = share_interleavings.explore()
    assert total == 1
    assert states > 10**5
    assert {(0.25, 0.5, 0.25), (0.5, 0, 0.5)} <= portions  # both changes were completed in some


@pytest.mark.parametrize(
    ("trouble", "most"),
    [
        ({"failing": "a", "old": "c", "members_change": True}, 0.75),
        long({"failing": "ab"}, 1),
        long({"failing": "a", "members_change": True}, 1),
    ],
)
def test_no_interleaving_of_loans_ahead_breaks_it(trouble, most):
    """One player can come to hold all that is not an old node's."""
    states, total, highest = loan_interleavings.explore(**trouble)
    assert (total, highest) == pytest.approx((1, most), abs=1e-9)
    assert states > 10**4


@pytest.mark.parametrize(
    ("safeguard", "trouble"),
    [
        ((loan_interleavings, "pending", lambda old, new: new), {}),
        ((Loans, "doubt", lambda *_: None), {"failing": "a"}),
        ((Loans, "forget", lambda *_: None), {"failing": "a"}),
        ((Loans, "recall", lambda loans, *_: loans._by_slot.clear()), {"failing": "a"}),
        ((Loans, "first_repaid", lambda _, portions, slot: slot), {"members_change": True}),
    ],
    ids=["pending", "doubt", "forget", "recall", "first_repaid"],
)
def test_without_a_safeguard_of_loans_an_interleaving_breaks_it(monkeypatch, safeguard, trouble):
    monkeypatch.setattr(*safeguard)
    assert loan_interleavings.explore(**trouble)[1] > 1.1


@pytest.mark.parametrize("first", [1, long(200)])
def test_no_seeded_schedule_breaks_it(first):
    counts = sum(map(schedules.check, range(first, first + 20)), Counter())
    assert counts["agreed"] > 100
    assert counts["judged overloads"] > 0


def test_an_oven_that_comes_on_while_its_home_sheds_for_others_is_made_up_for_in_time():
    """In this schedule each cut of the car hides a part of the oven from the next reading."""
    assert schedules.check(105683)["judged overloads"] > 0


def test_a_car_that_has_missed_its_setpoints_makes_no_room_for_itself():
    """In this schedule the low reading is followed by lost readings and lost set-points."""
    assert schedules.check(204736)["agreed"] > 0


@pytest.mark.parametrize("seed", [900314, 900415, 901043, 901827, 1003142])
def test_a_node_that_loses_its_folder_and_then_its_power_or_its_time_breaks_neither(seed):
    assert schedules.check(seed)["agreed"] > 0


def test_a_meter_with_the_wrong_sign_in_a_steady_home_with_a_battery_breaks_neither():
    assert schedules.check(1009571)["agreed"] > 0


def test_a_lender_whose_clock_goes_back_keeps_its_debts_until_their_slots():
    assert schedules.check(1000015)["agreed"] > 0


@pytest.mark.parametrize(
    ("safeguard", "seed"), [("the pending plan", 0), ("hearing the group", 146)]
)
def test_without_a_safeguard_a_schedule_breaks_it(safeguard, seed):
    with without(safeguard), pytest.raises(AssertionError, match=r"allowances of|devices draw"):
        schedules.check(seed)


def test_without_pending_an_interleaving_breaks_it():
    with without("the pending plan"):
        assert interleavings.explore()[1] > 12


def test_without_waiting_for_shares_an_interleaving_breaks_it():
    with without("waiting for shares"):
        assert share_interleavings.explore()[1] > 1.1


def test_without_naming_the_slot_a_change_of_shares_breaks_it(monkeypatch):
    adopt = Shares.adopt
    monkeypatch.setattr(
        Shares, "adopt", lambda one, roster, slot, unplanned: adopt(one, roster, slot, 0)
    )
    assert share_interleavings.explore()[1] > 1.1


@pytest.mark.long
def test_without_saving_first_an_interleaving_breaks_it(monkeypatch):
    monkeypatch.setattr(TwoPhaseCommit, "public", property(lambda commit: commit.promises.plans))
    assert interleavings.explore()[1] > 12

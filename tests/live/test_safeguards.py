"""Each safeguard has a test that fails without it."""

import pytest

from harness.mutants import SAFEGUARDS, without
from live import test_fast_loop as loop
from live import test_meters as meters
from live import test_news as news
from live import test_outages as outages
from live import test_promise as promise

SUPPLY = loop.test_a_battery_is_lent_only_while_its_owner_is_heard, "dies"
OVEN = (loop.test_a_home_cuts_its_own_car_for_its_oven_and_the_others_shed_the_rest,)
DIMMING = (loop.test_a_lowered_limit_is_kept_within_the_slot_even_if_one_home_cannot_hear_of_it,)
TESTS = {
    "the pending plan": (promise.test_no_seeded_schedule_breaks_it, 0),
    "hearing the group": SUPPLY,
    "hearing who supplies": SUPPLY,
    "the home's meter": OVEN,
    "shedding for others": OVEN,
    "the market's meter": (loop.test_a_meter_at_the_transformer_sees_an_oven_that_no_home_reports,),
    "a lowered limit": DIMMING,
    "those who missed it": DIMMING,
    "waiting for shares": (news.test_a_home_joins_while_another_is_off_and_gets_only_what_is_given_up,),
    "the least power": (loop.test_an_oven_with_a_thermostat_makes_no_relay_chatter,),
    "checking that cuts work": (loop.test_cutting_a_car_that_was_not_drawing_does_not_pass_for_shedding, True),
    "keeping loans": (outages.test_a_car_follows_its_last_agreed_plan_for_hours_without_the_others, "it is cut off"),
    "debts after a start": (outages.test_a_lender_does_not_take_back_what_a_home_that_is_cut_off_still_uses, "restarts"),
    "taking turns at spare": (outages.test_two_cars_that_are_told_now_do_not_both_take_the_same_spare,),
    "the worst phase": (meters.test_an_oven_on_the_phase_of_a_car_is_made_up_for_on_that_phase, False),
    "distrusting a meter": (meters.test_a_home_with_a_bad_meter_lends_no_spare, ("scale", -1.0)),
    "a meter's lag": (meters.test_a_late_reading_of_a_car_that_has_stopped_is_not_taken_for_an_oven,),
    "a car's uptake": (meters.test_a_car_that_takes_less_than_its_plan_in_the_cheap_hour_gets_the_rest_later,),
    "the stay before a jump": (meters.test_a_stay_outlasts_a_clock_that_jumps_past_its_end_and_back,),
    "the time it was down": (outages.test_energy_that_was_missed_while_a_node_was_down_is_made_up,),
}  # fmt: skip


@pytest.mark.long
@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_without_a_safeguard_its_test_fails(safeguard):
    test, *arguments = TESTS[safeguard]
    with without(safeguard), pytest.raises(AssertionError):
        test(*arguments)

"""Meter values and charging sessions, with no sockets."""

import pytest

from nashmesh.devices.ev import Wiring
from nashmesh.integrations.cars import ExpectedStay
from nashmesh.integrations.ocpp.meter_values import (
    CURRENT,
    POWER,
    MeterReading,
    line_powers,
    reading_of,
)
from nashmesh.integrations.ocpp.profiles import Offer
from nashmesh.integrations.ocpp.session import ChargingSession, SessionState

USUAL = ExpectedStay(24.0, 100.0, 900.0)


def session(state=None):
    return ChargingSession(
        "ev", Wiring(charger="box"), state or SessionState(), 10.0, lambda _: None
    )


def charging(register=100.0):
    one = session()
    one.hear_status("Charging")
    one.start(7, register, 0.0)
    one.state.wanted = 24.0
    return one


def by_line(measurand, *values):
    return [
        {"measurand": measurand, "phase": f"L{k}", "value": one} for k, one in enumerate(values, 1)
    ]


@pytest.mark.parametrize(
    ("samples", "reading"),
    [
        ([{"value": "1500"}], (1.5, None)),
        ([{"value": "1.5", "unit": "kWh"}, {"value": "0", "measurand": POWER}], (1.5, 0)),
        (by_line(POWER, "1000", "1100", "900"), (None, 3)),
        ([*by_line(POWER, "1000", "1000"), {"measurand": POWER, "value": "2000"}], (None, 2)),
        ([*by_line(CURRENT, "10", "10", "0"), {"measurand": CURRENT, "phase": "N", "value": "10"}], (None, 4.6)),
        ([{"measurand": CURRENT, "value": "10"}], (None, 6.9)),
        ([{"value": "2000"}, {"value": "9000", "location": "Inlet"}], (2, None)),
        ([{"value": "3045", "format": "SignedData"}], (None, None)),
        ([{"value": one} for one in ("", "nan", "inf", "-5", "1e300")], (None, None)),
    ],
)  # fmt: skip
def test_meter_values_are_read_in_each_form_that_ocpp_allows(samples, reading):
    assert tuple(reading_of(samples, 3, 230)) == pytest.approx(reading)


def test_repeated_late_and_foreign_readings_count_nothing():
    one = charging()
    for transaction, register in [(7, 103), (7, 103), (7, 101), (6, 110), (None, 104), (7, 104)]:
        one.hear_meter(transaction, MeterReading(register, None), 0.0)
    one.stop(105.0, "Reboot")
    one.hear_meter(7, MeterReading(106.0, None), 0.0)
    assert one.state.delivered == 5


def test_an_old_saved_state_catches_up_with_the_next_reading():
    one = charging()
    one.hear_meter(7, MeterReading(102.0, None), 0.0)
    restarted = session(one.state.model_copy())
    for register in (105.0, 109.0):
        one.hear_meter(7, MeterReading(register, None), 0.0)
    restarted.hear_meter(7, MeterReading(109.0, None), 0.0)
    assert restarted.state.delivered == one.state.delivered == 9


@pytest.mark.parametrize(("first", "second"), [(0.0, 0.0), (100.0, 104.0)])
def test_a_stay_adds_up_its_transactions_whether_or_not_each_counts_from_zero(first, second):
    one = charging(first)
    one.hear_meter(7, MeterReading(first + 4, None), 0.0)
    one.start(8, second, 50.0)
    one.hear_meter(8, MeterReading(second + 3, None), 0.0)
    assert (one.state.delivered, one.remaining) == (7, 17)


def test_a_register_that_does_not_match_the_start_fills_no_car():
    one = charging(0.0)
    for register in (5000.0, 5002.0):
        one.hear_meter(7, MeterReading(register, None), 0.0)
    assert one.state.delivered == 2


def test_a_transaction_of_which_the_record_is_lost_is_taken_over():
    one = session()
    one.hear_meter(7, MeterReading(100.0, None), 0.0)
    assert (one.state.is_plugged, one.state.is_in_transaction, one.state.transaction) == (
        True,
        True,
        7,
    )


def test_an_input_holds_for_one_stay_and_its_energy_is_what_is_still_needed():
    one = session()
    one.hear_input(30.0, None, 0.0)
    one.hear_status("Preparing")
    assert one.stay(USUAL, 0.0) == (30, 100, 900)
    one.start(7, 100.0, 0.0)
    one.hear_meter(7, MeterReading(110.0, None), 0.0)
    one.hear_input(5.0, 500.0, 0.0)
    one.hear_meter(7, MeterReading(112.0, None), 0.0)
    assert one.stay(USUAL, 0.0) == (3, 100, 500)
    assert one.stay(USUAL, 501.0) == (3, 100, 900)  # it has overstayed
    one.hear_status("Available")
    assert one.stay(USUAL, 0.0) == USUAL


@pytest.mark.parametrize(("had", "remaining"), [(10.0, 0), (0.01, 23.99)])
def test_a_car_that_stops_by_itself_is_full_unless_it_has_not_begun(had, remaining):
    one = charging()
    one.accepted = Offer(11.0, 1e9)
    one.hear_meter(7, MeterReading(100 + had, 0.0), 0.0)
    one.hear_status("SuspendedEV")
    for now in range(0, 310, 10):
        one.advance(one.accepted, now)
    assert one.remaining == pytest.approx(remaining)


def test_a_car_that_lags_behind_each_cut_does_not_ignore_its_profiles():
    one, drawn = charging(), 11.0
    for now, offer in enumerate([11.0, 9.0, 7.0, 5.0, 0.0, 0.0]):
        one.accepted = Offer(offer, 1e9)
        one.hear_meter(7, MeterReading(None, 1.08 * drawn), 10.0 * now)  # at 248 V
        drawn = offer
    assert not one.ignores_profiles


@pytest.mark.parametrize(
    ("samples", "on_phases"),
    [
        (by_line(CURRENT, "0", "30", "0"), [0, 5.9, 0]),
        (by_line(POWER, "2300", "2300", "2300"), [1.3] * 3),
        ([{"measurand": CURRENT, "value": "10"}], [1.3] * 3),
    ],
)
def test_what_a_charger_draws_beyond_its_limit_counts_on_the_phase_that_carries_it(
    samples, on_phases
):
    """It is offered 1 kW on each phase, and draws 6.9 in all."""
    one = charging()
    one.target = one.accepted = Offer(3.0, 1e9)
    one.line_powers = line_powers(samples, 230)
    for now in (0.0, 10.0):
        one.hear_meter(7, reading_of(samples, 3, 230), now)
    excess = one.excess_by_market({"a": 1 / 3, "b": 1 / 3, "c": 1 / 3, "feeder": 1.0})
    assert list(excess.values()) == pytest.approx([*on_phases, 3.9])


@pytest.mark.parametrize(("reason", "restarts"), [("PowerLoss", True), ("Local", False)])
def test_a_transaction_is_started_again_unless_somebody_has_stopped_it(reason, restarts):
    one = charging()
    one.stop(101.0, reason)
    one.hear_status("Finishing")
    assert one.needs_remote_start == restarts


def test_a_car_that_declines_its_offer_is_expected_to_take_nothing():
    one = charging()
    one.is_connected = True
    one.advance(Offer(power=7.0), 0.0)
    assert one.expected_power() == 7
    one.hear_status("SuspendedEV")
    assert one.expected_power() == 0


def test_each_transaction_is_told_as_totals_under_a_name_of_its_own():
    one = charging(100.0)
    for register in (103.0, 103.0):
        one.hear_meter(7, MeterReading(register, None), 0.0)
    one.stop(104.0, "Reboot")
    one.start(8, 104.0, 50.0, "card")
    assert [(told.session, told.energy, told.has_ended) for told in one.untold] == [
        ("box/1/7", 0, False),
        ("box/1/7", 3, False),
        ("box/1/7", 4, False),
        ("box/1/7", 4, True),
        ("box/1/8", 0, False),
    ]

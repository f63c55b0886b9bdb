"""Meter values and charging sessions, with no sockets."""

import pytest

from nashmesh.devices.ev import Wiring
from nashmesh.integrations.cars import ExpectedStay
from nashmesh.integrations.ocpp.clock import ChargerClock, Pace, Stamp
from nashmesh.integrations.ocpp.meter_values import (
    CURRENT,
    POWER,
    MeterReading,
    line_powers,
    moments_of,
    reading_of,
)
from nashmesh.integrations.ocpp.profiles import Offer
from nashmesh.integrations.ocpp.rpc import timestamp
from nashmesh.integrations.ocpp.saved import SessionFile
from nashmesh.integrations.ocpp.session import ChargingSession, SessionState

USUAL = ExpectedStay(24.0, 100.0, 900.0)
NOW = Stamp.at(0.0)


def session(state=None, **keys):
    one = ChargingSession(
        "ev", Wiring(charger="box"), state or SessionState(), 10.0, lambda _: None, **keys
    )
    one.connect(True, 0.0)
    return one


def charging(register=100.0, **keys):
    one = session(**keys)
    one.hear_status("Charging", NOW)
    one.start(7, register, at(0))
    one.state.wanted = 24.0
    return one


def at(seconds):
    """From a charger whose clock is right."""
    return Stamp(seconds, seconds, 1000 + seconds)


def stop(one, register, reason, stamp=NOW):
    one.stop(one.state.transactions[-1], register, reason, stamp)


def told(one):
    return [reading for reading, _ in one.transactions.untold]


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
        one.hear_meter(transaction, MeterReading(register, None), NOW)
    stop(one, 105.0, "Reboot")
    one.hear_meter(7, MeterReading(106.0, None), NOW)
    assert one.state.delivered == 5


def test_an_old_saved_state_catches_up_with_the_next_reading():
    one = charging()
    one.hear_meter(7, MeterReading(102.0, None), NOW)
    restarted = session(one.state.model_copy(deep=True))
    for register in (105.0, 109.0):
        one.hear_meter(7, MeterReading(register, None), NOW)
    restarted.hear_meter(7, MeterReading(109.0, None), NOW)
    assert restarted.state.delivered == one.state.delivered == 9


@pytest.mark.parametrize(("first", "second"), [(0.0, 0.0), (100.0, 104.0)])
def test_a_stay_adds_up_its_transactions_whether_or_not_each_counts_from_zero(first, second):
    one = charging(first)
    one.hear_meter(7, MeterReading(first + 4, None), NOW)
    one.start(8, second, at(50))
    one.hear_meter(8, MeterReading(second + 3, None), NOW)
    assert (one.state.delivered, one.remaining) == (7, 17)


def test_a_register_that_does_not_match_the_start_fills_no_car():
    one = charging(0.0)
    for register in (5000.0, 5002.0):
        one.hear_meter(7, MeterReading(register, None), NOW)
    assert one.state.delivered == 2


def test_a_transaction_of_which_the_record_is_lost_is_taken_over():
    one = session()
    one.hear_meter(7, MeterReading(100.0, None), NOW)
    assert (one.state.is_plugged, one.state.is_in_transaction, one.transactions.open.id) == (
        True,
        True,
        7,
    )


def test_an_input_holds_for_one_stay_and_its_energy_is_what_is_still_needed():
    one = session()
    one.hear_input(30.0, None, 0.0)
    one.hear_status("Preparing", NOW)
    assert one.stay(USUAL, 0.0) == (30, 100, 900)
    one.start(7, 100.0, NOW)
    one.hear_meter(7, MeterReading(110.0, None), NOW)
    one.hear_input(5.0, 500.0, 0.0)
    one.hear_meter(7, MeterReading(112.0, None), NOW)
    assert one.stay(USUAL, 0.0) == (3, 100, 500)
    assert one.stay(USUAL, 501.0) == (3, 100, 900)  # it has overstayed
    stop(one, 112.0, "Local")
    one.hear_status("Available", NOW)
    assert one.stay(USUAL, 0.0) == USUAL


@pytest.mark.parametrize(("had", "remaining"), [(10.0, 0), (0.01, 23.99)])
def test_a_car_that_stops_by_itself_is_full_unless_it_has_not_begun(had, remaining):
    one = charging()
    one.accepted = Offer(11.0, 1e9)
    for now in (-20.0, -10.0):
        one.advance(one.accepted, now)
    one.hear_meter(7, MeterReading(100 + had, 0.0), NOW)
    one.hear_status("SuspendedEV", NOW)
    for now in range(0, 320, 10):
        one.advance(one.accepted, now)
    assert one.remaining == pytest.approx(remaining)


def test_a_car_that_lags_behind_each_cut_does_not_ignore_its_profiles():
    one, drawn = charging(), 11.0
    for now, offer in enumerate([11.0, 9.0, 7.0, 5.0, 0.0, 0.0]):
        one.accepted = Offer(offer, 1e9)
        one.hear_meter(7, MeterReading(None, 1.08 * drawn), at(10.0 * now))  # at 248 V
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
    one.draw.line_powers = line_powers(samples, 230)
    for now in (0.0, 10.0):
        one.hear_meter(7, reading_of(samples, 3, 230), at(now))
    excess = one.excess_by_market({"a": 1 / 3, "b": 1 / 3, "c": 1 / 3, "feeder": 1.0})
    assert list(excess.values()) == pytest.approx([*on_phases, 3.9])


@pytest.mark.parametrize(("reason", "restarts"), [("PowerLoss", True), ("Local", False)])
def test_a_transaction_is_started_again_unless_somebody_has_stopped_it(reason, restarts):
    one = charging()
    one.accept(Offer(11.0, 30.0), 0.0)
    stop(one, 101.0, reason)
    one.hear_status("Finishing", NOW)
    assert one.needs_remote_start(0.0) == restarts


def test_a_car_that_declines_its_offer_is_expected_to_take_nothing():
    one = charging()
    one.advance(Offer(power=7.0), 0.0)
    assert one.expected_power() == 7
    one.hear_status("SuspendedEV", NOW)
    assert one.expected_power() == 0


def test_each_transaction_is_told_as_totals_under_a_name_of_its_own():
    one = charging(100.0)
    for register in (103.0, 103.0):
        one.hear_meter(7, MeterReading(register, None), NOW)
    stop(one, 104.0, "Reboot")
    one.start(8, 104.0, at(50), "card")
    assert [(each.session, each.card, each.energy, each.has_ended) for each in told(one)] == [
        ("box/1/7", "", 0, False),
        ("box/1/7", "", 3, False),
        ("box/1/7", "", 4, True),
        ("box/1/8", "card", 0, False),
    ]


STEPS = [0.03 * k for k in range(1, 101)]
"""3 kWh, at 11 kW and a reading every ten seconds."""


@pytest.mark.parametrize(
    ("start", "readings", "end"),
    [
        (1234, STEPS, 1237),
        (2, STEPS, 5),
        (0, [1234 + one for one in (0, *STEPS)], 1237),
        (0, [40 + one for one in (0, *STEPS)], 43),
        (0, [value for one in STEPS for value in (one, 12 + one)], 3),
        (50, [value for one in STEPS for value in (50 + one, 0)], 53),
        (50, [50 + one + 99 * (k == 40) for k, one in enumerate(STEPS)], 53),
        (50, [50 + one if one < 1.51 else one - 1.5 for one in STEPS], 1.5),
        (50, [50 + int(one + 1e-9) for one in STEPS], 53),
        (50, [50 + 3 * (k > 90) for k in range(100)], 53),
        (50, [50 + one for one in STEPS], 0),
        (50, [50 + one for one in STEPS[:-1]], 3),
        (0, [1000 * one for one in STEPS], 3),
    ],
    ids=[
        "samples from 0",
        "samples from 0 of a new charger",
        "lifetime samples after a start of 0",
        "the same with a small lifetime",
        "lifetime in between with the same id",
        "every other is 0",
        "a spike",
        "a counter that restarts",
        "whole kWh",
        "one late step",
        "a stop of 0",
        "a stop that counts from 0",
        "Wh labelled kWh",
    ],
)
def test_a_register_of_any_kind_gives_the_energy_that_flowed_and_never_more(start, readings, end):
    one, seconds = charging(start, rating=11.0), 1000 / len(readings)
    one.accept(Offer(10.8, 1e9), 0.0)
    for k, register in enumerate(readings, 1):
        one.hear_meter(7, MeterReading(register, 10.8), at(k * seconds))
        assert one.state.delivered <= 0.003 * k * seconds + 0.3
    stop(one, end, "Local", at(1000))
    assert told(one)[-1].energy == pytest.approx(3)
    assert not told(one)[-1].is_estimated


def test_without_a_register_the_energy_is_estimated_and_marked_so():
    one = charging(0.0)
    one.accept(Offer(11.0, 1e9), 0.0)
    for now in range(0, 3601, 10):
        one.hear_meter(7, MeterReading(None, 3.6), at(now))  # the car takes one phase
    assert 0.8 * 3.6 < told(one)[-1].energy < 3.6
    stop(one, 0.0, "Local", at(3600))
    assert (told(one)[-1].energy, told(one)[-1].is_estimated) == (pytest.approx(3.6), True)


@pytest.mark.parametrize("is_apart", [False, True])
def test_a_sample_from_the_transactions_beginning_counts_only_for_want_of_another(is_apart):
    begin, later = {"value": "0", "context": "Transaction.Begin"}, {"value": "93"}
    groups = [[later], [begin]] if is_apart else [[later, begin]]
    message = {
        "meterValue": [{"timestamp": str(k), "sampledValue": s} for k, s in enumerate(groups)]
    }
    assert moments_of(message) == [("0", [later])]
    assert moments_of({"meterValue": {"sampledValue": begin}}) == [("", [begin])]


def test_a_charger_counts_as_uncontrolled_only_until_it_obeys_again():
    one, verdicts = charging(), []
    one.accept(Offer(5.0, 1e9), 0.0)
    for k, power in enumerate([5, 11, 11, 5, 5]):
        one.hear_meter(7, MeterReading(None, power), at(10 * k))
        verdicts.append(one.ignores_profiles)
    assert verdicts == [False, False, True, True, False]


def test_a_power_that_stays_at_its_last_value_is_no_overload():
    one = charging()
    one.accept(Offer(5.0, 1e9), 0.0)
    for k in range(1, 6):
        one.hear_meter(7, MeterReading(100 + k * 5 / 360, 11.0), at(10 * k))
    one.accept(Offer(), 50.0)
    one.hear_status("SuspendedEVSE", at(50))
    for k in range(6, 10):
        one.hear_meter(7, MeterReading(100 + 25 / 360, 11.0), at(10 * k))
        assert not one.ignores_profiles


@pytest.mark.parametrize(("is_there", "remaining"), [(True, 20), (False, 0)])
def test_available_in_a_transaction_is_believed_unless_readings_go_on(is_there, remaining):
    one = charging()
    one.hear_meter(7, MeterReading(104.0, None), at(10))
    one.hear_status("Available", Stamp.at(15))
    for now in range(20, 200, 10):
        one.advance(Offer(), now)
        if is_there:
            one.hear_meter(7, MeterReading(104.0, None), at(now))
    assert (one.state.is_plugged, one.remaining) == (is_there, remaining)
    assert told(one)[-1].has_ended != is_there


def test_a_car_that_follows_an_unreported_stop_begins_a_stay_of_its_own():
    one = charging()
    one.hear_meter(7, MeterReading(104.0, None), at(10))
    one.hear_status("Available", at(20))
    one.hear_status("Preparing", at(30))
    assert one.stay(USUAL, 30.0) == USUAL


def test_a_charger_that_reports_no_car_after_its_reboot_is_named():
    one = charging()
    one.plug.note_restart(10.0)
    stop(one, 101.0, "PowerLoss", at(10))
    one.hear_status("Available", at(11))
    assert one.needs_remote_start(11.0)
    one.advance(Offer(), 200.0)
    assert not one.state.is_plugged
    assert "if the car is still there, plug it in again" in one.problem()


TODAY = 1_800_000_000


@pytest.mark.parametrize(
    ("stamps", "guesses"),
    [
        ([(0, 0), (10, 10)], (0, 0)),
        ([(0, -7200)], (0, 0)),
        ([(0, 0), (1, -7200), (1, -7190), (1, -7180), (1, -7170)], (0, 0)),
        ([(0, -1000), (10, -990)], (-1000, 0)),
        ([(0, -30)], (-30, 0)),
        ([(0, 3600)], (3600, 0)),
        ([(0, 3600), (10, 10), (20, 20)], (0, 0)),
    ],
)
def test_a_clock_counts_as_slow_only_if_later_messages_lag_alike(stamps, guesses):
    """Each pair is when a message comes, and what its stamp says."""
    clock = ChargerClock(Pace(10.0))
    for now, written in stamps:
        clock.read(timestamp(TODAY + written), TODAY + now)
    assert clock.offsets() == guesses


@pytest.mark.parametrize("hours", [-8, 1, 5.75])
def test_a_local_time_without_a_zone_is_no_wrong_clock(hours):
    clock = ChargerClock(Pace(10.0))
    for now in (TODAY, TODAY + 10):
        stamp = clock.read(timestamp(now + 3600 * hours).removesuffix("Z"), now)
    assert clock.offsets() == (0, 3600 * hours)
    assert (stamp.time, stamp.is_old) == (TODAY + 10, False)


def test_a_session_that_was_saved_in_format_1_goes_on(tmp_path):
    (path := tmp_path / "chargers.json").write_text(
        '{"format":1,"cars":{"ev":{"is_plugged":true,"wanted":24.0,"leaves":900.0,"delivered":2.5,'
        '"meter":102.5,"transaction":7,"is_in_transaction":true,"began":1000.0},'
        '"van":{"is_plugged":false,"wanted":null,"leaves":null,"delivered":0.0,"meter":null,'
        '"transaction":3,"is_in_transaction":false,"began":null}}}'
    )
    file = SessionFile(path, pytest.fail)
    one = session(file.state_of("ev"))
    one.hear_meter(7, MeterReading(109.0, None), at(5000))
    assert (one.state.delivered, one.remaining, one.state.leaves) == (9, 15, 900)
    assert told(one)[-1].energy == 9
    assert file.state_of("van") == SessionState()


@pytest.mark.parametrize("text", ["", '{"format":3}', '{"format":1,"cars":{"ev":{"is_in_transaction":1,"delivered":"x"}}}'])  # fmt: skip
def test_a_damaged_file_is_set_aside(tmp_path, text):
    (path := tmp_path / "chargers.json").write_text(text)
    complaints = []
    assert SessionFile(path, complaints.append).state_of("ev") == SessionState()
    assert "set aside" in complaints[0]
    assert (tmp_path / "chargers.json.damaged").read_text() == text

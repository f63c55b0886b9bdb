"""A real node with chargers as they really are, in virtual time."""

import asyncio
import json
import shutil
from unittest import mock

import pytest

from harness import garage as harness
from harness.garage import ENERGY, HABITS, HEARTBEAT, MIDNIGHT, SLOT, in_garage, night
from nashmesh.integrations.ocpp.simulated.link import StrictEndpoint

END = harness.PERIODS * SLOT
COMMON = """long-fields unknown-units begin-samples lifetime-between samples-from-zero
outdated-available available-after-reboot running-already readings-without-id rejects-tx-profiles
rejects-two-periods no-subprotocol long-stop old-message local-times car-sleeps high-readings"""


@pytest.mark.parametrize("group", range(2))
def test_each_common_habit_keeps_the_promises_beside_chargers_with_others(group):
    habits = {name: {name} for name in COMMON.split()[group::2]}
    counts = night(habits, group)
    assert counts["cars"] == len(habits)
    assert counts["stopped without the node"] > 0


@pytest.mark.long
@pytest.mark.parametrize("habit", HABITS)
def test_each_habit_keeps_the_promises_alone(habit):
    assert night({"car": {habit}})["cars"] == 1


@pytest.mark.parametrize("seed", [1, *(pytest.param(k, marks=pytest.mark.long) for k in range(2, 30))])  # fmt: skip
def test_mixtures_of_habits_keep_the_promises(seed):
    assert harness.check(seed)["cars"] == 3


def test_a_charger_without_readings_is_counted_at_the_whole_amperes_that_it_is_offered():
    async def story(garage, box):
        box.plug_in(50)
        await garage.until(harness.PERIODS * SLOT - 60)
        assert garage.had("ev") == pytest.approx(harness.ENERGY, rel=0.02)

    with_one_car(story, "no-readings", "only-whole-amps", limit=6.0)  # which is 8.7 A


def with_one_car(story, *habits, **keys):
    return in_garage(lambda garage: story(garage, garage.boxes["ev"]), {"ev": habits}, **keys)


async def until_it_charges(box):
    async with asyncio.timeout(3 * SLOT):
        while not box.power:
            await asyncio.sleep(1)


@pytest.mark.long
def test_a_charger_that_ignores_its_profiles_is_named_and_stopped_when_its_car_has_had_enough():
    async def story(garage, box):
        box.plug_in(50)
        await garage.until(7 * SLOT)
        assert garage.had("ev") == pytest.approx(ENERGY, rel=0.05)
        assert any("ignores its limit" in one for one in garage.warnings["ev"])

    with_one_car(story, "ignores-profiles")


@pytest.mark.long
def test_a_car_that_cannot_be_woken_is_named_and_does_not_count_as_full():
    async def story(garage, box):
        box.plug_in(50)
        await garage.until(8 * SLOT)
        assert garage.present_warnings() == [
            "ev takes no power: it may be asleep, or wait for a timer"
        ]
        assert garage.central.stays(garage.now())["ev"].energy == ENERGY

    with_one_car(story, "car-sleeps", "running-already", "readings-without-id")


def test_a_healthy_charger_raises_no_warning_and_has_one_session():
    async def story(garage, box):
        garage.warnings.clear()
        box.plug_in(0.98 * ENERGY, "04A2")
        await garage.until(END - 10)
        box.unplug()
        await garage.until(END + 10)
        assert not garage.warnings
        (session,) = garage.sessions("ev")
        assert (session.card, session.charger, session.has_ended) == ("04A2", "ev", True)
        assert (session.began, session.time) == (MIDNIGHT + 1, MIDNIGHT + END - 10)
        assert session.energy == pytest.approx(0.98 * ENERGY, abs=0.001)

    with_one_car(story)


# Cards


CARDS = {"cards": {"04A2": {}, "guest": {"energy": 1.0, "leaves": "00:20"}}}


def test_only_a_listed_card_charges_and_with_its_own_energy_and_time():
    async def story(garage, box):
        box.plug_in(50, "stranger")
        await garage.until(SLOT + 1)
        assert garage.had("ev") == 0
        assert garage.present_warnings() == ["ev waits for a card that is in `cards`"]
        box.show_card("GUEST")
        await garage.until(4 * SLOT)
        assert garage.had("ev") == pytest.approx(1.0, rel=0.05)
        assert garage.sessions("ev")[-1].card == "guest"
        box.unplug()
        await asyncio.sleep(5)
        box.plug_in(50, "04a2")
        await garage.until(END)
        assert garage.had("ev") == pytest.approx(1.0 + ENERGY, rel=0.05)

    with_one_car(story, player=CARDS)


@pytest.mark.long
def test_with_cards_the_node_starts_only_a_stay_that_a_card_has_begun():
    async def story(garage, box):
        box.plug_in(50)
        await garage.until(SLOT)
        assert garage.sessions("ev") == []
        box.show_card("04A2")
        await until_it_charges(box)
        await garage.kill()
        await garage.reboot("ev")
        garage.start()
        await garage.until(9 * SLOT)
        assert garage.had("ev") == pytest.approx(ENERGY, rel=0.05)
        assert [one.card for one in garage.sessions("ev")] == ["04A2", "04A2"]

    with_one_car(story, "needs-remote-start", player=CARDS)


@pytest.mark.long
def test_a_listed_card_admits_a_transaction_that_was_running_already():
    async def story(garage, box):
        box.plug_in(50)
        await garage.until(SLOT + 50)
        assert garage.had("ev") == 0
        box.show_card("guest")
        await until_it_charges(box)
        await asyncio.sleep(50)
        assert [one.card for one in garage.sessions("ev")] == ["guest"]

    with_one_car(story, "running-already", player=CARDS)


# The state of charge


@pytest.mark.parametrize(
    ("car", "energy"),
    [({"capacity": 10, "target": 90}, 4.0), pytest.param({}, ENERGY, marks=pytest.mark.long)],
)
def test_the_chargers_state_of_charge_sets_the_need_of_a_car_with_a_capacity(car, energy):
    async def story(garage, box):
        box.plug_in(5.0, capacity=10.0)
        await garage.until(9 * SLOT)
        assert garage.had("ev") == pytest.approx(energy, rel=0.05)

    with_one_car(story, car=car)


# How long a profile lasts


LONG = {"chargers": {"ev": {"profile_seconds": 120}}}


@pytest.mark.parametrize(("player", "seconds", "profiles"), [({}, 30, 30), (LONG, 120, 3)])
def test_a_profile_lasts_as_long_as_its_key_says_and_no_longer(player, seconds, profiles):
    async def story(garage, box):
        box.plug_in(50)
        await garage.until(SLOT - 1)
        before = box.profiles_written
        await garage.until(2 * SLOT - 1)
        assert box.profiles_written - before == pytest.approx(profiles, abs=1)
        await garage.until(2 * SLOT + 5)
        await garage.kill()
        await garage.until(2 * SLOT + seconds - 2)
        assert box.power
        await garage.until(2 * SLOT + seconds + 2)
        assert not box.power

    with_one_car(story, player=player, car={"energy": 11})


def test_a_long_profile_ends_with_its_slot():
    async def story(garage, box):
        box.plug_in(50)
        await garage.until(2 * SLOT - 20)
        assert box.power
        await garage.kill()
        await garage.until(2 * SLOT + 4)
        assert not box.power

    with_one_car(story, player={"chargers": {"ev": {"profile_seconds": 3600}}}, car={"energy": 11})


def test_others_give_way_to_a_long_profile_that_cannot_be_cut():
    async def story(garage):
        away, other = garage.boxes.values()
        away.plug_in(50)
        await garage.until(SLOT + 20)
        assert away.power
        cut_off = asyncio.create_task(garage.cut_off("ev", 200))
        await asyncio.sleep(1)
        garage.service.give({"ev": {"mode": "off"}})
        other.plug_in(50)
        await asyncio.sleep(1)
        garage.service.give({"van": {"mode": "now"}})
        await cut_off
        await until_it_charges(other)
        assert garage.longest_overload <= 5 * HEARTBEAT

    player = {"chargers": {"ev": {"profile_seconds": 300}}}
    in_garage(story, {"ev": (), "van": ()}, player=player, car={"energy": 11})


# What is told of sessions


def test_stays_that_began_and_ended_while_the_node_was_down_are_told_with_their_times():
    async def story(garage, box):
        await garage.kill()
        box.profiles.clear()  # so that it charges without its node
        for card in ("first", "second"):
            box.plug_in(1.0, card)
            await asyncio.sleep(400)
            box.unplug()
            await asyncio.sleep(50)
        box.plug_in(50, "third")
        garage.start()
        await garage.until(END)
        first, second, third = garage.sessions("ev")
        assert (first.card, first.began, first.time) == ("first", MIDNIGHT + 1, MIDNIGHT + 401)
        assert (second.card, second.began, second.has_ended) == ("second", MIDNIGHT + 451, True)
        assert [first.energy, second.energy] == pytest.approx([1, 1], abs=0.002)
        assert third.energy == pytest.approx(ENERGY, rel=0.05)

    with_one_car(story, "repeats-messages")


@pytest.mark.parametrize(
    "age",
    ["of this session", "of the session before", pytest.param("lost", marks=pytest.mark.long)],
)
def test_with_an_old_file_a_session_keeps_its_name_and_nothing_counts_twice(age):
    async def story(garage, box):
        path, old = garage.folder / "state" / "chargers.json", garage.folder / "old.json"
        for stay in ("of the session before", "of this session"):
            box.unplug()
            await asyncio.sleep(5)
            box.plug_in(50)
            await until_it_charges(box)
            if stay == age:
                shutil.copy(path, old)
            await asyncio.sleep(100)
        await garage.kill()
        old.replace(path) if old.exists() else path.unlink()
        garage.start()
        await asyncio.sleep(2 * SLOT)
        box.unplug()
        await asyncio.sleep(5)
        first, second = garage.sessions("ev")
        missing = garage.had("ev") - first.energy - second.energy
        # Without its record, what the second had before the restart is not known again.
        assert -0.002 < missing < (0.002 if age == "of this session" else 0.4)

    with_one_car(story, car={"energy": 11})


def test_a_start_and_a_stop_are_on_the_disk_before_the_charger_may_forget_them():
    async def story(garage, box):
        path, answered = garage.folder / "state" / "chargers.json", []
        take = box._take_answer_to_start

        def note(transaction, answer):
            answered.append(str(answer["transactionId"]) in path.read_text())
            take(transaction, answer)

        box._take_answer_to_start = note
        box.plug_in(50)
        await until_it_charges(box)
        await asyncio.sleep(50)
        box.unplug()
        while box._outbox:
            await asyncio.sleep(0)
        (saved,) = json.loads(path.read_text())["cars"]["ev"]["transactions"]
        assert answered == [True]
        assert saved["told"] == pytest.approx(garage.had("ev"), abs=0.001)

    with_one_car(story)


@pytest.mark.parametrize(("habits", "is_told"), [((), True), (("readings-without-id",), False)])
def test_on_a_full_disk_only_a_session_that_a_restart_would_recognise_is_told(habits, is_told):
    async def story(garage, box):
        error = OSError(28, "No space left on device")
        with mock.patch("nashmesh.integrations.ocpp.saved.write_atomically", side_effect=error):
            box.plug_in(50)
            await until_it_charges(box)
            await asyncio.sleep(100)
            assert (garage.sessions("ev")[0].energy > 0) == is_told
            box.unplug()
        await asyncio.sleep(SLOT)
        assert garage.sessions("ev")[0].energy == pytest.approx(garage.had("ev"), abs=0.001)

    with_one_car(story, *habits)


def test_a_charger_is_silent_while_it_is_away_or_answers_nothing():
    async def story(garage, box):
        assert garage.central.silent_chargers() == []
        away = asyncio.create_task(garage.cut_off("ev", 20))
        await asyncio.sleep(10)
        assert garage.central.silent_chargers() == ["ev"]
        await away
        await asyncio.sleep(HEARTBEAT)
        assert garage.central.silent_chargers() == []
        with mock.patch.object(StrictEndpoint, "_answer"):
            await asyncio.sleep(32 * HEARTBEAT)
            assert garage.central.silent_chargers() == ["ev"]
            assert garage.present_warnings() == ["the charger of ev has stopped answering"]
        box.plug_in(50)
        await asyncio.sleep(HEARTBEAT)
        assert garage.central.silent_chargers() == []

    with_one_car(story)

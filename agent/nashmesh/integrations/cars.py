"""What a node expects of its cars, in Unix times."""

from typing import NamedTuple

from nashmesh.devices.ev import Car
from nashmesh.devices.horizon import ClockTime
from nashmesh.devices.stays import Stay
from nashmesh.live.model import inputs
from nashmesh.live.model.inputs import Values
from nashmesh.live.model.knowledge import Knowledge
from nashmesh.live.timetable import Timetable


class ExpectedStay(NamedTuple):
    """The stay that is under way, or else the next one."""

    energy: float
    """What the car still needs."""
    arrives: float
    leaves: float


def expected_stays(
    knowledge: Knowledge, table: Timetable, values: Values, now: float
) -> dict[str, ExpectedStay]:
    """By the weekly schedule in force, with these values on top.

    Raises InputError while the file's series cannot be read.
    A car that has no stay ahead is expected to leave at the end of the horizon.
    """
    slot = table.slot_at(now)
    window, devices = knowledge.devices(slot, values)
    stays = {}
    for name, car in devices.items():
        if isinstance(car, Car):
            times = (_times(slot, one, table) for one in car.visits(window))
            ahead = ((begins, ends) for begins, ends in times if ends > max(begins, now))
            to_the_end = _times(slot, Stay(0, max(window.periods, 2)), table)
            stays[name] = ExpectedStay(car.need().remaining, *next(ahead, to_the_end))
    return stays


def _times(slot: int, stay: Stay, table: Timetable) -> tuple[float, float]:
    """In whole seconds in real time, so that 07:20 is not shown as 07:19."""
    digits = 0 if table.seconds >= 60 else 6
    arrives, leaves = (round((slot + end) * table.seconds, digits) for end in stay)
    return arrives, leaves


def time_of_leaving(written: object, table: Timetable, now: float) -> float:
    """For the `leaves` of an input that has been taken, where 0 stands for now."""
    if written == 0:
        return now
    if isinstance(written, str) and (clock := ClockTime.read(written)):
        return inputs.next_time(clock, now, table)
    return inputs.stay_time("leaves", written, table.first_unplanned(now), table)

"""A heartbeat's rank orders the shedding, and does not name the sender's device."""

from curious_neighbours import guesses, overheard, rank, while_shedding
from nashmesh.devices.flows import Urgency
from nashmesh.live.control.dispatch import Control
from nashmesh.live.control.shedding import rank_of


def ranked(*urgencies):
    controls = [Control((str(k), "power"), 1.0, {}, one) for k, one in enumerate(urgencies)]
    return rank_of(controls, {one.variable: 1.0 for one in controls})


def test_homes_that_can_wait_shed_before_urgent_ones_of_this_release_and_the_last():
    """Version 0.2.0 sends 0 to 2 for devices that can wait, and 3 or 4 for urgent ones."""
    waiting = Urgency.BATTERY, Urgency.CAR_THAT_CAN_WAIT, Urgency.HEAT_PUMP
    assert {ranked(one) for one in waiting} == {ranked(Urgency.BATTERY, Urgency.COLD_HOUSE)} == {1}
    assert ranked(Urgency.CAR_THAT_CANNOT_WAIT) == ranked(Urgency.COLD_HOUSE) == 3
    assert ranked(Urgency.UNINTERRUPTIBLE) == ranked()


def test_a_neighbour_reads_which_device_runs_from_the_rank_only_without_the_protection():
    def share(protected):
        """Of right guesses, by the rule that is the best for this very street."""
        street = while_shedding(overheard(2, protected, slots=1))
        right, count = guesses([street, street.copy()], rank)
        return right / count

    assert share(protected=False) > 0.9
    assert share(protected=True) < 0.6

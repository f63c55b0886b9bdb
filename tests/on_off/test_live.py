"""What devices do live, from plan to plan."""

import pytest

from harness.week import LIMIT, live_through


@pytest.mark.long
def test_cars_houses_and_appliances_get_through_the_change_of_the_clocks():
    days = live_through(0, 1, periods=16)
    assert (days.stays, days.whole_runs, days.wrong_runs, days.wrong_powers) == (6, 2, 0, 0)
    assert days.most_missing < 1e-4 and days.peak < LIMIT + 1e-6
    assert days.coldest > 20 - 1e-4 and days.warmest < 22 + 1e-4

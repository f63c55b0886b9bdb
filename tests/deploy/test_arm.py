"""An aarch64 agent among native ones:  ARM_PYTHON=$(tests/arm_python.sh /tmp/arm) pytest -m arm"""

import os
import subprocess

import pytest

from support import GAMES, errors, expected

pytestmark = pytest.mark.arm


@pytest.mark.parametrize(
    ("name", "player"), [("electricity_market", "c06"), ("ev_charging", "car2")]
)
async def test_an_aarch64_agent_joins_in_and_the_answer_is_right(
    client, agents, mosquitto, name, player
):
    python = os.environ["ARM_PYTHON"]
    assert (
        subprocess.check_output([python, "-c", "import os; print(os.uname().machine)"])
        == b"aarch64\n"
    )
    agents.split(mosquitto.url, game=GAMES[name])
    await agents.start(player, program=[python, "-m", "nashmesh"])
    await agents.start(*(other for other in agents.names if other != player))
    assert set(await agents.codes()) == {0}, agents.log(player)
    assert max(errors(agents.result(), expected(name))) < 1e-2

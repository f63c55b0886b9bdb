"""A device that nothing in live/ knows of is planned, turned down and simulated."""

import numpy as np
import pytest

import nashmesh
from harness.street import JudgedStreet
from nashmesh.devices import TYPES
from nashmesh.devices.base import DeviceModel
from nashmesh.devices.flows import Flow, Urgency
from nashmesh.simulation.site.world import World

FIRST, SECONDS, BEAT = 6000, 240.0, 10.0


class Tank(DeviceModel):
    """It is to be `full` at the end of the horizon."""

    power: float
    full: float
    level: float = 0.0

    def add_to(self, program):
        fill = program.variable("fill", 0.0, self.power)
        lacking = max(self.full - self.level, 0.0)
        program.require(fill.sum() * program.hours, lacking, lacking)
        program.draw(fill)

    def following(self, horizon, done):
        return {"level": self.level + done["fill"] * horizon.hours}

    def flows(self, horizon):
        return [Flow("fill", Urgency.BATTERY)]

    def after_drawing(self, horizon, energy):
        return {"level": self.level + energy}

    def state(self):
        return {"level": self.level}

    def run(self, state, powers, hours):
        state["level"] += hours * powers.get("fill", 0.0)
        return powers.get("fill", 0.0)


def boiler(periods, hours, power):
    import cvxpy as cp

    heat = cp.Variable(periods, name="heat")
    return nashmesh.Device(heat, -0.15 * cp.sum(heat), [heat >= 0, heat <= power])


def street(device):
    """Power is cheap in the first hour, and then rises in price."""
    grid = {"price": np.linspace(0.1, 0.4, 4).tolist(), "at_most": 6}
    players = {"ash": {"load": {"power": 0.5}, "water": device}, "birch": {"load": {"power": 0.5}}}
    game = nashmesh.Game(kind="market", periods=4, markets={"grid": grid}, players=players)
    world = World.of(game, FIRST, SECONDS, BEAT)
    return world, JudgedStreet(world, game)


def test_a_new_type_is_planned_turned_down_and_makes_up_for_that(monkeypatch):
    monkeypatch.setitem(TYPES, "tank", Tank)
    world, site = street({"type": "tank", "power": 4, "full": 4})
    world.run_until(FIRST, 0.25)
    assert world.setpoints["ash"]["water", "fill"] == pytest.approx(4)
    site.switch_oven("birch", 3.0)
    world.run_until(FIRST, 0.75)
    assert world.setpoints["ash"]["water", "fill"] == pytest.approx(2, abs=0.1)
    site.switch_oven("birch", 0.0)
    world.run_until(FIRST + 1)
    assert site.houses["ash"].states["water"]["level"] == pytest.approx(3, abs=0.25)
    world.run_until(FIRST + 5)
    assert site.houses["ash"].states["water"]["level"] == pytest.approx(4, abs=0.2)


def test_a_users_cvxpy_device_is_planned_and_pauses_for_an_oven():
    world, site = street({"model": boiler, "power": 4})
    world.run_until(FIRST, 0.25)
    assert world.setpoints["ash"]["water", "heat"] == pytest.approx(4)
    assert site.draws[-1][1]["grid"] == pytest.approx(5)
    site.switch_oven("birch", 3.0)
    world.run_until(FIRST, 0.5)
    assert world.setpoints["ash"]["water", "heat"] == 0
    assert site.draws[-1][1]["grid"] == pytest.approx(4)

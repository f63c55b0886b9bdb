"""The devices of a market game.

A device is a table of keys (`DeviceModel`) that adds its variables, rows, costs and on/off rules
to its player's program (`ProgramBuilder`). Each file opens with its device's equations, in which
t is a period and h is `hours`. A new device is a file here, and a line in `TYPES`. It is then
planned, turned down and simulated with no change elsewhere.
"""

from nashmesh.devices.appliance import Appliance
from nashmesh.devices.base import DeviceModel
from nashmesh.devices.battery import Battery
from nashmesh.devices.ev import Car
from nashmesh.devices.generator import Generator
from nashmesh.devices.heat_pump import HeatPump
from nashmesh.devices.load import Load
from nashmesh.devices.meter import Meter
from nashmesh.devices.network import Network
from nashmesh.devices.solar import Solar

TYPES: dict[str, type[DeviceModel]] = {
    "load": Load,
    "solar": Solar,
    "generator": Generator,
    "battery": Battery,
    "ev": Car,
    "appliance": Appliance,
    "heat_pump": HeatPump,
    "meter": Meter,
    "network": Network,
}

EVERYDAY_NAMES = {
    **dict.fromkeys(["pv", "photovoltaic", "panels", "wind"], "solar"),
    **dict.fromkeys(["car", "charger", "wallbox", "vehicle", "evse"], "ev"),
    **dict.fromkeys(["dishwasher", "washer", "washing_machine", "dryer"], "appliance"),
    **dict.fromkeys(["heating", "heater", "hp"], "heat_pump"),
    **dict.fromkeys(["storage", "bess"], "battery"),
    **dict.fromkeys(["demand", "consumption", "house"], "load"),
    **dict.fromkeys(["plant", "diesel", "chp"], "generator"),
    **dict.fromkeys(["tariff", "connection"], "meter"),
}
"""What users may call a type, so that an error can suggest the right one."""

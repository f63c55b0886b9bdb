"""The devices of a market game. A new one is a file here, and a line below."""

from nashmesh.devices.base import Equipment
from nashmesh.devices.battery import Battery
from nashmesh.devices.ev import Car
from nashmesh.devices.generator import Generator
from nashmesh.devices.load import Load
from nashmesh.devices.meter import Meter
from nashmesh.devices.network import Network
from nashmesh.devices.solar import Solar

TYPES: dict[str, type[Equipment]] = {
    "load": Load,
    "solar": Solar,
    "generator": Generator,
    "battery": Battery,
    "ev": Car,
    "meter": Meter,
    "network": Network,
}

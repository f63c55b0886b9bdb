import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads, as the command does

import pytest

from nashmesh.mqtt.local_broker import LocalBroker, find_mosquitto
from support import Agents, need


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("NASHMESH_")]:
        monkeypatch.delenv(name)


@pytest.fixture(params=["aiomqtt", "gmqtt"])
def client(request, monkeypatch, own_environment):
    monkeypatch.setenv("NASHMESH_CLIENT", request.param)
    return request.param


@pytest.fixture(params=["mosquitto", "embedded"])
def broker_kind(request):
    need(request.param == "embedded" or find_mosquitto(), "Mosquitto")
    return request.param


@pytest.fixture
def mosquitto():
    need(find_mosquitto(), "Mosquitto")
    with LocalBroker("mosquitto") as broker:
        yield broker


@pytest.fixture
def broker():
    """Mosquitto if it is installed, and otherwise the embedded one."""
    with LocalBroker() as broker:
        yield broker


@pytest.fixture
async def agents(tmp_path):
    group = Agents(tmp_path)
    yield group
    await group.kill_all()

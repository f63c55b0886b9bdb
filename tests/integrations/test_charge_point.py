"""The central system's side of one charger, over real WebSockets and with no planner."""

import asyncio
import base64
import json
import math
import time
from collections import Counter
from contextlib import asynccontextmanager

import pytest
from ocpp.messages import get_validator
from ocpp.routing import on
from ocpp.v16 import ChargePoint as LibraryCharger
from ocpp.v16 import call, call_result
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from harness.charging import DEVIATIONS, charger, has_default, running
from nashmesh.devices.ev import Wiring
from nashmesh.endpoint import Endpoint
from nashmesh.integrations.ocpp.charge_point import ChargePoint
from nashmesh.integrations.ocpp.profiles import Offer
from nashmesh.integrations.ocpp.rpc import LARGEST
from nashmesh.integrations.ocpp.server import ChargerServer
from nashmesh.integrations.ocpp.session import ChargingSession, SessionState
from nashmesh.integrations.ocpp.simulated_charger import Deviations
from nashmesh.mqtt.local_broker import free_port
from support import until

HEARTBEAT = 0.25
PASSWORD = "00ff10203040506070808090a0b0c0d0"
NOW = "2027-01-05T18:00:00Z"


class Central:
    """It offers `power` at each heartbeat, while `is_alive`."""

    def __init__(self, passwords, wirings):
        self.sessions = [
            ChargingSession("ev", one, SessionState(), HEARTBEAT, lambda _: None) for one in wirings
        ]
        self.session = self.sessions[0]
        self.point = ChargePoint("garage", self.sessions, HEARTBEAT, lambda _: None)
        self.refused, self.power, self.is_alive = Counter(), 0.0, True
        self.endpoint = Endpoint("127.0.0.1", free_port())
        self.url = self.endpoint.url
        self.server = ChargerServer(
            {"garage": self.point}, passwords, lambda kind, _: self.refused.update([kind]), print
        )

    async def beat(self):
        while self.is_alive:
            for session in self.sessions:
                session.advance(Offer(self.power, math.floor(time.time() + 2)), time.time())
            self.point.wake()
            await asyncio.sleep(HEARTBEAT)


@asynccontextmanager
async def central(passwords=None, wirings=None):
    one = Central(passwords or {}, wirings or [Wiring(charger="garage")])
    async with await one.server.listen(one.endpoint), running(one.beat()):
        yield one


def client(node, name="garage", password=None, **options):
    login = password and {"Authorization": "Basic " + base64.b64encode(password).decode()}
    options = {"subprotocols": ["ocpp1.6"], "additional_headers": login, "proxy": None} | options
    return connect(f"{node.url}/{name}", **options)


async def ask(socket, action, payload):
    """The central system's own calls go unanswered."""
    await socket.send(json.dumps([2, "7", action, payload]))
    return await answer(socket)


async def answer(socket):
    while (reply := json.loads(await socket.recv()))[0] == 2:
        pass
    return reply


@pytest.mark.parametrize("kind", DEVIATIONS)
async def test_a_charger_follows_its_set_points_and_stops_by_itself_without_them(kind):
    box = charger("garage", deviations=DEVIATIONS[kind])
    async with central() as node, running(box.run(node.url)):
        await until(lambda: has_default(box))
        box.plug_in(50)
        assert box.power == 0
        await until(lambda: node.session.state.is_in_transaction)
        await asyncio.sleep(2)  # so that it matters what a relative profile counts from
        assert box.power == 0
        node.power = 7.0  # 10.14 A
        await until(lambda: box.power)
        assert box.power == pytest.approx(7.0 if "watts" in kind else 10.1 * 0.69)
        node.power = 4.14
        await until(lambda: box.power == pytest.approx(4.14))
        node.is_alive = False
        await asyncio.sleep(2.5)
        await asyncio.sleep(0.2)  # the charger has then had a turn, however busy the machine is
        assert box.power == 0
    assert box.violations == []
    assert not node.refused
    assert not node.session.ignores_profiles


async def test_one_phase_gets_three_times_the_current_and_nothing_below_six_amperes():
    box = charger("garage", phases=1)
    wirings = [Wiring(charger="garage", phases=1)]
    async with central(wirings=wirings) as node, running(box.run(node.url)):
        await until(lambda: has_default(box))
        box.plug_in(50)
        node.power = 2.3
        await until(lambda: box.power)
        periods = box.profiles["TxProfile", 0][1]["chargingSchedule"]["chargingSchedulePeriod"]
        assert periods[0] == {"startPeriod": 0, "limit": 10, "numberPhases": 1}
        node.power = 1.3
        await until(lambda: node.session.target.power == 1.3 and not node.session.accepted.power)
        periods = box.profiles["TxProfile", 0][1]["chargingSchedule"]["chargingSchedulePeriod"]
        assert [one["limit"] for one in periods] == [0]


async def test_the_default_of_an_earlier_central_system_is_cleared():
    box = charger("garage")
    schedule = {
        "chargingRateUnit": "A",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 16}],
    }
    old = {"chargingProfileId": 9, "chargingProfilePurpose": "TxDefaultProfile", "stackLevel": 3}
    box.profiles["TxDefaultProfile", 3] = 0.0, old | {"chargingSchedule": schedule}
    async with central() as node, running(box.run(node.url)):
        await until(lambda: has_default(box))
        box.plug_in(50)
        assert box.power == 0


async def test_a_charger_that_ignores_its_profiles_shows_in_its_meter_values():
    box = charger("garage", deviations=Deviations(ignores_profiles=True))
    async with central() as node, running(box.run(node.url)):
        node.power = 5.0
        box.plug_in(50)
        await until(lambda: node.session.ignores_profiles)
        assert node.session.excess() == pytest.approx(11.04 - 5.0)


async def test_the_ocpp_librarys_own_charger_is_served_on_both_its_connectors():
    """It checks every message against the schemas with code that is not ours."""
    requests = []

    class Independent(LibraryCharger):
        @on("GetConfiguration")
        def on_get_configuration(self, **_):
            three = {"key": "NumberOfConnectors", "readonly": True, "value": "3"}
            return call_result.GetConfiguration(configuration_key=[three])

        @on("SetChargingProfile")
        def on_set_profile(self, connector_id, cs_charging_profiles):
            requests.append((connector_id, cs_charging_profiles))
            return call_result.SetChargingProfile(status="Accepted")

    wirings = [Wiring(charger="garage", connector=k) for k in (1, 2)]
    async with central(wirings=wirings) as node, client(node) as socket:
        box, node.power = Independent("garage", socket), 5.0
        async with running(box.start()):
            boot = await box.call(call.BootNotification("model", "vendor"), suppress=False)
            assert boot.status == "Accepted"
            assert (await box.call(call.Authorize("card"))).id_tag_info == {"status": "Accepted"}
            started = await box.call(call.StartTransaction(2, "card", 500, NOW), suppress=False)
            await until(lambda: len(requests) >= 4)
            stop = call.StopTransaction(3500, NOW, started.transaction_id)
            await box.call(stop, suppress=False)
    purposes = [(k, one["charging_profile_purpose"]) for k, one in requests[:4]]
    assert purposes == [*((k, "TxDefaultProfile") for k in (1, 2, 3)), (2, "TxProfile")]
    assert requests[3][1]["transaction_id"] == started.transaction_id
    assert [one.state.delivered for one in node.sessions] == [0, 3.0]


async def test_a_refused_default_is_asked_for_again_and_meanwhile_no_offer_lapses_into_full_power():
    async with central() as node, client(node) as socket:
        node.power, requests = 5.0, []
        start = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": NOW}
        await socket.send(json.dumps([2, "7", "StartTransaction", start]))
        while not requests or node.point.refuses_default or not node.session.accepted.power:
            match json.loads(await socket.recv()):
                case [2, number, "SetChargingProfile", {"csChargingProfiles": profile}]:
                    if profile["chargingProfilePurpose"] == "TxProfile":
                        requests.append(profile)
                    status = "Accepted" if requests else "Rejected"
                    await socket.send(json.dumps([3, number, {"status": status}]))
                case [2, number, *_]:
                    await socket.send(json.dumps([4, number, "NotSupported", "", {}]))
    assert "validTo" not in requests[0]
    assert requests[0]["chargingSchedule"]["chargingSchedulePeriod"][-1]["limit"] == 0


async def test_a_start_that_is_sent_again_gets_the_same_transaction():
    start = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": NOW}
    async with central() as node, client(node) as socket:
        first, again = [await ask(socket, "StartTransaction", start) for _ in range(2)]
        later = await ask(
            socket, "StartTransaction", start | {"timestamp": NOW.replace("18", "19")}
        )
    assert first[2]["transactionId"] == again[2]["transactionId"] < later[2]["transactionId"]


@pytest.mark.parametrize(
    ("options", "status", "counter"),
    [
        ({"name": "shed", "password": f"shed:{PASSWORD}".encode()}, 404, "ocpp_unknown"),
        ({"name": ""}, 404, "ocpp_unknown"),
        ({}, 401, "ocpp_wrong_password"),
        ({"password": b"garage:wrong"}, 401, "ocpp_wrong_password"),
        ({"password": f"shed:{PASSWORD}".encode()}, 401, "ocpp_wrong_password"),
        ({"additional_headers": {"Authorization": "Basic ***"}}, 401, "ocpp_wrong_password"),
        (
            {"password": f"garage:{PASSWORD}".encode(), "subprotocols": ["ocpp2.0.1"]},
            400,
            "ocpp_junk",
        ),
    ],
)
async def test_a_wrong_handshake_is_refused_and_counted(options, status, counter):
    async with central({"garage": PASSWORD}) as node:
        with pytest.raises(InvalidStatus, match=str(status)):
            await client(node, **options)
        await until(lambda: node.refused)
        await asyncio.sleep(0.05)
    assert node.refused == {counter: 1}


@pytest.mark.parametrize("password", [PASSWORD.encode(), bytes.fromhex(PASSWORD)])
async def test_a_password_is_taken_as_text_or_as_the_bytes_that_it_spells(password):
    async with (
        central({"garage": PASSWORD}) as node,
        client(node, "/ocpp/garage", b"garage:" + password) as socket,
    ):
        assert socket.subprotocol == "ocpp1.6"
        assert "currentTime" in (await ask(socket, "Heartbeat", {}))[2]


async def test_a_charger_without_a_password_is_taken_whatever_it_sends():
    for password in (None, b"garage:"):
        async with central({"shed": PASSWORD}) as node, client(node, password=password) as socket:
            assert (await ask(socket, "Heartbeat", {}))[0] == 3


async def test_junk_is_refused_and_counted_and_the_charger_is_still_served():
    frames = ["", "{}", "[2]", "[" * 30_000, b"\xff\x00", '[3, "unasked", {}]', '[2, [], "Heartbeat", {}]', "1e99999999999999999999"]  # fmt: skip
    async with central() as node, client(node) as socket:
        for frame in frames:
            await socket.send(frame)
        assert (await ask(socket, "../Heartbeat", {}))[:3] == [4, "7", "NotImplemented"]
        assert (await ask(socket, "StatusNotification", {"connectorId": 1, "status": "?"}))[0] == 3
        await socket.send('[2, "8", "Heartbeat", {"a": }}]')
        assert (await answer(socket))[:3] == [4, "8", "FormationViolation"]
    assert node.refused == {"ocpp_junk": len(frames) + 3}


ODD_VALUES = [
    None,
    True,
    -1,
    1.5,
    10**400,
    "",
    "x" * 500,
    "\ud800",
    "nan",
    [],
    [[]],
    {},
    [{"a": 1}],
]
SAMPLE = {"value": "1", "measurand": "SoC", "unit": "W", "phase": "L1", "context": "", "location": "EV"}  # fmt: skip
MESSAGES = {
    "BootNotification": {"chargePointVendor": "a"},
    "Authorize": {"idTag": "card"},
    "StatusNotification": {"connectorId": 1, "status": "Charging", "timestamp": NOW},
    "StartTransaction": {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": NOW},
    "MeterValues": {"connectorId": 1, "transactionId": 5, "meterValue": [{"timestamp": NOW, "sampledValue": [SAMPLE]}]},
    "StopTransaction": {"transactionId": 5, "meterStop": 1, "reason": "Local", "timestamp": NOW},
}  # fmt: skip


def spoiled(value):
    """Each copy in which one part has been replaced by an odd value."""
    yield from ODD_VALUES
    if isinstance(value, dict):
        yield from (value | {key: one} for key in value for one in spoiled(value[key]))
    elif isinstance(value, list):
        yield from ([one] for one in spoiled(value[0]))


async def test_no_value_in_any_field_keeps_a_message_from_its_valid_answer():
    async with central() as node, client(node) as socket:
        for action, message in MESSAGES.items():
            validator = get_validator(3, action, "1.6")
            for payload in spoiled(message):
                kind, _, result = await ask(socket, action, payload)
                assert kind == 3
                validator.validate(result)
                node.session.state.model_dump_json()


async def test_a_message_with_a_broken_encoding_or_a_number_for_its_id_is_answered():
    async with central() as node, client(node) as socket:
        await socket.send(b'[2,5,"BootNotification",{"chargePointModel":"\xff\t",}]', text=True)
        _, number, result = await answer(socket)
    assert (number, result["status"]) == (5, "Accepted")


async def test_a_stop_with_the_samples_of_a_night_is_counted():
    start = {"connectorId": 1, "idTag": "card", "meterStart": 500, "timestamp": NOW}
    moments = [{"timestamp": NOW, "sampledValue": [SAMPLE] * 9}] * 4320
    async with central() as node, client(node) as socket:
        number = (await ask(socket, "StartTransaction", start))[2]["transactionId"]
        stop = {"transactionData": moments, "transactionId": number, "meterStop": 30_500}
        assert (await ask(socket, "StopTransaction", stop))[0] == 3
    assert node.session.state.delivered == 30


@pytest.mark.parametrize(
    ("options", "subprotocol"),
    [
        ({"subprotocols": None}, None),
        ({"subprotocols": None, "additional_headers": {"Sec-WebSocket-Protocol": ""}}, None),
        ({"subprotocols": ["ocpp2.0.1", "ocpp1.6"]}, "ocpp1.6"),
        ({"subprotocols": ["OCPP1.6J"]}, "OCPP1.6J"),
        ({"additional_headers": {"Content-Length": "0"}}, "ocpp1.6"),
    ],
)
async def test_an_odd_handshake_is_taken(options, subprotocol):
    async with central() as node, client(node, **options) as socket:
        assert socket.subprotocol == subprotocol
        assert (await ask(socket, "Heartbeat", {}))[0] == 3


async def test_an_oversized_message_and_what_is_not_http_end_only_their_connection():
    async with central() as node:
        async with client(node) as socket:
            socket.transport.write(b"\x81\xff" + (LARGEST + 1).to_bytes(8) + b"mask")  # its head
            with pytest.raises(ConnectionClosed, match="1009"):
                await answer(socket)
        reader, writer = await asyncio.open_connection(*node.endpoint)
        writer.write(b"\x16\x03\x01 hello\r\n\r\n")
        await reader.read()
        writer.close()
        await until(lambda: node.refused == {"ocpp_oversized": 1, "ocpp_junk": 1})
        async with client(node) as socket:
            assert (await ask(socket, "Heartbeat", {}))[0] == 3


async def test_a_new_connection_replaces_one_that_seems_to_be_open():
    async with central() as node, client(node) as old, client(node) as new:
        await old.wait_closed()
        assert (await ask(new, "Heartbeat", {}))[0] == 3
        assert node.point.socket is not None

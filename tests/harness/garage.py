"""A real node and simulated chargers with seeded mixtures of habits, in virtual time.

    cd tests
    python -m harness.garage 1000          the first 1,000 nights
    python -m harness.garage 1 --first 7   night 7 alone

In each night the cars come, a charger may reboot or lose its connection, and the node is killed
while they charge. Each car must get its energy within 5%, the limit must hold, the chargers must
stop without their node, and the sessions that were told must add up to the meters. Where a habit
rules one of those out, the node's status must say so.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import asyncio
import random
import tempfile
from collections import Counter, defaultdict
from contextlib import asynccontextmanager
from pathlib import Path

import tomli_w

from fault_schedules import main
from harness import virtual_time
from nashmesh.config.player_file import open_player
from nashmesh.devices.ev import Wiring
from nashmesh.integrations.ocpp.central_system import CentralSystem
from nashmesh.integrations.ocpp.configuration import Configuration
from nashmesh.integrations.ocpp.simulated_charger import Deviations, SimulatedCharger
from nashmesh.live.io.folder import LiveFolder
from nashmesh.live.io.service import LiveService
from nashmesh.live.timetable import Term
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import free_port
from servers import split

MIDNIGHT = 1_799_020_800  # of 4 January 2027
SLOT, HEARTBEAT, RATING, PERIODS = 300, 10, 11.04, 12
ENERGY = 2.4
PRICES = [0.1, 0.1, 0.1, 0.9, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
"""The dear period makes the cars pause."""


class Garage:
    """One player with a car at each charger. `player` and `car` add keys to their tables."""

    def __init__(self, folder, now, habits, limit, player=None, car=None, speed=1):
        self.folder, self.now, self.limit = Path(folder), now, limit
        self.boxes = {
            name: SimulatedCharger(Wiring(charger=name), RATING, speed, Deviations.named(own), 1.0)
            for name, own in habits.items()
        }
        usual = {"type": "ev", "power": RATING, "energy": ENERGY, "arrives": 0, "leaves": PERIODS}
        cars = {name: usual | {"charger": name} | (car or {}) for name in habits}
        game = {
            "kind": "market",
            "periods": PERIODS,
            "hours": speed * SLOT / 3600,
            "markets": {"grid": {"price": PRICES, "slope": 0.001, "at_most": limit}},
            "players": {"home": cars | (player or {})},
        }
        (self.folder / "game.toml").write_text(tomli_w.dumps(game))
        split(self.folder / "game.toml", self.folder / "site", "--broker", "mqtt://127.0.0.1:1")
        self.address = f"127.0.0.1:{free_port()}"
        self.readings, self.warnings = [], defaultdict(set)
        """All that the node has told and warned of, the latter by car."""
        self.longest_overload = 0.0
        self.central = self.service = self._node = None
        self._links = {}

    @asynccontextmanager
    async def running(self):
        watching = asyncio.create_task(self._watch())
        self.start()
        for name in self.boxes:
            self.connect(name)
        try:
            yield self
        finally:
            for task in [watching, self._node, *self._links.values()]:
                await _end(task)

    def start(self):
        self._node = asyncio.create_task(self._serve())

    async def kill(self):
        """chargers.json stays as it is, as after a power cut."""
        await _end(self._node)
        self.central = None

    def connect(self, name):
        self._links[name] = asyncio.create_task(self.boxes[name].run(f"ws://{self.address}"))

    async def reboot(self, name):
        await _end(self._links[name])
        self.boxes[name].reboot()
        self.connect(name)

    async def cut_off(self, name, seconds):
        """The charger goes on, but reaches nobody."""
        await _end(self._links[name])
        self._links[name] = asyncio.create_task(self.boxes[name]._keep_stepping())
        await asyncio.sleep(seconds)
        await _end(self._links[name])
        self.connect(name)

    async def until(self, seconds):
        """After midnight."""
        await asyncio.sleep(max(MIDNIGHT + seconds - self.now(), 0))

    def had(self, name):
        return self.boxes[name].register - 1234

    def sessions(self, name):
        """The highest reading of each."""
        own = [one for one in self.readings if one.car == name]
        order = dict.fromkeys(one.session for one in own)
        return [
            max((one for one in own if one.session == key), key=lambda r: (r.energy, r.has_ended))
            for key in order
        ]

    def has_warned(self, name, *phrases):
        return any(phrase in one for one in self.warnings[name] for phrase in phrases)

    def present_warnings(self):
        return [one for source in self.service.warning_sources for one in source()]

    async def _serve(self):
        path, state = self.folder / "site" / "home.toml", self.folder / "state"
        file, sources, settings, where = open_player(path, lambda own: own)
        setup = Configuration.read(file, path, self.address, None)
        term = Term(slot_seconds=SLOT)
        with LiveFolder(state, "home", where.run_id) as folder:
            broker = Broker.from_settings(where)
            self.service = LiveService(
                file, sources, settings, broker, folder, run_id=where.run_id, term=term
            )
            self.central = CentralSystem(self.service, file, setup, state)
            self.central.session_listeners.append(self.readings.append)
            await self.service.run(integrations=[self.central.run()])

    async def _watch(self):
        over = 0
        while True:
            await asyncio.sleep(2)
            is_over = sum(box.power for box in self.boxes.values()) > self.limit + 1e-3
            over = over + 2 if is_over else 0
            self.longest_overload = max(self.longest_overload, over)
            for warning in self.present_warnings() if self.central else ():
                for name in self.boxes.keys() & warning.split():
                    self.warnings[name].add(warning)


async def _end(task):
    task.cancel()
    (outcome,) = await asyncio.gather(task, return_exceptions=True)
    if isinstance(outcome, Exception):
        raise outcome


def in_garage(story, habits, limit=RATING, **keys):
    """Run the coroutine function with a garage, from two slots before midnight."""

    async def tell(now):
        with tempfile.TemporaryDirectory() as folder:
            async with Garage(folder, now, habits, limit, **keys).running() as garage:
                await garage.until(1)
                return await story(garage)

    return virtual_time.run(tell, MIDNIGHT - 2 * SLOT)


def cannot_stop(habits):
    """Whether these habits leave no profile that surely ends and holds the charger at 0 A."""
    no_tx = habits & {"rejects-tx-profiles", "ignores-tx-profiles"}
    one_period = habits & {"only-one-period", "rejects-two-periods"}
    has_unknown_start = "running-already" in habits and has_unknown_id(habits)
    may_be_misread = habits & {"misreads-absolute", "local-times-as-utc"}
    return bool(
        "ignores-zero" in habits
        or ((no_tx or has_unknown_start) and one_period and "only-level-zero" in habits)
        or ("only-maximum" in habits and (one_period or may_be_misread))
        or (has_unknown_start and habits & {"only-relative", "misreads-absolute"})
    )


def has_unknown_id(habits):
    """Whether no message names a running transaction, so that no node can stop it."""
    is_unnamed = habits & {"readings-without-id", "no-readings", "sloppy-json"}
    return bool(is_unnamed and habits & {"running-already", "own-transaction-ids"})


def cannot_deliver(habits):
    return has_unknown_id(habits) and bool(habits & {"car-sleeps", "ignores-zero"})


def night(habits, seed=0):
    """`habits` has a set of names for each car. Raises AssertionError if a promise is broken."""
    rng, counts = random.Random(seed), Counter()

    async def story(garage):
        boxes = garage.boxes
        for box in boxes.values():
            await asyncio.sleep(rng.uniform(0, 10))
            box.plug_in(50)
        await garage.until(rng.uniform(1.2, 1.6) * SLOT)
        for name, own in habits.items():
            if own & {"available-after-reboot", "skips-stop"} or rng.random() < 0.2:
                await garage.reboot(name)
            elif rng.random() < 0.1:
                await garage.cut_off(name, 45)
        await garage.until(rng.uniform(2.3, 2.6) * SLOT)
        charging = [name for name, box in boxes.items() if box.power]
        await garage.kill()
        await asyncio.sleep(3 * HEARTBEAT + 4)
        for name, box in boxes.items():
            if box.power:
                assert cannot_stop(habits[name]), f"{name} goes on without its node"
                assert garage.has_warned(name, "may not stop", "ignores its limit"), name
                counts["cannot stop, and says so"] += 1
            else:
                counts["stopped without the node"] += name in charging
        await asyncio.sleep(rng.uniform(0, 30))
        garage.start()
        await garage.until(PERIODS * SLOT - 60)
        for box in boxes.values():
            box.unplug()
        await garage.until(PERIODS * SLOT + 100)
        for name, box in boxes.items():
            had, sessions = garage.had(name), garage.sessions(name)
            about = f"{name} with {sorted(habits[name])}, {garage.warnings[name]}"
            if abs(had / ENERGY - 1) > 0.05:
                assert cannot_deliver(habits[name]), f"{had:.3f} kWh for {about}"
                assert garage.has_warned(name, "asleep", "may not stop", "ignores"), about
                counts["cannot get its energy, and says so"] += 1
            assert box.violations == [], about
            told = sum(one.energy for one in sessions)
            is_exact = not (habits[name] & INEXACT or any(one.is_estimated for one in sessions))
            assert abs(told - had) <= (0.003 if is_exact else 0.05 * had), (
                f"{told:.3f} of {had:.3f} kWh were told for {about}"
            )
            assert all(one.has_ended for one in sessions), about
            counts["cars"] += 1
            counts["told to the watt-hour"] += is_exact
        if garage.longest_overload > 5 * HEARTBEAT:
            assert any(
                cannot_stop(own) and garage.has_warned(name, "may not stop", "ignores its limit")
                for name, own in habits.items()
            ), f"{garage.longest_overload} s over the limit"
            counts["cannot keep the limit, and says so"] += 1
        return counts

    return in_garage(story, habits, limit=max(RATING, 6.0 * len(habits)))


INEXACT = {"running-already", "skips-stop"}
"""With these, the reading at a transaction's start or end is never sent."""
HABITS = [name for name in Deviations.names() if name != "ignores-profiles"]
"""A charger that ignores all profiles has a test of its own."""


def check(seed):
    rng = random.Random(seed)
    habits = {f"car{k}": set(rng.sample(HABITS, rng.randint(2, 5))) for k in range(3)}
    return night(habits, seed)


if __name__ == "__main__":
    main(check, __doc__)

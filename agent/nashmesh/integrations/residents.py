"""The residents' page: when each car will be full, and the controls for it."""

import asyncio
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from time import time
from typing import Any

from aiohttp import web

from nashmesh.endpoint import Endpoint
from nashmesh.errors import InputError
from nashmesh.integrations.car_watch import CarOutlook, CarWatch
from nashmesh.live.io.service import LiveService
from nashmesh.live.model import inputs
from nashmesh.mqtt.broker import read_password
from nashmesh.pages import assembled
from nashmesh.web import listening
from nashmesh.words import listed

_KEYS = "mode", "energy", "leaves", "arrives", "days"
_PASSWORD_VARIABLE = "NASHMESH_PAGE_PASSWORD"
_NO_FRAMES = {"X-Frame-Options": "DENY", "Content-Security-Policy": "frame-ancestors 'none'"}
_CHANGE_SECONDS = 0.2  # between two changes, since each is written to the disk


class ResidentsPage:
    def __init__(
        self,
        service: LiveService,
        cars: CarWatch,
        address: str,
        password_file: Path | None = None,
        names: Sequence[str] = (),
    ) -> None:
        self._service, self._cars, self._names = service, cars, names
        self._endpoint = Endpoint.read(address, "--page", "127.0.0.1:8081")
        self._password = os.environ.get(_PASSWORD_VARIABLE)
        if password_file:
            self._password = read_password(password_file)
        if not (self._password or self._endpoint.is_loopback):
            raise InputError(
                f"--page: it needs a password on {self._endpoint.host}, which is not loopback. "
                f"Give --page-password-file, or set {_PASSWORD_VARIABLE}"
            )
        self._html = assembled("resident.html", "resident.js")
        self._one_at_a_time = asyncio.Lock()

    async def run(self) -> None:
        routes = [
            web.get("/", self._index),
            web.get("/home.json", self._state),
            web.post("/input", self._change),
        ]
        host, port = self._endpoint
        async with listening(
            routes, host, port, self._names, self._password, "another --page"
        ) as url:
            self._service.connection.log.info("the residents' page is at %s", url)
            await asyncio.Event().wait()

    async def _index(self, _: web.Request) -> web.Response:
        return web.Response(text=self._html, content_type="text/html", headers=_NO_FRAMES)

    async def _state(self, _: web.Request) -> web.Response:
        home, units = self._cars.home, self._service.timetable.clock.units
        return web.json_response(
            {
                "name": self._service.name,
                "units": units.model_dump(exclude_none=True) if units else {},
                "alerts": [one.message for one in home.alerts] if home else [],
                "cars": [self._shown(*one) for one in self._cars.outlooks(time()).items()],
            }
        )

    async def _change(self, request: web.Request) -> web.Response:
        """It takes an input, as on the input topic, but only of what the page has controls for."""
        payload, service = await request.read(), self._service
        async with self._one_at_a_time:
            try:
                values, _ = inputs.whole(payload, False, time(), service.timetable)
                cars = self._cars.outlooks(time())
                for name, keys in values.items():
                    if name not in cars or keys.keys() - set(_KEYS):
                        raise InputError(f"this page changes only a car's {listed(list(_KEYS))}")
                await service.change(values)
            except InputError as error:
                return web.json_response({"error": str(error)}, status=400)
            await asyncio.sleep(_CHANGE_SECONDS)
        if problem := service.disk_problem:
            return web.json_response({"warning": f"a restart will undo this: {problem}"})
        return web.json_response({})

    def _shown(self, name: str, car: CarOutlook) -> dict[str, Any]:
        times = {
            key: self._when(value)
            for key in ("arrives", "leaves", "known_from", "full_at")
            if (value := getattr(car, key))
        }
        times["arrives_on"] = datetime.fromtimestamp(car.arrives, UTC).isoformat()
        weekly = car.weekly._asdict() if car.weekly else None
        return car._asdict() | times | {"name": name, "weekly": weekly, "month": vars(car.month)}

    def _when(self, unix_time: float) -> str:
        """As in "Tue 07:00", by the game's clock."""
        table, now = self._service.timetable, time()
        speed = table.speed if table.clock.start else 1.0
        shown = round(table.game_time(now / table.seconds) + speed * (unix_time - now))
        return f"{datetime.fromtimestamp(shown, table.clock.zone or UTC):%a %H:%M}"

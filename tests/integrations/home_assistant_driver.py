"""Runs the real Home Assistant from a folder, under its own Python, and does what lines of JSON ask.

A line is `null`, or a service's domain, name and data. Each is answered with all states.
"""

import asyncio
import json
import os
import sys

from homeassistant import bootstrap, runner
from homeassistant.helpers import device_registry


async def main(folder):
    bootstrap.DEFAULT_INTEGRATIONS.clear()  # they need packages that have no part in this
    bootstrap.CRITICAL_INTEGRATIONS.clear()  # the frontend
    hass = await bootstrap.async_setup_hass(runner.RuntimeConfig(folder, skip_pip=True))
    assert not hass.config.recovery_mode
    await hass.async_start()
    while line := await asyncio.to_thread(sys.stdin.readline):
        if service := json.loads(line):
            await hass.services.async_call(*service, blocking=True)
        states = {
            one.entity_id: {"state": one.state, **one.attributes} for one in hass.states.async_all()
        }
        devices = sorted(one.name for one in device_registry.async_get(hass).devices.values())
        print(json.dumps({"states": states, "devices": devices}, default=str), flush=True)
    await hass.async_stop()
    os._exit(0)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))

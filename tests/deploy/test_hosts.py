"""A rehearsal of a deployment, as root:  pytest -m hosts

Each generated folder runs in a network namespace of its own, over TLS and the ACL. The
namespaces have no way out: their only link is the slow, unreliable switch below.
"""

import asyncio
import fcntl
import os
import shlex
import socket
import struct
import subprocess
from contextlib import ExitStack

import pytest

from nashmesh.mqtt.local_broker import find_mosquitto
from support import SMALL_MARKET, cli, read_result, simulated, until, write

pytestmark = pytest.mark.hosts
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
DELAY = 0.01


class Switch(ExitStack):
    """Carries IP packets between the hosts' tun devices, late, and not at all for those cut off."""

    def __init__(self):
        super().__init__()
        self.devices, self.cut_off, self.dropped = {}, set(), 0

    def add_host(self, address):
        """Returns the command prefix that runs a program on the new host."""
        name, loop = f"nm{os.getpid()}h{len(self.devices)}", asyncio.get_running_loop()
        subprocess.run(["ip", "netns", "add", name], check=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
        device = self.devices[address] = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        self.callback(os.close, device)
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), TUN_WITHOUT_HEADER))
        for command in (
            f"link set {name} netns {name}",
            f"-n {name} addr add {address}/24 dev {name}",
            f"-n {name} link set {name} up",
        ):
            subprocess.run(["ip", *command.split()], check=True)
        loop.add_reader(device, self._carry, address)
        self.callback(loop.remove_reader, device)
        self.callback(self.devices.clear)
        return ["ip", "netns", "exec", name]

    def _carry(self, source):
        packet = os.read(self.devices[source], 65536)
        target = socket.inet_ntoa(packet[16:20])
        if self.cut_off & {source, target}:
            self.dropped += 1
        else:
            asyncio.get_running_loop().call_later(DELAY, self._deliver, target, packet)

    def _deliver(self, target, packet):
        if target in self.devices:
            os.write(self.devices[target], packet)


def command_of(unit, moved):
    """A unit's own command line, with its installed paths moved to where the files are."""
    line = next(line for line in unit.read_text().splitlines() if line.startswith("ExecStart="))
    for old, new in moved.items():
        line = line.replace(old, str(new))
    return shlex.split(line)[2:]


async def test_separate_hosts_with_delay_and_a_partition_give_the_same_bits(
    client, agents, tmp_path
):
    game, out = write(tmp_path / "game.toml", SMALL_MARKET), tmp_path / "out"
    cli(
        "split",
        game,
        "--out",
        out,
        "--systemd",
        "--secure",
        "--broker",
        "mqtts://198.51.100.1:8883",
    )
    with Switch() as switch:
        config = out / "broker" / "mosquitto.conf"
        await agents.spawn(
            "-c",
            config,
            program=[find_mosquitto()],
            prefix=switch.add_host("198.51.100.1"),
            log="broker",
        )
        nodes = []
        for number, name in enumerate("abcd", 2):
            folder = out / "nodes" / name
            moved = {f"/etc/nashmesh/{name}": folder, f"/var/lib/nashmesh/{name}": folder / "state"}
            command = command_of(folder / f"nashmesh-{name}.service", moved)
            nodes.append(
                await agents.spawn(
                    *command, prefix=switch.add_host(f"198.51.100.{number}"), log=name
                )
            )
        await until(lambda: all("connected" in agents.log(name) for name in "abcd"))
        await asyncio.sleep(2)

        switch.cut_off = {"198.51.100.3"}  # long enough for b's connection to die
        await until(
            lambda: "b went offline" in agents.log("a") and "lost the broker" in agents.log("b")
        )
        switch.cut_off = set()
        assert [await node.wait() for node in nodes] == [0] * 4
        assert switch.dropped > 0
    reference = simulated(game)
    for name in "abcd":
        result = read_result(out / "nodes" / name / "state")
        assert (result.iterations, result.players[name]) == (
            reference.iterations,
            reference.players[name],
        )

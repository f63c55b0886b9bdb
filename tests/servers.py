"""Brokers with the settings that sites have, on loopback, and agents in this process."""

import asyncio
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path

from click.testing import CliRunner

import nashmesh
from nashmesh.cli import split as split_command
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import find_mosquitto, free_port
from nashmesh.runtime.service import Service
from nashmesh.settings import BrokerSettings
from nashmesh.storage.state_folder import StateFolder
from support import need, write


def split(game, out, *flags):
    """`nashmesh split` in this process, which is quicker. Returns its warnings."""
    done = CliRunner().invoke(
        split_command.command, list(map(str, [game, "--out", out, *flags])), catch_exceptions=False
    )
    assert done.exit_code == 0, done.output
    return done.stderr


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    """A context manager. `{port}` and `{folder}` in its configuration are filled in."""

    def __init__(self, program, config, port=None):
        self._folder = tempfile.TemporaryDirectory()
        self.port, self.folder = port or free_port(), Path(self._folder.name)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        text = config.replace("{port}", str(self.port)).replace("{folder}", str(self.folder))
        self._command = [program, "-c", write(self.folder / "server.conf", text)]

    def start(self):
        with (self.folder / "log").open("a") as log:
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log)
        return self

    def wait(self):
        while not listens(self.port):
            assert self._process.poll() is None, self.log
            time.sleep(0.01)
        return self

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def kill(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        return self.start().wait()

    def __exit__(self, *_):
        self.kill()
        self._folder.cleanup()


def mosquitto(*lines, listener=""):
    need(find_mosquitto(), "Mosquitto")
    usual = ["allow_anonymous true", "set_tcp_nodelay true", *["user root"] * (os.geteuid() == 0)]
    config = [*usual, *lines, "listener {port} 127.0.0.1", listener, ""]
    return Server(find_mosquitto(), "\n".join(config))


def nats(name="alone", more=""):
    program = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
    need(program, "nats-server")
    config = f"server_name: {name}\nlisten: 127.0.0.1:-1\n{more}\n"
    return Server(
        program, config + 'jetstream { store_dir: "{folder}" }\nmqtt { listen: 127.0.0.1:{port} }'
    )


@contextmanager
def nats_cluster():
    ports = [free_port() for _ in range(3)]
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports)
    cluster = "cluster {{ name: c, listen: 127.0.0.1:{}, routes: [{}] }}"
    with ExitStack() as stack:
        yield [
            stack.enter_context(nats(f"n{k}", cluster.format(port, routes)))
            for k, port in enumerate(ports)
        ]


@asynccontextmanager
async def playing(game, folder, where, *, names=None, timeout=30.0, **options):
    """Yields each player's service and the task that runs it. `where` holds `[broker]`."""
    settings, where = game.settings.overridden(**options), BrokerSettings(**where)
    broker, services = Broker.from_settings(where), {}
    with ExitStack() as stack:
        for number, one in enumerate(game.members(settings)):
            if names is None or one.name in names:
                state = StateFolder(folder / str(number), one, settings, where.run_id)
                services[one.name] = Service(
                    one,
                    settings,
                    broker,
                    stack.enter_context(state),
                    run_id=where.run_id,
                    timeout=timeout,
                )
        tasks = [asyncio.create_task(service.run()) for service in services.values()]
        try:
            yield services, tasks
        finally:
            for service in services.values():
                service.stop()
            await asyncio.gather(*tasks, return_exceptions=True)


async def result_of(tasks):
    return nashmesh.Solution.joined(await asyncio.gather(*tasks)).result

"""A private broker on loopback: Mosquitto where it is installed, or else the embedded one."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Self

from nashmesh.errors import InputError, UnreachableError

_HOST = "127.0.0.1"
_LARGEST_PACKET = 8 * 2**20
_MOSQUITTO_CONFIG = """\
listener {port} {host}
allow_anonymous true
persistence false
set_tcp_nodelay true
max_packet_size {largest}
max_queued_messages 100000
log_dest none
"""
# The embedded broker serves from a thread, and ends when our end of its standard input closes.
_EMBEDDED = """\
import logging, os, sys, threading
from iotcore import IotCoreBroker
logging.disable()
broker = IotCoreBroker(listen={host!r}, port={port}, max_payload_size={largest})
threading.Thread(target=broker.run_forever, daemon=True).start()
sys.stdin.read()
os._exit(0)
"""
# Mosquitto also ends with our pipe, so that it cannot outlive a launcher that was killed.
_KILL_AT_EOF = 'exec 3<&0; (read -r _ <&3; kill -9 $$) & exec "$0" "$@" 3<&-'


def find_mosquitto() -> str | None:
    folders = [os.environ.get("PATH", os.defpath), "/usr/sbin", "/usr/local/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        return int(probe.getsockname()[1])


class LocalBroker:
    """A context manager. `kind` is "mosquitto" or "embedded"; NASHMESH_LOCAL_BROKER sets it too."""

    def __init__(self, kind: str | None = None) -> None:
        self._mosquitto = find_mosquitto()
        usual = "mosquitto" if self._mosquitto else "embedded"
        self.kind = kind or os.environ.get("NASHMESH_LOCAL_BROKER") or usual
        if self.kind not in ("mosquitto", "embedded"):
            raise InputError(f"the local broker must be mosquitto or embedded, not {self.kind!r}")
        if self.kind == "mosquitto" and not self._mosquitto:
            raise InputError("Mosquitto is not installed")
        self.port = free_port()
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def url(self) -> str:
        return f"mqtt://{_HOST}:{self.port}"

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        """Start the broker, on the same port as before, and wait until it listens."""
        with tempfile.TemporaryDirectory(prefix="nashmesh-broker-") as folder:
            self._process = subprocess.Popen(
                self._command(Path(folder)),
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for us: the agents leave first
            )
            deadline = time.monotonic() + 30
            while self.running and time.monotonic() < deadline:
                try:
                    socket.create_connection((_HOST, self.port), timeout=1).close()
                    return
                except OSError:
                    time.sleep(0.01)
        self.kill()
        raise UnreachableError(f"the {self.kind} broker did not start on port {self.port}")

    def _command(self, folder: Path) -> list[str]:
        if self.kind == "embedded":
            code = _EMBEDDED.format(host=_HOST, port=self.port, largest=_LARGEST_PACKET)
            return [sys.executable, "-P", "-c", code]
        config = folder / "mosquitto.conf"
        config.write_text(
            _MOSQUITTO_CONFIG.format(host=_HOST, port=self.port, largest=_LARGEST_PACKET)
        )
        command = [str(self._mosquitto), "-c", str(config)]
        return ["/bin/sh", "-c", _KILL_AT_EOF, *command] if os.name == "posix" else command

    def kill(self) -> None:
        """Kill the broker, which loses all that it has retained."""
        if (process := self._process) is None:
            return
        self._process = None
        if os.name == "posix" and process.poll() is None:
            os.killpg(
                process.pid, 9
            )  # its own session: the broker and the shell that watches our pipe
        else:
            process.kill()
        process.communicate()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

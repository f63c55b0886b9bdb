"""Everything that `nashmesh split` writes, and where. docs/deployment.md shows the layout."""

import getpass
import hashlib
import os
import shlex
import shutil
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.names import file_stems, slug
from nashmesh.config.sources import Sources
from nashmesh.config.split import is_generated, refuse_to_replace, write_player
from nashmesh.deploy import compose, mosquitto
from nashmesh.deploy.files import template, write_generated, write_secret, write_wheel
from nashmesh.errors import InputError
from nashmesh.game.trader import Member
from nashmesh.mqtt.broker import parse_url
from nashmesh.settings import BrokerSettings

_LOOPBACK = ("localhost", "127.0.0.1")


@dataclass(frozen=True)
class Wishes:
    compose: bool = False
    systemd: bool = False
    secure: bool = False
    url: str | None = None
    run_id: str | None = None
    checkout: Path | None = None
    """A clone of nashmesh: the compose file goes to its root, and builds from its source."""

    @property
    def broker_url(self) -> str | None:
        if self.url or not (self.secure or self.systemd):
            return self.url
        host = socket.gethostname() if self.systemd else "localhost"
        return f"mqtts://{host}:8883" if self.secure else f"mqtt://{host}:1883"


class Bundle:
    def __init__(
        self, files: Sequence[PlayerFile], sources: Sources, out: Path, wishes: Wishes
    ) -> None:
        self._files = {file.name: file for file in files}
        self._sources, self._out, self._wishes = sources, out, wishes
        self._paths = {name: out / f"{stem}.toml" for name, stem in file_stems(self._files).items()}
        self._url = wishes.broker_url
        scheme, self._host, self._port = parse_url(self._url or "mqtt://broker")
        if wishes.secure and scheme != "mqtts":
            raise InputError("--secure needs a broker URL that starts with mqtts://")
        self._broker = (wishes.checkout or out) / "broker"
        self._observer = out / "observer"

    def write(self, players: Sequence[Member]) -> None:
        wishes = self._wishes
        for path in self._paths.values():
            refuse_to_replace(path)
        self._out.mkdir(parents=True, exist_ok=True)
        if wishes.secure:
            self._write_credentials(players)
        elif wishes.compose or wishes.systemd:
            port = self._port if wishes.systemd else 1883
            write_generated(self._broker / "mosquitto.conf", mosquitto.open_config(port))
        own = {name: self._write_player(name, path) for name, path in self._paths.items()}
        if wishes.secure or wishes.systemd:
            self._write_watch_script()
        if wishes.systemd:
            self._write_hosts()
        elif wishes.compose:
            self._write_compose({slug(name): files for name, files in own.items()})

    def leftovers(self) -> list[Path]:
        """Files that an earlier split wrote for players who are not in this game."""
        ours = set(self._paths.values())
        return [
            path
            for path in sorted(self._out.glob("*.toml"))
            if path not in ours and is_generated(path)
        ]

    def _write_player(self, name: str, path: Path) -> list[Path]:
        """Its file, and then the folders that go with it."""
        broker = BrokerSettings().overridden(url=self._url, run_id=self._wishes.run_id)
        secrets = path.with_suffix(".secrets")
        if self._wishes.secure:
            files = {key: f"{secrets.name}/{file}" for key, file in mosquitto.LOGIN_FILES.items()}
            broker = broker.overridden(username=mosquitto.username(name), **files)
        file = self._files[name].model_copy(update={"broker": broker})
        data = write_player(file, self._sources, path)
        return [path, *filter(None, [data]), *[secrets] * self._wishes.secure]

    def _write_credentials(self, players: Sequence[Member]) -> None:
        from nashmesh.deploy.credentials import Authority

        authority, broker = Authority(self._out / "authority"), self._broker
        authority.enrol_broker(broker, [self._host, *_LOOPBACK, "broker"])
        passwords = {mosquitto.OBSERVER: authority.enrol(self._observer, "observer")}
        for name, path in self._paths.items():
            passwords[mosquitto.username(name)] = authority.enrol(
                path.with_suffix(".secrets"), slug(name)
            )
        write_secret(broker / "passwords", mosquitto.password_file(passwords))
        write_secret(
            broker / "acl", mosquitto.access_list({one.name: one.neighbours for one in players})
        )
        address = "127.0.0.1" if self._host in _LOOPBACK else ""
        here = mosquitto.secure_config(
            self._port, str(broker.resolve()), address=address, user=getpass.getuser()
        )
        write_generated(broker / "mosquitto.conf", here)
        if self._wishes.compose:
            port = self._port if self._wishes.systemd else 8883
            write_secret(broker / "no-access", b"user nobody\n")
            write_generated(
                broker / "container.conf",
                mosquitto.secure_config(port, compose.SECRETS_IN_BROKER, health=True),
            )

    def _write_watch_script(self) -> None:
        login = [f'"{option}"' for option in compose.observer_login("$here")] * self._wishes.secure
        options = " \\\n    ".join([shlex.quote(f"--broker={self._url}"), *login, '"$@"'])
        script = template("watch.sh", options=options)
        write_generated(self._observer / "watch.sh", script)

    def _project(self, folder: Path, wheel: Path) -> compose.Project:
        pins = " ".join(f"{name}=={metadata.version(name)}" for name in ("numpy", "daqp"))
        write_generated(
            wheel.parent / "Dockerfile", template("Dockerfile", wheel=wheel.name, pins=pins)
        )
        write_generated(wheel.parent / ".dockerignore", "*\n!Dockerfile\n!*.whl\n")
        tag = hashlib.sha256(wheel.read_bytes() + pins.encode()).hexdigest()[:12]
        context = "./" + wheel.parent.relative_to(folder).as_posix()
        return compose.Project(folder, f"nashmesh:{tag}", {"context": context}, self._wishes.secure)

    def _write_compose(self, players: dict[str, list[Path]]) -> None:
        secure = self._wishes.secure
        if checkout := self._wishes.checkout:
            build = {"context": ".", "dockerfile": "agent/Dockerfile"}
            project = compose.Project(checkout, "nashmesh:local", build, secure)
        else:
            project = self._project(self._out, write_wheel(self._out / "image"))
        text = compose.whole_game(
            project, players, self._broker, self._observer if secure else None
        )
        write_generated(project.folder / "docker-compose.yml", text)
        if secure:
            _hand_to_container([self._observer, *(files[-1] for files in players.values())])

    def _write_hosts(self) -> None:
        wishes, hardening = self._wishes, template("hardening")
        wheel = write_wheel(self._out / "nodes")
        for name, path in self._paths.items():
            node = self._out / "nodes" / slug(name)
            node.mkdir(mode=0o700, exist_ok=True)
            if wishes.secure:
                shutil.copytree(
                    path.with_suffix(".secrets"), node / "player.secrets", dirs_exist_ok=True
                )
            files = self._write_player(name, node / "player.toml")
            own_wheel = Path(shutil.copy(wheel, node))
            values = {"slug": node.name, "user": _system_user(node.name), "wheel": wheel.name}
            write_generated(node / "install.sh", template("install-agent.sh", **values))
            unit = template("agent.service", hardening=hardening, **values)
            write_generated(node / f"nashmesh-{node.name}.service", unit)
            if wishes.compose:
                text = compose.one_agent(self._project(node, own_wheel), node.name, files)
                write_generated(node / "docker-compose.yml", text)
                _hand_to_container(files[-1:] * wishes.secure)
        wheel.unlink()

        broker, port = self._broker, self._port
        config = (
            mosquitto.secure_config(port, "/etc/nashmesh/broker")
            if wishes.secure
            else mosquitto.open_config(port)
        )
        write_generated(broker / "installed.conf", config)
        write_generated(
            broker / "nashmesh-broker.service", template("broker.service", hardening=hardening)
        )
        write_generated(broker / "install.sh", template("install-broker.sh", url=str(self._url)))
        if wishes.compose:
            project = compose.Project(broker, "", {}, wishes.secure)
            write_generated(broker / "docker-compose.yml", compose.one_broker(project, port))


def _system_user(node: str) -> str:
    """Linux allows 32 characters."""
    return f"nashmesh-{node if len(node) <= 23 else hashlib.sha256(node.encode()).hexdigest()[:12]}"


def _hand_to_container(folders: Sequence[Path]) -> None:
    """Containers never run as root, so root's credentials go to the image's user."""
    if os.name == "posix" and os.geteuid() == 0:
        for folder in folders:
            for path in (folder, *folder.iterdir()):
                os.chown(path, compose.IMAGE_USER, -1)

"""Compose files: one for a whole game on one machine, or one for each host."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from nashmesh.deploy.mosquitto import LOGIN_FILES, OBSERVER, homes_port
from nashmesh.deploy.serving import home_username
from nashmesh.integrations.ocpp.configuration import USUAL_ADDRESS, USUAL_PORT
from nashmesh.mqtt.broker import parse_url

IMAGE_USER = 10001
SECRETS_IN_BROKER = "/tmp/nashmesh"
# The container's configuration has options that Mosquitto 2.1 deprecates, and 3.0 removes.
_BROKER_IMAGE = "${NASHMESH_BROKER_IMAGE:-eclipse-mosquitto:2.0}"
_SOLVER_VARIABLES = ("ALGORITHM", "TOLERANCE", "MAX_ITERATIONS", "SEED", "EXACT", "LOG_FORMAT")
_HARDENING = {"cap_drop": ["ALL"], "security_opt": ["no-new-privileges:true"]}
# Mosquitto runs as uid 1883, which cannot read the host's 0600 files where they are mounted.
_START_SECURE_BROKER = (
    f"mkdir -p {SECRETS_IN_BROKER} && cp /secrets/* {SECRETS_IN_BROKER} "
    f"&& chown -R 1883:1883 {SECRETS_IN_BROKER} "
    f"&& exec mosquitto -c {SECRETS_IN_BROKER}/container.conf"
)

_SOLVING_USAGE = """\
#   docker compose up                          solve; the observer prints the result
#   NASHMESH_ALGORITHM=sprg docker compose up  with another algorithm
"""
_SERVING_USAGE = "#   docker compose up                          plan slot after slot\n"
_PAGE_USAGE = "#   docker compose --profile web up            with a live page on 127.0.0.1:8080\n"
_INHERIT = "<<"
Service = dict[str, object]


class Verbatim(str):
    """Text in which Compose may put the values of variables."""


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Quotes all but plain words, since Compose reads more texts as numbers than PyYAML."""
        if data is _INHERIT:
            return self.represent_scalar("tag:yaml.org,2002:merge", data)
        text = str(data) if isinstance(data, Verbatim) else data.replace("$", "$$")
        style = None if re.fullmatch(r"[A-Za-z][\w-]*", text) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def represent_list(self, data: Iterable[object]) -> yaml.SequenceNode:
        one_line = all(isinstance(item, str) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, one_line)

    def generate_anchor(self, node: yaml.Node) -> str:
        return "nashmesh"  # only what all services inherit occurs twice


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(Verbatim, _Dumper.represent_str)
_Dumper.add_representer(list, _Dumper.represent_list)


def _yaml(document: Mapping[str, object]) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=math.inf)


@dataclass(frozen=True)
class Project:
    folder: Path
    """Where the compose file goes. Its paths are relative to this."""
    image: str
    build: Mapping[str, str]
    secure: bool
    private: bool = True
    """Whether only their owner can read the players' files."""
    serving: Sequence[str] = ()
    """The flags of `agent` for live operation, if that is wanted."""

    def _path(self, path: Path) -> str:
        return "./" + Path(os.path.relpath(path, self.folder)).as_posix()

    def _mount(self, source: Path, target: str) -> Mapping[str, object]:
        return {"type": "bind", "source": self._path(source), "target": target, "read_only": True}

    def _player_mounts(self, files: Sequence[Path]) -> list[Mapping[str, object]]:
        return [self._mount(file, f"/player/{file.name}") for file in files]

    def _nashmesh(self, command: Sequence[str], secrets: Path | None) -> Service:
        service: Service = {"command": list(command)}
        if secrets:
            service["volumes"] = [self._mount(secrets, "/secrets")]
        return service | ({"restart": "unless-stopped"} if self.serving else {})

    def common(self) -> Service:
        service: Service = {"image": self.image, **_HARDENING}
        if self.serving:  # this driver rotates its logs, which would grow for months
            service["logging"] = {"driver": "local"}
        if self.private:
            service["user"] = Verbatim(f"${{NASHMESH_UID:-{files_owner()}}}")
        return service

    def agent(self, name: str, files: Sequence[Path], has_chargers: bool) -> Service:
        """`files` are all that it can see: the player's file, and then its folders."""
        mode = self.serving or ["--container"]
        command = ["agent", f"/player/{files[0].name}", "--state", "/state/agent", *mode]
        if has_chargers:
            command.append(f"--ocpp={USUAL_ADDRESS}")
        mounts = self._player_mounts(files)
        if self.serving:  # its promises must outlast the container
            mounts.append({"type": "volume", "source": f"state-{name}", "target": "/state"})
        restart = "unless-stopped" if self.serving else "on-failure:20"
        return {"restart": restart, "command": command, "volumes": mounts}

    def volumes(self, names: Iterable[str]) -> Mapping[str, object]:
        return {"volumes": {f"state-{name}": None for name in names}} if self.serving else {}

    def meter(self, player: str, options: Sequence[str], home: Path | None) -> Service:
        files = ["--password-file=/secrets/password", "--ca-file=/secrets/ca.pem"]
        login = [f"--username={home_username(player)}", *files] if home else []
        service = self._nashmesh(["meters", *options, *login, "--", player], home)
        if home:
            port = homes_port([parse_url(inner_url(secure=True))])
            service["environment"] = {"NASHMESH_BROKER": f"mqtts://broker:{port}"}
        return service

    def chargers(self, agent: str, files: Sequence[Path]) -> Service:
        """Simulated ones, for the agent of that service."""
        speed = [flag for flag in self.serving if flag.startswith("--slot-seconds")]
        command = ["chargers", f"/player/{files[0].name}", f"--ocpp={agent}:{USUAL_PORT}", *speed]
        return self._nashmesh(command, None) | {"volumes": self._player_mounts(files)}

    def observer(self, options: Sequence[str], secrets: Path | None) -> Service:
        login = observer_login("/secrets") if secrets else []
        return self._nashmesh(["watch", *options, *login], secrets)

    def broker(self, folder: Path, port: int) -> Service:
        service: Service = {"image": Verbatim(_BROKER_IMAGE), "restart": "unless-stopped"}
        if self.secure:
            service["command"] = ["sh", "-c", _START_SECURE_BROKER]
            service["volumes"] = [self._mount(folder, "/secrets")]
        else:
            service["volumes"] = [
                self._mount(folder / "mosquitto.conf", "/mosquitto/config/mosquitto.conf")
            ]
        # Linux's table of sockets, where 0A means listening, needs no login and no protocol.
        test = ["CMD", "sh", "-c", f"cat /proc/net/tcp* | grep -q ':{port:04X} 0*:0000 0A'"]
        return service | {
            "healthcheck": {"test": test, "interval": "2s", "timeout": "5s", "retries": 30}
        }


def files_owner() -> int:
    """The current user; or, for root, the image's user, who is then given the files."""
    return getattr(os, "geteuid", lambda: 0)() or IMAGE_USER


def observer_login(folder: str) -> list[str]:
    files = (f"--{key.replace('_', '-')}={folder}/{name}" for key, name in LOGIN_FILES.items())
    return [f"--username={OBSERVER}", *files]


def _environment(url: str | None) -> Mapping[str, object]:
    """A variable without a value is passed on from the shell, if it is set there."""
    passed = dict.fromkeys(f"NASHMESH_{name}" for name in _SOLVER_VARIABLES)
    return {"NASHMESH_BROKER": url, **passed}


def inner_url(secure: bool) -> str:
    """The broker's URL inside a Compose project that holds the whole game."""
    return "mqtts://broker:8883" if secure else "mqtt://broker:1883"


def whole_game(
    project: Project,
    players: Mapping[str, Sequence[Path]],
    broker: Path,
    observer: Path | None,
    watch_options: Callable[[], Sequence[str]],
    simulators: Mapping[str, Service],
    with_chargers: Collection[str],
) -> str:
    url = inner_url(project.secure)
    port = parse_url(url).port
    common = project.common() | {
        "pull_policy": "never",
        "environment": _environment(url),
        "depends_on": {"broker": {"condition": "service_healthy"}},
    }
    inherit: Service = {_INHERIT: common}
    services = {"broker": project.broker(broker, port)}
    for index, (name, files) in enumerate(players.items()):
        build = {} if index else {"build": project.build, "pull_policy": "build"}
        services[name] = inherit | build | project.agent(name, files, name in with_chargers)
    services |= {name: inherit | service for name, service in simulators.items()}
    once = [] if project.serving else ["--out=/results", "--timeout=300"]
    services["observer"] = inherit | project.observer(["--live", *once, *watch_options()], observer)
    services["web"] = (
        inherit
        | project.observer(["--web", "--host=0.0.0.0", *watch_options()], observer)
        | {
            "profiles": ["web"],
            "networks": ["default", "outside"],
            "ports": [Verbatim("127.0.0.1:${NASHMESH_PORT:-8080}:8080")],
        }
    )
    networks = {"default": {"internal": True}, "outside": {}}
    document = {"x-nashmesh": common, "services": services, "networks": networks}
    usage = _SERVING_USAGE if project.serving else _SOLVING_USAGE
    return f"{usage}{_PAGE_USAGE}\n{_yaml({**document, **project.volumes(players)})}"


def one_agent(
    project: Project, name: str, files: Sequence[Path], looked_up: Sequence[str], has_chargers: bool
) -> str:
    """up.sh finds the addresses of the hosts that are `looked_up`."""
    extras = {"build": project.build, "environment": _environment(None)}
    # The host's network, so that the broker's name means what it means on the host.
    service = project.common() | extras | {"network_mode": "host"}
    service |= project.agent(name, files, has_chargers)
    if looked_up:
        service["extra_hosts"] = [
            Verbatim(f"{host}:${{NASHMESH_ADDRESS_{number}:?start with ./up.sh}}")
            for number, host in enumerate(looked_up, 1)
        ]
    return _yaml({"services": {name: service}, **project.volumes([name])})


def one_broker(project: Project, ports: Sequence[int]) -> str:
    published = [f"{port}:{port}" for port in dict.fromkeys(ports)]
    service = project.broker(project.folder, ports[0]) | {"ports": published}
    return _yaml({"services": {"broker": service}})

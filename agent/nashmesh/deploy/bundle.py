"""Everything that `nashmesh split` writes, and where. docs/deployment.md shows the layout."""

import getpass
import hashlib
import os
import shlex
import shutil
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from nashmesh.config.code import Carried
from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.members import Roster
from nashmesh.config.names import file_stems, slug
from nashmesh.config.sources import Sources
from nashmesh.config.split import is_generated, refuse_to_replace, write_player
from nashmesh.deploy import compose, members, mosquitto, serving
from nashmesh.deploy.files import template, write_generated, write_secret, write_wheel
from nashmesh.deploy.leaks import shared_code, stale_code
from nashmesh.deploy.requirements import Requirements, requirements
from nashmesh.errors import InputError
from nashmesh.game.trader import Member
from nashmesh.integrations.ocpp.configuration import USUAL_ADDRESS, usual_password_file
from nashmesh.live.model.home import require_market
from nashmesh.live.timetable import Term
from nashmesh.mqtt.broker import parse_url, spare_id
from nashmesh.settings import BrokerSettings

_LOOPBACK = ("localhost", "127.0.0.1")
_OCPP_IN_A_UNIT = f"Environment=NASHMESH_OCPP={USUAL_ADDRESS}\n"  # the .env file can change it


@dataclass(frozen=True)
class DeployOptions:
    compose: bool = False
    systemd: bool = False
    secure: bool = False
    broker: BrokerSettings = field(default_factory=BrokerSettings)
    checkout: Path | None = None
    """A clone of nashmesh: the compose file goes to its root, and builds from its source."""
    term: Term | None = None
    """If given, the agents plan period after period, and do not solve just once."""
    meters: bool = False

    @property
    def serving(self) -> list[str]:
        """The flags of `nashmesh agent` for live operation, or none for a single run."""
        if self.term is None:
            return []
        given = {"slot-seconds": self.term.slot_seconds, "heartbeat": self.term.heartbeat}
        return ["--serve", *(f"--{flag}={value}" for flag, value in given.items() if value)]

    @property
    def broker_url(self) -> str | None:
        if self.broker.urls or not (self.secure or self.systemd):
            return ",".join(self.broker.urls) or None
        host = socket.gethostname() if self.systemd else "localhost"
        return f"mqtts://{host}:8883" if self.secure else f"mqtt://{host}:1883"


class Bundle:
    def __init__(
        self, files: Sequence[PlayerFile], sources: Sources, out: Path, options: DeployOptions
    ) -> None:
        self._files = {file.name: file for file in files}
        self._sources, self._out, self._options = sources, out, options
        self._paths = {name: out / f"{stem}.toml" for name, stem in file_stems(self._files).items()}
        self._where = options.broker.overridden(url=options.broker_url)
        inner = parse_url(compose.inner_url(options.secure))
        self._addresses = [parse_url(url) for url in self._where.urls] or [inner]
        self._served = self._addresses if options.systemd else [inner]
        """What a broker in a container or under systemd listens to."""
        if options.secure and not all(one.secure for one in self._addresses):
            raise InputError("--secure needs a broker URL that starts with mqtts:// or wss://")
        self.roster: Roster | None = None
        self.chargers: dict[str, list[str]] = {}
        """Their ids, for each player whose chargers get passwords."""
        is_on_hosts = options.secure and not options.compose
        if options.term and (is_on_hosts or options.systemd or options.meters):
            self.chargers = serving.chargers_by_player(files)
        if options.term:
            serving.checked_timetable(files, sources, options.term)
            self._continue_roster()
        homes = options.term and options.secure
        self._feeds = serving.feeds_of(files, self._where.topic_prefix) if homes else {}
        self._secure_config = partial(mosquitto.secure_config, homes=bool(homes))
        self._code: dict[str, list[Carried]] = {}
        self._broker = (options.checkout or out) / "broker"
        self._observer = out / "observer"

    def write(self, players: Sequence[Member]) -> None:
        options = self._options
        for path in self._paths.values():
            refuse_to_replace(path)
        self._out.mkdir(parents=True, exist_ok=True)
        if self.roster:
            members.write_roster(self._out, self.roster)
        if options.secure:
            self._write_credentials(players)
        elif options.compose or options.systemd:
            write_generated(self._broker / "mosquitto.conf", mosquitto.open_config(self._served))
        for name, chargers in self.chargers.items():
            serving.write_charger_passwords(usual_password_file(self._paths[name]), chargers)
        own = {name: self._write_player(name, path) for name, path in self._paths.items()}
        if options.secure or options.systemd:
            self._write_watch_script()
        if options.systemd:
            self._write_nodes()
            self._write_broker_host()
        elif options.compose:
            self._write_compose({slug(name): files for name, files in own.items()})

    @property
    def homes_port(self) -> int | None:
        return mosquitto.homes_port(self._addresses) if self._feeds else None

    def leftovers(self) -> list[Path]:
        """Files that an earlier split wrote for players who are not in this game."""
        ours = set(self._paths.values())
        return [
            path
            for path in sorted(self._out.glob("*.toml"))
            if path not in ours and is_generated(path)
        ]

    def warnings(self) -> list[str]:
        """One for each place where a player gets code that is not meant for it."""
        folders = {name: path.with_suffix(".files") for name, path in self._paths.items()}
        if self._options.systemd:
            folders = {name: self._node(name) / "player.files" for name in folders}
        return [*shared_code(self._code), *stale_code(self._code, folders)]

    def _continue_roster(self) -> None:
        """After a change of members, each file says who has had which share."""
        roster = members.next_roster(
            self._out, [require_market(one) for one in self._files.values()]
        )
        if self._options.compose and not self._options.systemd:  # all run from one project
            roster = Roster(changes=roster.changes, gone=[*roster.gone, *roster.former])
        self.roster = roster
        if roster.version > 1:
            for name, file in self._files.items():
                self._files[name] = file.model_copy(update={"members": roster})

    def _former_passwords(self) -> dict[str, str]:
        """Those who are to leave must still be able to hear of that, and to answer."""
        former, passwords = self.roster.former if self.roster else [], {}
        for name in former:
            path = self._out / f"{file_stems([name])[name]}.toml"
            if path not in self._paths.values():
                with suppress(OSError):
                    text = (path.with_suffix(".secrets") / "password").read_text("utf-8-sig")
                    passwords[name] = text.rstrip("\r\n")
        return passwords

    def _node(self, name: str) -> Path:
        return self._out / "nodes" / slug(name)

    def _home(self, name: str) -> Path:
        return self._out / "homes" / slug(name)

    def _has_secrets(self, name: str) -> bool:
        return self._options.secure or name in self.chargers

    def _extras(self, *names: str) -> list[str]:
        return ["ocpp"] if self.chargers.keys() & names else []

    def _client_id(self) -> str | None:
        """A new id for each client, with an ending that others cannot guess."""
        return self._where.client_id and spare_id(self._where.client_id)

    def _watch_options(self) -> list[str]:
        given = {"topic-prefix": self._where.topic_prefix, "client-id": self._client_id()}
        return [f"--{flag}={value}" for flag, value in given.items() if value]

    def _write_player(self, name: str, path: Path) -> list[Path]:
        """Returns the path of its file, and then those of the folders that go with it."""
        broker = self._where.model_copy(update={"client_id": self._client_id()})
        secrets = path.with_suffix(".secrets")
        if self._options.secure:
            files = {key: f"{secrets.name}/{file}" for key, file in mosquitto.LOGIN_FILES.items()}
            broker = broker.overridden(username=mosquitto.username(name), **files)
        file = self._files[name].model_copy(update={"broker": broker})
        with self._sources.code.noting() as self._code[name]:
            data = write_player(file, self._sources, path)
        written = [path, data] if data else [path]
        return [*written, secrets] if self._has_secrets(name) else written

    def _write_credentials(self, players: Sequence[Member]) -> None:
        from nashmesh.deploy.credentials import Authority

        authority, broker = Authority(self._out / "authority"), self._broker
        hosts = [one.host for one in self._addresses]
        authority.enrol_broker(broker, [*hosts, *_LOOPBACK, "broker"])
        passwords = {mosquitto.OBSERVER: authority.enrol(self._observer, "observer")}
        for name, path in self._paths.items():
            passwords[mosquitto.username(name)] = authority.enrol(
                path.with_suffix(".secrets"), slug(name)
            )
        prefix, former = self._where.topic_prefix, self._former_passwords()
        passwords |= {mosquitto.username(name): password for name, password in former.items()}
        without_topics: dict[str, Sequence[str]] = dict.fromkeys(former, ())
        rules = mosquitto.rules(
            {one.name: one.neighbours for one in players} | without_topics, prefix
        )
        for name, more in serving.player_rules({**self._feeds, **without_topics}, prefix).items():
            rules[mosquitto.username(name)] += more
        operator = self._out / serving.OPERATOR_FOLDER
        if self.roster:
            passwords[serving.OPERATOR] = authority.enrol(operator, "operator")
            rules[serving.OPERATOR] = serving.operator_rules(prefix)
        write_secret(broker / "passwords", mosquitto.password_file(passwords))
        if homes := serving.home_rules(self._feeds, prefix):
            for name in self._feeds:
                of_player, of_home = serving.discovery_rules(name, self._where.run_id, prefix)
                rules[mosquitto.username(name)] += of_player
                homes[serving.home_username(name)] += of_home
            folders = {serving.home_username(name): self._home(name) for name in self._files}
            folders[serving.COMMON] = self._out / "homes" / serving.COMMON
            folders[serving.OPERATOR] = operator  # a transformer's meter has no certificate either
            passwords = {
                user: authority.admit(folders[user]) for user in [*homes, serving.OPERATOR]
            }
            for user in passwords:
                write_secret(folders[user] / "username", f"{user}\n".encode())
            write_secret(broker / "home-passwords", mosquitto.password_file(passwords))
        write_secret(broker / "acl", mosquitto.access_list(rules | homes))
        here = self._secure_config(
            self._addresses,
            str(broker.resolve()),
            interface="127.0.0.1" if set(hosts) <= set(_LOOPBACK) else "",
            user=getpass.getuser(),
            plugins=mosquitto.local_plugins(),
        )
        write_generated(broker / "mosquitto.conf", here)
        if self._options.compose:
            config = self._secure_config(self._served, compose.SECRETS_IN_BROKER)
            write_generated(broker / "container.conf", config)

    def _write_watch_script(self) -> None:
        secure = self._options.secure
        login = [f'"{option}"' for option in compose.observer_login("$here")] if secure else []
        where = [f"--broker={self._where.url}", *self._watch_options()]
        options = " \\\n    ".join([*map(shlex.quote, where), *login, '"$@"'])
        script = template("watch.sh", options=options)
        write_generated(self._observer / "watch.sh", script)

    def _project(self, folder: Path, wheel: Path, needs: Requirements) -> compose.Project:
        """Writes the Dockerfile beside the wheel."""
        options = self._options
        dockerfile = template("Dockerfile", wheel=wheel.name, **needs._asdict())
        write_generated(wheel.parent / "Dockerfile", dockerfile)
        write_generated(wheel.parent / ".dockerignore", "*\n!Dockerfile\n!*.whl\n")
        tag = hashlib.sha256(wheel.read_bytes() + dockerfile.encode()).hexdigest()[:12]
        context = "./" + wheel.parent.relative_to(folder).as_posix()
        return compose.Project(
            folder, f"nashmesh:{tag}", {"context": context}, options.secure, serving=options.serving
        )

    def _write_compose(self, players: dict[str, list[Path]]) -> None:
        secure = self._options.secure
        if checkout := self._options.checkout:
            build = {"context": ".", "dockerfile": "agent/Dockerfile"}
            project = compose.Project(checkout, "nashmesh:local", build, secure, private=secure)
        else:
            needs = requirements(self._files.values(), "web", *self._extras(*self._files))
            project = self._project(self._out, write_wheel(self._out / "image"), needs)
        simulators = {
            f"meter.{slug(name)}": project.meter(
                name, self._watch_options(), self._home(name) if secure else None
            )
            for name in self._files
            if self._options.meters
        }
        with_chargers = [slug(name) for name in self.chargers]
        for name in with_chargers:
            simulators[f"chargers.{name}"] = project.chargers(name, players[name])
        observer = self._observer if secure else None
        text = compose.whole_game(
            project, players, self._broker, observer, self._watch_options, simulators, with_chargers
        )
        write_generated(project.folder / "docker-compose.yml", text)
        mounted = [path for files in players.values() for path in files]
        if project.private:
            logins = [self._observer, *map(self._home, self._feeds)] if secure else []
            _hand_to_container([*mounted, *logins])
        else:  # a clone's own example, which is public
            for path in mounted:
                path.chmod(0o644)

    def _write_nodes(self) -> None:
        options = self._options
        # Containers have no multicast DNS.
        looked_up = sorted({one.host for one in self._addresses if one.host.endswith(".local")})
        wheel = write_wheel(self._out / "nodes")
        for name, path in self._paths.items():
            node = self._node(name)
            node.mkdir(mode=0o700, exist_ok=True)
            if self._has_secrets(name):
                shutil.copytree(
                    path.with_suffix(".secrets"), node / "player.secrets", dirs_exist_ok=True
                )
            files = self._write_player(name, node / "player.toml")
            own_wheel = Path(shutil.copy(wheel, node))
            values = {"slug": node.name, "user": _system_user(node.name), "wheel": wheel.name}
            values["serving"] = "".join(f" {flag}" for flag in options.serving)
            values["ocpp"] = _OCPP_IN_A_UNIT if name in self.chargers else ""
            for_page = ["web"] if options.serving else []
            needs = requirements([self._files[name]], *for_page, *self._extras(name))
            script = template("install-agent.sh", **needs._asdict(), **values)
            write_generated(node / "install.sh", script)
            unit = _unit("agent.service", **values)
            write_generated(node / f"nashmesh-{node.name}.service", unit)
            if options.compose:
                needs = requirements([self._files[name]], "web", *self._extras(name))
                project = self._project(node, own_wheel, needs)
                text = compose.one_agent(
                    project, node.name, files, looked_up, name in self.chargers
                )
                write_generated(node / "docker-compose.yml", text)
                write_generated(node / "up.sh", template("up.sh", hosts=shlex.join(looked_up)))
                _hand_to_container(files)
        wheel.unlink()

    def _write_broker_host(self) -> None:
        options, broker = self._options, self._broker
        ports = [one.port for one in self._served]
        if self._feeds:
            ports.append(mosquitto.homes_port(self._served))
        config = (
            self._secure_config(self._served, "/etc/nashmesh/broker")
            if options.secure
            else mosquitto.open_config(self._served)
        )
        write_generated(broker / "installed.conf", config)
        if options.secure:  # install.sh knows where the plugins are
            config = self._secure_config(self._served, "/etc/nashmesh/broker", plugins="PLUGINS")
        write_generated(broker / "installed-2.1.conf", config)
        write_generated(broker / "nashmesh-broker.service", _unit("broker.service"))
        values = {"url": shlex.quote(str(self._where.url)), "ports": " ".join(map(str, ports))}
        write_generated(broker / "install.sh", template("install-broker.sh", **values))
        if options.compose:
            project = compose.Project(broker, "", {}, options.secure)
            write_generated(broker / "docker-compose.yml", compose.one_broker(project, ports))


def _system_user(node: str) -> str:
    """A name for the service's user, within the 32 characters that Linux allows."""
    return f"nashmesh-{node if len(node) <= 23 else hashlib.sha256(node.encode()).hexdigest()[:12]}"


def _unit(name: str, **values: str) -> str:
    return template(name, hardening=template("hardening"), clock=template("clock"), **values)


def _hand_to_container(mounted: Sequence[Path]) -> None:
    """Containers never run as root, so root's private files go to the image's user."""
    if os.name == "posix" and os.geteuid() == 0:
        for top in mounted:
            for path in (top, *top.rglob("*")):
                os.chown(path, compose.IMAGE_USER, -1, follow_symlinks=False)

"""What `announce` takes from the folder of a split: the broker, a login, and the members."""

from collections.abc import Sequence
from pathlib import Path
from time import time

from nashmesh.config.documents import require_known
from nashmesh.config.members import Roster
from nashmesh.config.names import slug
from nashmesh.config.sources import Sources
from nashmesh.deploy import members
from nashmesh.deploy.mosquitto import LOGIN_FILES, homes_port
from nashmesh.deploy.serving import OPERATOR, OPERATOR_FOLDER, home_username
from nashmesh.errors import InputError
from nashmesh.live.model import inputs
from nashmesh.live.model.intake import Intake
from nashmesh.live.model.knowledge import Knowledge, Known
from nashmesh.live.timetable import Term, Timetable
from nashmesh.mqtt.broker import Broker, parse_url, spare_id
from nashmesh.settings import BrokerSettings
from nashmesh.words import listed


class SiteFolder:
    def __init__(self, path: Path) -> None:
        files = list(members.player_files(path).values())
        if not files:
            raise InputError(f"{path} has no files of a market game from `nashmesh split`")
        self._path, self._files = path, {file.name: file for file in reversed(files)}
        self._broker, self.zone = files[0].broker, files[0].zone

    def roster(self, gone: Sequence[str] = ()) -> Roster:
        """`gone` are former members whose shares are to be freed. The folder remembers them."""
        roster = members.read_roster(self._path)
        assert roster is not None  # the folder has players' files
        if not gone:
            return roster
        if staying := sorted(set(gone) & roster.members.keys()):
            raise InputError(
                f"--gone: first remove {listed(staying)} from the game, and split again"
            )
        former = dict.fromkeys([*roster.former, *roster.gone])
        require_known(("--gone",), "former member", gone, former)
        roster = Roster(changes=roster.changes, gone=sorted({*roster.gone, *gone}))
        members.write_roster(self._path, roster)
        return roster

    def operator_login(self) -> BrokerSettings:
        if not self._broker.cert_file:
            return self._without_login()
        folder = self._path / OPERATOR_FOLDER
        login = {key: str(folder / name) for key, name in LOGIN_FILES.items()}
        return self._without_login().overridden(username=OPERATOR, **login)

    def home_login(self, home: str) -> BrokerSettings:
        """A secured broker has a listener of its own for homes, which have no certificates."""
        if not self._broker.cert_file:
            return self._without_login()
        addresses = [parse_url(url) for url in self._broker.urls]
        port, folder = homes_port(addresses), self._path / "homes" / slug(home)
        urls = (Broker(one.host, port).url.replace("mqtt:", "mqtts:", 1) for one in addresses)
        return self._without_login().overridden(
            url=",".join(dict.fromkeys(urls)),
            username=home_username(home),
            **{key: str(folder / LOGIN_FILES[key]) for key in ("password_file", "ca_file")},
        )

    def check_input(self, home: str, device: str, key: str, payload: bytes) -> None:
        """Raises the InputError that the home's node would only log."""
        require_known(("--home",), "player", [home], self._files)
        file = self._files[home]
        table, sources, now = Timetable.of(file, Term()), Sources(self._path), time()
        try:
            file.trader_for(table.window(sources, table.first_unplanned(now)))
        except InputError:
            return  # its series cannot be read here and now, so its node must judge
        knowledge = Knowledge(file, sources, table, Known())
        Intake(knowledge, now, {}).take({device: {key: inputs.single(payload)}})

    def _without_login(self) -> BrokerSettings:
        known = self._broker
        return BrokerSettings().overridden(
            **known.model_dump(include={"url", "run_id", "topic_prefix"}),
            client_id=known.client_id and spare_id(known.client_id),
        )

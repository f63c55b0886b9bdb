"""A site's alerts as an observer sees them: those of its homes, and the homes that are absent."""

from collections.abc import Iterator, Sequence

from nashmesh.records.alerts import PRIVATE_KINDS, SITE_KINDS, Alert
from nashmesh.records.status import Status
from nashmesh.report.community import SERVING, Community

_PATIENCE = 12  # heartbeats for which a home or the broker must be away, and then back
_USUAL_HEARTBEAT, _MOST_PRIVATE = 10.0, 10_000

_Key = tuple[str, str, str]
"""A player, a kind and a subject. An alert of the whole site has no player."""


class SiteAlerts:
    """Statuses repeat their alerts, so a lost message or a restart of a node changes nothing."""

    def __init__(self) -> None:
        self.active: dict[_Key, Alert] = {}
        self._private: dict[_Key, Alert] = {}
        self._changed_at: dict[_Key, float] = {}

    def hear(self, alert: Alert) -> None:
        """From a home's alert topic, which also has what its status keeps private."""
        if alert.state == "ends":
            self._private.pop(_key(alert), None)
        elif alert.kind in PRIVATE_KINDS and len(self._private) < _MOST_PRIVATE:
            self._private[_key(alert)] = alert

    def changes(
        self,
        statuses: Sequence[Status],
        community: Community | None,
        broker_problem: str | None,
        now: float,
    ) -> list[Alert]:
        """Those that have begun or ended since the last call."""
        heartbeats = [one.live.heartbeat for one in statuses if one.live and one.live.heartbeat]
        patience = _PATIENCE * min([*heartbeats, _USUAL_HEARTBEAT])
        found = {_key(one): one for one in self._found(statuses, community, broker_problem, now)}
        self._changed_at = {
            key: self._changed_at.get(key, now) for key in found.keys() ^ self.active.keys()
        }
        events = []
        for key, since in sorted(self._changed_at.items()):
            if key[1] in ("absent", "broker") and now - since < patience:
                continue
            if key in found:
                events.append(self.active.setdefault(key, found[key]))
            else:
                events.append(self.active.pop(key).ended(now))
            del self._changed_at[key]
        return events

    def _found(
        self,
        statuses: Sequence[Status],
        community: Community | None,
        broker_problem: str | None,
        now: float,
    ) -> Iterator[Alert]:
        """Nothing is known of a home that is not heard, so its alerts stand."""
        if broker_problem:
            yield Alert(player="", kind="broker", message=broker_problem, since=now, time=now)
            yield from (one for one in self.active.values() if one.kind != "broker")
            return
        serving = {one.player: one for one in statuses if one.state in SERVING}
        for one in self.active.values():
            is_unknown = not serving if one.kind in SITE_KINDS else one.player not in serving
            if is_unknown and one.kind not in ("absent", "broker"):
                yield one
        yield from self._private.values()
        for name, status in serving.items():
            yield from (
                one for one in (status.live.alerts if status.live else ()) if one.player == name
            )
        for home in community.absent if community else ():
            yield Alert(player=home.name, kind="absent", message=home.sentence, since=now, time=now)


def _key(alert: Alert) -> _Key:
    return "" if alert.kind in SITE_KINDS else alert.player, alert.kind, alert.subject


def sentence(alert: Alert) -> str:
    is_named = alert.kind in ("absent", "broker", *SITE_KINDS)
    text = alert.message if is_named else f"{alert.player}: {alert.message}"
    return text if alert.state == "begins" else f"no longer: {text}"

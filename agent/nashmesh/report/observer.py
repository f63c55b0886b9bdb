"""Following a run by its status topics. It only listens, and no agent needs it."""

from collections import Counter
from contextlib import suppress
from time import monotonic, time

from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.large_documents import Unpacker
from nashmesh.mqtt.topics import Topics
from nashmesh.mqtt.transport import Connection
from nashmesh.records.alerts import Alert
from nashmesh.records.result import result_of
from nashmesh.records.status import Status
from nashmesh.report.alerts import SiteAlerts
from nashmesh.report.community import Community, SiteHistory
from nashmesh.report.overview import Overview, ResidualHistory, multipliers_of
from nashmesh.results import History, Solution
from nashmesh.runtime.pace import status_seconds

_QUIET_SECONDS = 8.0  # a power cut sends no will until the broker's keep-alive runs out
_MOST_RUNS, _MOST_PLAYERS, _MOST_POINTS = 50, 10_000, 600


class StatusTable:
    """The latest status of each player of one run, and the course of the run since we joined."""

    def __init__(self, run_id: str) -> None:
        self.run_id = run_id
        self.statuses: dict[str, Status] = {}
        self.alerts = SiteAlerts()
        self.live = False
        self.progressed_at = monotonic()
        self._expires: dict[str, float] = {}
        self._counters: dict[tuple[str, str], dict[str, int]] = {}
        self._session: int | None = None
        self._history = SiteHistory()
        self._points: list[tuple[int, float | None, dict[str, float]]] = []

    def hear(self, status: Status, retained: bool, size: int = 0) -> None:
        name, old = status.player, self.statuses.get(status.player)
        if old is None and len(self.statuses) >= _MOST_PLAYERS:
            return
        if status.state == "offline" and old:
            if old.instance != status.instance or old.state == "done":
                return  # the will of a process that has been replaced, or that had finished
            status = old.model_copy(update={"state": "offline", "waiting_for": [], "reason": None})
        if old is None or status.live or (old.rounds, old.state) != (status.rounds, status.state):
            self.progressed_at = monotonic()
        quiet = max(_QUIET_SECONDS, 3 * status_seconds(status.players, size, status.uptime))
        self.statuses[name], self._expires[name] = status, monotonic() + quiet
        if len(self._counters) < 2 * _MOST_PLAYERS:
            self._counters[name, status.instance] = status.counters
        self.live |= not retained
        if status.session is not None and status.session != self._session and not retained:
            self._session, self._points = status.session, []

    @property
    def counters(self) -> Counter[str]:
        """Summed over all processes, those that have crashed too."""
        total: Counter[str] = Counter()
        for counters in self._counters.values():
            total.update(counters)
        return total

    def current(self) -> list[Status]:
        """By name, without what an earlier run under the same id has left behind."""
        if not self.statuses:
            return []
        active = [
            one for one in self.statuses.values() if one.state in ("starting", "running", "waiting")
        ]
        live = [one for one in active if monotonic() <= self._expires[one.player]]
        newest = max(
            live or self.statuses.values(), key=lambda one: (bool(live and one.session), one.time)
        )
        quiet = {one.player for one in active} - {one.player for one in live}
        return [
            one.model_copy(update={"state": "offline"}) if name in quiet else one
            for name, one in sorted(self.statuses.items())
            if one.session in (None, newest.session) or (newest.session is None and not live)
        ]

    def overview(self) -> Overview:
        """The run as it stands. Each call also adds a point to its course."""
        statuses = self.current()
        ahead = max(statuses, key=lambda one: one.iteration, default=None)
        if ahead and ahead.iteration > (self._points[-1][0] if self._points else 0):
            if len(self._points) >= _MOST_POINTS:
                self._points = self._points[::2]
            self._points.append((ahead.iteration, ahead.residual, multipliers_of(statuses)))
        names = self._points[-1][2] if self._points else {}
        series = ResidualHistory(
            iterations=[point[0] for point in self._points],
            residual=[point[1] for point in self._points],
            multipliers={name: [point[2].get(name) for point in self._points] for name in names},
        )
        return Overview.of(statuses, series, run_id=self.run_id, history=self._history)

    def community(self) -> Community | None:
        return Community.of(self.current(), self._history)

    def solution(self) -> Solution:
        """Of a finished run. Its history is what we saw: the prices, and nobody's x."""
        series, statuses = self.overview().series, self.current()
        history = History(
            iterations=series.iterations,
            residual=series.residual,
            players={},
            multipliers=series.multipliers,
        )
        return Solution(result_of(statuses), history, statuses)


class Observer:
    """Follows the given run; or, without one, the latest on the broker."""

    def __init__(self, broker: Broker, run_id: str | None, *, live_only: bool = False) -> None:
        self.live_only = live_only
        self._boards: dict[str, StatusTable] = {}
        self._following = StatusTable(run_id or "")
        self._unpackers: dict[tuple[str, str], Unpacker] = {}
        self._found: set[int] = set()
        """Hashes of what the broker had retained when we came."""
        self._topics = Topics(run_id, broker.topic_prefix)
        filters = {  # agents escape dots where the broker needs it
            one: None
            for topics in self._topics.spellings()
            for one in (
                topics.status(None),
                topics.status_piece(None, None),
                topics.of("alert", None),
            )
        }
        session = Session(broker.own_id(), list(filters), self._on_message, any_filter=True)
        self.connection = Connection(broker, session)

    @property
    def board(self) -> StatusTable:
        following = self._following
        busy = following.live and monotonic() - following.progressed_at < _QUIET_SECONDS
        if self._boards and not busy:
            self._following = max(self._boards.values(), key=_recency)
        return self._following

    def overview(self) -> Overview:
        return self.board.overview().model_copy(update={"broker_problem": self.connection.problem})

    def new_alerts(self) -> list[Alert]:
        """Those of a live site that have begun or ended since the last call."""
        board = self.board
        if (community := board.community()) is None:
            return []
        return board.alerts.changes(board.current(), community, self.connection.problem, time())

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic.split("/")[self._topics.root.count("/") :][:1] == ["alert"]:
            with suppress(ValueError):
                run_id, player = self._topics.parse_status(topic)
                alert = Alert.model_validate_json(payload)
                if alert.player == player and run_id in self._boards and not retained:
                    self._boards[run_id].alerts.hear(alert)
            return
        if retained and not self.connection.losses:
            self._found.add(hash(payload))
        retained = retained and hash(payload) in self._found  # else it came while we were away
        if retained and self.live_only:
            return
        try:
            run_id, player = sender = self._topics.parse_status(topic)
            if len(self._unpackers) > 2 * _MOST_PLAYERS:
                self._unpackers.clear()
            document = self._unpackers.setdefault(sender, Unpacker()).add(payload) or b""
            status = Status.model_validate_json(document)
        except ValueError:
            return
        incomplete = status.state == "done" and not (status.ending and status.algorithm)
        if status.player != player or incomplete:  # the ACL vouches for the topic only
            return
        if run_id not in self._boards and len(self._boards) >= _MOST_RUNS:
            del self._boards[min(self._boards.values(), key=_recency).run_id]
        self._boards.setdefault(run_id, StatusTable(run_id)).hear(status, retained, len(document))


def _recency(board: StatusTable) -> tuple[bool, float]:
    if board.live:
        return True, board.progressed_at
    return False, max(status.time for status in board.statuses.values())

"""A live player's topics: what comes on each goes to its node, and the reverse.

Inputs, plans and set-points are the home's own, and may have a broker of their own. All other
topics are shared with the community.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from urllib.parse import unquote

from pydantic import ValidationError

from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.kinds.market_tables import Feed
from nashmesh.config.members import Roster
from nashmesh.errors import InputError
from nashmesh.live.agreement.group_formation import MAX_MEMBERS, Call
from nashmesh.live.agreement.membership import ShareStatement
from nashmesh.live.control.dispatch import Variable
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.live.io.input_queue import InputQueue, WaitingInput
from nashmesh.live.io.reports import StatusReport
from nashmesh.live.model import inputs, news
from nashmesh.live.model.inputs import StaleError, Values
from nashmesh.live.node import LiveNode
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.mqtt import large_documents
from nashmesh.mqtt.client import OVERSIZED
from nashmesh.mqtt.topics import Topics
from nashmesh.records.live import Plan
from nashmesh.words import quoted

LARGEST_ROSTER = 2**20

Message = tuple[str, bytes]


class Outgoing(NamedTuple):
    to_players: list[tuple[str, str, bytes]]
    """Each with its receiver's name, or with ours if it is for all."""
    retained: list[Message]
    plans: list[Message]
    earlier_plans: list[Message]
    """They must not replace the plan that the broker has retained."""


class TopicRouter:
    """`complain` is called with a sentence for each input or news that is left out."""

    def __init__(
        self,
        file: MarketPlayerFile,
        node: LiveNode,
        timetable: Timetable,
        report: StatusReport,
        complain: Callable[[str], None],
    ) -> None:
        self._name, self._node, self._table = file.name, node, timetable
        self._markets, self._report, self._complain = list(file.markets), report, complain
        self._counters = node.planner.counters
        self._queue = InputQueue(timetable.heartbeat, burst=4 * len(file.player.devices))
        self._unpackers: dict[str, large_documents.Unpacker] = {}
        self._feeds: dict[str, dict[Variable, Feed]] = {}
        for target, feed in file.player.inputs.items():
            device, _, key = target.rpartition(".")
            self._feeds.setdefault(feed.topic, {})[device, key] = feed

    def shared_filters(self, topics: Topics) -> list[str]:
        of = topics.of
        of_players = [of(kind, None) for kind in ("call", "heartbeat", "share")]
        of_markets = [of("market", name, None) for name in self._markets]
        return [*of_players, of("pool", None, self._name), of("members"), *of_markets]

    def home_filters(self, topics: Topics) -> list[str]:
        of, name = topics.of, self._name
        return [of("plan", name), of("input", name), of("input", name, None, None), *self._feeds]

    def hear(
        self,
        topics: Topics,
        topic: str,
        payload: bytes,
        retained: bool,
        is_cut_off: Callable[[str], bool],
        now: Instant,
    ) -> None:
        node = self._node
        if feeds := self._feeds.get(topic):
            self._hear_input(topic, lambda: (_values(feeds, payload), retained), now)
            return
        try:
            match [unquote(level) for level in topic.removeprefix(topics.root).split("/")]:
                case ["heartbeat" | "call" | "pool", sender, *_] if retained or is_cut_off(sender):
                    pass
                case ["heartbeat", sender]:
                    node.hear_heartbeat(sender, Heartbeat.model_validate_json(payload), now)
                case ["pool", sender, _]:
                    node.planner.hear_post(sender, payload, now.wall)
                case ["call", sender]:
                    if document := self._unpacked(sender, payload):
                        node.planner.hear_call(sender, Call.model_validate_json(document), now.wall)
                case ["plan", _] if payload:
                    node.hear_plan(Plan.model_validate_json(payload), now)
                case ["share", sender]:
                    node.hear_statement(sender, ShareStatement.model_validate_json(payload), now)
                case ["input", _]:
                    read = partial(inputs.whole, payload, retained, now.wall, self._table)
                    self._hear_input(topic, read, now)
                case ["input", _, device, key]:
                    keys = {(device, key): None}
                    self._hear_input(topic, lambda: (_values(keys, payload), retained), now)
                case ["market", market, key]:
                    with self.counting("news", topic):
                        self._hear_of_market(market, key, payload, retained, now)
                case ["members"]:
                    with self.counting("news", topic):
                        node.take_roster(_roster(payload), now)
                case _:
                    self._count("dropped_oversized" if topic == OVERSIZED else "dropped_foreign")
        except ValueError:
            self._count("dropped_malformed")

    def advance(self, now: Instant) -> None:
        """Hand on the inputs that have waited."""
        for source, values, is_undated in self._queue.due(now.steady):
            with self.counting("inputs", source):
                self._node.take_input(values, now, is_undated)

    def _hear_input(
        self, topic: str, read: Callable[[], tuple[Values, bool]], now: Instant
    ) -> None:
        """A meter's reading that comes alone never waits, since the limit depends on it."""
        try:
            values, is_undated = read()
            _, others = self._node.home.split_reading(self._node.home.split_registers(values)[1])
            if others and self._queue.add(WaitingInput(topic, values, is_undated)):
                self._count("inputs_replaced")
        except InputError as error:
            self._leave_out("inputs", topic, error)
            return
        if not others:
            with self.counting("inputs", topic):
                self._node.take_input(values, now, is_undated)
        self.advance(now)

    def _leave_out(self, kind: str, source: str, error: InputError) -> None:
        self._count(f"{kind}_stale" if isinstance(error, StaleError) else f"{kind}_refused")
        self._complain(f"left out what came on {source[:200]}: {str(error)[:300]}")

    @contextmanager
    def counting(self, kind: str, source: str) -> Iterator[None]:
        """Count what the body takes, or else the InputError that it raises."""
        try:
            yield
        except InputError as error:
            self._leave_out(kind, source, error)
        else:
            self._count(f"{kind}_taken")

    def outgoing(self, shared: Topics, home: Topics) -> Outgoing:
        """Empties the outboxes of the planner, and that of the node's statement."""
        node, planner, name = self._node, self._node.planner, self._name
        to_players = [
            (name, shared.of("call", name), piece)
            for call in planner.calls
            for piece in large_documents.pack(call.model_dump_json(exclude_none=True).encode())
        ]
        to_players += [(to, shared.of("pool", name, to), post) for to, post in planner.posts]
        plans: list[Message] = []
        earlier: list[Message] = []
        for plan in planner.plans:
            message = home.of("plan", name), plan.model_dump_json().encode()
            (plans if plan.slot == planner.retained_slot else earlier).append(message)
        retained = []
        if statement := node.new_statement:
            retained.append((shared.of("share", name), statement.model_dump_json().encode()))
        planner.calls, planner.posts, planner.plans, node.new_statement = [], [], [], None
        return Outgoing(to_players, retained, plans, earlier)

    def setpoints(self, topics: Topics, setpoints: Mapping[Variable, float]) -> list[Message]:
        return [
            (topics.of("setpoint", self._name, *variable), bare_number(value))
            for variable, value in setpoints.items()
        ]

    def _hear_of_market(
        self, market: str, key: str, payload: bytes, retained: bool, now: Instant
    ) -> None:
        if key in news.KEYS:
            announcement = news.Announcement.read(payload, now.wall, self._table.clock.zone)
            self._node.take_news(market, key, announcement, now)
            return
        if key != "power":
            raise InputError(f"a market has price, at_most and power, and no {quoted(key[:40])}")
        if retained:
            raise StaleError("the broker had retained it, so its age is unknown")
        if not inputs.is_number(total := inputs.parsed(payload)):
            raise InputError("it must be one number")
        self._node.take_total(market, total, now)
        limit = self._node.limits(now.wall)[market].in_force
        self._report.add_reading(market, total, self._table.slot_at(now.wall), limit)

    def _count(self, what: str) -> None:
        self._counters[what] += 1

    def _unpacked(self, sender: str, payload: bytes) -> bytes | None:
        if len(self._unpackers) > MAX_MEMBERS:
            self._unpackers.clear()
        return self._unpackers.setdefault(sender, large_documents.Unpacker()).add(payload)


def bare_number(value: float) -> bytes:
    """With no exponent, which not every reader takes."""
    return f"{value:.9f}".rstrip("0").rstrip(".").encode()


def _values(targets: Mapping[Variable, Feed | None], payload: bytes) -> Values:
    values: Values = {}
    for (device, key), feed in targets.items():
        values.setdefault(device, {})[key] = inputs.single(payload, feed)
    return values


def _roster(payload: bytes) -> Roster:
    if len(payload) > LARGEST_ROSTER:
        raise InputError(f"it has {len(payload):,} bytes; the limit is {LARGEST_ROSTER:,}")
    try:
        return Roster.model_validate_json(payload)
    except ValidationError:
        raise InputError("it is not a list of members, as `nashmesh announce` sends") from None

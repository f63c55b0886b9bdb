"""One agent on a bad network. Frames and the time go in; frames and checkpoints come out.

Whatever is lost, repeated, reordered or forgotten in a crash, the program is given the same
payloads in the same rounds, and so computes the same bits.
"""

import math
from collections import Counter
from collections.abc import Iterable

from nashmesh.errors import (
    InputError,
    MismatchError,
    NashmeshError,
    RelayedError,
    StateError,
    UnreachableError,
)
from nashmesh.protocol import frames, pieces
from nashmesh.protocol.checks import pongs
from nashmesh.protocol.frames import ONLY_TELL, BadFrameError, Frame, Kind, Note, VersionError
from nashmesh.protocol.ledger import Checkpoint, Ledger, Stage
from nashmesh.protocol.link import LARGEST_PAYLOAD, Link
from nashmesh.protocol.retry_timer import LONGEST, RetryTimer
from nashmesh.protocol.rounds import BadPayloadError, Program, Round, Traffic
from nashmesh.protocol.transfer import FLIGHT, pulled
from nashmesh.protocol.waiting import describe_wait, silent_players

_ENTRY_OVERHEAD = 100  # bytes that Python spends on keeping an entry
_CLOSING_SECONDS, _ABORT_SECONDS = 10.0, 2.5
_MOST_REJECTIONS = 8
_UNASKED = -1e9  # a stamp that no round trip can have
_ENTRIES, _CHECKS = {Kind.DATA, Kind.PIECE}, {Kind.PING, Kind.PONG}


class Node:
    """Runs a program over a bad network.

    A driver feeds `receive` and `tick`, calls `advance` while `ready`, and sends `outgoing`. The
    driver saves the ledger's checkpoint when due, and then calls `saved`. It stops once the node is
    `gone`. With a checkpoint, the program must already hold that checkpoint's progress.
    """

    def __init__(
        self,
        program: Program,
        epoch: int,
        checkpoint: Checkpoint | None,
        *,
        now: float,
        timeout: float,
    ) -> None:
        self.program = program
        self.epoch, self.timeout = epoch, timeout
        saved = checkpoint.links if checkpoint else [None] * len(program.neighbours)
        self.links = [Link(*pair, now) for pair in zip(program.neighbours, saved, strict=True)]
        self.rounds, self.messages = checkpoint.traffic if checkpoint else Traffic()
        self.ledger = Ledger(self.links, checkpoint, now)
        self.outgoing: list[tuple[int, bytes]] = []
        self.counters: Counter[str] = Counter()
        self.failure: NashmeshError | None = None
        """Why the node cannot go on. Until it is gone, a failed node is aborting the run."""
        self.gone = False

        self._rounds = program.run(epoch)
        self._round: Round | None = Round(read=lambda _: None)  # leads into the program
        self._missing: set[int] = set()
        self._timer = RetryTimer(timeout)
        self._timer.start_round(now)
        self._leave_at = math.inf
        if self.stage > Stage.RUNNING:  # there is nothing left to compute
            self.post(None, now)
            self._leave_at = now + (LONGEST if self.stage == Stage.RELEASED else timeout)

    @property
    def stage(self) -> Stage:
        return self.ledger.stage

    @property
    def traffic(self) -> Traffic:
        return Traffic(self.rounds, self.messages)

    # Rounds. `advance` is `collect`, `compute` and `post`; only `compute` may take long.

    @property
    def ready(self) -> bool:
        return not (self._missing or self._round is None or self.failure or self.ledger.must_pause)

    def advance(self, now: float) -> None:
        if collected := self.collect(now):
            self.post(self.compute(*collected), now)

    def collect(self, now: float) -> tuple[object] | None:
        """Decode the round's payloads. Returns None if one is bad and must be sent again."""
        assert self._round is not None
        links = [self.links[index] for index in self._round.senders]
        try:
            heard = self._round.read([link.peek() for link in links])
        except BadPayloadError as error:
            self.counters[f"dropped_{error.cause}"] += 1
            links[error.position].reject()
            self._missing.add(self._round.senders[error.position])
            return None
        for link in links:
            self.ledger.used_bytes += link.consume() + _ENTRY_OVERHEAD
        self._round = None
        self._timer.end_round(now)
        return (heard,)

    def compute(self, heard: object) -> Round | NashmeshError | None:
        """Run the program up to its next round. Safe in another thread while frames arrive."""
        try:
            return self._rounds.send(heard)
        except StopIteration:
            return None
        except NashmeshError as error:
            return error

    def post(self, outcome: Round | NashmeshError | None, now: float) -> None:
        self.ledger.mark(self.program.progress, (self.rounds, self.messages))
        if isinstance(outcome, NashmeshError):
            self._abort(outcome, now)
            return
        self._round = outcome
        if outcome and bool(outcome.receivers) != bool(outcome.senders):
            self._timer.sweeping = True  # it only sends or only receives, as in a sum along a tree
        self._timer.start_round(now)
        if outcome is None:
            return
        self.rounds += 1
        self.messages += len(outcome.receivers)
        for index, payload in zip(outcome.receivers, outcome.payloads, strict=True):
            link = self.links[index]
            number, entry = link.sent, link.push(payload)
            if len(entry) > pieces.SIZE:
                self._start_transfer(index, number, len(payload), now)
            elif link.peer and number >= link.their_have:
                frame = frames.encode(Kind.DATA, self.epoch, link.peer, number, link.durable, entry)
                self.outgoing.append((index, frame))
        for index in outcome.senders:
            link = self.links[index]
            if not link.inbox:
                self._missing.add(index)
                if link.their_sent > link.have:
                    self._ask_once(index, now)

    def _start_transfer(self, index: int, number: int, size: int, now: float) -> None:
        link = self.links[index]
        if size > LARGEST_PAYLOAD:
            what = f"{self.program.name}: a message to {link.name} has {size:,} bytes"
            self._abort(InputError(f"{what}, and a link carries {LARGEST_PAYLOAD:,} at most"), now)
        elif link.peer and number >= link.their_have:
            self._send_pieces(index, number, range(FLIGHT))

    # Frames

    def connected(self, now: float) -> None:
        """Ask every neighbour where it stands, since any frame may have been lost before."""
        for index in range(len(self.links)):
            self._ask(index, now)

    def receive(self, index: int, data: bytes, now: float) -> None:
        if self.gone and self.failure:
            return  # we are leaving alone, and an ABORT in reply would end the run for all
        link = self.links[index]
        try:
            kind, sender, receiver, number, durable, body = frame = frames.decode(data)
            if kind in _CHECKS:
                self._hear_ping(index, frame)
                return
            known = sender == link.peer and receiver == self.epoch and self.failure is None
            if not (known or self._hear_unknown_epoch(index, frame, now)):
                return
            link.heard_at, link.heard = now, True
            if kind in _ENTRIES:
                if kind == Kind.DATA:
                    link.accept(number, body)
                else:
                    link.accept_piece(number, body)
                link.release(durable)
                link.their_silent = ()
                if number > link.have or link.transfers:
                    self._follow_up(index, number, now)
            elif kind == Kind.PULL:
                self._send_pieces(index, number, pulled(body))
            elif kind == Kind.ABORT:
                self._hear_abort(link, body, now)
            else:
                self._hear_note(index, frame, now)
        except BadFrameError as error:
            self.counters[f"dropped_{error}"] += 1
        except VersionError as error:
            self._other_version(index, error.args[0], now)
        if link.inbox:
            self._missing.discard(index)
            if not link.used:
                self._check_hello(link, now)

    def _follow_up(self, index: int, number: int, now: float) -> None:
        """Ask for what is still missing, now that entry `number` or a piece of it has come."""
        link = self.links[index]
        link.their_sent = max([number, *link.transfers]) + 1
        if link.have not in link.transfers:
            self._timer.saw_loss()
        elif index in self._missing:
            self._timer.since = now  # a slow transfer is no reason to give up
        self._ask_once(index, now)

    def _hear_unknown_epoch(self, index: int, frame: Frame, now: float) -> bool:
        """Handle a frame with an unknown epoch. Returns whether it belongs to this run."""
        link = self.links[index]
        if frame.receiver not in (0, self.epoch) or not (frame.receiver or frame.kind == Kind.ASK):
            raise BadFrameError("stale")
        if frame.kind == Kind.REFUSE:
            self._refused(link)
        elif link.peer not in (0, frame.sender):
            link.other_epoch = True
            self._send(index, Kind.REFUSE, b"", to=frame.sender)
            raise BadFrameError("foreign")
        elif self.failure and frame.kind != Kind.ABORT:
            self._send(index, Kind.ABORT, self._abort_body(), to=frame.sender)
        elif not frame.receiver:
            # Only an echo of our epoch shows that the frame is not a replay from an earlier run.
            self._answer(index, frame, Note.decode(frame.body), now)
        else:
            if not link.peer and not self.failure:
                link.peer = frame.sender
                self._ask(index, now, entries=link.entries_from(0) if not link.oldest else [])
            return True
        return False

    def _hear_note(self, index: int, frame: Frame, now: float) -> None:
        link = self.links[index]
        if frame.kind == Kind.REFUSE:
            self._refused(link)
            return
        note = Note.decode(frame.body)
        if note.oldest > link.have and self.stage == Stage.RUNNING:
            self._quit(
                StateError(
                    f"{link.name} has dropped messages that our state still needs: the state "
                    "folder is older than this player's last checkpoint. Put back the latest one"
                )
            )
            return
        link.release(frame.durable)
        link.their_have, link.their_sent, link.their_silent = note.have, note.sent, note.silent
        link.their_stage = max(link.their_stage, note.stage)
        if frame.kind == Kind.ASK:
            self._answer(index, frame, note, now)
        else:
            self._timer.answered(now - note.stamp)
        had = link.have
        for number, entry in enumerate(note.entries, frame.number):
            if number >= link.have:
                link.accept(number, entry)
        if had and link.have > had:
            self._timer.saw_loss()
        if note.sent > link.have and not link.inbox:
            self._fetch_overtaken(
                index, note.stamp if frame.kind == Kind.ANSWER else -math.inf, now
            )
        self._consider_leaving(now)

    def _fetch_overtaken(self, index: int, asked_at: float, now: float) -> None:
        """Ask again for an entry that a later note has overtaken, since that entry is lost."""
        link = self.links[index]
        if (transfer := link.transfers.get(link.have)) and asked_at > transfer.pulled_at:
            transfer.give_up_waiting()
        self._ask_once(index, now)

    def _hear_ping(self, index: int, frame: Frame) -> None:
        if frame.kind == Kind.PING:
            hello = self.program.hello(self.links[index].name)
            self.outgoing += [(index, pong) for pong in pongs(hello, self.epoch, frame.sender)]

    def _check_hello(self, link: Link, now: float) -> None:
        """Check a neighbour's settings as they arrive, since another's hello may never come."""
        try:
            self.program.greet(link.name, link.peek())
        except MismatchError as error:
            self._abort(error, now)
        except ValueError:
            pass  # the round's own reading drops it

    def _ask_once(self, index: int, now: float) -> None:
        """Ask for the next entry or its next pieces, unless we have done so already."""
        link = self.links[index]
        if link.have in link.transfers:
            if body := link.pull(now):
                self._send(index, Kind.PULL, body, link.have)
        elif link.asked_for != link.have:
            self._ask(index, now)

    def _ask(
        self, index: int, now: float, entries: list[bytes] | None = None, *, lost: bool = True
    ) -> None:
        """Ask for the next entry. Unless it counts as `lost`, ask only whether it was sent."""
        link = self.links[index]
        resend = lost and link.have not in link.transfers
        link.asked_for = link.have if resend else -1
        if link.asked_at <= link.heard_at:
            link.asked_at = now
        self.counters["asked"] += 1
        body = self._note(link, now, entries or [], now)
        self._send(index, Kind.ASK, body, 0 if resend or entries else ONLY_TELL)

    def _answer(self, index: int, frame: Frame, ask: Note, now: float) -> None:
        link, entries = self.links[index], []
        if frame.number != ONLY_TELL:
            entries = link.entries_from(ask.have)
            # One piece tells the size of a large entry, and the asker pulls the rest.
            large = self._send_pieces(index, ask.have, [0]) if frame.receiver else 0
            self.counters["resent"] += len(entries) + large if ask.have else 0
        body = self._note(link, ask.stamp, entries, now)
        self._send(index, Kind.ANSWER, body, number=ask.have, to=frame.sender)

    def _send_pieces(self, index: int, number: int, places: Iterable[int]) -> int:
        """Send these pieces as far as they exist, and return how many were sent."""
        bodies = self.links[index].pieces(number, places)
        for body in bodies:
            self._send(index, Kind.PIECE, body, number)
        return len(bodies)

    def _note(self, link: Link, stamp: float, entries: list[bytes], now: float) -> bytes:
        silent = [] if entries else silent_players(self.awaited(), now, self.timeout)
        return Note(
            link.have, link.sent, link.oldest, int(self.stage), stamp, silent, entries
        ).encode()

    def _send(
        self, index: int, kind: Kind, body: bytes, number: int = 0, to: int | None = None
    ) -> None:
        link = self.links[index]
        frame = frames.encode(kind, self.epoch, to or link.peer, number, link.durable, body)
        self.outgoing.append((index, frame))

    # Time

    @property
    def deadline(self) -> float:
        """When `tick` next has something to do."""
        return min(self._timer.deadline, self._leave_at)

    def awaited(self) -> list[Link]:
        return [self.links[index] for index in self._awaited()]

    def _awaited(self) -> list[int]:
        if self.failure:
            return [index for index, link in enumerate(self.links) if not link.aborted]
        if self.stage > Stage.RUNNING:
            return [index for index, link in enumerate(self.links) if link.their_stage < self.stage]
        return sorted(self._missing)

    def waited(self, now: float) -> float:
        return now - self._timer.since if self._awaited() else 0.0

    def is_held_up(self, now: float, seconds: float) -> bool:
        """Whether the node has waited this long, and longer than is usual in this run."""
        return self.waited(now) >= max(seconds, self._timer.usual)

    def describe_wait(self, now: float) -> str:
        name, waited = self.program.name, self.waited(now)
        return describe_wait(name, self.awaited(), self.rounds, waited, now, self.timeout)

    def tick(self, now: float) -> None:
        if now >= self._leave_at:
            self.gone = True
        if now < self._timer.deadline or self.gone:
            return
        self._timer.back_off(now)
        for index in self._awaited():
            link = self.links[index]
            if self.failure and link.peer:
                self._send(index, Kind.ABORT, self._abort_body())
            elif link.rejections >= _MOST_REJECTIONS and not self.failure:
                reason = (
                    f"{link.name}'s messages do not follow from those it sent before; after a "
                    "restart it must have the same code, data, libraries and kind of CPU"
                )
                self._abort(StateError(reason), now)
            else:
                unsent = link.have and link.their_sent <= link.have
                self._ask(index, now, lost=bool(self._timer.lossy_rounds) or not unsent)
        if self.stage == Stage.RUNNING and not self.failure and self.waited(now) >= self.timeout:
            self._quit(UnreachableError(self.describe_wait(now)))

    # Ending

    def saved(self, checkpoint: Checkpoint, now: float) -> None:
        """Note that the ledger's checkpoint is on the disk."""
        before = self.stage
        self.ledger.saved(checkpoint, now)
        if self.stage > before:
            self._timer.start_closing(now)
            closing = min(self.timeout, _CLOSING_SECONDS)
            self._leave_at = now + (closing if self.stage == Stage.RELEASED else self.timeout)
            self.connected(now)
            self._consider_leaving(now)

    def _consider_leaving(self, now: float) -> None:
        if (self.failure or self.stage == Stage.RELEASED) and not self._awaited() and not self.gone:
            self.gone = True
            if self.failure:
                return
            # Nobody can confirm the last message, so say it more than once.
            for _ in range(2):
                for index, link in enumerate(self.links):
                    self._send(index, Kind.ANSWER, self._note(link, _UNASKED, [], now), link.sent)

    def _quit(self, error: NashmeshError) -> None:
        """Leave without ending the run, which can go on once the cause is mended."""
        if self.stage == Stage.RUNNING:
            self.failure, self.gone = self.failure or error, True

    def _refused(self, link: Link) -> None:
        name = self.program.name
        self._quit(
            StateError(
                f"{link.name} is in a run with another {name}. Either two agents have this name, "
                "or this one's state folder was lost, or its file or settings have changed. Put "
                "them back; or start a new run, with an empty state folder for every player"
            )
        )

    def _abort(self, error: NashmeshError, now: float) -> None:
        """End the run for everybody, with the same reason."""
        if self.failure or self.stage > Stage.RUNNING:
            return
        self.failure, self._leave_at = error, now + _ABORT_SECONDS
        self._timer.start_closing(now)
        for index, link in enumerate(self.links):
            if link.peer:
                self._send(index, Kind.ABORT, self._abort_body())
        self._consider_leaving(now)

    def _abort_body(self) -> bytes:
        assert self.failure is not None
        return self.failure.public[:2000].encode(errors="replace")

    def _hear_abort(self, link: Link, body: bytes, now: float) -> None:
        link.aborted = True
        self._abort(RelayedError(body[:8000].decode(errors="replace")), now)
        self._consider_leaving(now)

    def _other_version(self, index: int, version: int, now: float) -> None:
        link, name = self.links[index], self.program.name
        if link.peer:
            self.counters["dropped_foreign"] += 1
        elif not self.failure:
            self._ask(index, now)  # so that it sees our version too
            versions = f"{name} speaks version {frames.VERSION}, {link.name} version {version}"
            self._abort(MismatchError(f"the protocols differ: {versions}"), now)

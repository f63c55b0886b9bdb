"""Large payloads and one-way rounds, between two nodes in virtual time."""

import heapq
import itertools
import random
from collections import Counter
from types import SimpleNamespace

import pytest

from nashmesh.mqtt import packets
from nashmesh.protocol import frames, node, pieces
from nashmesh.protocol.frames import BadFrameError, Kind
from nashmesh.protocol.link import Link
from nashmesh.protocol.node import Node
from nashmesh.protocol.pieces import SIZE, Piece, Reassembler
from nashmesh.protocol.rounds import Round
from nashmesh.protocol.transfer import FLIGHT


class Rally:
    """A program: a sends each payload, and b sends it back reversed."""

    def __init__(self, name, payloads, progress, hello):
        self.name, self.neighbours = name, ["b" if name == "a" else "a"]
        self.payloads, self.progress, self._hello = payloads, progress, hello

    def hello(self, _):
        return self._hello

    def greet(self, _, hello):
        assert hello == self._hello

    def run(self, _):
        if self.progress is None:
            yield Round.exchange([0], [self._hello], tuple)
        for done in range(self.progress.iteration if self.progress else 0, len(self.payloads)):
            payload = self.payloads[done]
            if self.name == "a":
                yield Round([0], [payload])
                assert (yield Round(senders=[0])) == (payload[::-1],)
            else:
                assert (yield Round(senders=[0])) == (payload,)
                yield Round([0], [payload[::-1]])
            ending = "converged" if done + 1 == len(self.payloads) else None
            self.progress = SimpleNamespace(iteration=done + 1, ending=ending)


class Pair:
    """Each direction is a queue that passes `speed` bytes a second. b works for `think` seconds."""

    def __init__(self, sizes, *, hello=b"hi", speed=1e7, think=0.0, loss=0.0, jitter=0.0, seed=0):
        self.rng = random.Random(seed)
        self.payloads, self.hello = [self.rng.randbytes(size) for size in sizes], hello
        self.speed, self.think, self.loss, self.jitter = speed, think, loss, jitter
        self.now, self.queue, self.order = 0.0, [], itertools.count()
        self.nodes, self.disks, self.free_at = {}, {}, Counter()
        self.sent, self.backlog, self.busy_until = [], 0.0, None

    def at(self, moment, *call):
        heapq.heappush(self.queue, (moment, next(self.order), call))

    def boot(self, name):
        saved = self.disks.get(name)
        program = Rally(name, self.payloads, saved and saved.progress, self.hello)
        self.nodes[name] = Node(program, ord(name), saved, now=self.now, timeout=60.0)
        self.nodes[name].connected(self.now)

    def deliver(self, name, frame):
        self.nodes[name].receive(0, frame, self.now)

    def work(self, name, one):
        one.tick(self.now)
        while one.ready:
            if name == "b" and self.think and one.rounds > 1 and one.rounds % 2 == 0:
                self.busy_until = self.busy_until or self.now + self.think
                if self.now < self.busy_until:
                    break
                self.busy_until = None
            one.advance(self.now)
        if one.ledger.due(self.now):
            self.disks[name] = one.ledger.checkpoint()
            one.saved(self.disks[name], self.now)
        for _, frame in one.outgoing:
            self.sent.append(frames.decode(frame))
            self.free_at[name] = max(self.free_at[name], self.now) + len(frame) / self.speed
            self.backlog = max(self.backlog, (self.free_at[name] - self.now) * self.speed)
            if self.rng.random() >= self.loss:
                arrival = self.free_at[name] + 0.005 + self.jitter * self.rng.random()
                self.at(arrival, self.deliver, one.links[0].name, frame)
        one.outgoing.clear()

    def play(self):
        self.boot("a"), self.boot("b")
        while alive := {name: one for name, one in self.nodes.items() if not one.gone}:
            for name, one in alive.items():
                self.work(name, one)
            wake = min(one.deadline for one in alive.values())
            wake = self.now if any(one.ready for one in alive.values()) and not self.think else wake
            if self.queue and self.queue[0][0] <= wake:
                self.now, _, (action, *arguments) = heapq.heappop(self.queue)
                action(*arguments)
            else:
                self.now = max(self.now, min(wake, self.busy_until or wake))
        return self

    def finished(self):
        assert [one.failure for one in self.nodes.values()] == [None, None]
        rounds, messages = 1 + 2 * len(self.payloads), 1 + len(self.payloads)
        assert [one.traffic for one in self.nodes.values()] == [(rounds, messages)] * 2
        assert max(len(frame.body) for frame in self.sent) <= SIZE + 50
        return Counter(frame.kind for frame in self.sent)


EDGES = [0, SIZE - 5, SIZE - 4, SIZE - 3, 2 * SIZE - 4, FLIGHT * SIZE - 4, FLIGHT * SIZE - 3]


@pytest.mark.parametrize("speed", [1e9, 5e4])
def test_each_piece_is_sent_once_and_few_are_under_way_however_slow_the_line(speed):
    sizes = [*EDGES, 1_000_000]
    pair = Pair(sizes, speed=speed).play()
    assert pair.finished()[Kind.PIECE] == 2 * (2 + 2 + 32 + 33 + 84)
    assert pair.backlog < (FLIGHT + 1) * SIZE
    assert not any(one.counters["resent"] for one in pair.nodes.values())


def test_a_payload_may_be_far_larger_than_any_frame_and_so_may_a_hello():
    pair = Pair([5 * frames.MAX_FRAME], hello=bytes(1_000_000), speed=1e9).play()
    assert pair.finished()[Kind.PIECE] <= 2 * (1748 + 84 + 2)


@pytest.mark.parametrize("seed", range(30))
def test_large_payloads_survive_loss_reordering_and_restarts(seed):
    rng = random.Random(seed)
    sizes = [rng.choice([*EDGES, 900_000]) for _ in range(6)]
    faults = {"loss": rng.choice([0, 0.02, 0.3]), "jitter": rng.choice([0, 0.02])}
    pair = Pair(sizes, hello=bytes(rng.choice([2, 50_000])), seed=seed, **faults)
    for _ in range(3):
        pair.at(rng.uniform(0, 0.4), pair.boot, rng.choice("ab"))
    pair.play().finished()


def test_a_lost_piece_costs_that_piece_and_not_the_payload():
    pair = Pair([3_000_000], loss=0.05).play()
    assert 2 * 251 < pair.finished()[Kind.PIECE] < 2 * 251 * 1.15


def test_long_waits_in_sweeps_bring_few_questions_and_no_blame():
    pair, reasons = Pair([100] * 20, think=4.0), []
    for moment in range(1, 80):
        pair.at(moment, lambda: reasons.append(pair.nodes["a"].describe_wait(pair.now)))
    pair.play().finished()
    assert pair.now > 80
    assert pair.nodes["a"].counters["asked"] <= 12  # the first wait's, and the opening and parting
    assert not any("offline" in reason for reason in reasons)


def test_a_payload_beyond_the_limit_ends_the_run_with_its_size(monkeypatch):
    monkeypatch.setattr(node, "LARGEST_PAYLOAD", 50_000)
    pair = Pair([50_000, 50_001]).play()
    assert {str(one.failure) for one in pair.nodes.values()} == {
        "a: a message to b has 50,001 bytes, and a link carries 50,000 at most"
    }


@pytest.mark.parametrize(
    ("number", "body", "cause"),
    [
        (0, b"short", "malformed"),
        (0, Piece(0, 2, 2, b"x").encode(), "malformed"),
        (0, Piece(0, 0, 2, bytes(SIZE + 1)).encode(), "malformed"),
        (0, Piece(0, 0, 65_000, b"x").encode(), "oversized"),
        (99, Piece(0, 0, 2, b"x").encode(), "far_future"),
        (0, Piece(0, 0, 1, b"no running sum").encode(), "inconsistent"),
    ],
    ids=range(6),
)
def test_a_bad_piece_is_dropped_and_leaves_nothing_behind(number, body, cause):
    link = Link("b", None, 0.0)
    with pytest.raises(BadFrameError, match=cause):
        link.accept_piece(number, body)
    assert not link.transfers


def test_pieces_of_an_older_whole_do_not_get_into_a_newer_one():
    old, new, reassembler = b"o" * 5 * SIZE, b"n" * 3 * SIZE, Reassembler()
    mixed = [*pieces.cut(old)[:3], *pieces.cut(new)[:0:-1], pieces.cut(old)[4], pieces.cut(new)[0]]
    assert [reassembler.add(Piece.decode(body, len(old))) for body in mixed] == [None] * 6 + [new]


def test_the_largest_frame_on_the_longest_topic_fits_16_000_bytes():
    name = "%F0%9F%94%8B" * 100
    topic = f"{'p' * 200}/{name}/edge/{name}/{name}"
    size = len(frames.encode(Kind.ANSWER, 1, 1, 0, 0, bytes(SIZE + 50)))
    assert len(packets.publish_head(topic, size, False)) + size <= 16_000

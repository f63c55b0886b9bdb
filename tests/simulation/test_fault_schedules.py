"""Faults never change the answer; and the schedules notice when recovery is broken."""

import dataclasses

import pytest

import fault_schedules
from nashmesh.protocol.ledger import Ledger
from nashmesh.protocol.link import Link, SavedLink
from nashmesh.storage import checkpoints
from support import long


@pytest.mark.parametrize(
    "first", [pytest.param(0, marks=pytest.mark.slow), 50, *map(long, range(100, 400, 50))]
)
def test_every_schedule_ends_with_the_fault_free_bits(first):
    assert list(filter(None, map(fault_schedules.failure, range(first, first + 50)))) == []


def some_schedule_fails():
    return any(map(fault_schedules.failure, range(400)))


def test_without_resends_a_schedule_fails(monkeypatch):
    resend = Link.entries_from
    monkeypatch.setattr(
        Link, "entries_from", lambda link, start: [] if start else resend(link, start)
    )
    assert some_schedule_fails()


def test_without_a_saved_outbox_a_schedule_fails(monkeypatch):
    monkeypatch.setattr(Link, "saved", lambda link, position: SavedLink(link.peer, position, ()))
    assert some_schedule_fails()


def test_announcing_a_checkpoint_before_it_is_written_fails(monkeypatch):
    take = Ledger.checkpoint

    def hasty(ledger):
        for link in ledger._links:
            link.durable = link.used
        return take(ledger)

    monkeypatch.setattr(Ledger, "checkpoint", hasty)
    assert some_schedule_fails()


@pytest.mark.parametrize(
    "forget",
    [
        lambda progress: {"before": progress.now},
        lambda progress: {"previous": None},
        lambda progress: {"measured": 0 * progress.measured},
        lambda progress: {"next_tuning": 10**9},
    ],
)
def test_without_a_checkpoint_field_a_schedule_fails(monkeypatch, forget):
    decode = checkpoints.decode

    def forgetful(data):
        state = decode(data)
        progress = dataclasses.replace(
            state.checkpoint.progress, **forget(state.checkpoint.progress)
        )
        return dataclasses.replace(
            state, checkpoint=dataclasses.replace(state.checkpoint, progress=progress)
        )

    monkeypatch.setattr(checkpoints, "decode", forgetful)
    assert some_schedule_fails()

"""Each safeguard of live operation, and how to take it out."""

from unittest import mock

from nashmesh.live.agreement.loans import Loans
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.agreement.two_phase_commit import TwoPhaseCommit
from nashmesh.live.control import allowance, borrowing, dispatch, home_meter
from nashmesh.live.control.fast_loop import FastLoop
from nashmesh.live.control.heartbeats import Peers
from nashmesh.live.control.meter_trust import MeterTrust
from nashmesh.live.control.metering import LastingExcess
from nashmesh.live.control.uptake import Uptake
from nashmesh.live.model.knowledge import Knowledge
from nashmesh.live.model.news import MarketNews
from nashmesh.live.node import LiveNode

_propose, _allocate = TwoPhaseCommit.propose, dispatch.allocate


def _vote_at_once(commit, pending, *more):
    """It publishes only what is agreed."""
    plans = commit.promises.plans
    _propose(commit, pending, *more)
    commit.promises = commit.promises._replace(plans=plans)
    commit.echoed(pending)


def _allocate_any_power(controls, *more):
    return _allocate([one._replace(least=0.0) for one in controls], *more)


def _borrow_all_spare(name, wants, can_wait, excess, reports):
    return min(wants, sum(one.spare for one in reports.values()))


SAFEGUARDS = {
    "the pending plan": (TwoPhaseCommit, "propose", _vote_at_once),
    "hearing the group": (allowance, "is_kept_by_all", lambda *_: True),
    "hearing who supplies": (allowance, "_supply", lambda *_: 1.0),
    "the home's meter": (FastLoop, "read_meter", lambda *_: None),
    "shedding for others": (Peers, "excess", lambda *_: 0.0),
    "the market's meter": (FastLoop, "read_total", lambda *_: None),
    "a lowered limit": (MarketNews, "limit_at", lambda _news, _market, _time, limit: limit),
    "those who missed it": (Peers, "undimmed", lambda *_: 0.0),
    "waiting for shares": (Shares, "_unreleased", lambda *_: 0.0),
    "the least power": (dispatch, "allocate", _allocate_any_power),
    "checking that cuts work": (LastingExcess, "amount", lambda *_: 0.0),
    "keeping loans": (Loans, "take", lambda *_: None),
    "debts after a start": (Loans, "doubt", lambda *_: None),
    "taking turns at spare": (borrowing, "borrowed", _borrow_all_spare),
    "the worst phase": (home_meter, "_felt", lambda error, one, m: error * one.weights.get(m, 0)),
    "distrusting a meter": (MeterTrust, "complaint", lambda *_: None),
    "a meter's lag": (MeterTrust, "lag", 0.0),
    "a car's uptake": (Uptake, "read", lambda *_: None),
    "the stay before a jump": (Knowledge, "go_back", lambda *_: None),
    "the time it was down": (LiveNode, "_note_downtime", lambda *_: None),
}


def without(safeguard):
    return mock.patch.object(*SAFEGUARDS[safeguard])

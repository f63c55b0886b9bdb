"""Each safeguard of live operation, and how to take it out. The schedules must then fail.

cd tests; python -m harness.mutants       for each, the first schedule that fails
"""

from unittest import mock

from fault_schedules import failure
from harness import schedules
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.agreement.two_phase_commit import TwoPhaseCommit
from nashmesh.live.control import allowance, dispatch
from nashmesh.live.control.fast_loop import FastLoop
from nashmesh.live.control.heartbeats import Peers
from nashmesh.live.model.news import MarketNews

_propose, _allocate = TwoPhaseCommit.propose, dispatch.allocate


def _vote_at_once(commit, pending, *more):
    """It publishes only what is agreed."""
    plans = commit.promises.plans
    _propose(commit, pending, *more)
    commit.promises = commit.promises._replace(plans=plans)
    commit.echoed(pending)


def _allocate_any_power(controls, *more):
    return _allocate([one._replace(least=0.0) for one in controls], *more)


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
}


def without(safeguard):
    return mock.patch.object(*SAFEGUARDS[safeguard])


def first_failure(safeguard):
    seeds = range(500)
    with without(safeguard):
        return next(filter(None, (failure(seed, schedules.check) for seed in seeds)), None)


if __name__ == "__main__":
    for name in SAFEGUARDS:
        print(f"{name}: {first_failure(name)}"[:160], flush=True)

"""A player of a first-order run: set up, iterate, and agree with the others on when to stop."""

from nashmesh.errors import InputError
from nashmesh.first_order import averaging, confirmation, functions, judging, set_up, soundness
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.discovery import discover
from nashmesh.first_order.hello import FirstOrderHello, check_agreement
from nashmesh.first_order.layout import Layout
from nashmesh.first_order.progress import Confirmation, FirstOrderProgress
from nashmesh.first_order.stepping import Stepper
from nashmesh.game.arrays import Array
from nashmesh.game.costs import ITERATION
from nashmesh.game.player import Constraint, Player
from nashmesh.game.rivalry import totals_heard
from nashmesh.game.tracking import price_changes, totals_tracked
from nashmesh.protocol.rounds import Rounds
from nashmesh.records.status import Limit
from nashmesh.settings import Settings
from nashmesh.solver.base import HistoryPoint, Solver, SolverView


class FirstOrder(Solver[Player, FirstOrderProgress]):
    def __init__(
        self, player: Player, settings: Settings, progress: FirstOrderProgress | None = None
    ) -> None:
        super().__init__(player, settings, progress)
        if settings.tracks and player.reads:
            raise InputError("spprg-tracking needs the players of game.members(settings)")
        self.may_take_long = player.cost.slopes is None or player.has_functions
        self.stepper: Stepper
        self._confirming: FirstOrder | None = None

    def hello(self, neighbour: str) -> bytes:
        return FirstOrderHello.to(neighbour, self.player, self.settings).model_dump_json().encode()

    def _greet(self, neighbour: str, hello: bytes) -> None:
        ours = FirstOrderHello.to(neighbour, self.player, self.settings)
        check_agreement({self.name: ours, neighbour: FirstOrderHello.model_validate_json(hello)})

    def standing(self) -> SolverView:
        player, state = self.player, self.progress
        if state is None:
            own = player.constraints.items()
            return SolverView({name: _limit(one) for name, one in own if one.sense != "total"})
        x, prices, used = state.now.x, None, self._used(state.layout)
        held = dict(zip(state.layout.labels, state.now.lam.tolist(), strict=True))
        demand, slopes, tracks = player.demand, player.cost.slopes, self.settings.tracks
        if demand and slopes and state.iteration and len(state.others) == slopes[1].shape[1]:
            expected = demand.intercept - demand.slope * x - slopes[1] @ state.others
            if tracks:
                expected = demand.intercept - price_changes(player, held)
            prices = dict(zip(player.labels, expected.tolist(), strict=True))
        multipliers = _named(used, state.now.lam)
        auxiliary = dict(zip(state.layout.labels, state.now.z.tolist(), strict=True))
        return SolverView(
            {label: _limit(one, multipliers[label]) for label, (one, _) in used.items()},
            session=state.layout.session,
            players=state.layout.players,
            x=x,
            x_error=state.x_error,
            use={
                label: float(
                    one.sign * state.tangent.use[slot]
                    if one.curve and state.tangent
                    else one.row @ x
                )
                for label, (one, slot) in used.items()
            },
            prices=prices,
            totals=totals_tracked(player, held)
            if tracks
            else totals_heard(player, x, state.others),
            conflict=dict.fromkeys(state.conflict, (0,)),
            auxiliary={} if chosen(self.settings).on_edges else auxiliary,
        )

    def trail(self) -> list[HistoryPoint]:
        state = self.progress
        assert state is not None
        agreed = {verdict.iteration: verdict.measured.residual for verdict in state.verdicts}
        used = self._used(state.layout)
        return [HistoryPoint(k, agreed.get(k), x, _named(used, lam)) for k, x, lam in state.history]

    def _used(self, layout: Layout) -> dict[str, tuple[Constraint, int]]:
        """Each value of the player's own constraints, and its place among those that it holds."""
        slots: dict[str, list[int]] = {name: [] for name in layout.held}
        for slot, name in enumerate(layout.held):
            slots[name].append(slot)
        labels, constraints = layout.labels, self.player.constraints.items()
        own = [(name, one) for name, one in constraints if one.sense != "total"]
        return {labels[slot]: (one, slot) for name, one in own for slot in slots[name]}

    def _run(self, nonce: int) -> Rounds[None]:
        if self.progress is None:
            self.progress = yield from self._set_up(nonce)
        self.resume(self.progress)
        while self.progress.ending is None:
            self.progress = yield from self.advance(self.progress)

    def _set_up(self, nonce: int) -> Rounds[FirstOrderProgress]:
        player, settings = self.player, self.settings
        theirs = map(FirstOrderHello.model_validate_json, (yield from self._shake_hands()))
        layout, features = yield from discover(player, settings, list(theirs), nonce)
        x = player.start()
        if features.curved:
            layout = yield from functions.with_all_values(player, layout, x)
        return (yield from set_up.first_progress(Stepper(player, settings, layout), features, x))

    def resume(self, state: FirstOrderProgress) -> None:
        self.stepper = Stepper(self.player, self.settings, state.layout)
        self.stepper.resume(state)

    def advance(self, state: FirstOrderProgress) -> Rounds[FirstOrderProgress]:
        """One iteration, of the run or of its confirmation."""
        state, stepper = state.copy(), self.stepper
        if state.confirmation:
            yield from self._confirm(state, state.confirmation)
            return state
        ITERATION.set(state.iteration)  # each agent runs in a context of its own
        if state.iteration >= state.next_tuning:
            soundness.require_no_lasting_kink(stepper, state)
            yield from set_up.retune(stepper, state)
        restarting = averaging.is_on(state) and stepper.may_restart
        if restarting and (yield from averaging.average(state, self.player.local)):
            stepper.forget_last_gradient()
        stepper.accept(state, (yield from stepper.iterate(state)))
        yield from judging.check(stepper, state)
        return state

    def _confirm(self, state: FirstOrderProgress, under_way: Confirmation) -> Rounds[None]:
        if self._confirming is None:
            self._confirming = FirstOrder(*confirmation.model(self.player, self.settings, state))
            self._confirming.resume(under_way.progress)
        latest = yield from self._confirming.advance(under_way.progress)
        state.confirmation = under_way._replace(progress=latest)
        if latest.ending is not None:
            self._confirming = None
            yield from judging.after_confirmation(self.stepper, state, latest)


def _limit(constraint: Constraint, multiplier: float = 0.0) -> Limit:
    assert constraint.sense != "total"
    return Limit(sense=constraint.sense, bound=constraint.bound, multiplier=multiplier)


def _named(used: dict[str, tuple[Constraint, int]], lam: Array) -> dict[str, float]:
    values = (lam + 0.0).tolist()  # + 0.0 drops a "-0"
    return {label: values[slot] for label, (_, slot) in used.items()}

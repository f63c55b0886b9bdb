"""A player of a `newton` run: find the tree, set up, follow the path, and prove how it ended."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from nashmesh.errors import MismatchError
from nashmesh.game.arrays import Array
from nashmesh.game.draws import Draws
from nashmesh.game.trader import Trader
from nashmesh.newton import rules
from nashmesh.newton.census import Census, take_census
from nashmesh.newton.conclusion import conclude, start_solve
from nashmesh.newton.hello import NewtonHello, check_agreement
from nashmesh.newton.path import PathFollower
from nashmesh.newton.progress import Agreement, HistoryEntry, NewtonProgress
from nashmesh.newton.secret_path import SecretPath
from nashmesh.newton.standard_form import StandardForm, limits
from nashmesh.newton.step import LocalProblem
from nashmesh.newton.sum_channel import SumChannel, lay_out_sums
from nashmesh.newton.sums.encryption import encrypted
from nashmesh.newton.sums.masks import Keys
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.newton.sums.tree import Tree, elect
from nashmesh.protocol.rounds import Round, Rounds
from nashmesh.settings import Settings
from nashmesh.solver.base import HistoryPoint, Solver, SolverView

P = TypeVar("P", bound=NewtonProgress)

_SLOW_SIZE = 2000  # variables and rows
_HISTORY_SPACING = 1.03
_LARGEST_HISTORY = 300_000  # variables; the history of more would be most of a batch's memory
_CHOSEN_ROOT_RANK = -(2**62)


class Newton(Solver[Trader, NewtonProgress]):
    """With a `secret`, addends are masked and links are encrypted, which changes no result.

    A subclass can add steps to `_conclude`, and solve again there with `_solve_again`.
    """

    least_prices = True
    """Whether to find the least of prices that are not unique, which takes another solve."""

    def __init__(
        self,
        trader: Trader,
        settings: Settings,
        progress: NewtonProgress | None = None,
        secret: bytes | None = None,
    ) -> None:
        super().__init__(trader, settings, progress)
        self._keys, self._accuracy = Keys(secret), rules.accuracy(settings.tolerance)
        shared = sum(stake.total.size for stake in trader.stakes.values())
        self.may_take_long = trader.size + len(trader.row_lower) + shared > _SLOW_SIZE
        sampled = not settings.exact and any(one.c.noise for one in trader.players)
        self._samples = round(min((100 / self._accuracy) ** 2, 1e18)) if sampled else 0
        if progress:
            self._open(progress.agreement, progress.sweeps)
            self._keep(progress)

    # What the link and the observers ask

    def hello(self, neighbour: str) -> bytes:
        return self._hello(neighbour).model_dump_json().encode()

    def _hello(self, neighbour: str) -> NewtonHello:
        return NewtonHello.to(neighbour, self.player, self.settings, self._keys.public)

    def _greet(self, neighbour: str, hello: bytes) -> None:
        theirs = NewtonHello.model_validate_json(hello)
        check_agreement({self.name: self._hello(neighbour), neighbour: theirs})

    def standing(self) -> SolverView:
        if self.progress is None:
            return SolverView(limits(self.player))
        state, form = self._kept
        view = form.view(state.solve, state.ending == "converged", state.samples)
        return view._replace(session=state.census.session, players=state.census.nodes)

    def views(self) -> Iterator[tuple[Trader, slice, SolverView]]:
        assert self.progress is not None
        whole = self.standing()._replace(players=self.progress.census.players)
        return self._form.views_by_player(whole)

    def trail(self) -> list[HistoryPoint]:
        assert self.progress is not None
        names = list(limits(self.player))
        return [
            HistoryPoint(k, error, x, dict(zip(names, multipliers.tolist(), strict=True)))
            for k, error, x, multipliers in self.progress.history
        ]

    # The run

    def _run(self, nonce: int) -> Rounds[None]:
        if self.progress:
            keys = self.progress.agreement.link_keys
        else:
            hellos = (yield from self._shake_hands()) if self.neighbours else ()
            keys = tuple(bytes.fromhex(NewtonHello.model_validate_json(one).key) for one in hellos)
        yield from encrypted(self._solve(nonce, keys), self._keys, keys)

    def _solve(self, nonce: int, link_keys: tuple[bytes, ...]) -> Rounds[None]:
        state = self.progress or self._keep((yield from self._set_up(nonce, link_keys)))
        follower = None
        while state.ending is None:
            if not self.neighbours:
                yield Round()  # a lone player must still yield, or nothing could interrupt it
            solve = state.solve
            if follower is None or follower.local.scales is not solve.scales:
                local = LocalProblem(self._form.structure, solve.scales)
                follower = PathFollower(local, self._channel)
            path = yield from follower.iterate(solve.path, solve.trial_accuracy or self._accuracy)
            state = replace(state, solve=solve._replace(path=path), iteration=state.iteration + 1)
            state = yield from self._conclude(state)
            state = self._keep(self._recorded(replace(state, sweeps=self._channel.sums.count)))

    def _keep(self, state: P) -> P:
        """Store the state with its own form, for observers to read while the next is posed."""
        self._kept: tuple[NewtonProgress, StandardForm] = state, self._form
        self.progress = state
        return state

    def _conclude(self, state: NewtonProgress) -> Rounds[NewtonProgress]:
        """Run after each iteration.

        The result has an `ending`, and totals, if the solve is over.
        """
        return (
            yield from conclude(state, self._form, self._channel, self.settings, self.least_prices)
        )

    def _pose(self, trader: Trader, census: Census, margins: Array | None = None) -> None:
        """Set the problem to solve, which has the player's totals and begins with its variables.

        A subclass that has posed another problem must do so again when it resumes from a
        checkpoint.
        """
        self._form = StandardForm(trader, self._cost(trader), census, margins)

    def _solve_again(self, state: P, trial_accuracy: float = 0.0) -> Rounds[P]:
        """Start on the problem that was last posed. All players must do so together."""
        solve = yield from start_solve(self._form.structure, self._channel)
        solve = solve._replace(first_iteration=state.iteration, trial_accuracy=trial_accuracy)
        return replace(state, solve=solve, ending=None)

    def _cost(self, trader: Trader) -> Array:
        """The mean of one batch of samples, drawn from its exact law."""
        if not self._samples:
            return trader.c.mean
        rng = Draws(self.settings.seed, self.name).at(0, 1)
        return np.concatenate([one.c.draw_means(rng, [self._samples])[0] for one in trader.players])

    # Set-up

    def _set_up(self, nonce: int, link_keys: tuple[bytes, ...]) -> Rounds[NewtonProgress]:
        tree, key = (yield from self._find_tree()), self._keys.public
        census = yield from take_census(self.player, tree, nonce, key)
        self._pose(self.player, census)
        form = self._form
        layout = yield from lay_out_sums(
            tree, key, census.keys, form.structure, form.rows, census.rows
        )
        seed = self.player.secret_seed(self.settings.seed) if self.neighbours else 0
        agreement = Agreement(census, layout, np.zeros(len(form.rows)), link_keys, seed)
        self._connect(agreement, 0)
        if census.cautious:
            _, (margins,) = yield from self._channel.sums.sweep(
                Addends(rows=form.variance()[None, :]),
                lambda totals: Answer(rows=form.caution * np.sqrt(totals.rows)),
            )
            agreement = agreement._replace(margins=margins)
            self._open(agreement, self._channel.sums.count)
        solve = yield from start_solve(self._form.structure, self._channel)
        state = NewtonProgress(agreement, solve, self._channel.sums.count, self._samples)
        return self._recorded(state)

    def _find_tree(self) -> Rounds[Tree]:
        place, names, root = self.player.place, self.neighbours, self.settings.root
        chosen = any(one.name == root for one in self.player.players)
        if place is None:
            rank = _CHOSEN_ROOT_RANK if chosen else -len(self.player.stakes)
            tree = yield from elect(self.name, rank, len(names))
            if root and tree.parent is None and not chosen:
                raise MismatchError(f"solver.root is {root}, but no such player is in the run")
            return tree
        if chosen and place.parent is not None:
            raise MismatchError(f"solver.root is {root}, but it has a tree.parent: split again")
        parent = None if place.parent is None else names.index(place.parent)
        return Tree(parent, tuple(link for link in range(len(names)) if link != parent))

    def _open(self, agreement: Agreement, sweeps: int) -> None:
        self._pose(self.player, agreement.census, agreement.margins)
        self._connect(agreement, sweeps)

    def _connect(self, agreement: Agreement, sweeps: int) -> None:
        sums, structure = Sums(agreement.layout, self._keys, sweeps), self._form.structure
        self._channel = SumChannel(sums, structure)
        if self.neighbours:  # a player who is alone has nobody to hide anything from
            starts = np.array(list(agreement.census.starts.values()), np.intp)
            path = SecretPath.among(agreement.census.players, agreement.seed, self.name)
            self._channel = SumChannel(sums, structure, starts, path)

    def _recorded(self, state: P) -> P:
        last = state.history[-1].iteration if state.history else 0
        if state.iteration < _HISTORY_SPACING * last and not state.ending:
            return state
        form = self._form
        multipliers = form.single_limits(form.multipliers(state.solve, state.ending == "converged"))
        x = form.x(state.solve.path.best.v)[: self.player.size]
        kept = x.copy() if len(x) <= _LARGEST_HISTORY else np.zeros(0)
        entry = HistoryEntry(state.iteration, state.residual, kept, multipliers)
        return replace(state, history=(*state.history, entry))

"""A player's portion of each limit while the community's members change.

On hearing of a new roster, a player keeps the lesser of what it has and what it is to have. It
saves that, and then says so. Those who are to have more share out what is known to be given up, in
proportion to what each lacks. A player who has said nothing counts at the most that it may hold.

Hearing from more players can only raise what one claims. So a player who has missed a statement
claims less than it could, and the portions never add up to more than 1.

What a player has lent for the coming slots is not its to give up, so its statement names a slot
after those. The same wait applies to players who are gone.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from nashmesh.config.members import Roster
from nashmesh.errors import InputError
from nashmesh.live.agreement.loans import Loans
from nashmesh.live.model.inputs import StaleError
from nashmesh.records.base import Record

_ROUNDING = 1e-9
_MOST_STATEMENTS = 4_000  # the largest group, and as many who have left


class ShareStatement(Record):
    """From `slot` on, its sender has only `kept` and its claim under this version of the roster."""

    format: Literal[1] = 1
    version: int = Field(ge=1)
    digest: str = Field(max_length=64)
    slot: int
    kept: dict[str, Annotated[float, Field(ge=0, le=1)]]


class MembershipState(Record):
    """The part of the membership that must outlast a crash."""

    roster: Roster | None = None
    statements: dict[str, ShareStatement] = Field(default_factory=dict)
    """The latest statement of each player, including our own."""
    adopted_in: int = 0
    """The slot in which we heard of the roster. Only a wrong clock comes back to earlier ones."""
    gone_from: int = 0
    """The first slot in which nobody can still have a loan from those who are gone."""

    def timeless(self) -> "MembershipState":
        """Drop the slots' numbers, which mean nothing once slots have another length."""
        statements = {k: one.model_copy(update={"slot": 0}) for k, one in self.statements.items()}
        return MembershipState(roster=self.roster, statements=statements)


class Shares:
    def __init__(
        self,
        name: str,
        in_file: Mapping[str, float],
        state: MembershipState,
        loans: Loans | None = None,
    ) -> None:
        """`in_file` are the portions that the player's file gives it."""
        self._loans = loans or Loans((), 0)
        self._name, self._in_file, self.state = name, in_file, state
        self._by_slot: dict[int, Mapping[str, float]] = {}
        self._digests: dict[int, str] = {}

    @property
    def own_statement(self) -> ShareStatement | None:
        return self.state.statements.get(self._name)

    def is_of_first_split(self, roster: Roster) -> bool:
        """Whether the roster begins with the portions in our file."""
        return all(
            math.isclose(roster.history(market, self._name)[0], portion, rel_tol=1e-9)
            for market, portion in self._in_file.items()
        )

    def forget_other_site(self, in_file: Roster | None) -> None:
        """Call at start-up, since the state folder may have been used with another site's file."""
        if known := self.state.roster:
            if in_file is None:
                is_ours = self.is_of_first_split(known)
            else:
                is_ours = known.continues(in_file) or in_file.continues(known)
            if not is_ours:
                self._set(MembershipState())

    def adopt(self, roster: Roster, slot: int, unplanned: int) -> bool:
        """Take a roster, and return whether it is new. Raises InputError.

        `slot` is the running slot, and `unplanned` is the first after all that we have plans for.
        """
        known, gone_from = self.state.roster, self.state.gone_from
        if not set(roster.gone) <= set(known.gone if known else ()):
            gone_from = unplanned + self._loans.ahead
        if known and known.changes == roster.changes:
            if set(roster.gone) <= set(known.gone):
                return False
            gone = sorted({*known.gone, *roster.gone})
            merged = Roster(changes=roster.changes, gone=gone)
            self._set(self.state.model_copy(update={"roster": merged, "gone_from": gone_from}))
            return True
        if known and known.continues(roster):
            raise StaleError(f"it is version {roster.version}, and we have {known.version}")
        if known and not roster.continues(known):
            raise InputError("it does not continue the members that we know")
        held, since = (self.portions(slot), known.version + 1) if known else ({}, 1)
        kept = {
            market: min(held.get(market, 1.0), *roster.history(market, self._name, since))
            for market in self._in_file
        }
        histories = {
            market: roster.history(market, self._name, max(since - 1, 1)) for market in kept
        }
        lowered = {market: kept[market] for market, one in histories.items() if max(one) > one[-1]}
        earliest = max(unplanned, self.own_statement.slot if self.own_statement else 0)
        own = ShareStatement(
            version=roster.version,
            digest=roster.digest(roster.version),
            slot=self._loans.first_repaid(lowered, earliest),
            kept=kept,
        )
        statements = self.state.statements | {self._name: own}
        self._set(
            MembershipState(
                roster=roster, statements=statements, adopted_in=slot, gone_from=gone_from
            )
        )
        return True

    def hear(self, sender: str, statement: ShareStatement) -> bool:
        """Take a statement, and return whether it is new.

        A player who has lost its state folder repeats its statement for a later slot. The earlier
        slot still holds, and we may already have lent what was given up for that slot.
        """
        statements = self.state.statements
        known = statements.get(sender)
        if known and (known.version, known.digest) == (statement.version, statement.digest):
            statement = statement.model_copy(update={"slot": min(known.slot, statement.slot)})
        if sender == self._name or (
            known and (known == statement or known.version > statement.version)
        ):
            return False
        if known is None and len(statements) >= _MOST_STATEMENTS:
            return False
        self._set(self.state.model_copy(update={"statements": statements | {sender: statement}}))
        return True

    def restate(self, slot: int, unplanned: int) -> None:
        """Make our statement again if it names a slot far ahead, as it does after a wrong clock."""
        if own := self.own_statement:
            statements = self.state.statements | {
                self._name: own.model_copy(update={"slot": unplanned})
            }
            self._set(
                self.state.model_copy(
                    update={
                        "statements": statements,
                        "adopted_in": slot,
                        "gone_from": min(self.state.gone_from, unplanned),
                    }
                )
            )

    def portions(self, slot: int) -> Mapping[str, float]:
        roster = self.state.roster
        if roster is None:
            return self._in_file
        if slot not in self._by_slot:
            self._by_slot = {k: one for k, one in self._by_slot.items() if abs(k - slot) <= 2}
            self._by_slot[slot] = {
                market: self._portion(roster, market, slot) for market in self._in_file
            }
        return self._by_slot[slot]

    def awaited(self, slot: int) -> list[str]:
        """The players who have yet to give up something that we are to have."""
        if (roster := self.state.roster) is None:
            return []
        return sorted(
            {
                name
                for market, portion in self.portions(slot).items()
                if portion < roster.history(market, self._name)[-1]
                for name in _ever_in(roster, market)
                if self._unreleased(roster, market, name, slot)
            }
            - {self._name}
        )

    def _set(self, state: MembershipState) -> None:
        self.state = state
        self._by_slot, self._digests = {}, {}

    def _portion(self, roster: Roster, market: str, slot: int) -> float:
        own, targets = self.state.statements[self._name], roster.portions[-1].get(market, {})
        kept, target = own.kept.get(market, 0.0), targets.get(self._name, 0.0)
        if slot < self.state.adopted_in:
            return min(kept, *roster.history(market, self._name))
        if kept >= target or slot < own.slot:
            return kept
        unreleased = lacking = 0.0
        for name in _ever_in(roster, market):
            statement = self._statement(roster, name, slot)
            if statement and statement.version == roster.version:
                lacking += max(targets.get(name, 0.0) - statement.kept.get(market, 0.0), 0.0)
            else:
                unreleased += self._unreleased(roster, market, name, slot)
        if unreleased >= lacking * (1 - _ROUNDING):
            return kept
        return target - (target - kept) * unreleased / lacking

    def _unreleased(self, roster: Roster, market: str, name: str, slot: int) -> float:
        """The most that a player may still hold beyond what it is to have."""
        if name in roster.gone and slot >= self.state.gone_from:
            return 0.0
        statement = self._statement(roster, name, slot)
        history = roster.history(market, name, statement.version if statement else 1)
        return max(history) - history[-1]

    def _statement(self, roster: Roster, name: str, slot: int) -> ShareStatement | None:
        """The player's statement, if it is about this roster's history and binds in that slot."""
        one = self.state.statements.get(name)
        if one is None or one.version > roster.version or one.slot > slot:
            return None
        if one.version not in self._digests:
            self._digests[one.version] = roster.digest(one.version)
        return one if one.digest == self._digests[one.version] else None


def _ever_in(roster: Roster, market: str) -> list[str]:
    return sorted({name for table in roster.portions for name in table.get(market, {})})

"""Keeps a player out of groups while it may be the one who makes them fail.

A group fails as a whole. So a member who finds the cause in itself plans alone for a while, and the
others agree without it. The pause doubles with each failure in a row.
"""

from collections.abc import Callable

_FIRST_PAUSE, _FIRST_PAUSE_IF_SLOW, _LONGEST_PAUSE = 2, 8, 96  # slots

Diagnosis = Callable[[], str | None]
"""A function that names a problem in a sentence, or returns None if all is well."""


class Eligibility:
    def __init__(self, obstacle: Diagnosis, slow_link: Diagnosis) -> None:
        """An obstacle is sure to spoil a group. A slow link counts only once a group has failed."""
        self._obstacle, self._slow_link = obstacle, slow_link
        self._failures = self._slots_left = 0
        self._reason: str | None = None

    def note_agreement(self) -> None:
        self._failures = 0

    def note_failure(self, own_cause: str | None) -> None:
        """Note that a slot for which we called has ended without an agreement."""
        if own_cause or self._slow_link():
            first = _FIRST_PAUSE if own_cause else _FIRST_PAUSE_IF_SLOW
            self._slots_left = min(first * 2**self._failures, _LONGEST_PAUSE)
            self._failures, self._reason = min(self._failures + 1, 10), own_cause

    def reason_to_stay_out(self) -> str | None:
        """Why not to join a group, if at all. Call this once a slot. A fast link ends the pause."""
        reason = (self._reason or self._slow_link()) if self._slots_left else None
        self._slots_left = self._slots_left - 1 if reason else 0
        return self._obstacle() or reason

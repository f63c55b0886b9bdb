"""Writing a node's journal and ledger beside its loop, so that a slow disk delays no heartbeat."""

import asyncio
from collections.abc import Callable

from nashmesh.errors import StateError
from nashmesh.live.io.folder import LiveFolder
from nashmesh.live.ledger.keeper import LedgerKeeper
from nashmesh.live.node import LiveNode
from nashmesh.records.ledger import LedgerHeader


class Saver:
    """`on_done` is called after each write, and `complain` with a sentence if one fails."""

    def __init__(
        self,
        node: LiveNode,
        ledger: LedgerKeeper,
        header: LedgerHeader,
        folder: LiveFolder,
        on_done: Callable[[], None],
        complain: Callable[[str], None],
    ) -> None:
        self._node, self._ledger, self._header, self._folder = node, ledger, header, folder
        self._on_done, self._complain = on_done, complain
        self._writing: asyncio.Task[None] | None = None
        self._ledger_failed_in: int | None = None

    @property
    def is_busy(self) -> bool:
        return self._writing is not None

    def advance(self, slot: int) -> None:
        """Begin a write that is due. The journal goes first, since a vote may wait for it."""
        if self._writing and self._writing.done():
            self._writing.result()
            self._writing = None
        if self._writing:
            return
        if self._node.save_is_due:
            self._writing = asyncio.create_task(self._write_journal())
        elif self._ledger.unwritten and self._ledger_failed_in != slot:
            self._writing = asyncio.create_task(self._write_ledger(slot))
        if self._writing:
            self._writing.add_done_callback(lambda _: self._on_done())

    async def write_all(self) -> None:
        """Before the process ends."""
        if self._writing:
            await self._writing
        await self._write_journal()
        await self._write_ledger(None)

    async def _write_journal(self) -> None:
        journal = self._node.journal()
        try:
            if journal != self._folder.journal:
                await asyncio.to_thread(self._folder.save, journal)
        except StateError as error:
            self._node.save_failed(_cause(error))
            self._complain(_cause(error))
        else:
            self._folder.journal = journal
            self._node.saved(journal)

    async def _write_ledger(self, slot: int | None) -> None:
        """Entries that cannot be written wait in memory, and are tried again in the next slot."""
        if not (entries := list(self._ledger.unwritten)):
            return
        try:
            await asyncio.to_thread(self._folder.append, self._header, entries)
        except StateError as error:
            self._ledger_failed_in, self._node.ledger_problem = slot, _cause(error)
            self._complain(f"its ledger waits in memory: {_cause(error)}")
        else:
            del self._ledger.unwritten[: len(entries)]
            self._node.ledger_problem = None


def _cause(error: StateError) -> str:
    """Without the advice to start again, since a live node goes on."""
    return str(error).partition(". What was saved")[0]

"""Pieces of the sentences that users read."""

import json
from collections.abc import Iterable, Sequence


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def suggestion(word: str, known: Iterable[str]) -> str:
    import difflib

    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.5)
    return f" (did you mean {quoted(close[0])}?)" if close else ""


def listed(names: Sequence[str]) -> str:
    names = [*names[:5], f"{len(names) - 5} more"] if len(names) > 6 else names
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))

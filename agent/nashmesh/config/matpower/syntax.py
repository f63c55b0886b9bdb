"""The tables of a case file, read as data. Nothing in it is ever run."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from nashmesh.errors import InputError
from nashmesh.words import quoted

_TEXT = r"""'[^'\n]*'|"[^"\n]*\""""
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)", re.M | re.S)
_COMMENT = re.compile(rf"({_TEXT})|[%#].*|(\.\.\.).*")
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|[Ii]nf|NaN|nan)"
_BETWEEN = re.compile(r"(?:[\s;,]|\b(?:end|endfunction|return)\b)*+")
_FUNCTION = re.compile(r"function\b.*")
_FIELD = re.compile(
    rf"\w+\.([\w.]+)[ \t]*=[ \t]*(\[[^\[\]]*+\]|\{{(?:{_TEXT}|[^{{}}'\"])*+\}}|{_TEXT}|{_NUMBER})"
    r"[ \t]*(?=[;,\n]|\Z)"
)


class Row(NamedTuple):
    line: int
    values: list[float]


class Entry(NamedTuple):
    """The right side of `mpc.name = ...`."""

    line: int
    text: str

    def rows(self) -> list[Row]:
        rows, values = [], list[float]()
        for line, text in enumerate(self.text.strip("[]").split("\n"), self.line):
            for word in re.findall(r";|[^\s,;]+", text.removesuffix("...")):
                if word != ";":
                    values.append(_number(word, line))
                elif values:
                    rows.append(Row(line, values))
                    values = []
            if values and not text.endswith("..."):
                rows.append(Row(line, values))
                values = []
        return rows


def _number(word: str, line: int) -> float:
    if not re.fullmatch(_NUMBER, word):
        raise InputError(f"line {line}: {quoted(word[:40])} is not a plain number")
    return float(word.lower().replace("d", "e"))


def read_entries(source: str) -> dict[str, Entry]:
    text = _BLOCK_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), source)
    return dict(_entries(_COMMENT.sub(lambda found: found[1] or found[2] or "", text)))


def _entries(text: str) -> Iterator[tuple[str, Entry]]:
    at, counted, line = 0, 0, 1
    while (between := _BETWEEN.match(text, at)) and (at := between.end()) < len(text):
        line, counted = line + text.count("\n", counted, at), at
        if found := _FIELD.match(text, at):
            yield found[1], Entry(line, found[2])
        elif not (found := _FUNCTION.match(text, at)):
            statement = text[at : at + 60].partition("\n")[0].strip()
            raise InputError(
                f"line {line}: {quoted(statement)} is not a plain table, and a case is never run; "
                "let MATPOWER write its tables out, with savecase"
            )
        elif "," in found[0].partition("=")[0]:
            raise InputError("this case is of version 1; MATPOWER's savecase writes version 2")
        at = found.end()

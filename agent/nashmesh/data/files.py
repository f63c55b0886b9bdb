"""From a file to text, in whatever encoding it was saved."""

import codecs
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from time import monotonic
from typing import TypeVar

from nashmesh.errors import InputError

log = logging.getLogger(__name__)

LEGACY_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949")
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000
_REPORT_SECONDS = 2.0

T = TypeVar("T")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of an error that does not begin with it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error


def require_within(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"has more than the limit of {limit:,} {things}")


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        limit = megabytes << 20
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                if len(data := file.read(limit + 1)) <= limit:  # a pipe has no size beforehand
                    return data
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}") from error
    except ValueError as error:
        raise InputError(f"{str(path)!r} is no file name") from error
    raise InputError(f"{path}: larger than the limit of {megabytes} MB")


def decodings(data: bytes) -> Iterator[tuple[str, str]]:
    """The (encoding, text) pairs that the bytes could be: just one, if they are Unicode."""
    head = data[:200]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings: tuple[str, ...] = ("utf-32",)
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ("utf-16",)
    elif head.count(0) > len(head) / 4:
        encodings = ("utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le",)
    else:
        encodings = ("utf-8", *LEGACY_CODE_PAGES)
    for encoding in encodings:
        try:
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            yield encoding, text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if encoding == "utf-8":
            return


def with_progress(rows: Iterable[T], path: Path) -> Iterator[T]:
    """The same rows, and a line in the log every two seconds."""
    remaining, count, reported = iter(rows), 0, monotonic()
    while batch := list(islice(remaining, 200)):
        yield from batch
        count += len(batch)
        if monotonic() > reported + _REPORT_SECONDS:
            reported = monotonic()
            log.info("reading %s: %s rows so far", path.name, f"{count:,}")

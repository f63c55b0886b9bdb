"""Players' names, which are any text, as names of files and of services."""

import hashlib
import os
import re
import string
import sys
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from urllib.parse import quote

_UNSAFE_IN_FILES = re.compile(r'[/\\:*?"<>|%]|^[.\- ]|[. ]$')
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.I)
_RESERVED = {"broker", "observer", "web"}  # the other services of a deployment


def _short_hash(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def shown_name(path: Path) -> str:
    """The name of a file or folder as valid text, whatever bytes it has on the disk."""
    return os.fsencode(path.name).decode(errors="replace")


def file_stems(names: Collection[str]) -> dict[str, str]:
    """The name itself where any file system takes it; distinct even where case is ignored."""

    def escape(match: re.Match[str]) -> str:
        return f"%{ord(match[0]):02X}"

    def folded(stem: str) -> str:
        return unicodedata.normalize("NFC", stem).casefold()

    stems = {name: _UNSAFE_IN_FILES.sub(escape, name) for name in names}
    if sys.getfilesystemencoding() == "ascii":
        stems = {name: quote(stem, safe=string.printable) for name, stem in stems.items()}
    counts = Counter(map(folded, stems.values()))
    for name, stem in stems.items():
        awkward = len(quote(stem, safe=" %")) > 200 or _WINDOWS_DEVICES.fullmatch(stem)
        if awkward or counts[folded(stem)] > 1:
            stems[name] = f"{stem[:40].replace('.', '_')}-{_short_hash(name)}"
    return stems


def slug(name: str) -> str:
    """A name for a compose service, a systemd unit or a node's folder."""
    if re.fullmatch(r"[a-z][a-z0-9_-]{0,39}", name) and name not in _RESERVED:
        return name
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    words = re.sub(r"[^a-z0-9]+", "-", letters)[:30].strip("-")
    return f"{words or 'player'}-{_short_hash(name)}"

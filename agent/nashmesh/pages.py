"""A page in one file, from the parts in report/page."""

import base64
import hashlib
import re
from importlib.resources import files


def part(name: str) -> str:
    return (files("nashmesh") / "report" / "page" / name).read_text(encoding="utf-8")


def assembled(template: str, *scripts: str, data: str = "null") -> str:
    """The template's policy allows only these scripts, by their digest. `data` is JSON."""
    script = "\n".join(map(part, ("parts.js", *scripts)))
    parts = {
        "style": part("page.css"),
        "script": script,
        "data": data.replace("<", "\\u003c"),
        "digest": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], part(template))

"""Logs on standard error: readable lines, or one JSON object to a line."""

import json
import logging
import re
import sys
from datetime import UTC, datetime

_log = logging.getLogger("nashmesh")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        player = f"{record.player}: " if hasattr(record, "player") else ""
        return printable(f"{self.formatTime(record, '%H:%M:%S')} {player}{record.getMessage()}")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "player": getattr(record, "player", None),
            "message": record.getMessage(),
        }
        return json.dumps(entry)


class _StandardError(logging.Handler):
    """Looks the stream up for each line, because a live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a full disk or a closed pipe must not end the run


def configure(style: str = "text", level: int = logging.INFO) -> None:
    handler = _StandardError()
    handler.setFormatter(_Json() if style == "json" else _Text())
    _log.handlers = [handler]
    _log.setLevel(level)
    _log.propagate = False


def json_wanted() -> bool:
    return any(isinstance(handler.formatter, _Json) for handler in _log.handlers)


def report_failure(message: str) -> None:
    """The last word of a command that cannot go on."""
    if json_wanted():
        _log.error("%s", message)
    else:
        print(printable(f"error: {message}"), file=sys.stderr)

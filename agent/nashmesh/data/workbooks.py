"""The rows of an xlsx file, with each cell as the text that a CSV file would have."""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

from nashmesh.data.cells import fold
from nashmesh.data.files import MAX_ROWS, require_within, with_progress
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted

MAX_UNPACKED_MB = 256
MAX_CELLS = 5_000_000
_AROUND = 200  # rows above and below a table
_DAY_ZERO = datetime(1899, 12, 31)

Cells = list[list[str]]


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an old or encrypted Excel file; save it as xlsx or CSV")
    return data.startswith(b"PK\x03\x04")


def read_sheets(
    path: Path, data: bytes, wanted: str | None, most_rows: int = MAX_ROWS
) -> dict[str, Cells]:
    """The sheet that is wanted, or else all that are visible. Formulas give their saved values."""
    import openpyxl

    try:
        _require_small(data, most_rows)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets: dict[str, Cells] = {}
            cells = 0
            for sheet in book.worksheets:
                if fold(sheet.title) == fold(wanted) if wanted else sheet.sheet_state == "visible":
                    sheet.reset_dimensions()  # some programs write wrong ones
                    sheets[sheet.title] = []
                    for row in with_progress(sheet.iter_rows(values_only=True), path):
                        cells += len(row) or 1  # with the empty ones, which the file leaves out
                        require_within(cells, MAX_CELLS, "cells")
                        sheets[sheet.title].append([_text(value) for value in row])
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"not a readable xlsx file ({error}); save it as xlsx or CSV") from error
    if not sheets:
        names = listed([quoted(name) for name in book.sheetnames])
        raise InputError(f"no sheet named {quoted(wanted or '')}; it has {names}")
    return sheets


def _require_small(data: bytes, most_rows: int) -> None:
    """Counts tags in the raw XML, since parsing a workbook at the limit is slow."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_MB << 20:
            raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_MB} MB")
        cells, rows = 0, []
        for name in (name for name in archive.namelist() if name.endswith((".xml", ".rels"))):
            xml = archive.read(name).replace(b"\0", b"")  # it may be UTF-16
            if b"<!DOCTYPE" in xml:
                raise InputError(
                    "a workbook with a <!DOCTYPE> is not read, since that can define entities"
                )
            if b"sheetData" in xml:
                cells += sum(map(xml.count, (b"<c ", b"<c>", b"<x:c ", b"<x:c>")))
                rows.append(xml.count(b"</c></row>"))
    require_within(cells, MAX_CELLS, "cells")
    if min(rows, default=0) > most_rows + _AROUND:
        require_within(min(rows), most_rows, "rows")


def _text(value: object) -> str:
    """Times are rounded to seconds, since Excel's 01:00 is often 00:59:59.999."""
    if isinstance(value, time):
        value = datetime.combine(_DAY_ZERO, value)
    if isinstance(value, datetime) and value < _DAY_ZERO + timedelta(days=2):
        value -= _DAY_ZERO  # a time of day: Excel's 24:00 is the start of its day 1
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    if isinstance(value, datetime):
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    return "" if value is None else str(value)

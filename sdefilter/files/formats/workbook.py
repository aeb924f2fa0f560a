"""Excel's ``.xlsx`` workbooks, through openpyxl. A sheet is read as text is."""

import csv
import io
import re
import warnings
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from sdefilter.errors import option, unknown, warn
from sdefilter.files.formats.delimited import read_delimited
from sdefilter.files.formats.table import Contents, Request, damage_named

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def read_workbook(file: Path, request: Request) -> Contents:
    """The sheet that is asked for, by default the first that is not empty."""
    # openpyxl warns of styles and extensions that it would lose on saving.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        with damage_named("a workbook"):
            stored = file.read_bytes()
            formulas, results = (_sheets(stored, data_only) for data_only in (False, True))
            filled = [
                k for k, page in formulas.items() if any(set(r) - {None} for r in page.values)
            ]
        title = _chosen(file, filled, request.sheet)
        with damage_named("a workbook"):
            text, blanks = _as_text(results[title])
            uncomputed = _formulas_among(blanks, formulas[title])
    if uncomputed:
        warn(
            f"{file.name} has {len(uncomputed)} formula(s) with no stored value, from cell "
            f"{uncomputed[0]} on, and they count as missing; open it in a spreadsheet and save it"
        )
    contents = read_delimited(text.encode(), request)
    others = [f"the sheet {name!r}" for name in filled if name != title]
    return contents._replace(format=f"xlsx, sheet {title!r}", skipped=[*contents.skipped, *others])


def _sheets(stored: bytes, data_only: bool) -> dict[str, "ReadOnlyWorksheet"]:
    from openpyxl import load_workbook

    pages = load_workbook(io.BytesIO(stored), read_only=True, data_only=data_only).worksheets
    for page in pages:
        page.reset_dimensions()  # some programs state a wrong size
    return {page.title: page for page in pages}


def _chosen(file: Path, filled: list[str], sheet: str | None) -> str:
    if not filled:
        raise ValueError("its sheets are empty")
    if sheet is None and len(filled) > 1:
        advice = f"the first is read unless you give {option('sheet')}"
        warn(f"{file.name} has the sheets {filled}; {advice}")
    if sheet not in (None, *filled):
        raise ValueError(unknown("sheet", sheet, filled))
    return sheet or filled[0]


def _as_text(page: "ReadOnlyWorksheet") -> tuple[str, set[str]]:
    """The sheet with tabs between its cells, and the cells that are stored without a value."""
    text, blanks = io.StringIO(), set()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in page.rows:
        writer.writerow(map(_cell_text, row))
        # A formula whose result is blank text has the type "str".
        stored = (c for c in row if c.value is None and c.data_type == "n" and hasattr(c, "row"))
        blanks |= {cell.coordinate for cell in stored}
    return text.getvalue(), blanks


def _formulas_among(blanks: set[str], page: "ReadOnlyWorksheet") -> list[str]:
    cells = (cell for row in (page.rows if blanks else ()) for cell in row)
    return [c.coordinate for c in cells if c.data_type == "f" and c.coordinate in blanks]


def _cell_text(cell: "ReadOnlyCell") -> object:
    from openpyxl.utils.datetime import to_excel

    value = cell.value
    if isinstance(value, float):
        return f"{value:.16e}"  # so that 1.234 is never taken for a thousand and more
    # Shown as hh:mm:ss, a duration of over a day comes back as a date in 1900.
    if isinstance(value, datetime) and value.year == 1900 and _shows_no_date(cell.number_format):
        value = timedelta(milliseconds=round(to_excel(value) * 86_400_000))
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, seconds = divmod(value.days * 86_400 + value.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
    return " ".join(value.splitlines()) if isinstance(value, str) else value


def _shows_no_date(number_format: str) -> bool:
    return not re.search("[dy]", re.sub(r"\[.*?\]", "", number_format), re.IGNORECASE)

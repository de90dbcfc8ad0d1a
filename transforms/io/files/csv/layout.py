"""Work out from its first lines how a delimited file is laid out."""

import csv
import itertools
import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .....sketches.errors import ArgumentError
from ...decoders.paths import suggest_field
from ..names import find_column, list_columns, matching_columns

_DELIMITERS = (",", ";", "\t", "|")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_EXCEL_HINT = re.compile(rb'"?sep=([\t !#-~])"?[\r\n]', re.IGNORECASE)
_LINES_EXAMINED = 100


@dataclass(frozen=True)
class Layout:
    """A delimited file's dialect, header and columns.

    `columns` gives each wanted field's column, and `header_lines` the lines before the data.
    """

    delimiter: str
    skip_spaces: bool
    header: bytes
    header_lines: int
    width: int
    fewest: int
    most: int
    columns: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class _Row:
    """One of a file's first rows, and the lines that it spans."""

    cells: list[str]
    first_line: int
    next_line: int

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("#")


def check_delimiter(delimiter: str) -> str:
    """The character that `delimiter` is or names."""
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise ArgumentError(f"`delimiter` must be one ASCII character, 'tab' or 'space', not {delimiter!r}")
    return delimiter


def find_layout(head: bytes, wanted: Sequence[str], delimiter: str | None, origin: str) -> Layout:
    """The layout under which some row near the top names every wanted field."""
    raw = head.splitlines(keepends=True)[:_LINES_EXAMINED]
    lines = [line.decode(errors="replace") for line in raw]
    if hint := _EXCEL_HINT.match(head):
        delimiter, lines[0] = delimiter or hint[1].decode(), "\n"
    tables = {mark: _rows(lines, mark) for mark in (_DELIMITERS if delimiter is None else (delimiter,))}
    headers = {mark: at for mark, rows in tables.items() if (at := _find_header(rows, wanted)) is not None}
    if not headers:
        raise ArgumentError(_describe_missing(tables, wanted, origin))
    delimiter = max(headers, key=lambda mark: _fit(tables[mark], headers[mark]))
    rows, at = tables[delimiter], headers[delimiter]
    header, body = rows[at], [row for row in rows[at + 1 :] if row.filled]
    if any(row.filled and not row.is_comment for row in rows[:at]):
        logging.getLogger(__name__).warning(
            "%s: the header is on line %d; the lines above it are left out", origin, header.first_line + 1
        )

    # Either the header or the rows may end with a delimiter that the other lacks.
    width = fewest = most = len(header.cells)
    while not header.cells[fewest - 1].strip() and not any(_cell(row, fewest - 1) for row in body):
        fewest -= 1
    if body and sum(len(row.cells) == width + 1 and not _cell(row, width) for row in body) > len(body) / 2:
        most += 1
    text = b"".join(raw[header.first_line : header.next_line]).rstrip(b"\r\n")
    columns = ((field, find_column(field, header.cells, origin)) for field in wanted)
    return Layout(
        delimiter,
        skip_spaces=delimiter == " " or _is_padded(raw[header.first_line], header, delimiter),
        header=text if width > 1 else b"",
        header_lines=header.next_line,
        width=width,
        fewest=fewest,
        most=most,
        columns=tuple((field, column) for field, column in columns if column is not None),
    )


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    rows: list[_Row] = []
    at = 0
    while at < len(lines):
        reader = csv.reader(lines[at:], delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            cells, used = next(reader), reader.line_num
        except csv.Error:
            cells, used = [cell.strip().strip('"') for cell in lines[at].split(delimiter)], 1
        rows.append(_Row(cells, at, at + used))
        at += used
    return rows


def _cell(row: _Row, column: int) -> str:
    return row.cells[column].strip() if column < len(row.cells) else ""


def _is_padded(line: bytes, header: _Row, delimiter: str) -> bool:
    """Whether a space follows each of the header's delimiters, and so is no part of the cells."""
    return line.count(f"{delimiter} ".encode()) >= header.filled - 1 > 0


def _usual_width(rows: Sequence[_Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if row.filled and not row.is_comment)
    return widths.most_common(1)[0][0] if widths else 0


def _fit(rows: list[_Row], at: int) -> tuple[bool, bool]:
    """How well a row would do as the header, for choosing among several."""
    return rows[at].filled > 1, _usual_width(rows[at + 1 :]) in (0, len(rows[at].cells))


def _find_header(rows: list[_Row], wanted: Sequence[str]) -> int | None:
    candidates = []
    for at, row in enumerate(rows):
        if all(matching_columns(field, row.cells) for field in wanted) and not _follows_data(rows, at):
            candidates.append(at)
            if all(_fit(rows, at)) and not row.is_comment:
                break
    # A title may spell the one wanted field, but then it stands alone in its row.
    return min(candidates, key=lambda at: (rows[at].filled == 1, rows[at].is_comment), default=None)


def _follows_data(rows: list[_Row], at: int) -> bool:
    """Whether a table has begun above this row, whose cells then merely spell the wanted names."""
    above = itertools.takewhile(lambda row: row.filled, reversed(rows[:at]))
    return any(row.filled >= rows[at].filled and not row.is_comment for row in above)


def _describe_missing(tables: dict[str, list[_Row]], wanted: Sequence[str], origin: str) -> str:
    rows = max(tables.values(), key=_usual_width)
    width = _usual_width(rows)
    header = max(rows[:10], key=lambda row: (min(row.filled, width), not row.is_comment))
    names = [name.strip() for name in header.cells if name.strip()]
    missing = next((field for field in wanted if not matching_columns(field, names)), wanted[0])
    if not names:
        return f"{origin} has no header in its first {len(rows)} lines"
    listed = list_columns(names)
    message = f"{origin} has no column {missing!r}: line {header.first_line + 1} names {listed}"
    if "\ufffd" in listed:
        return f"{message}; it is not UTF-8, so give `encoding`, such as cp1252"
    suggestion = "" if missing.isdigit() else suggest_field(missing, names)
    if not suggestion and any(name.lstrip("[")[:1].isdigit() for name in names):
        return (
            f"{message}; if that is data, add a line that names the columns, or cut out the keys, "
            "one a line, and leave out `key`"
        )
    if len(names) == 1 and missing.casefold() in names[0].casefold():
        return f"{message}; if these are several columns, give their `delimiter`"
    return message + suggestion

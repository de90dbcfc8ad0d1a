"""Work out from its first lines how a delimited file is laid out."""

import csv
import itertools
import logging
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from .....sketches.errors import ArgumentError
from ...decoders.lines.kernels import BACKSLASHED, EITHER, QUOTED, RAW
from ...decoders.lines.templates import MORE
from ...decoders.names import find_column, list_columns, matching_columns
from ...decoders.paths import hint as hint_at_field
from ...decoders.paths import suggest_field
from .kernels import ANY_SHAPE
from .quoting import find_quoting, find_shape, may_be_escaped, shows_backslashes

_DELIMITERS = (",", ";", "\t", "|")
_TSV_NAME = re.compile(r"\.tsv(\.\w+)?$", re.IGNORECASE)
_TYPE = re.compile(
    r"U?Int(8|16|32|64|128|256)|B?Float(16|32|64)|String|Bool|UUID|IPv[46]|Date(32|Time)?|Time|Nothing|JSON"
    r"|Dynamic|Point|Ring|(Multi)?(LineString|Polygon)|Interval[A-Z]\w+"
    r"|(Nullable|LowCardinality|Array|Map|Tuple|Nested|Variant|FixedString|Enum(8|16)?|Decimal\d*|JSON|Object"
    r"|Dynamic|DateTime(64)?|Time64|(Simple)?AggregateFunction)\(.*\)"
)
_EXCEL_HINT = re.compile(rb'"?sep=([\t !#-~])"?[\r\n]', re.IGNORECASE)
_LINES_EXAMINED = 100
_BACKSLASHES = (
    "quotes, and the backslashes before those inside them, are kept as typed; set `format` to csv-escaped "
    "to undo them, as for Spark's files, or else to tsv-raw"
)


@dataclass(frozen=True)
class Layout:
    """A delimited file's dialect, header and columns.

    `columns` gives each wanted field's column, and `header_lines` the lines before the data. `types` is
    ClickHouse's second header. With `doubts_escapes`, nothing showed whether backslashes are escapes.
    `shape` says which rows may have another number of cells, as `scan_rows` takes it.
    """

    delimiter: str
    quoting: int
    doubts_escapes: bool
    skip_spaces: bool
    header: bytes
    types: bytes
    header_lines: int
    width: int
    fewest: int
    most: int
    shape: int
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


def find_layout(
    head: bytes,
    wanted: Sequence[str],
    delimiter: str | None,
    origin: str,
    columns: Sequence[str] = (),
    quoting: int | None = None,
) -> Layout:
    """The layout under which some row near the top names every wanted field, or else `columns` do."""
    raw = head.splitlines(keepends=True)
    lines = [line.decode(errors="replace") for line in raw[:_LINES_EXAMINED]]
    if hint := _EXCEL_HINT.match(head):
        delimiter, lines[0] = delimiter or hint[1].decode(), "\n"
    marks: tuple[str, ...] = (delimiter,) if delimiter else _DELIMITERS
    if delimiter is None and _TSV_NAME.search(origin):  # which decides only if there is a single column
        marks = tuple(sorted(marks, key=lambda mark: mark != "\t"))
    tables = {mark: _rows(lines, mark) for mark in marks}
    if open_ended := bool(columns) and columns[-1] == MORE:
        columns = columns[:-1]
    if columns:
        tables |= {} if delimiter else {" ": _rows(lines, " ")}
        delimiter, header, body = _under_columns(tables, columns, wanted, origin, bool(hint), open_ended)
    else:
        delimiter, header, body = _under_header(tables, None if delimiter else lines, wanted, origin)
    text = b"".join(raw[header.first_line : header.next_line]).rstrip(b"\r\n")
    types = body.pop(0) if text and _starts_with_types(body, header, origin) else None
    header_lines = (types or header).next_line

    # Either the header or the rows may end with a delimiter that the other lacks.
    width = fewest = most = len(header.cells)
    while not header.cells[fewest - 1].strip() and not any(_cell(row, fewest - 1) for row in body):
        fewest -= 1
    if body and sum(len(row.cells) == width + 1 and not _cell(row, width) for row in body) > len(body) / 2:
        most += 1
    if open_ended:
        most = max(most, _usual_width(body))
    doubts_escapes, rest = False, b"".join(raw[header_lines:])
    if quoting is None and delimiter in "\t|":
        quoting = find_quoting(text, rest, delimiter, most, is_typed=types is not None)
        doubts_escapes = delimiter == "\t" and quoting in (RAW, EITHER) and may_be_escaped(rest, most)
        if quoting == RAW and shows_backslashes(rest, delimiter):
            logging.getLogger(__name__).warning("%s: %s", origin, _BACKSLASHES)
    elif quoting is None and shows_backslashes(rest, delimiter):
        quoting = BACKSLASHED
    places = ((field, find_column(field, header.cells, origin)) for field in wanted)
    found = {field: column for field, column in places if column is not None}
    shape = ANY_SHAPE * open_ended
    if columns and delimiter == " " and not open_ended:
        shape = find_shape(rest, width, max(found.values(), default=0))
    return Layout(
        delimiter,
        quoting=QUOTED if quoting is None else quoting,
        doubts_escapes=doubts_escapes,
        skip_spaces=delimiter == " "
        or (bool(text) and _is_padded(raw[header.first_line], header, delimiter)),
        header=text if width > 1 else b"",
        types=raw[types.first_line].rstrip(b"\r\n") if types and width > 1 else b"",
        header_lines=header_lines,
        width=width,
        fewest=fewest,
        most=most,
        shape=shape,
        columns=tuple(found.items()),
    )


def _under_header(
    tables: dict[str, list[_Row]], lines: list[str] | None, wanted: Sequence[str], origin: str
) -> tuple[str, _Row, list[_Row]]:
    """The delimiter, the header and the rows below it. If need be, `lines` are cut at spaces."""
    headers = {mark: at for mark, rows in tables.items() if (at := _find_header(rows, wanted)) is not None}
    if not headers and lines and _is_spaced_table(spaced := _rows([f"{x.strip()}\n" for x in lines], " ")):
        tables = {" ": spaced}
        if (at := _find_header(spaced, wanted)) is not None and _fit(spaced, at)[1]:
            headers, tables = {" ": at}, {" ": _rows(lines, " ")}
    if not headers:
        raise ArgumentError(_describe_missing(tables, wanted, origin))
    delimiter = max(headers, key=lambda mark: _fit(tables[mark], headers[mark]))
    rows, at = tables[delimiter], headers[delimiter]
    if any(row.filled and not row.is_comment for row in rows[:at]):
        logging.getLogger(__name__).warning(
            "%s: the header is on line %d; the lines above it are left out", origin, rows[at].first_line + 1
        )
    return delimiter, rows[at], [row for row in rows[at + 1 :] if row.filled]


def _is_spaced_table(rows: list[_Row]) -> bool:
    """Whether spaces are the delimiter, and not just between the words of names and cells."""
    rows = [row for row in rows if row.filled and not row.is_comment]
    width = _usual_width(rows)
    even = [row for row in rows if len(row.cells) == width]
    if width < 2 or len(even) < 0.8 * len(rows) - 1:
        return False
    return not any(mark in cell for cell in even[0].cells for mark in _DELIMITERS)


def _under_columns(
    tables: dict[str, list[_Row]],
    columns: Sequence[str],
    wanted: Sequence[str],
    origin: str,
    hinted: bool,
    open_ended: bool,
) -> tuple[str, _Row, list[_Row]]:
    """The same for rows that `columns` name. Their header takes no line, unless the file has it too."""
    for field in wanted:
        if not matching_columns(field, columns):
            raise ArgumentError(
                f"{field!r} is not among the `columns`: {hint_at_field(field, tuple(columns))}"
            )
    width = len(columns)

    def fitting(mark: str) -> int:
        rows = (row for row in tables[mark] if row.filled and len(row.cells) >= width)
        return sum(open_ended or not any(row.cells[width:]) for row in rows)

    delimiter = max(tables, key=fitting)
    widest = max(
        (mark for mark in tables if mark != " " or len(tables) == 1), key=lambda m: _usual_width(tables[m])
    )
    cells = _usual_width(tables[widest])
    # Spaces, or a delimiter that no line has, can fit by chance.
    by_chance = len(tables) > 1 and cells > 1 and (width == 1 or delimiter == " ")
    # If the others are inside quoted cells, as commas are in a user agent, they are no delimiters.
    marked = [cell for row in tables.get(" ", ()) for cell in row.cells if widest in cell]
    if 2 * sum(" " in cell for cell in marked) > len(marked) and width > 1 and fitting(" "):
        cells, by_chance = 1, False
    if not fitting(delimiter) or (by_chance and 2 * fitting(widest) < fitting(delimiter)):
        found = cells if cells > 1 else _usual_width(tables.get(" ", tables[widest]))
        more = f", or end with {MORE} if rows have gained cells at their end" * (found > width)
        raise ArgumentError(
            f"`columns` has {width}, but the rows of {origin} have {found} cells; "
            f"name each{more}, or give `delimiter`"
        )
    first, *body = (row for row in tables[delimiter] if row.filled)
    places = [matching_columns(name, first.cells) for name in columns if name]
    if all(places):
        if places != [[column] for column, name in enumerate(columns) if name]:
            raise ArgumentError(
                f"{origin} has a header, whose order is not that of `columns`; leave those out"
            )
        return delimiter, _Row(list(columns), first.first_line, first.next_line), body
    if body and any(
        _cell(first, column)[:1].isalpha() and all(_cell(row, column)[:1].isdigit() for row in body)
        for column in range(width)
    ):
        logging.getLogger(__name__).warning(
            "%s: line %d is read as a record; if it is a header, leave out `columns`",
            origin,
            first.first_line + 1,
        )
    return delimiter, _Row(list(columns), hinted, hinted), [first, *body]


def _starts_with_types(body: list[_Row], header: _Row, origin: str) -> bool:
    """Whether the first row is ClickHouse's row of types, and not the start of a table about types."""
    if not body or len(body[0].cells) != len(header.cells) or body[0].first_line != header.next_line:
        return False
    named = [column for column, name in enumerate(header.cells) if name.strip()]
    typed = [all(_TYPE.fullmatch(_cell(row, column)) for column in named) for row in body]
    others = (is_typed and row.cells != header.cells for row, is_typed in zip(body, typed[1:], strict=False))
    if not typed[0] or any(others):
        return False
    if len(header.cells) == 1:
        logging.getLogger(__name__).warning(
            "%s: line %d is left out as the column's type; if it is a record, put a blank line above it",
            origin,
            body[0].first_line + 1,
        )
    return True


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    rows: list[_Row] = []
    at = 0
    while at < len(lines):
        cells, used = _first_row(lines[at:], delimiter)
        rows.append(_Row(cells, at, at + used))
        at += used
    return rows


def _first_row(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """Its cells, and how many lines it has."""
    for own in (lines, [re.sub(r'\\(["\\])', lambda pair: pair[1].replace('"', '""'), lines[0])]):
        reader = csv.reader(own, delimiter=delimiter, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            return next(reader), reader.line_num
    return [cell.strip().strip('"') for cell in lines[0].split(delimiter)], 1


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
        return f"{message}; if that is data, name its cells with `columns`, or give nginx's `log_format`"
    if len(names) == 1 and missing.casefold() in names[0].casefold():
        return f"{message}; if these are several columns, give their `delimiter`"
    return message + (suggestion or "; if that is data, name its cells with `columns`")

"""Tell how a delimited file holds special characters: in quotes, after backslashes, or not at all."""

import re

from ...decoders.lines.kernels import EITHER, ESCAPED, QUOTED, RAW
from ..text import HEAD_BYTES

_ESCAPE = re.compile(rb"\\(.?)", re.DOTALL)
_OF_DATABASES = {bytes([letter]) for letter in b"btnrfv0N\\'\t\n"}
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)")
_QUOTED_CELL = rb' *"(?:[^"]|"")*+" *'
_BACKSLASHED_CELL = rb' *"(?:[^"\\]|\\.)*+" *'
_SPACED_CELL = re.compile(rb'"(?:[^"\\]|\\.)*+"(?!\S)|\S+')
_SHAPE_BITS = 62


def shows_backslashes(body: bytes, delimiter: str) -> bool:
    r"""Whether some lines have \" where CSV has "", as Spark writes them, and none need CSV's rule."""
    if b'\\"' not in body:
        return False
    mark = re.escape(delimiter.encode())
    cells = (rb'(?:%s|[^"%s]*+)' % (quoted, mark) for quoted in (_QUOTED_CELL, _BACKSLASHED_CELL))
    doubled, backslashed = (re.compile(rb"%s(?:%s%s)*+" % (cell, mark, cell)) for cell in cells)
    kinds = {(bool(doubled.fullmatch(line)), bool(backslashed.fullmatch(line))) for line in body.splitlines()}
    return (False, True) in kinds and (True, False) not in kinds


def find_shape(body: bytes, width: int, last_wanted: int) -> int:
    """For lines cut at spaces, a bit for each quoted column, up to the first from `last_wanted` on; or 0.

    A stray space would shift those. So in a line that has them in place, the wanted cells are in place too.
    """
    shapes = set()
    for cells in map(_SPACED_CELL.findall, body.splitlines()[:100]):
        if len(cells) == width:
            quoted = [column for column, cell in enumerate(cells[:_SHAPE_BITS]) if cell.startswith(b'"')]
            last = next((column for column in quoted if column >= last_wanted), -1)
            shapes.add(sum(1 << column for column in quoted if column <= last))
    return shapes.pop() if len(shapes) == 1 else 0


def find_quoting(header: bytes, body: bytes, delimiter: str, width: int, is_typed: bool) -> int:
    """The quoting that rows with tabs or bars show, or EITHER. A table that `is_typed` is ClickHouse's."""
    mark = delimiter.encode()
    quoted, raw = _count_quotes(body, mark, width) if b'"' in body else (0, 0)
    if re.search(rb'(?:^|%s) *"' % re.escape(mark), header) or quoted >= max(raw, 1):
        return QUOTED
    if mark == b"\t" and may_be_escaped(body, width) and (is_typed or _shows_escapes(body, width)):
        return ESCAPED
    return RAW if raw or (is_typed and mark == b"\t") else EITHER


def may_be_escaped(text: bytes, width: int) -> bool:
    """Whether MySQL, PostgreSQL or ClickHouse could have written every backslash."""
    if b"\\" not in text:
        return True
    letters = set(_ESCAPE.findall(text.removesuffix(b"\\.\n")))  # PostgreSQL's mark of the end
    return letters <= _OF_DATABASES and _misfits(_without_escapes(text), width) <= _misfits(text, width)


def _shows_escapes(text: bytes, width: int) -> bool:
    r"""Alone, \t and \n prove nothing, since paths and the names of Windows users have them too."""
    letters = set(_ESCAPE.findall(text))
    if letters & {b"\\", b"'"} or (len(letters) > 1 and re.search(rb"(?<![^\t\n])\\N[\t\r\n]", text)):
        return True
    return bool(letters) and _misfits(_without_escapes(text), width) < _misfits(text, width)


def _without_escapes(text: bytes) -> bytes:
    return re.sub(rb"\r\\\n|\\.", b"_", text, flags=re.DOTALL)


def _misfits(text: bytes, width: int) -> int:
    return sum(line.count(b"\t") != width - 1 for line in text.splitlines() if line)


def _count_quotes(body: bytes, mark: bytes, width: int) -> tuple[int, int]:
    """How many rows only a writer that quotes would give, and how many only one that does not."""
    cell = rb'(%s|[^"\r\n%s]*+)' % (_QUOTED_CELL, re.escape(mark))
    row = re.compile(re.escape(mark).join([cell] * width) + rb"(?:%s)?(?:\r\n?|\n)" % re.escape(mark))
    quoted = raw = at = rows = 0
    always_quoted = set(range(width))
    # The lines examined may end inside a quoted cell.
    cut_short = re.compile(rb'(?:%s%s)*+ *"(?:[^"]|"")*+\Z' % (cell, re.escape(mark)))
    while line := _LINE.match(body, at):
        found = row.match(body, at)
        lines = (found or line)[0].splitlines()
        fit_unquoted = lines[0].count(mark) == lines[-1].count(mark) == width - 1
        if found is None:
            if len(body) > HEAD_BYTES // 4 and cut_short.match(body, at):
                break
            raw += fit_unquoted and b'"' in lines[0]
        elif len(lines) > 1 and fit_unquoted and width > 1:  # stray quotes may have paired up
            found = None
        else:
            cells = [cell.strip() for cell in found.groups()]
            quoted += not fit_unquoted or len(lines) > 1 or any(b'""' in cell[1:-1] for cell in cells)
            always_quoted &= {column for column, cell in enumerate(cells) if cell.startswith(b'"')}
            rows += 1
        at = (found or line).end()
    return quoted + (rows if always_quoted and rows > 1 else 0), raw

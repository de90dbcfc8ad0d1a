"""Lines of cells: CSV messages, and the logs of Zeek, of W3C's format and of network flows."""

import logging
import string
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ....model.clock import EARLIEST
from ....model.rejects import Reason
from .. import tags
from ..fields import Fields
from ..names import find_column, matching_columns
from ..paths import hint
from ..scanner import Found, Wanted
from .cells import as_array, parse_times, put_lines, trimmed
from .days import NO_TIME, Days, stated_time
from .dialects import Dialect, Directives
from .kernels import BAD_QUOTE, BLANKS, split_lines
from .templates import MORE, Step, Template

NO_RECORD = Reason("the line is a header or a directive, not a record")

_NAMES_ONLY = Template([Step("", b"", frozenset((string.ascii_lowercase + "- ").encode()), 1)])
_CLOCKS = (b"%H:%M:%S", b"%H:%M:%S.%f", b"%H:%M")
_CHANGES_KEPT = 64


class DelimitedScanner:
    """A scanner of delimited lines. A directive holds for the later lines of its file or partition."""

    def __init__(
        self, wanted: Wanted, fields: Fields, dialect: Dialect, directives: Directives | None = None
    ) -> None:
        self._wanted, self._first, self._directives = wanted, dialect, directives
        self._changes: dict[tuple[str, int | None], list[tuple[int, Dialect]]] = {}
        self._days: dict[tuple[str, int | None], Days] = defaultdict(Days)
        self._warned = False
        # W3C's date, if it is the time and nothing else, would put every event at midnight.
        views = fields.each_view.values()
        shared = any(fields.time in (*view.key, *view.by, *view.operand_paths) for view in views)
        self._time = None if shared else fields.time
        self._clock = wanted.paths.index(fields.time) if fields.time and fields.time in wanted.paths else None
        for path, subject in wanted.subjects.items():
            if (
                path is not None
                and directives is None
                and find_column(path, dialect.names, "`columns`") is None
            ):
                raise hint(path, dialect.names).error(subject, "is not among the `columns`")

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        starts, ends = trimmed(found.data, starts, ends)
        dates: dict[int, int] = {}
        undated = np.zeros(len(starts), np.int64)
        for dialect, own in self._by_dialect(starts, ends, found, dates):
            if dialect.names:
                self._split(dialect, own, ends, found)
                if dialect.joins_time and "date" not in dialect.names:
                    undated[own >= 0] = tags.WALL_TIME if dialect.is_local else tags.INSTANT
            else:
                found.failures.add(
                    own >= 0, Reason("no directive before the line names its fields", advice="give `columns`")
                )
        if self._clock is not None and (dates or undated.any()):
            self._add_days(found.cells[self._clock], undated, dates, found)

    def _add_days(self, cells: Ints, undated: Ints, dates: dict[int, int], found: Found) -> None:
        """Give the day to the times of lines that have no date. `undated` has the tag for each, or 0."""
        messages = found.messages
        assert messages is not None
        clocks, timed = parse_times(found.data, cells, _CLOCKS)
        clocks = np.where(timed & (undated > 0), clocks - EARLIEST, NO_TIME)
        times = self._days[messages.origin, messages.partition].place(clocks, dates, messages.positions)
        rows = np.flatnonzero(times != NO_TIME)
        cells[0, rows], cells[1, rows] = undated[rows], times[rows]

    def _by_dialect(
        self, starts: Ints, ends: Ints, found: Found, dates: dict[int, int]
    ) -> Iterator[tuple[Dialect, Ints]]:
        """Each dialect in the batch, with the starts of its lines, and -1 for the others.

        `dates` gets the time of each row that is W3C's #Date.
        """
        if self._directives is None or not len(starts):
            yield self._first, starts
            return
        messages = found.messages
        assert messages is not None
        changes = self._changes.setdefault((messages.origin, messages.partition), [])
        while changes and changes[-1][0] >= messages.positions[0]:  # the partition is being read again
            changes.pop()
        rows, dialects = [0], [changes[-1][1] if changes else self._first]
        for row in _candidates(found.data, starts, ends, self._directives.marker).tolist():
            line = found.data[starts[row] : ends[row]].tobytes()
            if self._first.joins_time and (time := stated_time(line)) is not None:
                dates[row] = time
            changed = self._directives.apply(dialects[-1], line)
            if changed is not None:
                found.failures.setdefault(row, NO_RECORD)
                starts[row] = -1
                if changed != dialects[-1]:
                    rows.append(row)
                    dialects.append(changed)
                    changes.append((int(messages.positions[row]), changed))
                    self._mind_restart(changed, messages.origin, messages.partition)
        del changes[:-_CHANGES_KEPT]
        if len(dialects) == 1:
            yield dialects[0], starts
            return
        numbers = {dialect: number for number, dialect in enumerate(dict.fromkeys(dialects))}
        of_rows = np.repeat([numbers[dialect] for dialect in dialects], np.diff([*rows, len(starts)]))
        used = set(np.unique(of_rows[starts >= 0]).tolist())
        for dialect, number in numbers.items():
            if number in used:
                yield dialect, np.where(of_rows == number, starts, -1)

    def _mind_restart(self, dialect: Dialect, origin: str, partition: int | None) -> None:
        if partition is not None and dialect.names not in ((), self._first.names) and not self._warned:
            self._warned = True
            logging.getLogger(__name__).warning(
                "%s, partition %d: a line names the fields, but other partitions and a resumed job will not "
                "see it; give `columns` %s",
                origin,
                partition,
                ",".join(dialect.names),
            )

    def _split(self, dialect: Dialect, starts: Ints, ends: Ints, found: Found) -> None:
        names, data = dialect.names[: dialect.width], found.data
        columns = [next(iter(matching_columns(path or "", names)), None) for path in self._wanted.paths]
        moment = [names.index(name) for name in ("date", "time") if dialect.joins_time and name in names]
        needed = sorted({column for column in columns if column is not None}.union(moment))
        slots = np.full(len(names), -1, np.int64)
        slots[needed] = range(len(needed))
        spans, counts = np.zeros((len(needed), 3, len(starts)), np.int64), np.zeros(len(starts), np.int64)
        cutting = dialect.delimiter, as_array(dialect.tail), dialect.quoting, dialect.open_ended
        split_lines(data, starts, ends, *cutting, slots, spans, counts)
        fits = counts == len(names)
        for row in _headers(dialect, data, starts, ends):
            found.failures.setdefault(row, NO_RECORD)
        for row in found.failures.untouched(~fits & (starts >= 0)):
            found.failures[row] = _misfit(dialect, counts[row], data[starts[row] : ends[row]].tobytes())
        spans[:, 0] *= fits
        for field, ((path, subject), column) in enumerate(
            zip(self._wanted.subjects.items(), columns, strict=True)
        ):
            cells = np.zeros_like(found.cells[field]) if column is None else spans[slots[column]].copy()
            if path is None:
                put_lines(cells, starts, ends)
            elif column is not None:
                dialect.spelling.read(cells, found, field)
                if len(moment) == 2 and (column == moment[1] or (column == moment[0] and path == self._time)):
                    _join_time(data, spans[slots[moment]], cells, dialect.is_local)
            elif self._wanted.optional:
                found.columns[field].absence = lambda *_, path=path: hint(path, names)
            else:
                found.failures.add(fits, hint(path, names).reason(subject))
            np.copyto(found.cells[field], cells, where=fits)


def _candidates(data: Bytes, starts: Ints, ends: Ints, marker: bytes | None) -> Ints:
    """The rows that may be directives."""
    if marker is not None:
        rows = np.flatnonzero((starts >= 0) & (ends > starts))
        marked: Ints = rows[data[starts[rows]] == marker[0]]
        return marked
    left = starts.copy()
    _NAMES_ONLY.match(data, left, ends, (), np.zeros((0, 3, len(starts)), np.int64))
    return np.flatnonzero(left != starts)


def _headers(dialect: Dialect, data: Bytes, starts: Ints, ends: Ints) -> Iterator[int]:
    """The rows that only repeat the names of the columns. With one column, that may well be a key."""
    marks = "\t " if dialect.delimiter == BLANKS else chr(dialect.delimiter)
    lengths = ends - starts
    for mark in marks if dialect.width > 1 else "":
        for quote in ("", '"'):
            names = (quote + name + quote for name in dialect.names[: dialect.width])
            header = mark.join(names).encode(errors="replace")
            fits = lengths >= len(header) if dialect.open_ended else lengths == len(header)
            rows = np.flatnonzero(fits & (starts >= 0))
            for offset, byte in enumerate(header):
                if not len(rows := rows[data[starts[rows] + offset] == byte]):
                    break
            following = data.take(starts[rows] + len(header), mode="clip")
            yield from rows[(lengths[rows] == len(header)) | (following == ord(mark))].tolist()


def _misfit(dialect: Dialect, count: int, line: bytes) -> Reason:
    width = dialect.width
    if count == BAD_QUOTE:
        return Reason(
            "a quote is not closed, or a cell goes on after it", advice='inside quotes, write " as ""'
        )
    reason = Reason(f"the line's cell count is not {width}", detail=f"it has {count}")
    for mark, name in ((b",", "','"), (b";", "';'"), (b"\t", "tab"), (b"|", "'|'"), (b" ", "space")):
        if count == 1 and line.count(mark) == width - 1:
            return replace(reason, advice=f"it would fit if `delimiter` were {name}")
    more = f", or end with {MORE} if lines have gained cells at their end" * bool(count > width)
    return replace(reason, advice=f"`columns` must name every cell{more}")


def _join_time(data: Bytes, spans: Ints, cells: Ints, is_local: bool) -> None:
    dates, clocks = spans
    days, dated = parse_times(data, dates, [b"%Y-%m-%d"])
    times, timed = parse_times(data, clocks, _CLOCKS)  # on the first day of the calendar
    both = dated & timed
    cells[0, both] = tags.WALL_TIME if is_local else tags.INSTANT
    cells[1, both] = (days + times - EARLIEST)[both]
    cells[0, dated & ~timed & (cells[1] == dates[1])] = tags.NULL

"""CSV and other delimited files."""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from .....sketches.errors import ArgumentError
from ....model.events import Decoded
from ...decoders.fields import EITHER_MARK
from ...decoders.lines.kernels import ESCAPED
from ...decoders.tables import TableDecoder
from ...limits import MAX_MULTILINE_BYTES
from ..reader import TextReader, even_offsets, with_faults
from ..text import HEAD_BYTES, LINE_END, is_utf8
from .kernels import SUSPECT, UNESCAPED, UNQUOTED
from .layout import Layout
from .rows import Rows, multiline_spans, read_rows

_TOTALS_ROW = re.compile(rb'[\r\n]"?((?:grand |sub)?totals?):?"?[,;\t|][^\r\n]*[\s,;|]*\Z', re.IGNORECASE)
_CELLS_EXAMINED = 100
_THOUSANDS = re.compile(rb" *[1-9]\d{0,2}\.\d{3} *")
_ESCAPE = re.compile(rb"[^\\]*(\\[btnrfv0\\'][^\\]*)+")

_JOINED = "quotes join lines that each look like a row; they count as one row"
_UNQUOTED = (
    "its quotes are read as plain characters, while a cell that is wholly in quotes loses them; "
    "set `format` to tsv-raw to keep all quotes, or to tsv-quoted to read them as CSV's"
)
_UNESCAPED = (
    "a backslash before a quote is read as its escape, since the line is no row otherwise; "
    "set `format` to csv-escaped to read the backslashes in all quoted cells so"
)
_DOUBTS = {SUSPECT: _JOINED, UNQUOTED: _UNQUOTED, UNESCAPED: _UNESCAPED}
_ESCAPES = (
    "a backslash is kept as typed; set `format` to tsv-escaped if it is the escape of MySQL, PostgreSQL "
    "or ClickHouse, and else to tsv-raw, or to tsv-quoted if cells may be in quotes"
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CsvReader(TextReader):
    """A reader of one delimited file. It takes cells as text, so that keys stay as they were typed."""

    layout: Layout

    def sample(self) -> tuple[list[Decoded], Self]:
        decoder = TableDecoder(self.fields, warned=self.warned)
        batches = self._rows(self.text.chunks(0, self.file.size, HEAD_BYTES), at_start=True)
        first = list(itertools.islice(batches, 1))
        decoded = [self._decode(rows, decoder) for rows in first]
        if (
            self.layout.delimiter == ";"
            and self.fields.decimal is None
            and decoder.fields.decimal == EITHER_MARK
        ):
            for rows in first:
                self._refuse_doubtful_point(rows)
        return decoded, self._settled_by(decoder)

    def borders(self, split_bytes: int) -> list[int]:
        offsets = even_offsets(self.file.size, split_bytes) if self.text.splittable else []
        if offsets:
            data_start = len(b"".join(self.text.head().splitlines(True)[: self.layout.header_lines])) + 3
            offsets = [offset for offset in offsets if offset > data_start]
        return [0, *sorted(set(filter(None, map(self._border_after, offsets)))), self.file.size]

    def read(self, start: int, end: int) -> Iterator[Decoded]:
        decoder = TableDecoder(self.fields, warned=self.warned)
        chunks = self.text.chunks(start, end)
        warned: set[str] = set()
        for rows in self._rows(self._mind_totals(chunks) if end == self.file.size else chunks, start == 0):
            escaped = _escaped_lines(rows) if self.layout.doubts_escapes and _ESCAPES not in warned else []
            doubts = {_DOUBTS[kind]: line for kind, line in rows.doubts.items()}
            for doubt, line in (*doubts.items(), *((_ESCAPES, line) for line in escaped)):
                if doubt not in warned:
                    warned.add(doubt)
                    _log.warning("%s, line %d: %s", self.file.name, self.count(0, start) + line, doubt)
            yield self._decode(rows, decoder)

    def _rows(self, chunks: Iterable[bytes], at_start: bool) -> Iterator[Rows]:
        skipped = self.layout.header_lines if at_start else 0
        return read_rows(_skip_lines(chunks, skipped), self.layout, skipped + 1)

    def _decode(self, rows: Rows, decoder: TableDecoder) -> Decoded:
        batch, lines, faults = rows.batch, rows.lines, rows.faults
        as_text = pa.schema([(name, pa.string()) for name in batch.schema.names])
        try:
            batch = batch.cast(as_text)
        except pa.ArrowInvalid:
            valid = np.all(
                [[is_utf8(cell or b"") for cell in column.to_pylist()] for column in batch.columns], axis=0
            )
            faults = faults + [(line, self.text.undecodable) for line in lines[~valid].tolist()]
            batch, lines = batch.filter(valid).cast(as_text), lines[valid]
        return with_faults(decoder.decode(batch, lines, self.file.name), self.file.name, faults)

    def _refuse_doubtful_point(self, rows: Rows) -> None:
        """Semicolons come from places where a point may well set off thousands."""
        columns = (rows.batch[path].to_pylist() for path in self.fields.number_paths)
        for line, cell in (
            pair for cells in columns for pair in zip(rows.lines.tolist(), cells, strict=True)
        ):
            if cell and _THOUSANDS.fullmatch(cell):
                raise ArgumentError(
                    f"line {line} of {self.file.name} has the value {cell.decode().strip()}, whose point may "
                    "mark decimals or thousands; set `decimal` to '.' for the first or ',' for the second"
                )

    def _border_after(self, offset: int) -> int | None:
        """The first line after `offset` that starts a row whatever came before.

        A row of several lines has a bounded length, so it is enough to try every line that near as
        a row's start, and to take a line that none of those rows would cover.
        """
        start = max(offset - MAX_MULTILINE_BYTES - 1, 0)
        nearby = b"".join(self.file.blocks(start, min(offset + HEAD_BYTES, self.file.size)))
        # A last CR may be half of a line end.
        nearby = nearby[: max(nearby.rfind(b"\n"), nearby.rfind(b"\r", 0, -1)) + 1]
        joins = (b"\\" if self.layout.quoting == ESCAPED else b'"') in nearby
        spans, known = multiline_spans(nearby, self.layout) if joins else ([], len(nearby))
        spans = [(first, last) for first, last in spans if last >= offset - start]
        for line_end in LINE_END.finditer(nearby, offset - start):
            border = line_end.end()
            if border >= known:
                break
            if not any(first < border <= last for first, last in spans):
                return start + border
        return None

    def _mind_totals(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Warn of a spreadsheet's last row of totals, which nothing sets apart from an event."""
        chunk = b""
        for chunk in chunks:
            yield chunk
        if found := _TOTALS_ROW.search(chunk[-4096:]):
            _log.warning(
                "%s: the last row starts with %r and is read like any other; if it sums them, delete it",
                self.file.name,
                found[1].decode(),
            )


def _escaped_lines(rows: Rows) -> list[int]:
    """The line of a wanted cell whose backslashes may all be escapes, if there is one near the top."""
    for column in rows.batch.columns:
        text = np.frombuffer(column.buffers()[2], np.uint8)
        if len(places := np.flatnonzero(text == ord("\\"))):
            places = places[text.take(places + 1, mode="clip") != ord("N")][:_CELLS_EXAMINED]
            offsets = np.frombuffer(column.buffers()[1], np.int32)
            for row in (np.searchsorted(offsets, places, "right") - 1).tolist():
                if _ESCAPE.fullmatch(column[row].as_py()):
                    return [int(rows.lines[row])]
    return []


def _skip_lines(chunks: Iterable[bytes], count: int) -> Iterator[bytes]:
    for chunk in chunks:
        at = 0
        while count and (line_end := LINE_END.search(chunk, at)):
            at, count = line_end.end(), count - 1
        yield chunk[at:]

"""Delimited text as batches of the wanted columns, and the rows that do not fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .....sketches.arrays import Bytes, Ints
from ....model.rejects import Reason
from ...decoders.lines.kernels import ESCAPED
from ...decoders.lines.templates import MORE
from ...limits import MAX_LINE_BYTES, MAX_MULTILINE_BYTES, PIECE_ROWS
from . import kernels
from .layout import Layout

_MAX_FAULTS = 1 << 14


@dataclass(frozen=True)
class Rows:
    """A batch of parsed rows, with their line numbers.

    `faults` gives each bad row's line and reason, and `doubts` the first line of each kind of fault that
    leaves a row usable.
    """

    batch: pa.RecordBatch
    lines: Ints
    faults: list[tuple[int, Reason]]
    doubts: dict[int, int]


def read_rows(chunks: Iterable[bytes], layout: Layout, line: int) -> Iterator[Rows]:
    """The rows in chunks of whole lines, the first of which is number `line`."""
    rest = b""
    pending = iter(chunks)
    final = False
    while not final:
        chunk = next(pending, None)
        final = chunk is None
        data = np.frombuffer(rest + (chunk or b""), np.uint8)
        while len(data):
            scan = _Scan(data, layout, final=final, every_line=False)
            if not scan.used:
                break
            yield scan.rows(line)
            data, line = data[scan.used :], line + scan.line_count
        rest = data.tobytes()


def multiline_spans(chunk: bytes, layout: Layout) -> tuple[list[tuple[int, int]], int]:
    """The spans that would be one row of several lines if a row started there, and how far that is known."""
    data = np.frombuffer(chunk, np.uint8)
    spans: list[tuple[int, int]] = []
    at = 0
    while (scan := _Scan(data[at:], layout, final=False, every_line=True)).used:
        spans += map(tuple, (scan.faults[scan.faults[:, 0] == kernels.SUSPECT, 3:] + at).tolist())
        at += scan.used
    return spans, at


class _Scan:
    """One call of the kernel, and its outputs."""

    def __init__(self, data: Bytes, layout: Layout, *, final: bool, every_line: bool) -> None:
        self._layout = layout
        wanted = sorted({column for _, column in layout.columns})
        self._slots = np.full(layout.width, -1, np.int64)
        self._slots[wanted] = range(len(wanted))
        room = min(len(data), PIECE_ROWS)
        self._cells = np.empty((len(wanted), len(data)), np.uint8)
        self._offsets = np.empty((len(wanted), room + 1), np.int32)
        lines = np.empty(room, np.int64)
        faults = np.empty((min(room, _MAX_FAULTS), 5), np.int64)
        rows, fault_count, self.used, self.line_count = kernels.scan_rows(
            data,
            final,
            every_line,
            ord(layout.delimiter),
            layout.quoting,
            layout.skip_spaces,
            layout.fewest,
            layout.most,
            layout.shape,
            np.frombuffer(layout.header, np.uint8),
            np.frombuffer(layout.types, np.uint8),
            MAX_LINE_BYTES,
            MAX_MULTILINE_BYTES,
            self._slots,
            self._cells,
            self._offsets,
            lines,
            faults,
        )
        self._lines, self.faults = lines[:rows], faults[:fault_count]

    def rows(self, first_line: int) -> Rows:
        faults, doubts = [], dict[int, int]()
        for kind, line, count in self.faults[:, :3].tolist():
            if kind >= kernels.SUSPECT:
                doubts.setdefault(kind, first_line + line)
            else:
                faults.append((first_line + line, self._reason(kind, count)))
        columns = {field: self._column(self._slots[column]) for field, column in self._layout.columns}
        return Rows(pa.record_batch(columns), self._lines + first_line, faults, doubts)

    def _column(self, slot: int) -> pa.Array:
        offsets = self._offsets[slot, : len(self._lines) + 1]
        filled = offsets[1:] > offsets[:-1]
        validity = None if filled.all() else pa.py_buffer(np.packbits(filled, bitorder="little"))
        cells = self._cells[slot, : offsets[-1]]
        return pa.Array.from_buffers(
            pa.binary(), len(filled), [validity, pa.py_buffer(offsets), pa.py_buffer(cells)]
        )

    def _reason(self, kind: int, count: int) -> Reason:
        if kind == kernels.OPEN_QUOTE and self._layout.quoting == ESCAPED:
            return Reason("a backslash continues the row on the next line, and the two do not make a row")
        raw = ["if quotes are plain characters here, set `format` to tsv-raw"] * (
            self._layout.delimiter in "\t|"
        )
        doubled = "; ".join(['inside quotes, write " as ""', *raw])
        gained = count > self._layout.width and not self._layout.header_lines
        more = f"if rows have gained cells at their end, end `columns` with {MORE}" * gained
        return {
            kernels.RAGGED: Reason(
                f"the row's cell count is not {self._layout.width}", detail=f"it has {count}", advice=more
            ),
            kernels.OPEN_QUOTE: Reason(
                "a quote opens on this line and is not properly closed", advice="".join(raw)
            ),
            kernels.AFTER_QUOTE: Reason("a cell goes on after its closing quote", advice=doubled),
            kernels.TOO_LONG: Reason(f"the line is longer than {MAX_LINE_BYTES >> 20} MiB"),
            kernels.HEADER: Reason("the row repeats the header"),
        }[kind]

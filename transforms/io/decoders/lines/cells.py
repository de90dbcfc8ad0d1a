"""What the scanners of lines share: from spans of text to the cells of fields."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .....sketches.arrays import Bools, Bytes, Ints
from ....model.rejects import Reason
from .. import tags
from ..columns import frozen
from ..rules.time_kernels import DECLINED, read_formatted_times
from ..scanner import Found
from .kernels import read_cells, trim_lines

NOT_UTF8 = Reason(
    "the line is not valid utf-8", advice="if it is from a file of another `encoding`, give that"
)


def as_array(text: bytes) -> Bytes:
    return np.frombuffer(text, np.uint8)


def trimmed(data: Bytes, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """New spans, without byte-order marks and line ends."""
    starts, ends = starts.copy(), ends.copy()
    trim_lines(data, starts, ends)
    return starts, ends


def put_lines(cells: Ints, starts: Ints, ends: Ints) -> None:
    """Make each line, whole, the cell of its row."""
    cells[0], cells[1], cells[2] = np.where(starts >= 0, tags.BYTES, tags.MISSING), starts, ends


@dataclass(frozen=True)
class Spelling:
    """How a format writes null and empty text, and whether it has backslash escapes."""

    null: bytes = b""
    empty: bytes = b""
    escapes: bool = False

    def read(self, cells: Ints, found: Found, field: int) -> None:
        """Interpret, in place, spans that are meant for one of the fields."""
        column, garbled = found.columns[field], np.zeros(cells.shape[1], np.bool_)
        room = int((cells[2] - cells[1]).sum(where=cells[0] > tags.NULL))
        out = np.empty(len(column.symbols) + room + 8, np.uint8)
        out[: len(column.symbols)] = column.symbols
        marks = as_array(self.null), as_array(self.empty)
        used = read_cells(found.data, cells, *marks, self.escapes, out, len(column.symbols), garbled)
        if used > len(column.symbols):
            column.symbols = frozen(out[:used])
        if garbled.any():
            found.failures.add(garbled, NOT_UTF8)


def parse_times(data: Bytes, cells: Ints, formats: Iterable[bytes]) -> tuple[Ints, Bools]:
    """The times in those cells that are in one of the formats, and which cells those are."""
    times, read = np.zeros(cells.shape[1], np.int64), np.zeros(cells.shape[1], np.bool_)
    for time_format in formats:
        more, states = np.zeros_like(times), np.full(len(times), DECLINED, np.uint8)
        read_formatted_times(data, cells, as_array(time_format), more, states)
        np.copyto(times, more, where=states != DECLINED)
        read |= states != DECLINED
        if (read | (cells[0] != tags.TEXT)).all():
            break
    return times, read

"""Files with one record a line: JSON Lines, logs, and lists of keys."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ....sketches.arrays import Bytes, Ints
from ...model.events import Decoded
from ..decoders.decoder import Decoder
from ..decoders.formats import MessageFormat
from ..decoders.messages import Messages
from ..limits import MAX_LINE_BYTES, PIECE_ROWS
from .line_kernels import find_lines
from .reader import TextReader, even_offsets, with_faults
from .text import is_utf8

_SPACE = ord(" ")
_USUAL_LINE_BYTES = 128


@dataclass(frozen=True)
class LineReader(TextReader):
    """A reader that hands each line that is not blank to the decoder of `format`."""

    format: str

    def decoder(self) -> Decoder:
        return Decoder(self.fields, MessageFormat(self.format), warned=self.warned)

    def sample(self) -> tuple[list[Decoded], Self]:
        decoder = self.decoder()
        return list(self._decode([self.text.head()], decoder)), self._settled_by(decoder)

    def borders(self, split_bytes: int) -> list[int]:
        offsets = even_offsets(self.file.size, split_bytes) if self.text.splittable else []
        return [0, *sorted(set(filter(None, map(self.text.next_line, offsets)))), self.file.size]

    def read(self, start: int, end: int) -> Iterator[Decoded]:
        decoder = self.decoder()
        return self._decode(self.text.chunks(start, end), decoder)

    def _decode(self, chunks: Iterable[bytes], decoder: Decoder) -> Iterator[Decoded]:
        line = 1
        for chunk in filter(None, chunks):
            data = np.frombuffer(chunk, np.uint8)
            starts, ends = _line_spans(data)
            filled = _filled_lines(chunk, data, starts, ends)
            # The decoder takes any bytes as a plain key, which in a text file would hide a wrong encoding.
            doubtful = self.format == "text" and not is_utf8(chunk)
            for first in range(0, len(filled), PIECE_ROWS):
                rows = filled[first : first + PIECE_ROWS]
                garbled = (
                    [row for row in rows.tolist() if not is_utf8(chunk[starts[row] : ends[row]])]
                    if doubtful
                    else []
                )
                rows = np.setdiff1d(rows, garbled, assume_unique=True) if garbled else rows
                decoded = decoder.decode(
                    as_messages(data, starts[rows], ends[rows], rows + line, self.file.name)
                )
                yield with_faults(
                    decoded, self.file.name, [(row + line, self.text.undecodable) for row in garbled]
                )
            line += len(starts)


def as_messages(data: Bytes, starts: Ints, ends: Ints, lines: Ints, origin: str) -> Messages:
    """Spans of a file as messages, which have neither keys nor timestamps."""
    absent = np.full(len(starts), -1, np.int64)
    return Messages(data, absent, absent, starts, ends, None, lines, origin)


def _line_spans(data: Bytes) -> Ints:
    """The starts and the ends of the lines."""
    parts, at, room = [], 0, len(data) // _USUAL_LINE_BYTES
    while at < len(data):
        spans = np.empty((2, room := 2 * room + 1), np.int64)
        count, at = find_lines(data, at, *spans)
        parts.append(spans[:, :count])
    return np.concatenate(parts, axis=1)


def _filled_lines(chunk: bytes, data: Bytes, starts: Ints, ends: Ints) -> Ints:
    filled = ends > starts
    doubtful = np.flatnonzero(filled & (data[starts] <= _SPACE))
    for row in doubtful[data[ends[doubtful] - 1] <= _SPACE].tolist():
        line = chunk[starts[row] : ends[row]]
        filled[row] = len(line) > MAX_LINE_BYTES or not line.isspace()
    return np.flatnonzero(filled)

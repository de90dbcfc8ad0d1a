"""JSON files whose records are not lines: an array of records, records one after another, or `records`."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import orjson

from .....sketches.arrays import Bytes, Ints
from ....model.errors import LimitError, SourceError
from ....model.events import Decoded
from ....model.rejects import Reason, amended
from ...decoders.columns import frozen
from ...decoders.decoder import Decoder
from ...decoders.fields import WHOLE_MESSAGE, Fields
from ...decoders.formats import MessageFormat
from ...decoders.items import show
from ...decoders.parts import record_kernels as kernels
from ...decoders.parts.record_kernels import END, START
from ...decoders.parts.records import EXAMINED_BYTES, RecordPath, all_spans, encode_path
from ...decoders.paths import PARENT, index_step
from ...limits import MAX_LINE_BYTES, PIECE_ROWS
from ..lines import as_messages
from ..reader import TextReader, with_faults
from ..text import HEAD_BYTES

_LF, _CR = b"\n\r"
_LINES_EXAMINED = 10
_ARRAY = rb"\[\s*(\{|\]|\Z)"
_FIRST_RECORD_GOES_ON = rb'\{([^\r\n]*[,:{\[])?[ \t]*[\r\n]+([ \t]+[^\s{]|")'
_DOCUMENTS = re.compile(rb"\s*(%s|%s)" % (_ARRAY, _FIRST_RECORD_GOES_ON))


def holds_documents(head: bytes, fields: Fields) -> bool:
    """Whether JSON that starts like this is something other than JSON Lines."""
    if fields.records is not None:  # lines can be split among workers, and one document may be of any size
        first, _, others = head.strip().partition(b"\n")
        return not (others and _is_json(first))
    if any(map(index_step, fields.paths)):  # each line's array is a record
        return False
    if fields.paths == (WHOLE_MESSAGE,) and head.lstrip().startswith(b"["):  # a list of keys
        return True
    if _DOCUMENTS.match(head):
        return True
    lines = head[:HEAD_BYTES].strip().splitlines()[:_LINES_EXAMINED]
    # One such line among whole ones is a damaged line.
    return 2 * sum(map(_goes_on, lines)) >= len(lines) > 0


def _is_json(line: bytes) -> bool:
    try:
        orjson.loads(line)
    except orjson.JSONDecodeError:
        return False
    return True


def _goes_on(line: bytes) -> bool:
    """Whether a record is followed in its line by a comma, or at once by the next, as Firehose writes."""
    text = line.decode(errors="replace").lstrip()
    try:
        record, end = json.JSONDecoder().raw_decode(text)
    except (ValueError, RecursionError):
        return False
    return isinstance(record, dict) and text[end:].lstrip().startswith((",", "{"))


@dataclass(frozen=True)
class DocumentReader(TextReader):
    """A reader of JSON records that are not lines. It follows brackets, so the file cannot be split."""

    def sample(self) -> tuple[list[Decoded], Self]:
        decoder = self._decoder()
        pieces = self._decode(self.text.blocks(0, self.file.size, HEAD_BYTES), decoder)
        return list(itertools.islice(pieces, 1)), self._settled_by(decoder)

    def borders(self, split_bytes: int) -> list[int]:
        return [0, self.file.size]

    def read(self, start: int, end: int) -> Iterator[Decoded]:
        return self._decode(self.text.blocks(start, end), self._decoder())

    def _decoder(self) -> Decoder:
        return Decoder(
            self.fields, MessageFormat("json"), split=bool(self.fields.parent_paths), warned=self.warned
        )

    def _decode(self, blocks: Iterable[bytes], decoder: Decoder) -> Iterator[Decoded]:
        name, walker, records = self.file.name, _Walker(self.file.name, self.fields), 0
        for block in itertools.chain(blocks, [b"\n"]):
            data, spans, lines, faults = walker.take(block)
            for first in range(0, len(lines), PIECE_ROWS):
                rows = np.arange(first, min(first + PIECE_ROWS, len(lines)))
                own = [(row, faults[row]) for row in rows[spans[END, rows] < 0].tolist()]
                rows = rows[spans[END, rows] >= 0]
                decoded = decoder.decode(as_messages(data, spans[START, rows], spans[END, rows], rows, name))
                yield with_faults(decoded, name, own).in_each_view(
                    partial(_placed, lines=lines, before=None if self.fields.parent_paths else records)
                )
            records += len(lines)
            walker.check()
        walker.finish()


class _Walker:
    """A finder of the records in a file's blocks. It keeps the start of a record that a block cuts."""

    def __init__(self, name: str, fields: Fields) -> None:
        self._name, self._path, self._stated = name, RecordPath(fields), fields.records is not None
        self._whole = bool(fields.parent_paths)
        """Whether it finds whole documents, since a parent's field may follow the records."""
        self._state, self._outcome = np.zeros(kernels.STATE_SIZE, np.int64), kernels.AT_END
        self._rest, self._line = b"", 1
        self._document = b""
        """The start of the open document, if that lies in an earlier block."""

    def take(self, block: bytes) -> tuple[Bytes, Ints, Ints, dict[int, Reason]]:
        """A buffer, and its records' spans and lines. A document without records has a reason instead."""
        text, before, used = self._rest + block, self._state.copy(), 0
        data, end = frozen(np.frombuffer(text, np.uint8)), len(text) - text.endswith(b"\r")
        path = encode_path("" if self._whole else self._path.path)

        def walk(spans: Ints) -> int:
            nonlocal used
            self._state[:] = before
            count, used, self._outcome = kernels.walk(data, 0, end, path, self._state, spans, 0)
            return count

        spans = all_spans(walk, 0)
        if not self._stated:
            spans = spans[:, spans[END] >= 0]
        faults = {
            row: self._path.reason(spans[END, row], self._start(text, spans[START, row]))
            for row in np.flatnonzero(spans[END] < 0).tolist()
        }
        breaks = _line_ends(text, data[:used])
        lines = np.searchsorted(breaks, spans[START]) + self._line
        self._document = self._start(text, self._state[kernels.DOCUMENT])
        self._state[kernels.DOCUMENT], self._rest, self._line = -1, text[used:], self._line + len(breaks)
        return data, spans, lines, faults

    def _start(self, text: bytes, at: int) -> bytes:
        return self._document if at < 0 else text[at : at + EXAMINED_BYTES]

    def check(self) -> None:
        if self._outcome == kernels.UNCLOSED_STRING:
            raise self._damage(f"the record at line {self._line:,} has an unclosed string")
        if self._outcome == kernels.MISMATCH:
            raise self._damage(f"at line {self._line:,}, {show(self._rest[:80])} is out of place in JSON")
        if len(self._rest) > MAX_LINE_BYTES and self._whole:
            raise LimitError(
                f"the document at line {self._line:,} of {self._name} does not end within "
                f"{MAX_LINE_BYTES >> 20} MiB, the limit for reading {PARENT}* fields; "
                "without those it may be of any size"
            )
        if len(self._rest) > MAX_LINE_BYTES:
            hint = self._path.hint(self._rest)
            advice = f": {hint}" if hint else "; if it holds the records, name their array with `records`"
            raise LimitError(
                f"the record at line {self._line:,} of {self._name} does not end within "
                f"{MAX_LINE_BYTES >> 20} MiB{advice}"
            )

    def finish(self) -> None:
        if self._rest:
            raise self._damage(f"the record at line {self._line:,} never ends")
        if self._state[kernels.DEPTH]:
            kind = "array" if self._document.startswith(b"[") else "object"
            raise SourceError(
                f"{self._name} is cut short: its JSON {kind} is still open at line {self._line - 1:,}"
            )

    def _damage(self, what: str) -> SourceError:
        return SourceError(f"{self._name} is cut short or damaged: {what}")


def _line_ends(text: bytes, data: Bytes) -> Ints:
    ends = data == _LF
    if b"\r" in text:
        returns = data == _CR
        ends[1:] &= ~returns[:-1]
        ends |= returns
    return np.flatnonzero(ends)


def _placed(decoded: Decoded, lines: Ints, before: int | None) -> Decoded:
    """Turn indices into lines. A whole array may be one line, so rejects also get their record's number."""
    if before is None:  # they are whole documents, whose rejects have been numbered
        return decoded.placed(lines)
    rejects = [
        amended(reject, place=f"record {before + reject.position + 1:,} of the file")
        for reject in decoded.rejects
    ]
    return replace(decoded, rejects=rejects).placed(lines)

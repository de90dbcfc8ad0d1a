"""What the first records of each file show to be wrong, or easy to get wrong."""

import logging
import re
from collections.abc import Iterator, Sequence

from ....sketches.errors import ArgumentError
from ...model.events import Decoded, Events, Tally
from ...model.views import View, about, naming
from ..decoders.fields import Fields
from ..decoders.guard import RejectGuard
from .json.documents import DocumentReader
from .reader import Reader, TextReader

_EVENTS_EXAMINED = 1000
_ROUNDED = re.compile(r"[1-9][.,]\d{1,5}E\+[12]\d")

_log = logging.getLogger(__name__)


class Inspection:
    """A check of one view's settings against each file's first records.

    It refuses settings that cannot be right, and gives each warning once, however many files cause it.
    """

    def __init__(self, fields: Fields, view: View, encoding_given: bool) -> None:
        self._fields, self._view, self._encoding_given = fields, view, encoding_given
        self._guard = RejectGuard()
        self._warnings: dict[str, str] = {}
        self._keys_examined = False
        self._tally = Tally()

    def add(self, reader: Reader, sample: Sequence[Decoded]) -> None:
        """Takes a file's first records, and its reader with the fields as those have settled them."""
        if isinstance(reader, TextReader) and not self._encoding_given:
            _refuse_other_encoding(reader, sample)
        if not self._fields.allow_rejects:
            for decoded in sample:
                with naming(self._view):
                    self._guard.observe(decoded, _unit(reader))
        self._tally = sum((decoded.tally for decoded in sample), self._tally)
        for doubt, warning in self._doubts(reader, sample):
            self._warnings.setdefault(doubt, f"{reader.file.name}: {warning}")

    def finish(self) -> None:
        with naming(self._view):
            self._guard.finish()
        if 0 < self._tally.filtered == self._tally.read:
            self._warnings["filtered"] = f"`where` passes none of the first {self._tally.read:,} records"
        for warning in self._warnings.values():
            _log.warning("%s", about(self._view, warning))

    def _doubts(self, reader: Reader, sample: Sequence[Decoded]) -> Iterator[tuple[str, str]]:
        events = next((decoded.events for decoded in sample if len(decoded.events)), None)
        if events is None:
            reject = next((reject for decoded in sample for reject in decoded.rejects), None)
            if reject and not self._fields.allow_rejects and not any(decoded.filtered for decoded in sample):
                place = f"{_unit(reader)} {reject.position}"
                yield "rejects", f"all its first records are rejected; in {place}, {reject.reason}"
            return
        events = events.take(slice(_EVENTS_EXAMINED))
        if not self._keys_examined:  # which is too slow for each of thousands of files
            self._keys_examined = True
            yield from _doubts_of_keys(events)


def _unit(reader: Reader) -> str:
    return "line" if isinstance(reader, TextReader) else "record"


def _doubts_of_keys(events: Events) -> Iterator[tuple[str, str]]:
    for kind, column in (("keys", events.keys), ("groups", events.groups)):
        for text in () if column is None else column.texts():
            if text != text.strip():
                yield "spaces", f"{kind} stay as typed, so the spaces around {text[:80]!r} count"
            elif _ROUNDED.fullmatch(text):
                yield (
                    "rounded",
                    f"{text} looks like a long number that a spreadsheet has rounded, which makes "
                    f"different {kind} one; save the column as text",
                )


def _refuse_other_encoding(reader: TextReader, sample: Sequence[Decoded]) -> None:
    """Code pages cannot be told apart by their bytes, and the wrong one would misspell keys."""
    rejected = {reject.position for decoded in sample for reject in decoded.rejects}
    if not rejected or reader.text.encoding != "utf-8":
        return
    for number, line in enumerate(reader.text.head().splitlines(), 1):
        try:
            line.decode()
        except UnicodeDecodeError as error:
            # An indented JSON record is rejected at its first line, above the byte at fault.
            if number in rejected or isinstance(reader, DocumentReader):
                raise ArgumentError(
                    f"line {number} of {reader.file.name} is not UTF-8 (byte 0x{line[error.start]:02X}); "
                    "give its `encoding`, such as cp1252 or cp932, or utf-8 to have such records rejected"
                ) from None

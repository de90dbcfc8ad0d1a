"""Log files: which format their first lines show, and their reader."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....sketches.errors import ArgumentError
from ...model.events import Decoded
from ...model.rejects import why
from ..decoders.decoder import Decoder
from ..decoders.fields import WHOLE_MESSAGE, Fields
from ..decoders.formats import MessageFormat
from ..decoders.lines.access import access_log
from ..decoders.lines.cells import as_array
from ..decoders.lines.delimited import NO_RECORD
from ..decoders.lines.dialects import FLOW_LINE, LOGS
from ..decoders.names import list_columns, matching_columns
from ..decoders.paths import suggest_field
from .lines import LineReader

_ZEEK = re.compile(rb"\s*(#[^\r\n]*[\r\n]+)*?#(separator \S+[\r\n]+#\w|fields\t)")
_W3C = re.compile(rb"\s*(#[^\r\n]*[\r\n]+)*?#Fields:[ \t]*[^\s,]+([ \t]+[^\s,]+)*[ \t]*[\r\n]", re.IGNORECASE)
_LATER_FIELDS = re.compile(rb"[\r\n](?:(#fields\t)|#Fields: )[^,\r\n]*[\r\n]")
_LINES_EXAMINED = 100


def declared_format(head: bytes) -> str | None:
    """The format whose directives start the file, if any do."""
    return "zeek" if _ZEEK.match(head) else "w3c" if _W3C.match(head) else None


def likely_format(head: bytes, fields: Fields) -> str | None:
    """The format that most of the first lines fit, or that a directive among them shows."""
    lines = [line for line in head.splitlines() if line.strip()][:_LINES_EXAMINED]
    if 2 * sum(bool(FLOW_LINE.fullmatch(line)) for line in lines) >= len(lines):
        return "vpc-flow"
    common, combined = (_fitting(lines, name) for name in ("common", "combined"))
    if 2 * len(common) >= len(lines):
        # In a combined log, a line that only fits the common format has been cut short.
        is_mixed = any(not re.search(rb'" \d+ \S+ "', lines[row]) for row in common - combined)
        has_more = any(
            path.lower().removeprefix("$") in ("http_referer", "http_user_agent") for path in fields.paths
        )
        return "combined" if combined and (has_more or not is_mixed) else "common"
    if found := _LATER_FIELDS.search(head):
        return "zeek" if found[1] else "w3c"
    return None


def _fitting(lines: list[bytes], log_format: str) -> set[int]:
    lengths = np.array([len(line) for line in lines], np.int64)
    ends = lengths.cumsum()
    left = ends - lengths
    access_log(log_format).match(as_array(b"".join(lines)), left, ends, ())
    return set(np.flatnonzero(left < 0).tolist())


@dataclass(frozen=True)
class LogReader(LineReader):
    """A reader of a log, whose directives are no records."""

    delimiter: str | None = None

    def decoder(self) -> Decoder:
        return Decoder(self.fields, MessageFormat(self.format, delimiter=self.delimiter), split=False)

    def check(self, head: bytes) -> None:
        """Refuse a field that the format lacks, or that none of the directives in `head` names."""
        try:
            self.decoder()
        except ArgumentError as error:
            raise ArgumentError(f"{self.file.name}: {error}") from None
        if self.format not in LOGS or self.fields.allow_rejects:
            return
        dialect, directives = LOGS[self.format]
        names = dict.fromkeys(self.fields.columns or dialect.names)
        for line in directives.pattern.findall(head):
            dialect = directives.apply(dialect, line) or dialect
            names |= dict.fromkeys(dialect.names)
        for path in self.fields.paths if names else ():
            if path != WHOLE_MESSAGE and not matching_columns(path, list(names)):
                advice = suggest_field(path, list(names)) or "; if it only comes later, give `allow_rejects`"
                listed = list_columns(list(names), 60)
                raise ArgumentError(f"{self.file.name} has no column {path!r}: it names {listed}{advice}")

    def borders(self, split_bytes: int) -> list[int]:
        # A directive anywhere may change the meaning of all the lines after it.
        return [0, self.file.size] if self.format in LOGS else super().borders(split_bytes)

    def _decode(self, chunks: Iterable[bytes], decoder: Decoder) -> Iterator[Decoded]:
        if (
            self.format in LOGS and not self.fields.paths
        ):  # its folder gives every field, so nothing is scanned
            chunks = (LOGS[self.format][1].pattern.sub(b" ", chunk) for chunk in chunks)
        for decoded in super()._decode(chunks, decoder):
            yield decoded.in_each_view(_without_directives)


def _without_directives(decoded: Decoded) -> Decoded:
    return replace(decoded, rejects=[reject for reject in decoded.rejects if why(reject) != NO_RECORD])

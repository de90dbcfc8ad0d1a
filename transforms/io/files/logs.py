"""Log files: which format their first lines show, and their reader."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from ....sketches.errors import ArgumentError
from ...model.events import Decoded
from ...model.rejects import Reason, why
from ..decoders.decoder import Decoder
from ..decoders.fields import WHOLE_MESSAGE, Fields
from ..decoders.formats import MessageFormat
from ..decoders.lines.access import access_log
from ..decoders.lines.cells import as_array
from ..decoders.lines.delimited import NO_RECORD
from ..decoders.lines.dialects import FLOW_LINE, LOGS
from ..decoders.lines.pairs import WORD
from ..decoders.messages import Messages
from ..decoders.names import list_columns, matching_columns
from ..decoders.paths import suggest_field
from .lines import LineReader
from .partial_lines import PREFIX, LineJoiner
from .reader import with_faults

_ZEEK = re.compile(rb"\s*(#[^\r\n]*[\r\n]+)*?#(separator \S+[\r\n]+#\w|fields\t)")
_W3C = re.compile(rb"\s*(#[^\r\n]*[\r\n]+)*?#Fields:[ \t]*[^\s,]+([ \t]+[^\s,]+)*[ \t]*[\r\n]", re.IGNORECASE)
_LATER_FIELDS = re.compile(rb"[\r\n](?:(#fields\t)|#Fields: )[^,\r\n]*[\r\n]")
_LINES_EXAMINED = 100
_BYTES_EXAMINED = 1 << 14
_KEY = re.compile(rb"[\w@\x80-\xff][\w.@/\x80-\xff-]*")
_UNFINISHED = Reason("the line is partial, and the file ends before its last part")


def declared_format(head: bytes) -> str | None:
    """The format whose directives start the file, if any do."""
    return "zeek" if _ZEEK.match(head) else "w3c" if _W3C.match(head) else None


def is_cri(head: bytes) -> bool:
    """Whether most of the first lines start as those of Kubernetes' containers do."""
    lines = _first_lines(head)
    return 2 * sum(bool(PREFIX.match(line)) for line in lines) > len(lines)


def _first_lines(head: bytes) -> list[bytes]:
    return [line for line in head.splitlines() if line.strip()][:_LINES_EXAMINED]


def likely_format(head: bytes, fields: Fields) -> str | None:
    """The format that most of the first lines fit, or that a directive among them shows."""
    lines = _first_lines(head)
    if is_cri(head):
        own = all(
            path.partition(".")[0] in (*access_log("cri").logged, WHOLE_MESSAGE) for path in fields.paths
        )
        return "cri" if own or not _has_pairs(lines, fields) else "logfmt"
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
    return "logfmt" if _has_pairs(lines, fields) else None


def _has_pairs(lines: list[bytes], fields: Fields) -> bool:
    """Whether most lines are logfmt. Refuses those whose wanted values may not end at the next space."""
    wanted = {path.encode(errors="replace") for path in fields.paths}
    rows = [list(WORD.finditer(line[:_BYTES_EXAMINED])) for line in lines]
    keys = [{word["key"] for word in words if _KEY.fullmatch(word["key"] or b"")} for words in rows]
    is_named = any(own & wanted for own in keys)  # or else the first word must be a pair
    fitting = (own and (is_named or words[0]["key"] in own) for words, own in zip(rows, keys, strict=True))
    if 2 * sum(map(bool, fitting)) < len(lines):
        return False
    doubtful = [
        (word["key"].decode(), word["value"].endswith((b",", b";")) or not following["key"])
        for words in rows
        for word, following in pairwise(words)
        if word["key"] in wanted and not word["value"].startswith(b'"')
    ]
    for key in (key for key, in_doubt in doubtful if in_doubt):
        raise ArgumentError(
            f"the lines have key=value pairs, but the value of {key!r} may not end at the next space; "
            "if it does, set `format` to logfmt, and otherwise describe the line with `log_format`"
        )
    return True


def _fitting(lines: list[bytes], log_format: str) -> set[int]:
    lengths = np.array([len(line) for line in lines], np.int64)
    ends = lengths.cumsum()
    left = ends - lengths
    access_log(log_format).match(as_array(b"".join(lines)), left, ends, ())
    return set(np.flatnonzero(left < 0).tolist())


@dataclass(frozen=True)
class LogReader(LineReader):
    """A reader of a log, whose directives are no records. One that `is_cri` may have lines in parts."""

    delimiter: str | None = None
    is_cri: bool = False

    def decoder(self) -> Decoder:
        return Decoder(
            self.fields, MessageFormat(self.format, delimiter=self.delimiter), split=False, warned=self.warned
        )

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
        # A directive may change the meaning of all the lines after it, and a line's parts may lie apart.
        return [0, self.file.size] if self.format in LOGS or self.is_cri else super().borders(split_bytes)

    def sample(self) -> tuple[list[Decoded], Self]:
        if not self.is_cri:
            return super().sample()
        decoder = self.decoder()
        return list(self._decode([LineJoiner().join(self.text.head())], decoder)), self._settled_by(decoder)

    def read(self, start: int, end: int) -> Iterator[Decoded]:
        if not self.is_cri:
            yield from super().read(start, end)
            return
        decoder, joiner = self.decoder(), LineJoiner()
        yield from self._decode(map(joiner.join, self.text.chunks(start, end)), decoder)
        if faults := [(line, _UNFINISHED) for line in joiner.unfinished]:
            nothing = decoder.decode(Messages.from_pairs((), origin=self.file.name))
            yield with_faults(nothing, self.file.name, faults)

    def _decode(self, chunks: Iterable[bytes], decoder: Decoder) -> Iterator[Decoded]:
        if (
            self.format in LOGS and not self.fields.paths
        ):  # its folder gives every field, so nothing is scanned
            chunks = (LOGS[self.format][1].pattern.sub(b" ", chunk) for chunk in chunks)
        for decoded in super()._decode(chunks, decoder):
            yield decoded.in_each_view(_without_directives)


def _without_directives(decoded: Decoded) -> Decoded:
    return replace(decoded, rejects=[reject for reject in decoded.rejects if why(reject) != NO_RECORD])

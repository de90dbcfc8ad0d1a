"""How the lines of each delimited format are cut, and the directives by which a log says so itself."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from .cells import Spelling
from .kernels import BACKSLASHED, BLANKS, EITHER, ESCAPED, QUOTED, RAW
from .templates import MORE

QUOTINGS = {"csv-escaped": BACKSLASHED, "tsv-quoted": QUOTED, "tsv-raw": RAW, "tsv-escaped": ESCAPED}
FLOW_FIELDS = (
    *("version", "account-id", "interface-id", "srcaddr", "dstaddr", "srcport", "dstport", "protocol"),
    *("packets", "bytes", "start", "end", "action", "log-status"),
)
"""Those of an AWS VPC flow log in the default format."""

_TAB = ord("\t")


@dataclass(frozen=True)
class Dialect:
    """The columns of a delimited format, and how its cells are written.

    With `joins_time`, the columns date and time make one time, which is in UTC unless it `is_local`.
    `tail` is the rest of a delimiter of several bytes.
    """

    names: tuple[str, ...]
    delimiter: int
    quoting: int
    spelling: Spelling
    joins_time: bool = False
    is_local: bool = False
    tail: bytes = b""

    @property
    def open_ended(self) -> bool:
        """Whether a line may have more cells than are named."""
        return self.names[-1] == MORE

    @property
    def width(self) -> int:
        return len(self.names) - self.open_ended


def _zeek(dialect: Dialect, line: bytes) -> Dialect:
    if found := re.fullmatch(rb"#separator (.+?) *", line):
        mark = re.sub(rb"\\x([0-9A-Fa-f]{2})", lambda escape: bytes([int(escape[1], 16)]), found[1])
        return replace(ZEEK, delimiter=mark[0], tail=mark[1:])
    name, mark, rest = line.partition(bytes([dialect.delimiter]) + dialect.tail)
    if name == b"#fields" and mark:
        return replace(dialect, names=tuple(one.decode(errors="replace") for one in rest.split(mark)))
    if name == b"#unset_field":
        return replace(dialect, spelling=replace(dialect.spelling, null=rest))
    if name == b"#empty_field":
        return replace(dialect, spelling=replace(dialect.spelling, empty=rest))
    return dialect


def _w3c(dialect: Dialect, line: bytes) -> Dialect:
    name, _, rest = line.decode(errors="replace").partition(":")
    match name[1:].strip().lower():
        case "fields":
            return replace(dialect, names=tuple(rest.split()))
        case "time format":  # Windows Firewall's
            return replace(dialect, is_local=rest.strip().lower() == "local")
    return dialect


def _flow(dialect: Dialect, line: bytes) -> Dialect | None:
    names = tuple(line.decode().split())
    return replace(dialect, names=names) if set(names) & set(FLOW_FIELDS) else None


@dataclass(frozen=True)
class Directives:
    """A log's directives: lines that have `marker` as their start, or else consist of names.

    `apply` gives the dialect after such a line, or None if the line is no directive after all.
    """

    marker: bytes | None
    apply: Callable[[Dialect, bytes], Dialect | None]

    @property
    def pattern(self) -> re.Pattern[bytes]:
        """Finds such lines in a text."""
        line = re.escape(self.marker) + rb"[^\r\n]*" if self.marker else rb"[a-z -]+(?![^\r\n])"
        return re.compile(rb"(?<![^\r\n])" + line)


ZEEK = Dialect((), _TAB, RAW, Spelling(b"-", b"(empty)", escapes=True))
LOGS = {
    "w3c": (Dialect((), BLANKS, EITHER, Spelling(b"-"), joins_time=True), Directives(b"#", _w3c)),
    "zeek": (ZEEK, Directives(b"#", _zeek)),
    "vpc-flow": (Dialect(FLOW_FIELDS, ord(" "), RAW, Spelling(b"-")), Directives(None, _flow)),
}
FLOW_LINE = re.compile(rb"2 (\d{12}|unknown) eni-\w+( \S+){10} (OK|NODATA|SKIPDATA) *")


def table_dialect(format: str, names: tuple[str, ...], delimiter: str | None) -> Dialect:
    """The dialect of csv, of tsv, or of one of `QUOTINGS`."""
    mark = ord(delimiter or ("," if format.startswith("csv") else "\t"))
    quoting = QUOTINGS.get(format, EITHER if mark in b"\t|" else QUOTED)
    return Dialect(names, mark, quoting, Spelling(escapes=quoting == ESCAPED))

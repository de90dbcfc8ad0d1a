"""Logs that follow a template: the common and combined formats, CRI's, and any `log_format`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ....model.rejects import Reason
from .. import tags
from ..paths import hint
from ..scanner import Found, Wanted
from .cells import Spelling, parse_times, put_lines, trimmed
from .kernels import REST
from .templates import MORE, PARTS, Step, Template, compile_template, read_log_format, with_rest

_CLIENTS: dict[str, dict[str, bytes]] = {
    "$remote_addr:$remote_port - $remote_user": {"remote_addr": b"0123456789."},
    "[$remote_addr]:$remote_port - $remote_user": {},
    "$remote_addr - $remote_user": {},
    "$host:$server_port $remote_addr - $remote_user": {},
    "$host $remote_addr - $remote_user": {},
    # With spaces in the user's name, a line that has other fields before the client would fit this too.
    "$remote_addr $remote_ident $remote_user": {"remote_user": bytes(range(33, 256))},
}
"""How a standard format's lines may start, each with the bytes that some of its variables are held to."""
_COMMON = ' [$time_local] "$request" $status $body_bytes_sent'
STANDARD = {"common": _COMMON, "combined": _COMMON + ' "$http_referer" "$http_user_agent"'}
_OWN_LAYOUT = "for a layout of your own, give `log_format`"
_CRI_PREFIX = [
    Step("time", b" ", frozenset(b"0123456789-:.+TZ"), 20),
    Step("stream", b" ", frozenset(b"stdouerr"), 6),
]
_CRI = (
    Template([*_CRI_PREFIX, Step("tag", b" ", frozenset(b"F"), 1), Step("log", b"", traits=REST)]),
    Template([*_CRI_PREFIX, Step("tag", b"", frozenset(b"F"), 1)]),
)


class AccessLog:
    """The templates that a log's lines may have, in the order in which they are tried.

    `advice` is for a line that fits none.
    """

    def __init__(self, title: str, templates: Sequence[Template], spelling: Spelling, advice: str) -> None:
        self.title, self.templates, self.spelling, self.advice = title, templates, spelling, advice
        self.logged = list(dict.fromkeys(name for template in templates for name in template.names))
        self.sources: dict[str, str] = {}
        """The variable that each of the others is a part of."""
        for whole, layouts in PARTS.items():
            if whole in self.logged or whole in self.sources:
                self.sources |= {part: whole for part in layouts[0].names if part not in self.logged}

    def match(self, data: Bytes, starts: Ints, ends: Ints, names: Sequence[str]) -> Ints:
        """The cells of these logged variables. The starts of the lines that fit are set to -1."""
        return _match(self.templates, data, starts, ends, names)


@lru_cache(maxsize=16)
def access_log(log_format: str) -> AccessLog:
    """The log that a standard format's name, or the text of a `log_format`, describes."""
    if rest := STANDARD.get(log_format):
        templates = [compile_template(client + rest, narrowed=own) for client, own in _CLIENTS.items()]
        return AccessLog(f"the {log_format} log format", templates, Spelling(b"-", escapes=True), _OWN_LAYOUT)
    if log_format == "cri":
        advice = "a partial line, whose tag is P, is joined to the rest only in a file"
        return AccessLog("the cri log format", _CRI, Spelling(), advice)
    template, escape = read_log_format(log_format)
    spelling = Spelling(b"-" * (escape == "default"), escapes=escape != "none")
    templates = with_rest(compile_template(template, escape))
    advice = f"if lines have further fields, end it with a space and {MORE}" * (not template.endswith(MORE))
    return AccessLog("the `log_format`", templates, spelling, advice * (len(templates) == 1))


class AccessScanner:
    """A scanner of the lines of an access log."""

    def __init__(self, wanted: Wanted, log: AccessLog, log_format: str) -> None:
        self._log = log
        self._names = [path and path.removeprefix("$").lower() for path in wanted.paths]
        known = [*log.logged, *log.sources]
        for name, subject in zip(self._names, wanted.subjects.values(), strict=True):
            if name is not None and name not in known:
                instead = hint(name, tuple(known))
                advice = instead.advice or _OWN_LAYOUT * (log_format in STANDARD)
                if log_format == "cri" and not instead.may_be_in_text:
                    advice = f"if the log holds JSON, name log.{name}; if pairs, set `format` to logfmt"
                if f"${name}" in log_format.replace("${", "$"):
                    advice = "nothing sets it apart from the variable next to it"
                cause = f"is not in {log.title}, which has {', '.join(known)}"
                raise replace(instead, detail="", advice=advice).error(subject, cause)
        self._logged = list(dict.fromkeys(self._root(name) for name in self._names if name))

    def _root(self, name: str) -> str:
        return self._root(self._log.sources[name]) if name in self._log.sources else name

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        starts, ends = trimmed(found.data, starts, ends)
        left = starts.copy()
        spans = dict(zip(self._logged, self._log.match(found.data, left, ends, self._logged), strict=True))
        found.failures.add(
            left >= 0, Reason(f"does not fit {self._log.title}", "the line", advice=self._log.advice)
        )
        for field, (name, cells) in enumerate(zip(self._names, found.cells, strict=True)):
            if name is None:
                put_lines(cells, starts, ends)
                continue
            cells[:] = self._spans(name, spans, found.data)
            self._log.spelling.read(cells, found, field)
            if name == "time_local":
                times, read = parse_times(found.data, cells, [b"%d/%b/%Y:%H:%M:%S %z"])
                cells[0, read], cells[1, read] = tags.INSTANT, times[read]
            elif name == "body_bytes_sent":  # Apache writes - for 0
                nulls = cells[0] == tags.NULL
                cells[0, nulls], cells[1, nulls] = tags.INTEGER, 0

    def _spans(self, name: str, spans: dict[str, Ints], data: Bytes) -> Ints:
        """A variable's spans, cut from another's if need be. The parts of a malformed request are null."""
        if name not in spans:
            source = self._log.sources[name]
            whole, parts = self._spans(source, spans, data), list(PARTS[source][0].names)
            left = np.where(whole[0] == tags.TEXT, whole[1], -1)
            cells = _match(PARTS[source], data, left, whole[2], parts)
            cells[:, 0, (whole[0] == tags.NULL) | (left >= 0)] = tags.NULL
            for part, own in zip(parts, cells, strict=True):
                if self._log.sources.get(part) == source:
                    spans[part] = own
        return spans[name]


def _match(
    templates: Sequence[Template], data: Bytes, starts: Ints, ends: Ints, names: Sequence[str]
) -> Ints:
    cells = np.zeros((len(names), 3, len(starts)), np.int64)
    for template in templates:
        if not template.match(data, starts, ends, names, cells):
            break
    return cells

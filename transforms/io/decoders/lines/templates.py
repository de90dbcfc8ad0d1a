"""Templates of lines, written as nginx's `log_format` is, and compiled for the kernel."""

import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.errors import ArgumentError
from .cells import as_array
from .kernels import ALLOWED, ENCLOSED, NOTABLE, PADDED, REST, USER, match_lines

MORE = "..."
"""At the end of a template or of the columns: lines may have further fields."""

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
_PASTED = re.compile(r"""\s*(log_format\s|(\w+\s+)?(escape=\w+\s|'.*'\s*;?\s*$|".*"\s*;\s*$))""", re.DOTALL)
_TOKEN = re.compile(r"""\s*(?:#.*|'((?:\\.|[^'\\])*)'|"((?:\\.|[^"\\])*)"|([^\s'";][^\s;]*)|(;|$))""")
_CONTROLS = {"t": "\t", "r": "\r", "n": "\n"}
_ESCAPES = ("default", "json", "none")

_ANY = frozenset(range(256))
_WORD = _ANY - set(b" \t")
_HOST = frozenset((string.ascii_letters + string.digits + "-._:[]%*~").encode())
_ADDRESS = _HOST | set(b"/")
_NUMBER = frozenset(b"0123456789.-")
_METHOD = frozenset((string.ascii_uppercase + "_-").encode())
_KINDS = (
    (
        re.compile(
            r"status|\w*bytes_(sent|received)|(request|session)_(time|length)|msec|pid|\w+_port"
            r"|connection(_requests|_time)?|upstream_(status|\w+_time|response_length)"
        ),
        _NUMBER,
    ),
    (re.compile(r"host|hostname|server_name|scheme"), _HOST),
    (re.compile(r"(remote|server|realip_remote|proxy_protocol)_addr"), _ADDRESS),
    (re.compile(r"request_method"), _METHOD),
    (re.compile(r"time_local"), frozenset((string.ascii_letters + string.digits + "/: +-").encode())),
    (re.compile(r"server_protocol|remote_ident"), _WORD),
)
_LIST = re.compile(r"upstream_(addr|status|\w+_time|response_length|bytes_\w+)|\w+_x_forwarded_for")
_SPACED = re.compile(r"time_local|remote_user|http_(user_agent|cookie|accept\w*|authorization)")
_OF_NGINX = re.compile(
    r"(arg|content|cookie|document|geoip2?|gzip|http|proxy|query|remote|request|sent|server|ssl|time|upstream)_.*"
    r"|args|request|uri"
)
_SHORTEST = {"time_local": 26, "time_iso8601": 25, "remote_addr": 1, "status": 1, "body_bytes_sent": 1}


@dataclass(frozen=True)
class Step:
    """A variable, made of `allowed` bytes, and the literal after it, of which the next may keep the end."""

    name: str
    literal: bytes
    allowed: frozenset[int] = _ANY
    shortest: int = 0
    is_list: bool = False
    kept: int = 0
    traits: int = 0


class Template:
    """A line's layout. `names` gives the first and last step of each variable that can be told apart."""

    def __init__(self, steps: Sequence[Step], escapes: bool = False, open_ended: bool = False) -> None:
        self.steps, self.escapes, self.open_ended = steps, escapes, open_ended
        self.names: dict[str, tuple[int, int]] = {}
        for index, step in enumerate(steps):
            for name in step.name.split():
                first, last = self.names.setdefault(name, (index, index))
                if name == "request" and " " in step.name and last == index - 1:
                    self.names[name] = first, index
        self._literals = as_array(b"".join(step.literal for step in steps))
        self._steps = np.zeros((len(steps), 6), np.int64)
        self._classes = np.zeros((len(steps), 256), np.uint8)
        at = 0
        for index, step in enumerate(steps):
            length = len(step.literal)
            self._steps[index] = at, length, length - step.kept, step.shortest, step.is_list, step.traits
            self._classes[index, list(step.allowed)] = ALLOWED
            notable = (step.literal[:1] or b" ") + b"\\" * escapes + b", " * step.is_list
            self._classes[index, list(notable)] |= NOTABLE
            at += length

    def match(self, data: Bytes, starts: Ints, ends: Ints, names: Sequence[str], cells: Ints) -> int:
        """Fill the cells of the lines that fit, set their starts to -1, and count the others."""
        wanted = np.array([self.names.get(name, (-1, -1)) for name in names], np.int64).reshape(-1, 2)
        program = self._steps, self._literals, self._classes, self.escapes, self.open_ended
        return match_lines(
            data, starts, ends, *program, wanted, np.empty((len(self._steps), 2), np.int64), cells
        )


def read_log_format(text: str) -> tuple[str, str]:
    """The template and its `escape`, from a bare template or from the directive as it is in nginx.conf.

    >>> read_log_format("log_format main escape=json '$host ' '$status';")
    ('$host $status', 'json')
    """
    template, escape = _read_directive(text) if _PASTED.match(text) else (text, "default")
    if escape not in _ESCAPES:
        raise ArgumentError(f"`log_format` has escape={escape}, and nginx knows only {', '.join(_ESCAPES)}")
    if not _VARIABLE.search(template):
        advice = "put it in single quotes, or the shell removes them"
        if re.search(r"%[>{a-zA-Z]", template):
            advice = "write Apache's %h as $remote_addr, %t as [$time_local], and so on"
        raise ArgumentError(f"`log_format` has none of nginx's variables, such as $remote_addr; {advice}")
    template = template.rstrip(" \r\n")
    if re.search(r"[\r\n]", template):
        raise ArgumentError(
            "`log_format` must describe one line; if it is pasted from nginx.conf, keep its quotes"
        )
    return template, escape


def _read_directive(text: str) -> tuple[str, str]:
    words: list[str] = []
    at, named = 0, False
    while (token := _TOKEN.match(text, at)) and token[4] is None:
        word, at = token[1] or token[2] or token[3], token.end()
        named = named or (not words and token[3] is not None and not re.match(r"escape=|\$", token[3]))
        if word:
            words.append(re.sub(r"""\\(["'\\trn])""", lambda pair: _CONTROLS.get(pair[1], pair[1]), word))
    if token is None:
        raise ArgumentError(f"`log_format` has a quote that is not closed: {text[at:].strip()[:40]}")
    if re.sub(r"#.*", "", text[token.end() :]).strip():
        raise ArgumentError("`log_format` goes on after its semicolon; give one directive")
    if named and words.pop(0) == "log_format" and words and not re.search(r"^escape=|\$", words[0]):
        del words[0]
    escape = words.pop(0).removeprefix("escape=") if words and words[0].startswith("escape=") else "default"
    return "".join(words), escape


def compile_template(
    template: str, escape: str = "default", narrowed: Mapping[str, bytes] | None = None
) -> Template:
    """nginx writes no tab or quote inside a variable, unless `escape` is none.

    Only a standard format has `narrowed`, the bytes of some variables. Its lines may go on, as may those
    of a template that ends with `MORE`.
    """
    is_standard = narrowed is not None
    open_ended = is_standard or template.endswith(f" {MORE}")
    lead, *parts = _VARIABLE.split(template.removesuffix(f" {MORE}"))
    steps = [Step("", lead.encode(), frozenset())] if lead else []
    names = [(braced or bare).lower() for braced, bare in zip(parts[0::3], parts[1::3], strict=True)]
    before, joined = lead, False
    for name, literal, following in zip(names, parts[2::3], [*names[1:], None], strict=True):
        if not literal and following in ("uri", "request_uri") and name.endswith("host"):
            steps.append(Step("" if joined else name, b"/", _HOST, kept=1))
        elif not literal and following:
            joined = True
            continue
        else:
            between_spaces = not literal.strip(" ") if literal else before.endswith(" ")
            steps += _steps("" if joined else name, literal.encode(), between_spaces, is_standard)
            if before.endswith('"') and literal[:2] in ('"', '" ') and escape != "none" and not _kind(name):
                steps[-1] = replace(steps[-1], traits=ENCLOSED)
        before, joined = literal, False
    steps = [replace(s, allowed=frozenset((narrowed or {}).get(s.name, s.allowed))) for s in steps]
    if escape != "none":
        steps = [replace(step, allowed=step.allowed - set(b'"\t')) for step in steps]
    return Template(steps, escape != "none", open_ended)


def with_rest(strict: Template) -> list[Template]:
    """The templates to try, so that a last variable of the user's own may take the rest of the line.

    Such logs pad their words with spaces, as in "Jan  1". In nginx's, two spaces are an empty variable.
    """
    *others, last = strict.steps
    if (
        last.literal
        or strict.open_ended
        or not last.name
        or _OF_NGINX.fullmatch(last.name)
        or _kind(last.name)
    ):
        return [strict]
    padded = [strict.steps[0]] + [
        replace(step, traits=step.traits | PADDED * before.literal.endswith(b" "))
        for before, step in zip(others, strict.steps[1:], strict=True)
    ]
    rest = Template([*padded[:-1], Step(last.name, b"", traits=padded[-1].traits | REST)], strict.escapes)
    if any(_OF_NGINX.fullmatch(name) for name in strict.names):
        return [strict, rest]
    return [Template(padded, strict.escapes), rest, strict]


def _steps(name: str, literal: bytes, between_spaces: bool, is_standard: bool) -> list[Step]:
    if name == "request" and literal and between_spaces:
        return [
            Step("request request_method", b" ", _METHOD, 1),
            Step("request request_uri", b" HTTP/", kept=5),
            Step("request server_protocol", literal, _WORD),
        ]
    spaced = not between_spaces or name == "request" or _SPACED.fullmatch(name)
    allowed = _kind(name) or (_ANY if spaced else _WORD)
    # Behind a proxy, X-Forwarded-For is often logged in the client's place.
    is_list = bool(_LIST.fullmatch(name)) or (is_standard and name == "remote_addr")
    traits = USER * (name == "remote_user" and literal.startswith(b" "))
    return [Step(name, literal, allowed, _SHORTEST.get(name, 0), is_list, traits=traits)]


def _kind(name: str) -> frozenset[int] | None:
    """The bytes of a variable that is a number, an address or the like."""
    return next((kind for names, kind in _KINDS if names.fullmatch(name)), None)


PARTS = {
    "request": (
        Template(
            [
                Step("request_method", b" ", _METHOD, 1),
                Step("request_uri", b" HTTP/", kept=5),
                Step("server_protocol", b"", _WORD),
            ]
        ),
        Template([Step("request_method", b" ", _METHOD, 1), Step("request_uri", b"", _WORD, 1)]),
    ),
    "request_uri": (
        Template([Step("uri", b"?"), Step("args query_string", b"")]),
        Template([Step("uri", b"")]),
    ),
}
"""The variables that have others inside them, each with its layouts."""

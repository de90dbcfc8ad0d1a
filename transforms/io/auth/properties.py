"""Client properties, from a file as Java or librdkafka reads it and from the environment."""

import os
import re
from collections.abc import Mapping

from ....sketches.errors import ArgumentError
from ..filesystem import read_whole

Properties = Mapping[str, str]

ENVIRONMENT_PREFIX = "FREQSKETCH_KAFKA_"

_LINE = re.compile(r"([^=:\s]+)\s*[=:\s]\s*(.*)")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}
_JAAS_OPTION = re.compile(r"""([\w.]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;]+))""")
# Only librdkafka has these, and it knows no escapes: a backslash in a password is a backslash.
_LITERAL = re.compile(
    r"sasl\.(username|password|oauthbearer\.client\.(id|secret))|(ssl|https)\.(ca|certificate|key|crl)\.location"
)


def load_properties(path: str | None) -> dict[str, str]:
    """The file's properties, overridden by variables such as FREQSKETCH_KAFKA_SASL_PASSWORD."""
    variables = {
        name.removeprefix(ENVIRONMENT_PREFIX).lower().replace("_", "."): value
        for name, value in os.environ.items()
        if name.startswith(ENVIRONMENT_PREFIX)
    }
    named = variables.pop("config", None)
    path = path or named
    if not path:
        return variables
    try:
        content = read_whole(path)
    except OSError as error:
        raise ArgumentError(f"cannot read `kafka_config` {path}: {error.strerror}") from None
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # Java's own encoding for such files
    return _parse(text, path) | variables


def jaas_options(entry: str) -> dict[str, str]:
    """The options of a `sasl.jaas.config` entry, such as its username and password."""
    return {name: _unescape("".join(values)) for name, *values in _JAAS_OPTION.findall(entry)}


def _parse(text: str, path: str) -> dict[str, str]:
    properties = {}
    lines = enumerate(re.split(r"\r\n?|\n", text), 1)
    for number, line in lines:
        line = line.strip()
        if not line or line[0] in "#!":
            continue
        if not (match := _LINE.fullmatch(line)):
            # The line is not shown, since it may be a password.
            raise ArgumentError(f"{path}, line {number}: expected NAME=VALUE")
        name, value = match.groups()
        if not _LITERAL.fullmatch(name):
            while (len(value) - len(value.rstrip("\\"))) % 2:
                value = value[:-1] + next(lines, (0, ""))[1].strip()
            value = _unescape(value)
        properties[name] = value
    return properties


def _unescape(text: str) -> str:
    def replace(match: re.Match[str]) -> str:
        code = match[1]
        return chr(int(code[1:], 16)) if len(code) == 5 else _CONTROLS.get(code, code)

    # Java writes a character beyond the first plane as two escapes.
    return _ESCAPE.sub(replace, text).encode("utf-16", "surrogatepass").decode("utf-16", "replace")

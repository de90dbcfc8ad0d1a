"""From an expression's text to its tree, refusing all that is not a function of one record."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .....sketches.errors import ArgumentError, suggest
from .engine import Node, Syntax, functions, keywords

FIELD = "FIELD"
"""The class of the node that stands for a record's field."""

_AT_NAME = re.compile(r"""'[^']*'|"[^"]*"|\$\$.*?\$\$|--[^\n]*|/\*.*?\*/|(@[A-Za-z_]\w*)""", re.DOTALL)
_MESSAGE_PART = re.compile(r"@(key|value|topic|header\..*)")
_PLAIN_PATH = re.compile(r"@?[^\W\d]\w*(\.[^\W\d]\w*|\[-?\d+\])*")
_BEFORE = len("SELECT ")
_CLASSES = {
    "BETWEEN",
    "CASE",
    "CAST",
    "COLLATE",
    "COMPARISON",
    "CONJUNCTION",
    "CONSTANT",
    "FUNCTION",
    "OPERATOR",
}
_CLOCK = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
_ONE_RECORD = "an expression sees one record, and no table, clock or chance"


def rebuilt(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy of `node` with `change` applied to each expression directly under it."""

    def visit(part: Any) -> Any:
        if isinstance(part, list):
            return [visit(item) for item in part]
        if isinstance(part, dict) and part.get("class") != "TYPE":
            return change(part) if "class" in part else rebuilt(part, change)
        return part

    return {name: visit(part) for name, part in node.items()}


def children(node: Node) -> list[Node]:
    found: list[Node] = []

    def note(child: Node) -> Node:
        found.append(child)
        return child

    rebuilt(node, note)
    return found


def with_children(node: Node, new: list[Node]) -> Node:
    waiting = iter(new)
    return rebuilt(node, lambda _: next(waiting))


def descendants(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from descendants(child)


def spelt(path: str) -> str:
    """A field's name as an expression has it: in quotes if it has other characters or is a word of SQL."""
    if _PLAIN_PATH.fullmatch(path) and path.partition(".")[0].lower() not in keywords():
        return path
    return '"' + path.replace('"', '""') + '"'


def spelt_in_quotes(path: str) -> str:
    """The same for advice that has the expression in a shell's double quotes."""
    return spelt(path).replace('"', '\\"')


def with_subscripts(node: Node, is_text: Callable[[str], bool]) -> Node:
    """Makes each constant subscript of a field a step of its path, as in a[2].b and a['b'].

    The index of a field that `is_text` picks a character instead. So a path that ends in its only index
    names, under "whole", the field whose kind decides that.
    """
    if node.get("resolved"):
        return node
    node = rebuilt(node, lambda child: with_subscripts(child, is_text))
    if node.get("type") not in ("ARRAY_EXTRACT", "STRUCT_EXTRACT"):
        return node
    whole, step = children(node)
    if whole["class"] != FIELD or step["class"] != "CONSTANT":
        return node
    path, kind, text = whole["path"], step["literal"]["kind"], step["literal"].get("text", "")
    if kind == "STRING":
        return {"class": FIELD, "path": f"{path}.{text}"}
    if kind != "INTEGER" or not int(text) or is_text(path) or _MESSAGE_PART.fullmatch(path):
        return node
    return {"class": FIELD, "path": f"{path}[{int(text)}]"} | ({} if "[" in path else {"whole": path})


class Parser:
    """A parser of one expression. Its errors say where in the text they are."""

    def __init__(self, syntax: Syntax, subject: str, text: str) -> None:
        self._syntax, self._subject, self._text = syntax, subject, text
        self._quotes: list[int] = []
        """Where the parsed text has quotes that the user's lacks."""

    def parse(self, named: Mapping[str, Node]) -> Node:
        """The tree, with a name's tree in its place if `named` has it, and otherwise a `FIELD`."""
        if not self._text.isprintable() and re.search("[\0\ud800-\udfff]", self._text):
            raise self.error("it is not text")
        parsed = self._syntax.parse(_AT_NAME.sub(self._quote, self._text))
        if parsed["error"]:
            raise self.error(parsed["error_message"], int(parsed.get("position", -1)))
        select, *others = (statement["node"] for statement in parsed["statements"])
        bare = self._syntax.bare["statements"][0]["node"]
        if (
            others
            or select | {"select_list": 0} != bare | {"select_list": 0}
            or len(select["select_list"]) > 1
        ):
            raise self.error(f"it must be one expression, with no comma or clause after it: {_ONE_RECORD}")
        (root,) = select["select_list"]
        if root["alias"]:
            raise self.error(f"an operator is missing before {root['alias']!r}")
        return self._checked(root, named)

    def error(self, problem: str, location: int = -1) -> ArgumentError:
        at = location - _BEFORE
        at -= sum(quote < at for quote in self._quotes)
        text, place = self._text.encode(errors="replace"), ""
        if 0 <= at <= len(text):
            place = f" at character {len(text[:at].decode(errors='ignore')) + 1}"
        return ArgumentError(f"{self._subject} is wrong{place} of {self._text!r}: {problem}")

    def _quote(self, match: re.Match[str]) -> str:
        """To SQL, a bare @ takes the absolute value."""
        if not match[1]:
            return match[0]
        start = len(self._text[: match.start()].encode()) + len(self._quotes)
        self._quotes += start, start + len(match[1].encode()) + 1
        return f'"{match[1]}"'

    def _checked(self, node: Node, named: Mapping[str, Node]) -> Node:
        kind, location = node["class"], node["query_location"]
        if kind == "COLUMN_REF":
            path = ".".join(node["column_names"])
            if path.lower() in _CLOCK:
                raise self.error(f"{path} cannot be used: {_ONE_RECORD}", location)
            return named.get(path, {"class": FIELD, "path": path})
        if kind == "LAMBDA":
            raise self.error("lambdas and -> cannot be used; for JSON inside text there is ->>", location)
        if kind not in _CLASSES:
            raise self.error(f"a {kind.lower().replace('_', ' ')} cannot be used: {_ONE_RECORD}", location)
        if kind == "FUNCTION":
            self._check_function(node)
        return rebuilt(node, lambda child: self._checked(child, named))

    def _check_function(self, node: Node) -> None:
        name, location, (pure, known) = node["function_name"].lower(), node["query_location"], functions()
        if node.get("schema", "") not in ("", "main"):
            raise self.error(f"write {name}({node['schema']}), not {node['schema']}.{name}()", location)
        if name not in known:
            raise self.error(f"there is no function {name}{suggest(name, sorted(pure))}", location)
        if name not in pure:
            raise self.error(f"{name} cannot be used: {_ONE_RECORD}", location)

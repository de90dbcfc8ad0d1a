"""Gives each use of a field its type. These are the rules of use, which need no record."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice, product
from string import ascii_lowercase

from .....sketches.errors import ArgumentError
from .engine import Node, Syntax
from .parsing import FIELD, children, descendants, rebuilt, with_children

TEXT, NUMBER, WHOLE, TIME = "VARCHAR", "DOUBLE", "BIGINT", "TIMESTAMP WITH TIME ZONE"
BOOLEAN, BYTES, WALL_TIME = "BOOLEAN", "BLOB", "TIMESTAMP"
OPERAND = "OPERAND"
"""The class of the node that stands for a field once its type is known."""

_READ_BY_THE_RULES = (TEXT, NUMBER, WHOLE, TIME, BYTES)
"""For any other type a field is read as text, which DuckDB casts."""
_COLUMNS = (*_READ_BY_THE_RULES, BOOLEAN, WALL_TIME)
NUMERIC = re.compile(r"(U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL\(.*\))$")
_NULL = '"NULL"'
_EQUALITIES = ("EQUAL", "NOTEQUAL", "IN", "NOT_IN", "DISTINCT_FROM", "NOT_DISTINCT_FROM")
DATE_TEXT = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?$")
_MOST_TRIALS = 300
PLACES = ascii_lowercase
"""The names that stand for the parts in a template."""


@dataclass(frozen=True)
class Operand:
    """A field, and how it is read. The type BOOLEAN only tells whether it is null."""

    path: str
    type: str
    prefix_bits: tuple[int, int] | None = None
    """Set if it is an address, which is read as the text of its network."""
    lenient: bool = False
    """Whether what cannot be read so is null, and no failure."""
    part: tuple[str, int] | None = None
    """Set if only one part of its text is read: the delimiter and the position, as `split_part` has them."""
    native: bool = False
    """Whether a float is read as it is, though it be infinite or not a number."""


class TypingError(Exception):
    """An expression's types do not fit. The arguments are the problem and its location."""


def substituted(node: Node, leaf: Callable[[Operand], Node]) -> Node:
    if node["class"] == OPERAND:
        return leaf(node["operand"])
    return rebuilt(node, lambda child: substituted(child, leaf))


def operands_of(node: Node) -> tuple[Operand, ...]:
    return tuple(dict.fromkeys(one["operand"] for one in descendants(node) if one["class"] == OPERAND))


def column(name: str) -> Node:
    return {"class": "COLUMN_REF", "type": "COLUMN_REF", "column_names": [name]}


class Inference:
    """The typing rules. A field, or a choice among fields, is open until its use settles it."""

    def __init__(self, syntax: Syntax) -> None:
        self._syntax, self._times_first = syntax, False

    def type_of(self, node: Node, run: bool = False) -> str:
        try:
            return self._syntax.type_of(
                substituted(node, lambda operand: column(operand.type)), _COLUMNS, run
            )
        except ArgumentError as error:
            raise TypingError(str(error), node.get("query_location", -1)) from None

    def resolve(self, node: Node) -> Node:
        """`node` with all under it settled, except what its own use must settle."""
        if node["class"] in (FIELD, OPERAND) or node.get("resolved"):
            return node
        parts = [self.resolve(child) for child in children(node)]
        try:
            return self._resolve(node, parts) | {"resolved": True}
        except TypingError:
            if not self._times_first:
                # Under it may be a call that takes numbers or times, as `epoch_ms` and `-` do.
                other = copy(self)
                other._times_first = True
                with suppress(TypingError):
                    return other.resolve(node)
            raise

    def _resolve(self, node: Node, parts: list[Node]) -> Node:
        kind, name = node["type"], node.get("function_name", "").lower()
        if name == "if" and len(parts) == 3:
            return self.resolve(self.fill("CASE WHEN a THEN b ELSE c END", *parts))
        if name == "nullif" and len(parts) == 2:
            return self.resolve(self.fill("CASE WHEN a = b THEN NULL ELSE a END", *parts))
        if kind == "CASE_EXPR":
            tests = range(0, len(parts) - 1, 2)
            parts = [self.settle(part, BOOLEAN) if at in tests else part for at, part in enumerate(parts)]
        if _branches(node):
            return with_children(node, parts)
        if name == "ip_prefix":
            return self._prefix(node, parts)
        if name == "split_part" and (part := _part_of_field(parts)):
            return part
        if kind == "OPERATOR_CAST":
            return self._cast(node, parts[0])
        if kind in ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL") and parts[0]["class"] == FIELD:
            parts = [as_node(Operand(parts[0]["path"], BOOLEAN))]
        elif node["class"] == "CONJUNCTION" or kind == "OPERATOR_NOT":
            parts = [self.settle(part, BOOLEAN) for part in parts]
        elif kind.startswith("COMPARE_") or name in ("greatest", "least"):
            return self._comparison(node, parts, ordered=kind.removeprefix("COMPARE_") not in _EQUALITIES)
        elif name == "//":
            # DuckDB gives the fraction of a quotient of floats, which is wanted only if the input has floats.
            call = self._call(node, parts)
            return call if any(one.native for one in operands_of(call)) else self.fill("trunc(a)", call)
        else:
            return self._call(node, parts)
        return self._bound(node, parts)

    def _bound(self, node: Node, parts: list[Node]) -> Node:
        """`node` over these parts. Raises `TypingError` unless their types fit."""
        self.type_of(node := with_children(node, parts))
        return node

    def _comparison(self, node: Node, parts: list[Node], ordered: bool) -> Node:
        common = self._compared_as(parts, ordered)
        return self._bound(node, [self.settle(part, common) for part in parts])

    def settle(self, node: Node, wanted: str = TEXT) -> Node:
        """A resolved node where its use wants this type. Text is converted; other types are left to SQL."""
        if node["class"] == FIELD and wanted in _READ_BY_THE_RULES:
            return as_node(Operand(node["path"], wanted))
        if _branches(node):
            common = self._typed([node]) or TEXT if wanted == TEXT else wanted
            return _with_branches(node, lambda branch: self.settle(branch, common))
        if wanted != TEXT and (node["class"] == FIELD or self.type_of(node) == TEXT):
            return self.fill(f"CAST(a AS {wanted})", self.settle(node))
        return node

    def _typed(self, nodes: Sequence[Node]) -> str | None:
        """The type that the first of these which is neither text nor null gives to its peers."""
        fixed = [leaf for node in nodes for leaf in leaves(node) if leaf["class"] != FIELD]
        if any(abs(int(literal_of(leaf, "INTEGER") or 0)) >= 2**53 for leaf in fixed):
            return "HUGEINT"
        for kind in map(self.type_of, fixed):
            if kind not in (TEXT, _NULL):
                return NUMBER if NUMERIC.match(kind) else _read_as(kind)
        return None

    def _compared_as(self, parts: list[Node], ordered: bool) -> str:
        if typed := self._typed(parts):
            return typed
        fixed = [leaf for part in parts for leaf in leaves(part) if leaf["class"] != FIELD]
        if not ordered:
            return TEXT
        if any(DATE_TEXT.match(literal_of(leaf, "STRING") or "") for leaf in fixed) and any(
            map(is_open, parts)
        ):
            return TIME
        return TEXT if TEXT in map(self.type_of, fixed) else NUMBER

    def _target(self, cast: Node) -> str:
        return self.type_of(with_children(cast, [self._syntax.node("NULL")]))

    def _cast(self, cast: Node, child: Node) -> Node:
        return self._bound(cast, [self._cast_from(cast, child)])

    def _cast_from(self, cast: Node, child: Node) -> Node:
        if not is_open(child):
            return self.settle(child)
        target = self._target(cast)
        source = _read_as(target) if target != WHOLE else TEXT  # SQL's casts round, and ours do not
        child = self.settle(child, source if source in _READ_BY_THE_RULES else TEXT)
        if cast["try_cast"] and child["class"] == OPERAND:
            return as_node(replace(child["operand"], lenient=True))
        return self.fill("TRY(a)", child) if cast["try_cast"] else child

    def _call(self, node: Node, parts: list[Node]) -> Node:
        """The call with the first types that fit, of text, numbers, times and the rest."""
        whole = node.get("function_name", "").lower() in ("//", "%", "mod")
        numbers = (WHOLE, NUMBER) if whole else (NUMBER, WHOLE)
        others = (TIME, *numbers) if self._times_first else (*numbers, TIME)
        choices = [
            [self.settle(part, kind) for kind in (TEXT, *others, BYTES, BOOLEAN)]
            if part["class"] != "CONSTANT" and self.type_of(self.settle(part)) == TEXT
            else [self.settle(part, kind) for kind in (numbers if is_open(part) else (TEXT,))]
            for part in parts
        ]
        errors = []
        for choice in islice(product(*choices), _MOST_TRIALS):
            try:
                return self._bound(node, list(choice))
            except TypingError as error:
                errors.append(error)
        raise errors[0]

    def _prefix(self, node: Node, parts: list[Node]) -> Node:
        bits = [int(literal_of(part, "INTEGER") or -1) for part in parts[1:]]
        if len(bits) != 2 or not (0 <= bits[0] <= 32 and 0 <= bits[1] <= 128):
            raise TypingError(
                "write ip_prefix(address, 24, 48), with the bits to keep of IPv4 (0 to 32) and IPv6 (to 128)",
                node["query_location"],
            )

        def of(address: Node) -> Node:
            if address["class"] == FIELD:
                return as_node(Operand(address["path"], TEXT, (bits[0], bits[1])))
            if _branches(address):
                return _with_branches(address, of)
            return self._bound(node, [address, *parts[1:]])

        return of(parts[0])

    def unless(self, test: Node, node: Node, cause: str, advice: str = "") -> Node:
        """`node`, except that a record for which `test` is true fails, with this cause and advice."""
        failing = self.fill("CASE WHEN a THEN 'refused' END", test) | {"refusal": (cause, advice)}
        checked = self.fill("CASE WHEN a::BOOLEAN IS NULL THEN b END", failing, node)
        return checked | {"resolved": True, "closed": True}

    def fill(self, template: str, *parts: Node) -> Node:
        """The template's tree, with the parts for a, b, c and so on."""

        def visit(node: Node) -> Node:
            if node["class"] == "COLUMN_REF":
                return parts[PLACES.index(node["column_names"][0])]
            return rebuilt(node, visit) | {"query_location": 0}

        return visit(self._syntax.node(template))


def as_node(operand: Operand) -> Node:
    return {"class": OPERAND, "operand": operand}


def _part_of_field(arguments: list[Node]) -> Node | None:
    """The usual `split_part`, as an operand. DuckDB makes a list of all the parts, at ten times the cost."""
    if len(arguments) != 3 or arguments[0]["class"] != FIELD:
        return None
    delimiter, position = literal_of(arguments[1], "STRING"), int(literal_of(arguments[2], "INTEGER") or 0)
    if not delimiter or not 0 < position < 2**31:
        return None
    return as_node(Operand(arguments[0]["path"], TEXT, part=(delimiter, position)))


def _read_as(kind: str) -> str:
    """Every type of date and timestamp is read by the rule for times, and every float by that for numbers."""
    if kind.endswith("]"):
        return kind
    return TIME if kind.startswith(("TIMESTAMP", "DATE")) else NUMBER if kind == "FLOAT" else kind


def literal_of(node: Node, kind: str) -> str | None:
    literal = node.get("literal", {})
    return str(literal.get("text", "")) if literal.get("kind") == kind else None


def _branches(node: Node) -> list[int]:
    """Which of its children `node` chooses its result from, if that is all that it does."""
    count = len(children(node))
    if node.get("type") == "CASE_EXPR" and not node.get("closed"):
        return [*range(1, count, 2), count - 1]
    return list(range(count)) if node.get("type") in ("OPERATOR_COALESCE", "OPERATOR_TRY") else []


def _with_branches(node: Node, change: Callable[[Node], Node]) -> Node:
    branches = _branches(node)
    return with_children(
        node, [change(part) if at in branches else part for at, part in enumerate(children(node))]
    )


def with_leaves(node: Node, change: Callable[[Node], Node]) -> Node:
    return (
        _with_branches(node, lambda branch: with_leaves(branch, change)) if _branches(node) else change(node)
    )


def leaves(node: Node) -> Iterator[Node]:
    """All that `node` may choose its result from."""
    if not (branches := _branches(node)):
        yield node
    for at in branches:
        yield from leaves(children(node)[at])


def is_open(node: Node) -> bool:
    return any(leaf["class"] == FIELD for leaf in leaves(node))


def number_if_open(node: Node) -> str:
    """What a value wants of `node`. Text that an expression has made is left to the rule for values."""
    return NUMBER if is_open(node) else TEXT

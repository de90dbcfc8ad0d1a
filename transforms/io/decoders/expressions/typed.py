"""The typing rules for fields whose kinds are known: a condition means what it does in DuckDB."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from .engine import Node, Syntax, quoted
from .inference import (
    BOOLEAN,
    BYTES,
    DATE_TEXT,
    NUMBER,
    NUMERIC,
    TEXT,
    TIME,
    WALL_TIME,
    WHOLE,
    Inference,
    Operand,
    TypingError,
    as_node,
    leaves,
    literal_of,
    operands_of,
    with_leaves,
)
from .kinds import DATE, HUGE, JSON_TEXT, JSON_WHOLE, NESTED, UNTYPED
from .parsing import FIELD, children, descendants, spelt, with_children

_TEXTS = (UNTYPED, JSON_TEXT, TEXT, NESTED)
_TIMES = (TIME, WALL_TIME, DATE)
_PLAIN_NUMBER = r"-?(0|[1-9]\d*)(\.\d+)?"
"""A text such as 007 is not taken for a number that has lost its type."""
_FRACTION = r"^[\s%+-]*\d*\.\d+\s*%?$"
_TESTS = ("COMPARISON", "BETWEEN", "CONJUNCTION")


def mark_conditions(node: Node, inside: bool = False) -> Node:
    """Marks as `tested` all that lies in a condition. Outside one, keys are spelt alike in all formats."""
    if node.get("resolved") or "type" not in node:
        return node
    inside = inside or node["class"] in _TESTS or node["type"].startswith("COMPARE_")
    parts = children(node)
    chooses = node["type"] == "CASE_EXPR" or node.get("function_name", "").lower() == "if"
    tests = range(0, len(parts) - 1, 2) if chooses else ()
    parts = [mark_conditions(part, inside or at in tests) for at, part in enumerate(parts)]
    if node["class"] in _TESTS:
        parts = [_mark_sums(part) for part in parts]
    return with_children(node, parts) | {"tested": inside}


def _mark_sums(node: Node) -> Node:
    """Marks as `summed` the arithmetic whose result is only compared, where 7 and 7.0 are the same."""
    if node.get("resolved") or node.get("function_name") not in ("+", "-", "*", "/"):
        return node
    return with_children(node, [_mark_sums(part) for part in children(node)]) | {"summed": True}


class TypedInference(Inference):
    """A field has its own type wherever DuckDB can use that. Elsewhere its use gives it one."""

    def __init__(self, syntax: Syntax, kinds: Mapping[str, str]) -> None:
        super().__init__(syntax)
        self._kinds = kinds

    def resolve(self, node: Node) -> Node:
        """JSON may spell a float as an integer, which a quoted fraction can tell apart: 5 = '4.6'."""
        inside = descendants(node) if _is_test(node) else ()
        wholes = [one for one in inside if one["class"] == FIELD and self._kind(one) == JSON_WHOLE]
        if not wholes or not any(re.search(_FRACTION, text) for text in _quoted(children(node))):
            return super().resolve(node)
        name, answers = spelt(wholes[0]["path"]), []
        for kind in (NUMBER, WHOLE):
            kinds = {path: kind if own == JSON_WHOLE else own for path, own in self._kinds.items()}
            other = TypedInference(self._syntax, kinds)
            answers.append(other.settle(other.resolve(node)))
        return self.unless(
            self.fill("a <> b", *answers),
            answers[0],
            f"has one answer if {wholes[0]['path']!r} is an integer, and another if it is a float",
            f"write {name}::DOUBLE or {name}::BIGINT",
        )

    def _kind(self, field: Node) -> str:
        return self._kinds.get(field["path"], UNTYPED)

    def _typed_fields(self, *nodes: Node) -> list[Node]:
        return [field for field in _fields(nodes) if self._kind(field) not in _TEXTS]

    def _own(self, field: Node) -> Node:
        """The field as a value of its own type."""
        path, kind = field["path"], self._kind(field)
        if kind in _TEXTS:
            return self.settle(field)
        kind = WHOLE if kind == JSON_WHOLE else kind
        read = {"FLOAT": NUMBER, DATE: WALL_TIME}.get(kind, kind)
        read = read if read in (NUMBER, WHOLE, TIME, WALL_TIME) else TEXT
        operand = as_node(Operand(path, read, native=read == NUMBER))
        return operand if read == kind else self.fill(f"CAST(a AS {kind})", operand)

    def _as_they_are(self, node: Node) -> Node:
        return with_leaves(node, lambda leaf: self._own(leaf) if leaf["class"] == FIELD else leaf)

    def _misfit(self, nodes: Sequence[Node]) -> tuple[Node, str] | None:
        """A typed field, and a quoted constant beside it that is no value of its type."""
        for field in self._typed_fields(*nodes):
            kind = self._kind(field)
            for text in _quoted(nodes):
                if not self._syntax.converts(text, WHOLE if kind == JSON_WHOLE else kind):
                    return field, text
        return None

    def settle(self, node: Node, wanted: str = TEXT) -> Node:
        if wanted == BOOLEAN and node["class"] == FIELD and _is_number(self._kind(node)):
            return self.fill("CAST(a AS BOOLEAN)", self._own(node))
        if wanted == TEXT and node.get("tested") and node["class"] != "CONSTANT" and self._is_closed([node]):
            return node
        return super().settle(node, wanted)

    def _is_closed(self, nodes: Sequence[Node]) -> bool:
        """Whether the input has types and these have only constants to convert, which DuckDB does itself."""
        has_types = any(kind != UNTYPED for kind in self._kinds.values())
        return has_types and bool(_quoted(nodes)) and not _fields(nodes) and not self._made_texts(nodes)

    def _call(self, node: Node, parts: list[Node]) -> Node:
        call = super()._call(node, parts)
        times = {field["path"] for field in _fields(parts) if self._kind(field) in _TIMES}
        misread = any(o.path in times and o.type in (NUMBER, WHOLE) for o in operands_of(call))
        if not self._typed_fields(*parts) or not (node.get("tested") or misread):
            return call
        if node.get("summed") and {self._kind(f) for f in self._typed_fields(*parts)} <= {JSON_WHOLE, NUMBER}:
            return call  # so that one query serves a JSON field that has both
        own = [
            self._as_they_are(part) if self._typed_fields(part) and not self._misfit([part]) else part
            for part in parts
        ]
        with suppress(TypingError):
            return super()._call(node, own)
        return call

    def _cast(self, cast: Node, child: Node) -> Node:
        target, kinds = self._target(cast), {self._kind(field) for field in _fields([child])}
        to_time, tested = target.startswith(("TIME", DATE)), bool(cast.get("tested"))
        if not kinds or target == BYTES or self._misfit([child]):
            own = False
        elif kinds <= set(_TIMES):
            own = (tested and (to_time or target == TEXT)) or target == "TIME"
        else:
            own = not to_time and (kinds == {BOOLEAN} or (tested and not kinds & {*_TEXTS, *_TIMES}))
        if own:
            with suppress(TypingError):
                return self._bound(cast, [self._as_they_are(child)])
        by_the_rules = super()._cast(cast, child)
        if tested and to_time and kinds == {TEXT}:
            attempt = with_children(cast | {"try_cast": True}, [self.settle(child)])
            return self.fill("coalesce(a, b)", attempt, by_the_rules)
        return by_the_rules

    def _comparison(self, node: Node, parts: list[Node], ordered: bool) -> Node:
        by_use = super()._comparison(node, parts, ordered)
        fields, typed, texts = _fields(parts), self._typed_fields(*parts), _quoted(parts)
        if not node.get("tested") and node["class"] == "FUNCTION":
            # greatest and least, which may be making a key
            is_time = any(self._kind(field) in _TIMES for field in typed)
            if not (typed and (texts or is_time)):
                return by_use
        with suppress(TypingError):
            if typed:
                return self._with_typed(node, parts, ordered) or by_use
            if fields and not self._typed(parts):
                return self._of_texts(node, parts, ordered) or by_use
            if self._is_closed(parts):
                return self._bound(node, parts)
        return by_use

    def _made_texts(self, parts: Sequence[Node]) -> list[Node]:
        """The leaves that are text, and are not constants."""
        found = [leaf for part in parts for leaf in leaves(part) if leaf["class"] != "CONSTANT"]
        return [leaf for leaf in found if self.type_of(self._as_they_are(leaf)) == TEXT]

    def _with_typed(self, node: Node, parts: list[Node], ordered: bool) -> Node | None:
        """A comparison in which some field is not text. None leaves it to the rules of use."""
        typed, other = self._typed_fields(*parts), self._typed(parts)
        kinds = {self._kind(field) for field in typed}
        if len({kind in _TIMES for kind in kinds} | ({other == TIME} if other else set())) > 1:
            return self._bound(node, [self.settle(part, TIME) for part in parts]) if not other else None
        if JSON_WHOLE in kinds and any(not re.fullmatch(r"\s*[+-]?\d{1,18}\s*", t) for t in _quoted(parts)):
            wider = NUMBER if any(re.search("[.eE]", text) for text in _quoted(parts)) else HUGE
            widened = {path: wider if kind == JSON_WHOLE else kind for path, kind in self._kinds.items()}
            return TypedInference(self._syntax, widened)._with_typed(node, parts, ordered)
        if misfit := self._misfit(parts):
            return self._with_misfit(node, parts, ordered, *misfit)
        others = [leaf for part in parts for leaf in leaves(part) if leaf is not typed[0]]
        if _is_number(self._kind(typed[0])) and "FLOAT" not in kinds and all(map(_is_short_number, others)):
            return None  # which gives the same answer, and is quicker
        own = [self._as_they_are(part) for part in parts]
        if not (texts := self._made_texts(parts)):
            return self._bound(node, own)
        if ordered:
            wanted = TIME if kinds & set(_TIMES) else NUMBER if all(map(_is_number, kinds)) else TEXT
            return self._bound(node, [self.settle(part, wanted) for part in parts])
        if other:
            return None
        kind = self.type_of(self._own(typed[0]))

        def converted(leaf: Node) -> Node:
            mine = self._as_they_are(leaf)
            return self.fill(f"TRY_CAST(a AS {kind})", mine) if leaf in texts else mine

        return self._where_possible(node, parts, texts, converted)

    def _with_misfit(
        self, node: Node, parts: list[Node], ordered: bool, field: Node, text: str
    ) -> Node | None:
        """A number may count time since 1970, and a marker such as '-' equals no number."""
        kind, name = self._kind(field), spelt(field["path"])
        if _is_number(kind) and DATE_TEXT.match(text):
            return self._bound(node, [self.settle(part, TIME) for part in parts])
        is_marker = not re.search(r"\d", text) or (kind not in _TIMES and ":" not in text)
        if is_marker and not ordered:
            return None
        return self.unless(
            self.fill("a IS NOT NULL", as_node(Operand(field["path"], BOOLEAN))),
            super()._comparison(node, parts, ordered),
            f"compares {field['path']!r}, which is {kind}, with a text that is no such value",
            f"write the constant as one, or compare texts with {name}::VARCHAR",
        )

    def _of_texts(self, node: Node, parts: list[Node], ordered: bool) -> Node | None:
        """A comparison of fields that are text, though they may spell numbers or times."""
        fields, constants = _fields(parts), _quoted(parts)
        kinds, name = {self._kind(field) for field in fields}, spelt(fields[0]["path"])
        as_text = self._bound(node, [self.settle(part) for part in parts])
        if node["class"] == "FUNCTION":
            return None if kinds == {UNTYPED} else as_text

        def attempt(template: str) -> Callable[[Node], Node]:
            return lambda leaf: self.fill(template, self.settle(leaf))

        def lenient_time(leaf: Node) -> Node:
            is_field = leaf["class"] == FIELD
            return as_node(Operand(leaf["path"], TIME, lenient=True)) if is_field else self.settle(leaf, TIME)

        def agreed(other: Node, answer: Node, what: str, cast: str) -> Node:
            return self.unless(
                self.fill("a <> b", as_text, other),
                answer,
                f"has one answer if {fields[0]['path']!r} is text, and another if it is {what}",
                f"write {name}::{cast} or {name}::VARCHAR",
            )

        number = attempt(f"CASE WHEN regexp_full_match(a, {quoted(_PLAIN_NUMBER)}) THEN a::DOUBLE END")
        only_fields = len(fields) > 1 and len(fields) == len(self._made_texts(parts)) and not constants
        if constants and all(DATE_TEXT.match(t) and self._syntax.converts(t, TIME) for t in constants):
            if kinds != {TEXT}:
                has_clock = not ordered and any(":" in text for text in constants)
                return self._where_possible(node, parts, fields, lenient_time) if has_clock else None
            if ordered:
                as_time = self._where_possible(node, parts, fields, lenient_time)
                return agreed(as_time, as_text, "a time", "TIMESTAMPTZ")
        elif ordered and kinds == {UNTYPED}:
            if constants and all(re.fullmatch(_PLAIN_NUMBER, text) for text in constants):
                return agreed(self._converted(node, parts, number), as_text, "a number", NUMBER)
        elif ordered and only_fields:
            answer = as_text
            if kinds != {TEXT}:
                answer = self._where_possible(node, parts, fields, attempt("TRY_CAST(a AS TIMESTAMPTZ)"))
            return agreed(self._converted(node, parts, number), answer, "a number", NUMBER)
        return None

    def _converted(self, node: Node, parts: list[Node], convert: Callable[[Node], Node]) -> Node:
        return self._bound(node, [with_leaves(part, convert) for part in parts])

    def _where_possible(
        self, node: Node, parts: list[Node], texts: list[Node], convert: Callable[[Node], Node]
    ) -> Node:
        """The comparison of the converted parts, or of texts if one of `texts` does not convert."""
        answer = self._converted(node, parts, convert)
        as_text = self._bound(node, [self.settle(part) for part in parts])
        for text in texts:
            fails = self.fill("a IS NOT NULL AND b IS NULL", self.settle(text), convert(text))
            answer = self.fill("CASE WHEN a THEN b ELSE c END", fails, as_text, answer)
        return answer


def _fields(nodes: Sequence[Node]) -> list[Node]:
    return [leaf for node in nodes for leaf in leaves(node) if leaf["class"] == FIELD]


def _is_test(node: Node) -> bool:
    """Whether it is a comparison or a LIKE that is still to be resolved."""
    is_like = "~~" in node.get("function_name", "")
    return not node.get("resolved") and (is_like or node.get("type", "").startswith("COMPARE_"))


def _quoted(nodes: Sequence[Node]) -> list[str]:
    found = (literal_of(leaf, "STRING") for node in nodes for leaf in leaves(node))
    return [text for text in found if text is not None]


def _is_number(kind: str) -> bool:
    return kind == JSON_WHOLE or bool(NUMERIC.match(kind))


def _is_short_number(node: Node) -> bool:
    """Whether it is a numeric constant that a float tells from all its neighbours."""
    if digits := literal_of(node, "INTEGER"):
        return abs(int(digits)) < 2**53
    return 0 < len(literal_of(node, "NUMERIC") or "") < 16

"""A job's expressions, checked and typed: at the start, and again for each kind of record."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from hashlib import sha256

from ....model.rejects import Reason
from .bounds import bounded
from .conditions import Condition, as_condition
from .engine import Node, Syntax
from .inference import (
    BOOLEAN,
    OPERAND,
    WALL_TIME,
    Operand,
    TypingError,
    column,
    number_if_open,
    operands_of,
    substituted,
    with_leaves,
)
from .kinds import NESTED, Kinds
from .parsing import FIELD, Parser, children, descendants, with_subscripts
from .typed import TypedInference, mark_conditions

_FROM_THE_EPOCH = ("epoch_ms", "make_timestamp", "make_timestamp_ms", "make_timestamp_ns")
_NO_FIELD = re.compile(r".*\]$|STRUCT|TUPLE|MAP|UNION|INTERVAL|VARIANT|BIT$|BIGNUM|TIME WITH")


@dataclass(frozen=True)
class Program:
    """One expression as SQL over its operands, which are the columns that `name_of` names."""

    subject: str
    """How a message refers to it."""
    use: tuple[str, str]
    """Its place in `Programs`."""
    operands: tuple[Operand, ...]
    type: str
    sql: str | None
    """None if the result is the one operand itself."""
    checked_sql: str
    """The same, but it fails where it uses an operand that could not be read."""
    alias_of: str | None = None
    """Set if it only gives a field another name."""
    condition: Condition | None = None
    """The same for Arrow, if it is a simple filter."""
    refusals: tuple[tuple[str, Reason], ...] = ()
    """SQL that is true for the records that it fails on purpose, each with the reason."""
    indexed: tuple[tuple[str, str], ...] = ()
    """The paths such as a[1] that it reads unless the field, a, is text; each with that field."""

    @property
    def is_scalar(self) -> bool:
        return not _NO_FIELD.match(self.type)


@dataclass(frozen=True)
class Programs:
    """The filter, and each derived field as a key or group, as a value, and as a time."""

    where: Program | None
    derived: Mapping[str, Program]
    values: Mapping[str, Program]
    times: Mapping[str, Program]
    unknown: Program | None = None
    """A filter for the records on which `where` is null."""

    def like(self, other: Program) -> Program:
        """The one that has the same use as `other`, which was compiled for other kinds."""
        group, name = other.use
        program: Program = getattr(self, group)[name] if name else getattr(self, group)
        return program


@lru_cache(maxsize=4096)
def name_of(operand: Operand) -> str:
    """Its column. That is named for what it is, so that views with the same filter have equal programs."""
    return f"operand_{sha256(ascii(operand).encode()).hexdigest()[:16]}"


def fault_column(name: str) -> str:
    """The column that is null where the operand `name` could be read, and otherwise no valid boolean."""
    return f"{name}_fault"


@lru_cache(maxsize=256)
def compile_programs(where: str | None, let: tuple[tuple[str, str], ...], kinds: Kinds = ()) -> Programs:
    """Each `let` may use those before it, and `where` all. Raises `ArgumentError` for one that is wrong."""
    if where is None and not let:
        return Programs(None, {}, {}, {})
    compiler, derived, values, times = _Compiler(dict(kinds)), {}, {}, {}
    rules = compiler.rules
    for name, text in let:
        with compiler.compiling(f"`let` {name}", text) as (tree, program):
            derived[name] = program(("derived", name), settled := rules.settle(tree))
            values[name] = derived[name]
            with suppress(TypingError):
                values[name] = program(("values", name), rules.settle(tree, number_if_open(tree)))
            times[name] = program(("times", name), compiler.as_time(settled))
        # An error in a later expression must not point into this one's text.
        compiler.named[name] = tree if tree["class"] in (FIELD, OPERAND) else tree | {"query_location": 0}
    condition = unknown = None
    if where is not None:
        with compiler.compiling("`where`", where, is_condition=True) as (tree, program):
            tree = rules.settle(tree, BOOLEAN)
            if (kind := rules.type_of(tree)) != BOOLEAN:
                raise TypingError(f"it must be true or false, and it is {kind}", -1)
            # In a CASE, AND and OR go from left to right, and stop once the result is known.
            in_order = rules.fill("CASE WHEN a THEN true ELSE false END", tree)
            condition = replace(program(("where", ""), in_order), alias_of=None, condition=as_condition(tree))
            is_null = program(("unknown", ""), rules.fill("(a) IS NULL", tree))
            unknown = replace(
                is_null, alias_of=None, condition=condition.condition and ("is_null", condition.condition)
            )
    return Programs(condition, derived, values, times, unknown)


class _Compiler:
    """A compiler of expressions that share their names."""

    def __init__(self, kinds: Mapping[str, str]) -> None:
        self._syntax, self._kinds = Syntax(), kinds
        self.rules = TypedInference(self._syntax, kinds)
        self.named: dict[str, Node] = {}
        self._wholes: dict[str, str] = {}

    @contextmanager
    def compiling(
        self, subject: str, text: str, is_condition: bool = False
    ) -> Iterator[tuple[Node, Callable[[tuple[str, str], Node], Program]]]:
        """The resolved tree, and what makes a program of it once it is settled."""
        parser, made = Parser(self._syntax, subject, text), list[tuple[Node, Program]]()

        def program(use: tuple[str, str], settled: Node) -> Program:
            if not (same := next((one for other, one in made if other == settled), None)):
                made.append((settled, same := self._program(subject, use, settled, tree.get("path"))))
            return replace(same, use=use)

        try:
            tree = with_subscripts(
                parser.parse(self.named), lambda path: self._kinds.get(path, NESTED) != NESTED
            )
            self._wholes |= {one["path"]: one["whole"] for one in descendants(tree) if "whole" in one}
            tree = self.rules.resolve(mark_conditions(tree, is_condition))
            yield tree, program
        except TypingError as error:
            raise parser.error(*error.args) from None
        except RecursionError:
            raise parser.error("it is nested too deeply") from None

    def as_time(self, tree: Node) -> Node:
        """What functions such as `epoch_ms` give names no zone, but is in UTC whatever the job's zone is."""

        def is_utc(node: Node) -> bool:
            name, parts = node.get("function_name", "").lower(), children(node)
            if not parts or not re.fullmatch(r"TIMESTAMP(_\w+)?", self.rules.type_of(node)):
                return False
            return (name in _FROM_THE_EPOCH and len(parts) == 1) or any(map(is_utc, parts))

        def zoned(node: Node) -> Node:
            return self.rules.fill(f"timezone('UTC', a::{WALL_TIME})", node) if is_utc(node) else node

        return with_leaves(tree, zoned)

    def _program(self, subject: str, use: tuple[str, str], tree: Node, alias_of: str | None) -> Program:
        operands, tree = operands_of(tree), bounded(tree, self.rules)
        indexed = {o.path: self._wholes[o.path] for o in operands if o.path in self._wholes}
        tests = {
            self._sql(children(node)[0]): Reason(node["refusal"][0], subject, advice=node["refusal"][1])
            for node in descendants(tree)
            if "refusal" in node
        }
        return Program(
            subject,
            use,
            (*operands, *(Operand(whole, BOOLEAN) for whole in indexed.values())),
            self.rules.type_of(tree, run=True),
            None if tree["class"] == OPERAND else self._sql(tree),
            self._syntax.sql(substituted(tree, self._checked)),
            None if indexed else alias_of,
            refusals=tuple(reversed(tests.items())),
            indexed=tuple(indexed.items()),
        )

    def _sql(self, tree: Node) -> str:
        return self._syntax.sql(substituted(tree, lambda operand: column(name_of(operand))))

    def _checked(self, operand: Operand) -> Node:
        name = name_of(operand)
        return self._syntax.node(f"CASE WHEN {fault_column(name)}::BOOLEAN THEN NULL ELSE {name} END")

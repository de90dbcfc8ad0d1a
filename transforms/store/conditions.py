"""A reader's `where`: SQL over a group's fields and `key`, which means what that of a run does."""

import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import pyarrow as pa

from ...sketches.arrays import Bools
from ...sketches.errors import ArgumentError
from ..io.decoders.arrow_columns import from_arrow
from ..io.decoders.expressions.engine import Node, Syntax
from ..io.decoders.expressions.evaluator import Evaluator
from ..io.decoders.expressions.inference import column
from ..io.decoders.expressions.parsing import FIELD, Parser, children, descendants, rebuilt
from ..io.decoders.expressions.programs import compile_programs
from ..io.decoders.failures import Failures
from ..io.decoders.fields import Fields

KEY = "key"


@dataclass(frozen=True)
class Condition:
    """A test in SQL, which is called with a column of texts for each of its `fields`."""

    sql: str
    fields: tuple[str, ...]

    def __call__(self, *texts: Sequence[str]) -> Bools:
        columns = {
            name: from_arrow(pa.array(one, pa.string())) for name, one in zip(self.fields, texts, strict=True)
        }
        evaluator, failures = _evaluator(self.sql, os.getpid(), threading.get_ident()), Failures()
        passed = evaluator.passed(columns, len(texts[0]), None, failures)
        for _, reason in failures.items():
            raise ArgumentError(
                str(replace(reason, advice=reason.advice or "to leave such ones out, use TRY_CAST"))
            )
        return passed

    @lru_cache(maxsize=1 << 16)  # noqa: B019 (a few texts)
    def passes(self, *values: str) -> bool:
        return bool(self(*([value] for value in values))[0])


@lru_cache(maxsize=32)
def _evaluator(sql: str, process: int, thread: int) -> Evaluator:
    fields = Fields((KEY,), where=sql)
    assert fields.programs.where is not None
    return Evaluator([fields.programs.where], fields)


def parse_where(text: str) -> tuple[Condition | None, Condition | None]:
    """Its test of groups, and its test of keys."""
    compile_programs(text, ())
    parser = Parser(syntax := Syntax(), "`where`", text)
    terms: dict[bool, list[Node]] = {False: [], True: []}
    for term in _terms(parser.parse({})):
        if KEY in (fields := _fields(term)) and len(fields) > 1:
            raise parser.error("a test of key can be joined to those of the group's fields only by AND")
        terms[KEY in fields or not fields].append(term)
    return _condition(syntax, terms[False]), _condition(syntax, terms[True])


def _terms(node: Node) -> list[Node]:
    if node.get("type") != "CONJUNCTION_AND":
        return [node]
    return [term for child in children(node) for term in _terms(child)]


def _fields(*nodes: Node) -> tuple[str, ...]:
    return tuple({one["path"]: 0 for node in nodes for one in descendants(node) if one["class"] == FIELD})


def _as_typed(node: Node) -> Node:
    return column(node["path"]) if node["class"] == FIELD else rebuilt(node, _as_typed)


def _condition(syntax: Syntax, terms: Sequence[Node]) -> Condition | None:
    sql = " AND ".join(f"({syntax.sql(_as_typed(term))})" for term in terms)
    return Condition(sql, _fields(*terms) or (KEY,)) if terms else None

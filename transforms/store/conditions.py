"""A reader's `where`: SQL over a group's fields and `key`, all of which are text."""

import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa

from ...sketches.arrays import Bools
from ...sketches.errors import ArgumentError
from ..io.decoders.expressions.engine import Node, Queries, Syntax
from ..io.decoders.expressions.parsing import FIELD, Parser, children, descendants, rebuilt

KEY = "key"


@dataclass(frozen=True)
class Condition:
    """A test in SQL, whose columns are these `fields` in order."""

    sql: str
    fields: tuple[str, ...]

    def __call__(self, *columns: Sequence[str]) -> Bools:
        batch = pa.record_batch({f"c{at}": pa.array(one, pa.string()) for at, one in enumerate(columns)})
        results = _queries(os.getpid(), threading.get_ident()).run(batch, [self.sql])
        if isinstance(results, str):
            raise ArgumentError(f"`where` fails: {results}; all its fields are text, which TRY_CAST converts")
        passed: Bools = results[0].fill_null(False).to_numpy(zero_copy_only=False)
        return passed

    @lru_cache(maxsize=1 << 16)  # noqa: B019 (a few texts)
    def passes(self, *values: str) -> bool:
        return bool(self(*([value] for value in values))[0])


@lru_cache(maxsize=32)
def _queries(process: int, thread: int) -> Queries:
    return Queries(None)


def parse_where(text: str) -> tuple[Condition | None, Condition | None]:
    """Its test of groups, and its test of keys."""
    syntax = Syntax()
    root = (parser := Parser(syntax, "`where`", text)).parse({})
    try:
        kind = syntax.type_of(_with_columns(syntax, root, None), ["VARCHAR"], run=True)
    except ArgumentError as error:
        raise parser.error(f"{error}; all its fields are text, so write numbers as status::INT") from None
    if kind != "BOOLEAN":
        raise parser.error(f"it must be true or false, not {kind}")
    terms: dict[bool, list[Node]] = {False: [], True: []}
    for term in _terms(root):
        if KEY in (fields := _fields(term)) and len(fields) > 1:
            raise parser.error("a test of key can be joined to those of the group's fields only by AND")
        terms[KEY in fields or not fields].append(term)
    return _condition(syntax, terms[False], ()), _condition(syntax, terms[True], (KEY,))


def _terms(node: Node) -> list[Node]:
    if node.get("type") != "CONJUNCTION_AND":
        return [node]
    return [term for child in children(node) for term in _terms(child)]


def _fields(*nodes: Node) -> tuple[str, ...]:
    return tuple({one["path"]: 0 for node in nodes for one in descendants(node) if one["class"] == FIELD})


def _with_columns(syntax: Syntax, node: Node, fields: Sequence[str] | None) -> Node:
    if node["class"] == FIELD:
        return syntax.node('"VARCHAR"' if fields is None else f"c{fields.index(node['path'])}")
    return rebuilt(node, lambda child: _with_columns(syntax, child, fields))


def _condition(syntax: Syntax, terms: Sequence[Node], fields: tuple[str, ...]) -> Condition | None:
    fields = fields or _fields(*terms)
    sql = " AND ".join(f"({syntax.sql(_with_columns(syntax, term, fields))})" for term in terms)
    return Condition(sql, fields) if terms else None

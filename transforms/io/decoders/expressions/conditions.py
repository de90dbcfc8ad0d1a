"""The usual filters as calls to Arrow, which has none of DuckDB's millisecond for each batch."""

import re
from collections.abc import Mapping
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .engine import Node
from .inference import NUMBER, OPERAND, TEXT, WHOLE, Operand, literal_of
from .parsing import children

Condition = Operand | float | str | tuple[Any, ...]
"""An operand, a constant, or the name of one of Arrow's functions followed by its arguments."""

_TYPES = {str: pa.large_string(), float: pa.float64(), int: pa.int64()}
_LOGIC = {"CONJUNCTION_AND": "and_kleene", "CONJUNCTION_OR": "or_kleene", "OPERATOR_NOT": "invert"}
_NULL_TESTS = {"OPERATOR_IS_NULL": "is_null", "OPERATOR_IS_NOT_NULL": "is_valid"}
_COMPARISONS = {
    "COMPARE_EQUAL": "equal",
    "COMPARE_NOTEQUAL": "not_equal",
    "COMPARE_LESSTHAN": "less",
    "COMPARE_LESSTHANOREQUALTO": "less_equal",
    "COMPARE_GREATERTHAN": "greater",
    "COMPARE_GREATERTHANOREQUALTO": "greater_equal",
    "COMPARE_IN": "equal",
}


def as_condition(node: Node) -> Condition | None:
    """None unless `node` only tests fields for null or against constants, with AND, OR and NOT."""
    kind = node.get("type", "")
    if kind in _LOGIC:
        parts = [as_condition(child) for child in children(node)]
        return None if None in parts else (_LOGIC[kind], *parts)
    if kind not in (*_NULL_TESTS, *_COMPARISONS) or children(node)[0]["class"] != OPERAND:
        return None
    operand, *others = children(node)
    if kind in _NULL_TESTS:
        return _NULL_TESTS[kind], operand["operand"]
    if operand["operand"].native:  # Arrow and DuckDB order NaN differently
        return None
    constants = [_constant(other, operand["operand"].type) for other in others]
    if None in constants:
        return None
    tests = [(_COMPARISONS[kind], operand["operand"], constant) for constant in constants]
    return tests[0] if len(tests) == 1 else ("or_kleene", *tests)


def _constant(node: Node, kind: str) -> float | str | None:
    if kind == NUMBER and (digits := literal_of(node, "INTEGER")) and digits.isdecimal():
        return float(digits)
    if kind == WHOLE and re.fullmatch(r"[0-9]{1,18}", text := literal_of(node, "STRING") or ""):
        return int(text)
    return literal_of(node, "STRING") if kind == TEXT else None


def evaluate(condition: Condition, arrays: Mapping[Operand, pa.Array]) -> Any:
    if isinstance(condition, Operand):
        return arrays[condition]
    if not isinstance(condition, tuple):
        return pa.scalar(condition, _TYPES[type(condition)])
    function, arguments = getattr(pc, condition[0]), [evaluate(part, arrays) for part in condition[1:]]
    return reduce(function, arguments) if len(arguments) > 1 else function(*arguments)

"""Limits on the calls whose memory or time a record could make far greater than its own size."""

import re
from collections.abc import Callable, Iterator, Sequence

from .....sketches.keys import MAX_KEY_BYTES
from ...limits import MAX_NESTING
from .engine import Node
from .inference import PLACES, TEXT, Inference, literal_of, operands_of
from .parsing import children, rebuilt, with_children

_MOST_MADE = MAX_KEY_BYTES
_MOST_GROWTH = 4
"""A call may make `_MOST_MADE` bytes or items, or else so many times as much as it is given."""
_MOST_STEPS = 1 << 24
_MOST_BYTE_STEPS = 1 << 32
"""Of a search, which compares many bytes at once."""
_SHORT = 64
"""A constant of up to so many characters multiplies a cost by too little to need a check."""
_MOST_BRACKETS = 8 * MAX_NESTING

_PADS = ("lpad", "rpad", "bitstring", "equi_width_bins")
_DISTANCES = re.compile(r"(damerau_)?levenshtein|editdist3|jaro(_winkler)?_similarity")
_PATTERNS = re.compile(r"!?~~[~*]?|(not_)?i?like_escape|regexp_(?!escape).*|str(ing)?_split_regex")
_SEARCHES = re.compile(
    r"contains|instr|strpos|position|replace|split(_part)?|str(ing)?_split|string_to_array"
)
_RECURSIVE = re.compile(r"json_(contains|pretty|transform.*|merge_patch.*|deep_merge)|from_json.*|variant_.*")
_WIDE_FORMAT = re.compile(r"\*|\{[^}]*\{|\d{4}")

Limit = tuple[str, str]
"""A test over the arguments a, b, c and d that is true if the call must not be made, and what it would do."""


def bounded(node: Node, rules: Inference) -> Node:
    """A settled tree in which such calls fail instead. The first argument fails, so none is folded early."""
    node = rebuilt(node, lambda child: bounded(child, rules))
    if node["class"] not in ("FUNCTION", "CAST") or not (parts := children(node)):
        return node
    name = node.get("function_name", "").lower() or f"a cast to {rules.type_of(node)}"
    first = parts[0]
    for test, harm in _limits(name, parts, rules.type_of):
        first = rules.unless(rules.fill(test, *parts), first, f"fails, as {name} would {harm}")
    return with_children(node, [first, *parts[1:]])


def _size(name: str) -> str:
    return f"coalesce(strlen({name}::VARCHAR), 0)::DOUBLE"


def _limits(name: str, parts: Sequence[Node], type_of: Callable[[Node], str]) -> Iterator[Limit]:
    a, b = _size("a"), _size("b")
    slow = "take too long on so much text"
    if len(parts) > 1 and _DISTANCES.fullmatch(name):
        yield f"{a} * {b} > {_MOST_STEPS}", slow
    elif len(parts) > 1 and operands_of(parts[1]) and _PATTERNS.fullmatch(name):
        yield f"{b} > {_SHORT} AND {a} * {b} > {_MOST_STEPS}", slow
    elif len(parts) > 1 and operands_of(parts[1]) and _SEARCHES.fullmatch(name):
        yield f"({a} - {b}) * {b} > {_MOST_BYTE_STEPS}", slow
    elif name == "nfc_normalize":
        yield rf"regexp_matches(a, '\pM{{{_SHORT}}}')", "take too long on so many accents in a row"
    elif name == "a cast to BIGNUM":
        yield f"{a} > {_MOST_MADE}", slow
    elif _RECURSIVE.fullmatch(name) or name == "a cast to VARIANT" or _descends(name, parts):
        brackets = (
            f"strlen(regexp_replace({one}::VARCHAR, '[^[{{]+', '', 'g'))" for one in "ab"[: len(parts)]
        )
        yield f"greatest({', '.join(brackets)}) > {_MOST_BRACKETS}", "go into too many arrays and objects"
    if made := _made(name, parts, type_of):
        given = " + ".join(map(_size, PLACES[: len(parts)]))
        yield (
            f"{made} > {_MOST_MADE} AND {made} > {_MOST_GROWTH} * ({given})",
            f"make more than {_MOST_MADE:,} bytes or items",
        )


def _descends(name: str, parts: Sequence[Node]) -> bool:
    """Whether it may follow a JSON path with a recursive wildcard, which repeats what is nested."""
    if not name.startswith(("json_", "->>")) or len(parts) != 2:
        return False
    return name != "json_object" and bool(re.search(r"\.\.|\*\*", literal_of(parts[1], "STRING") or ""))


def _made(name: str, parts: Sequence[Node], type_of: Callable[[Node], str]) -> str | None:
    """SQL for the size of the call's result, unless that is always in proportion to its arguments."""
    a, b, c, count = _size("a"), _size("b"), _size("c"), len(parts)

    def is_short(at: int) -> bool:
        text = literal_of(parts[at], "STRING") if at < count else ""
        return text is not None and len(text) <= _SHORT

    if name == "repeat":
        return f"greatest({a}, 1) * b::DOUBLE"
    if name in _PADS:
        return "c::DOUBLE" if name == "equi_width_bins" else "b::DOUBLE"
    if name in ("list_resize", "array_resize"):
        return f"b::DOUBLE * greatest({c if count > 2 else 1}, 1)"
    if name in ("range", "generate_series"):
        if count == 3 and type_of(parts[0]).startswith(("TIME", "DATE")):
            return "abs((epoch(b::TIMESTAMP) - epoch(a::TIMESTAMP)) / nullif(epoch(c::INTERVAL), 0))"
        span = "b::DOUBLE - a::DOUBLE" if count > 1 else "a::DOUBLE"
        return f"({span}) / {'nullif(c::DOUBLE, 0)' if count > 2 else 1}"
    if name == "replace" and not is_short(2):
        return f"({a} - strlen(replace(a, b, ''))) / greatest({b}, 1) * {c}"
    if name == "regexp_replace" and not is_short(2):
        each = "strlen(regexp_replace(a, b, '{}'" + (", d))" if count > 3 else "))")
        references = f"({c} - strlen(replace(c, '\\', '')))"
        return f"({each.format('x')} - {each.format('')}) * {c} + {references} * {a}"
    if name == "concat_ws" and not is_short(0):
        lists = [one for one, part in zip(PLACES, parts, strict=False) if type_of(part).endswith("]")]
        return " + ".join(f"coalesce(len({one}), 0) * {a}" for one in lists)
    if name in ("list_select", "array_select"):
        return f"len(b) * {a}" if operands_of(parts[1]) else None
    if name.startswith(("json_extract", "json_value", "->>")) and type_of(parts[1]) == f"{TEXT}[]":
        return f"len(b) * {a}" if operands_of(parts[1]) else None
    if name in ("printf", "format") and _WIDE_FORMAT.search(literal_of(parts[0], "STRING") or "*"):
        return _formatted(PLACES[1:count])
    return None


def _formatted(arguments: str) -> str:
    """Each placeholder may be as wide as the longest argument, a number in one, or an argument's value."""
    holders = r"regexp_extract_all(a, '%[^a-zA-Z%]*|\{[^}]*')"
    stated = rf"list_max(regexp_extract_all(array_to_string({holders}, ' '), '\d+')::DOUBLE[])"
    passed = r"CASE WHEN regexp_matches(a, '\*|\{[^}]*\{') THEN abs(TRY_CAST(@::VARCHAR AS DOUBLE)) END"
    widths = [stated, *map(_size, arguments), *(passed.replace("@", one) for one in arguments)]
    return f"len({holders}) * greatest({', '.join(widths)})"

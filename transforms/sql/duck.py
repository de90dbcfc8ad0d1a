"""The one call that gives a DuckDB connection the functions."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from ...sketches.errors import ArgumentError
from ...sketches.universal.sketch import UniversalSketch
from . import functions

_ESTIMATE = '"value" DOUBLE, "lower" DOUBLE, "upper" DOUBLE, "exact" BOOLEAN'
_KEYED = f'STRUCT("key" VARCHAR, {_ESTIMATE})[]'
# A function in Python can be neither an aggregate nor overloaded, and a macro around it can.
_MACROS = {
    "build": "(keys) AS {0}counted(keys), (keys, amounts) AS {0}weighted(keys, amounts)",
    "merge": "(sketch) AS {0}merged(list(sketch))",
    "record": "(sketch, row_count, source, first, last, name) AS "
    "{0}message(sketch, row_count::BIGINT, source, epoch_us(first), epoch_us(last), name)",
}


def register_duckdb_functions(
    connection: Any = None, *, size: int | None = None, seed: int = 0, prefix: str = "sketch_"
) -> None:
    """Registers the functions that Flink has, from `sketch_build` to `sketch_record`.

    Args:
        connection: a DuckDB connection; by default that of `duckdb.sql`. Nothing is stored in its database.
        size, seed: those of the `UniversalSketch`es that are built.
        prefix: the start of their names. A second call, with another, can build another size.
    """
    import duckdb

    if not (prefix.isascii() and f"{prefix}x".isidentifier()):
        raise ArgumentError(f"`prefix` must be letters, digits and _, unlike {prefix!r:.40}")
    connection = duckdb.default_connection() if connection is None else connection
    checked, hidden = UniversalSketch(size, seed), f"_{prefix}"
    build = functions.Builder(partial(UniversalSketch, checked.size, checked.seed))
    scalars: dict[str, tuple[Callable[..., Any], list[str] | None, str]] = {
        f"{hidden}counted": (lambda keys: build(keys), None, "BLOB"),
        f"{hidden}weighted": (lambda keys, values: build(keys, values), None, "BLOB"),
        f"{hidden}merged": (_merged, ["BLOB[]"], "BLOB"),
        f"{hidden}message": (
            functions.record,
            ["BLOB", "BIGINT", "VARCHAR", "BIGINT", "BIGINT", "VARCHAR"],
            'STRUCT("key" BLOB, "value" BLOB)',
        ),
        f"{prefix}estimate": (functions.estimate, ["BLOB", "VARCHAR"], f"STRUCT({_ESTIMATE})"),
        f"{prefix}top": (functions.top, ["BLOB", "BIGINT"], _KEYED),
        f"{prefix}over": (functions.over, ["BLOB", "DOUBLE"], _KEYED),
    }
    for name, (function, parameters, result) in scalars.items():
        with contextlib.suppress(duckdb.InvalidInputException):
            connection.remove_function(name)
        connection.create_function(name, function, parameters, result, null_handling="special")
    for name, definition in _MACROS.items():
        connection.execute(f"CREATE OR REPLACE TEMPORARY MACRO {prefix}{name}{definition.format(hidden)}")


def _merged(sketches: list[bytes | None] | None) -> bytes | None:
    whole = functions.merged(sketches or ())
    return None if whole is None else whole.to_bytes()

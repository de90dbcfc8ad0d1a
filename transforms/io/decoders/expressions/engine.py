"""DuckDB, shut off from files, the network and the machine's time zone. It is imported at its first use."""

import json
import os
import re
import threading
from collections.abc import Sequence
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from .....sketches.errors import ArgumentError
from ....model.clock import parse_zone
from .addresses import prefixes_of_texts

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

Node = dict[str, Any]
"""A node of DuckDB's syntax tree, in its JSON form."""

_SETTINGS: dict[str, Any] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "disable_database_invalidation": True,  # an internal error fails one record, and not all after it
    "threads": 1,  # the runner's threads are the parallelism
}
_MOST_BOUND, _MOST_ANSWERS = 256, 4096
_answers: dict[str, str] = {}
_opening = threading.Lock()


@cache
def _database(process: int) -> "DuckDBPyConnection":
    """One for each `process`, since a database does not survive a fork."""
    import duckdb

    database = duckdb.connect(config=_SETTINGS)
    arrow: Any = "arrow"
    types: Any = ["VARCHAR", "INTEGER", "INTEGER"]
    database.create_function("ip_prefix", prefixes_of_texts, types, types[0], type=arrow)
    return database


def connect(timezone: str | None = None) -> "DuckDBPyConnection":
    """A connection for one thread, in `timezone` or else UTC."""
    import duckdb

    with _opening:
        connection = _database(os.getpid()).cursor()
    zone = parse_zone(timezone)
    name = str(zone)
    if (offset := zone.utcoffset(None)) is not None:
        hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
        name = f"GMT{'-' if offset < timedelta() else '+'}{hours:02}:{minutes:02}" if offset else "UTC"
    try:
        connection.execute(f"SET TimeZone = {quoted(name)}")
    except duckdb.Error:
        raise ArgumentError(f"expressions do not know the `timezone` {timezone}: name another") from None
    connection.execute("SET Calendar = 'gregorian'")  # the default follows the machine's locale
    return connection


class Queries:
    """Queries on one batch after another, for one thread. Each is bound once, as that costs a millisecond."""

    def __init__(self, timezone: str | None) -> None:
        self._connection = connect(timezone)
        self._bound: dict[tuple[object, ...], tuple[_Input, Any]] = {}

    def run(self, batch: pa.RecordBatch, expressions: Sequence[str]) -> list[pa.Array] | str:
        """The results, or the error that a record has caused."""
        import duckdb

        try:
            if (key := (*expressions, *batch.schema.names)) not in self._bound:
                columns = ", ".join(f"{sql} AS result_{place}" for place, sql in enumerate(expressions))
                source = _Input(batch)
                if len(self._bound) >= _MOST_BOUND:
                    self._bound.clear()
                self._bound[key] = source, self._connection.from_arrow(source).project(columns)
            source, query = self._bound[key]
            source.batch = batch
            table = query.to_arrow_table()
        except duckdb.InterruptException:
            raise
        except duckdb.Error as error:
            return first_line(error)
        return [
            result.chunk(0) if result.num_chunks == 1 else result.combine_chunks() for result in table.columns
        ]


class _Input:
    """An Arrow stream that gives its present batch each time that it is opened."""

    def __init__(self, batch: pa.RecordBatch) -> None:
        self.batch = batch

    def __arrow_c_schema__(self) -> object:
        return self.batch.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.batch.__arrow_c_stream__(requested_schema)


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def first_line(error: Exception) -> str:
    """DuckDB's message without its class, and without the query, which is not the one that the user wrote."""
    line = re.sub(r"^[\w ]+ Error: ", "", str(error).partition("\n")[0])
    line = re.sub(r"^Python exception occurred while executing the UDF: \w+: ", "", line)
    return re.sub(r" when casting from source column \w+| in expression \(.*|, or SET .*", "", line)


class Syntax:
    """DuckDB's parser, printer and binder."""

    def __init__(self) -> None:
        self._connection = connect()
        self.bare = self.parse("1")
        """The parse of a statement that has no clause but its one column."""

    def _value(self, query: str) -> str:
        """Compiling asks the same questions many times, and again for each kind of record."""
        if (answer := _answers.get(query)) is None:
            if len(_answers) >= _MOST_ANSWERS:
                _answers.clear()
            answer = _answers[query] = str(self._connection.execute(query).fetchall()[0][0])
        return answer

    def parse(self, expression: str) -> Node:
        """The statements of `SELECT expression`, or the error."""
        parsed: Node = json.loads(self._value(f"SELECT json_serialize_sql({quoted('SELECT ' + expression)})"))
        return parsed

    def node(self, expression: str) -> Node:
        """The tree of an expression that is known to be right."""
        node: Node = self.parse(expression)["statements"][0]["node"]["select_list"][0]
        return node

    def sql(self, node: Node) -> str:
        (statement,) = self.bare["statements"]
        tree = {
            **self.bare,
            "statements": [{**statement, "node": {**statement["node"], "select_list": [node]}}],
        }
        return self._value(f"SELECT json_deserialize_sql({quoted(json.dumps(tree))})").removeprefix("SELECT ")

    def converts(self, text: str, kind: str) -> bool:
        return self._value(f"SELECT TRY(CAST({quoted(text)} AS {kind})) IS NULL") == "False"

    def type_of(self, node: Node, types: Sequence[str], run: bool = False) -> str:
        """The SQL type of `node` over columns named for their `types`. Raises `ArgumentError` if none.

        Some mistakes, such as a wrong regular expression, show only if it is `run`, which is on no rows.
        """
        import duckdb

        sql = self.sql(node)
        try:
            if run:
                self._connection.execute(
                    f"SELECT {sql} FROM (SELECT {_row(types, 'unnest([]::{}[])')})"
                ).fetchall()
            return self._value(f"SELECT typeof({sql}) FROM (SELECT {_row(types, 'NULL::{}')})")
        except duckdb.Error as error:
            raise ArgumentError(first_line(error)) from None


def _row(types: Sequence[str], cell: str) -> str:
    return ", ".join(f'{cell.format(kind)} AS "{kind}"' for kind in types)


@cache
def keywords() -> frozenset[str]:
    """The words that name no field unless they are in quotes."""
    query = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    return frozenset(word for (word,) in connect().execute(query).fetchall())


@cache
def functions() -> tuple[frozenset[str], frozenset[str]]:
    """The functions whose result depends on their arguments alone, and all that DuckDB has."""
    rows = connect().execute(
        "SELECT DISTINCT function_name, function_type, stability FROM duckdb_functions()"
    )
    pure, impure, known = set(), set(_OF_THE_SESSION), set()
    for name, kind, stability in rows.fetchall():
        known.add(name := name.lower())
        if stability == "VOLATILE" or name.startswith("__"):
            impure.add(name)
        elif (kind, stability) == ("scalar", "CONSISTENT") or (kind == "macro" and _PURE_MACROS.match(name)):
            pure.add(name)
    return frozenset(pure - impure), frozenset(known)


# DuckDB does not say of macros what they depend on, and calls these few functions consistent.
_PURE_MACROS = re.compile(
    r"(list|array|map_contains|md5_number)_|(if|nullif|split_part|date_add|days_in_month)$"
)
_OF_THE_SESSION = ("age", "version", "json_serialize_plan", "json_serialize_sql", "json_deserialize_sql")

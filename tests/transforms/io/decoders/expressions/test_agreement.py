"""Random expressions give, in every format, what plain DuckDB gives on a typed table of the same records."""

import random
from datetime import UTC, datetime, timedelta

import duckdb
import pyarrow as pa
import pytest

from tests.support.files import read
from tests.transforms.io.decoders.expressions.formats import FORMATS, write

# Capitals are replaced by an expression of that type: Boolean, Number, Whole, Text, Date.
GRAMMAR = {
    "B": [
        *(
            "ok",
            "req.path LIKE '/a%'",
            "zip = '007'",
            "status IN (404, 500)",
            "status >= 500",
            "size IS NULL",
        ),
        *("size < status", "ts >= '2026-01-31 12:00:00'", "ok = true", "req.path IS NOT NULL"),
        "|",
        *("(<B> AND <B>)", "(<B> OR <B>)", "(NOT <B>)", "(<N> > <N>)", "(<N> <= 404)", "(<T> = <T>)"),
        *("(<N> BETWEEN 0 AND 450)", "(<N> NOT IN (200, 2.5))", "(<T> ILIKE '%B%')", "(<T> < 'b')"),
        *("regexp_matches(<T>, '^[0-9]+$')", "(<N> IS DISTINCT FROM 200)", "(<T> IS NULL)", "(<W> = 0)"),
        "(<D> < TIMESTAMPTZ '2026-02-01 00:00:00+01')",
    ],
    "N": [
        *("status", "size", "req.rate", "3", "0.5"),
        "|",
        *(
            "(<N> + <N>)",
            "(<N> - <N>)",
            "(<N> * req.rate)",
            "(<N> / 4)",
            "abs(<N>)",
            "coalesce(<N>, 0)",
            "<W>",
        ),
        *("(CASE WHEN <B> THEN <N> ELSE <N> END)", "greatest(<N>, 250)", "floor(<N>)", "nullif(<N>, 200)"),
    ],
    "W": [
        *("(status // 100)", "(size % 7)", "(status & 4)", "size::BIGINT"),
        "|",
        *("length(<T>)", "hour(<D>)", "dayofweek(<D>)", "(<W> // 2)", "TRY_CAST(<T> AS INTEGER)"),
    ],
    "T": [
        *("zip", "req.path", "'b'"),
        "|",
        *("upper(<T>)", "(<T> || <T>)", "split_part(<T>, '?', 1)", "regexp_replace(<T>, '[0-9]+', 'N')"),
        *("coalesce(<T>, 'none')", "if(<B>, <T>, <T>)", "strftime(<D>, '%d %H')", "(<W>)::VARCHAR"),
        *("substr(<T>, 2, 3)", "(CASE status WHEN 200 THEN <T> END)", "concat(<T>, status)"),
    ],
    "D": ["ts", "|", "(<D> + INTERVAL 90 MINUTE)", "date_trunc('hour', <D>)"],
}


def expression(rng, kind, depth):
    choices = GRAMMAR[kind]
    bar = choices.index("|")
    first, *rest = rng.choice(choices[bar + 1 :] if rng.random() < depth / 2.5 else choices[:bar]).split("<")
    for part in rest:
        first += expression(rng, part[0], depth - 1) + part[2:] if part[1:2] == ">" else "<" + part
    return first


@pytest.fixture(scope="module")
def table():
    rng, start = random.Random(1), datetime(2026, 1, 31, tzinfo=UTC)

    def maybe(*choices):
        return rng.choice(choices) if rng.random() < 0.85 else None

    return pa.Table.from_pylist(
        [
            {
                "id": row,
                "status": maybe(99, 200, 404, 500, 1000),
                "size": maybe(rng.randrange(-50, 2000)),
                "zip": maybe("007", "7", "1e3", "B12", "é"),
                "ok": maybe(True, False),
                "ts": maybe(start + timedelta(seconds=rng.randrange(200_000))),
                "req": {"path": maybe("/a/12?q=1", '/b/"7"', "/a"), "rate": maybe(0.25, 1.0, -2.5, 100.0)},
            }
            for row in range(700)
        ]
    )


@pytest.fixture(scope="module")
def files(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    return [write(folder, format, table) for format in FORMATS]


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_agree_with_duckdb(table, files, seed):
    rng = random.Random(seed)
    where, text, number = (expression(rng, kind, 3) for kind in "BTN")
    key, value = f"coalesce({text}, 'null')", f"coalesce(abs({number}), 0)"
    peer = duckdb.connect(config={"autoinstall_known_extensions": False})
    peer.execute("SET TimeZone = 'UTC'")
    peer.register("records", table)
    query = f"SELECT id || '|' || {key}, ({value})::DOUBLE FROM records WHERE {where} ORDER BY id"
    expected = peer.execute(query).fetchall()
    for path in files:
        found = read(path, key=("id", "k"), value="v", where=where, let={"k": key, "v": value})
        assert (found.pairs, found.rejects) == (expected, []), f"{path.name}: {query}"

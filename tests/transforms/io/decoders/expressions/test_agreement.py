"""Random expressions give, in every format, what plain DuckDB gives on a typed table of the same records."""

import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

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

# For inputs that have types. Capitals are also Integer, Float and Clock, and Quoted constants of each.
IN_JSON_TOO = {
    "B": [
        *("status > '300'", "status = '0404'", "status IN ('99', '1000')", "size BETWEEN '20' AND '1000'"),
        *("req.rate = '1.0'", "req.rate < '20'", "ok = 1", "ok <> 0", "ok = 't'", "ok > 'false'", "size"),
        *(
            "zip = '007'",
            "zip > '10'",
            "big = '9007199254740993'",
            "big - 9007199254740992 = 1",
            "zip < req.path",
        ),
        *("ts = '2026-01-31 12:00:00+00'", "ok::INTEGER = 1", "status::BOOLEAN", "req.rate::INTEGER = -2"),
        "|",
        *("(<B> AND <B>)", "(<B> OR <B>)", "(NOT <B>)", "(<I> > '404')", "(<I> = <I>)", "(<F> >= '0.25')"),
        *("(<F> < <I>)", "((<I>)::VARCHAR LIKE '%0')", "((<F>)::VARCHAR = '1.0')", "((<I>) || '' > '3')"),
    ],
    "I": [
        *("status", "size", "ok::INTEGER", "|", "(<I> + <I>)", "(<I> // 7)", "coalesce(<I>, '404')"),
        *("greatest(<I>, '300')", "nullif(<I>, '200')", "abs(<I>)", "(CASE WHEN <B> THEN <I> ELSE size END)"),
    ],
    "F": ["req.rate", "|", "(<F> * <I>)", "(<F> // 2)", "coalesce(<F>, '1')", "(<I>)::DOUBLE", "round(<F>)"],
}
TYPED = IN_JSON_TOO | {
    "B": [
        *("price * 3 = 3.3", "price = '1.10'", "single = '0.1'", "single::DOUBLE > 0.1", "ts > wall"),
        *("day + 1 = '2026-02-01'", "day - DATE '2026-01-01' = 30", "ts::TIME < '07:00'", "day = wall"),
        *IN_JSON_TOO["B"],
        *("(<C> = <Q>)", "(<C> >= <Q>)", "(<C> < <C>)", "(<C> IN (<Q>, <Q>))", "(<C> BETWEEN <Q> AND <Q>)")
        * 2,
        *("((<C>)::VARCHAR LIKE '2026-01-31 %')", "(epoch_ms(<C>) >= 1769860800000)", "(hour(<C>) = '7')")
        * 2,
        *(
            "(epoch(<C>) % 86400 = 0)",
            "(strftime(<C>, '%d %H') < '31 12')",
            "(date_diff('day', <C>, <C>) = 0)",
        ),
    ],
    "C": [
        *(
            "ts",
            "wall",
            "day",
            "epoch_ms(ms)",
            "to_timestamp(ms / 1000)",
            "|",
            "(<C>)::DATE",
            "(<C>)::TIMESTAMP",
        ),
        *("(<C>)::TIMESTAMPTZ", "date_trunc('day', <C>)", "(<C> + INTERVAL 5 HOUR)", "coalesce(<C>, <Q>)"),
        *("greatest(<C>, <C>)", "(<C> AT TIME ZONE 'Asia/Tokyo')"),
    ],
    "Q": [
        "'2026-01-31'",
        "'2026-01-31 12:00:00'",
        "'2026-01-31T12:00:00Z'",
        "|",
        "'2026-1-31 7:00:00-05'",
        "'2026/02/01'",
    ],
}


def expression(rng, kind, depth, grammar=GRAMMAR):
    choices = grammar[kind]
    bar = choices.index("|")
    first, *rest = rng.choice(choices[bar + 1 :] if rng.random() < depth / 2.5 else choices[:bar]).split("<")
    for part in rest:
        first += expression(rng, part[0], depth - 1, grammar) + part[2:] if part[1:2] == ">" else "<" + part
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


@pytest.fixture(scope="module")
def typed_table(table):
    rng, rows = random.Random(2), range(120)

    def column(kind, *choices):
        return pa.array([rng.choice(choices) if rng.random() < 0.85 else None for _ in rows], kind)

    hours = [datetime(2026, 1, 31) + timedelta(hours=hour) for hour in (0, 5, 7, 12, 17, 24, 29)]
    more = {
        "ts": column(pa.timestamp("us", "UTC"), *hours),
        "wall": column(pa.timestamp("us"), *hours, datetime(2026, 3, 8, 2, 30)),
        "day": column(pa.date32(), *(hour.date() for hour in hours)),
        "ms": column(pa.int64(), *(1769817600000 + hour * 3_600_000 for hour in (0, 5, 12, 17))),
        "big": column(pa.int64(), 2**53, 2**53 + 1, 7),
        "price": column(pa.decimal128(9, 2), Decimal("1.10"), Decimal("20.00")),
        "single": column(pa.float32(), 0.1, 2.0),
    }
    return pa.table({name: table[name][: len(rows)] for name in table.column_names} | more)


@pytest.fixture(scope="module")
def typed_files(typed_table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("typed")
    in_json = write(folder, "json", typed_table.drop_columns(["price"]))
    return {"json": in_json} | {format: write(folder, format, typed_table) for format in ("avro", "parquet")}


@pytest.mark.parametrize("seed", range(24))
def test_random_conditions_on_typed_input_agree_with_duckdb(typed_table, typed_files, seed):
    rng = random.Random(seed)
    grammar, formats = (TYPED, ("avro", "parquet")) if seed % 3 else (IN_JSON_TOO, ("json", "parquet"))
    where, zone = expression(rng, "B", 3, grammar), rng.choice(["America/New_York", "Asia/Kolkata"])
    peer = duckdb.connect(config={"autoinstall_known_extensions": False})
    peer.execute(f"SET TimeZone = '{zone}'")
    peer.execute("CREATE TABLE records AS FROM typed_table")
    expected = [
        str(row[0]) for row in peer.execute(f"SELECT id FROM records WHERE {where} ORDER BY id").fetchall()
    ]
    for format in formats:
        found = read(typed_files[format], key="id", where=where, timezone=zone)
        assert (found.keys, found.rejects) == (expected, []), f"{format}: {where}"

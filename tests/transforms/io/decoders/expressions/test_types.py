"""A condition on typed input has DuckDB's answer, or names the cast that settles it."""

import json
import re
import shlex
from datetime import UTC, datetime, time, timedelta

import pyarrow as pa
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.decoder import Messages
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.store.conditions import parse_where
from tests.support.decoders import make_decoder
from tests.support.files import read
from tests.transforms.io.decoders.expressions.formats import FORMATS, write
from tests.transforms.io.decoders.helpers import decode, reasons

NINE = datetime(2026, 1, 31, 9, tzinfo=UTC)
TABLE = pa.table(
    {
        "id": ["a", "b", "c"],
        "sent": [900, 1000, 20],
        "ok": [True, False, True],
        "ts": [NINE + timedelta(hours=hours) for hours in range(3)],
        "ms": [1769850000000] * 3,
    }
)


def decoded(records, **settings):
    return decode(Fields(**settings), [json.dumps(record) for record in records])


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    ("where", "keys"),
    [
        ("ts = '2026-01-31 04:00:00'", "a"),
        ("ts NOT IN ('2026-01-31T09:00:00Z', '2026-01-31 05:00')", "c"),
        ("epoch_ms(ts) >= 1769853600000", "bc"),
        ("ts - ms > INTERVAL 1 HOUR", "c"),
        ("ms = '2026-01-31 04:00:00' AND sent <> '-'", "abc"),
    ],
)
def test_times_in_every_format(tmp_path, format, where, keys):
    found = read(write(tmp_path, format, TABLE), key="id", where=where, timezone="America/New_York")
    assert (found.keys, found.rejects) == (list(keys), [])


@pytest.mark.parametrize(
    "sql",
    [
        "epoch_ms(ms)",
        "make_timestamp(ms::BIGINT * 1000)",
        "make_timestamp_ns(ms::BIGINT * 1000000)",
        "date_trunc('hour', epoch_ms(ms) + INTERVAL 1 MINUTE)",
        "coalesce(epoch_ms(ms), TIMESTAMP '2000-01-01')",
        "epoch_ms(ms) AT TIME ZONE 'UTC'",
        "to_timestamp(ms / 1000)",
        "make_timestamp(2026, 1, 31, 4, 0, ms % 2)",
    ],
)
def test_a_time_that_counts_from_the_epoch_is_in_no_zone(sql):
    result = decoded(
        [{"ms": 1769850000000}], key="ms", time="at", let={"at": sql}, timezone="America/New_York"
    )
    assert result.events.times.tolist() == [NINE.timestamp() * 1e6]


def test_each_record_of_json_has_its_own_types():
    cells = [900, "900", 20, "20", None, 99.5, 2**70, "007", 100.25]
    records = [{"id": at, "n": cell} for at, cell in enumerate(cells)]
    together = decoded(records, key="id", where="n > '100'")
    assert (together.events.keys.texts(), reasons(together)) == (["0", "1", "3", "6", "8"], [])
    assert decoded([{"n": 11}, {"n": 9.5}], key="n", where="n > '9.99'").events.keys.texts() == ["11"]
    mixed = decoded([{"n": 7}, {"n": "007"}, {"n": 2.5}, {"n": [1]}], key="k", let="k=greatest(n, '00')")
    assert (mixed.events.keys.texts(), [r.position for r in mixed.rejects]) == (["7", "007", "2.5"], [3])


def test_keys_keep_their_spelling_and_so_do_their_names_in_a_filter(tmp_path):
    path = write(tmp_path, "parquet", TABLE.append_column("rate", pa.array([7.0, 1.5, 2.0])))
    let = "k=rate || ' ' || ts::VARCHAR"
    assert read(path, key="k", let=let, where="k = '7 2026-01-31T09:00:00Z'").keys == [
        "7 2026-01-31T09:00:00Z"
    ]
    assert read(path, key="k", let="k=epoch_ms(ts)", where="ok = 0").keys == ["1769853600000"]


@pytest.mark.parametrize(
    ("format", "cells", "where", "advice", "mended", "passing"),
    [
        ("csv", [900, 20], "n > '100'", "n::DOUBLE or n::VARCHAR", "n::DOUBLE > '100'", 1),
        ("csv", [900, 20], "n > '100'", "n::DOUBLE or n::VARCHAR", "n::VARCHAR > '100'", 2),
        ("json", ["10", "90"], "n > m", "n::DOUBLE or", "n::DOUBLE > m", 2),
        ("json", [5, 4, 9], "n > '4.6'", "n::DOUBLE or n::BIGINT", "n::DOUBLE > '4.6'", 2),
        ("json", [5, 4, 9], "n > '4.6'", "n::DOUBLE or n::BIGINT", "n::BIGINT > '4.6'", 1),
        ("json", [2, 3], "n::VARCHAR = '2.0'", "n::DOUBLE or", "n::DOUBLE::VARCHAR = '2.0'", 1),
        ("json", [2, 3], "n::VARCHAR LIKE '%.0'", "n::DOUBLE or", "n::DOUBLE::VARCHAR LIKE '%.0'", 2),
        ("csv", [True, False], "n = 1", "::BOOLEAN::INTEGER", "n::BOOLEAN::INTEGER = 1", 1),
        ("parquet", [900, 20], "n > 'abc'", "n::VARCHAR", "n::VARCHAR < 'abc'", 2),
        ("parquet", [NINE], "n = '31/01/2026'", "write the constant as one", "n::DATE = '2026-01-31'", 1),
        ("parquet", [NINE], "n > 1769840000", "epoch()", "epoch(n) > 1769840000", 1),
        ("parquet", [time(9)], "n = '09:00:00'", "write the constant as one", "n = 32400000000", 1),
        ("parquet", [float("nan"), 0.0], "n > 1", "cast it to DOUBLE", "n::DOUBLE > 1", 1),
        (
            "avro",
            ["2026-01-31T08:00:00Z"],
            "n > '2026-01-31 09:00'",
            "n::TIMESTAMPTZ",
            "n::TIMESTAMPTZ > '2026-01-31 09:00'",
            0,
        ),
    ],
)
def test_a_doubtful_comparison_names_its_cast(tmp_path, format, cells, where, advice, mended, passing):
    path = write(tmp_path, format, pa.table({"n": cells, "m": ["9"] * len(cells)}))
    (reject,) = read(path, key="m", where=where, allow_rejects=True).rejects[:1]
    assert advice in reject.reason
    found = read(path, key="m", where=mended)
    assert (len(found.keys), found.rejects) == (passing, [])


def test_the_groups_and_keys_of_stored_sketches_are_text_without_types():
    def passes(where, *texts):
        groups, keys = parse_where(where)
        return (groups or keys)(texts).tolist()

    assert passes("seen = '2026-01-31 09:00:00'", "2026-01-31T09:00:00Z", "none") == [True, False]
    assert passes("key > '005'", "007", "0041") == [True, False]
    assert passes("key[1] = 'a'", "ab", "ba") == [True, False]
    with pytest.raises(ArgumentError, match=re.escape("write sent::DOUBLE or sent::VARCHAR") + "$"):
        passes("sent > '100'", "900", "20")
    assert passes("sent::DOUBLE > '100'", "900", "20") == [True, False]


@pytest.mark.parametrize("format", FORMATS)
def test_an_index_of_text_is_a_character(tmp_path, format):
    path = write(tmp_path, format, pa.table({"k": ["ab", "cd", "ef"]}))
    assert read(path, key="last", let="last=k[-1]", where="k[1] <> 'c'").keys == ["b", "f"]


def test_an_index_of_text_in_a_message_with_a_schema_is_a_character():
    schema = json.dumps({"type": "record", "name": "Row", "fields": [{"name": "k", "type": "string"}]})
    decoder = make_decoder(Fields("first", let="first=k[1] || @key[2]"), MessageFormat("avro", schema=schema))
    assert decoder.decode(Messages.from_pairs([(b"xy", b"\x04ab")])).events.keys.texts() == ["ay"]


def test_a_subscript_of_a_list_is_its_item():
    attributes = [{"key": "client.address", "value": {"stringValue": "192.0.2.1"}}]
    records = [
        {"hops": [{"ms": 5}, {"ms": ms}], "h": {"X-For": ["a", "b"]}, "attributes": attributes}
        for ms in (900, 20)
    ]
    let = """k=h."X-For"[-1] || attributes['client.address'] || coalesce(h['X-For'][3], '!')"""
    result = decoded(records, key="k", let=let, where="hops[2].ms > '100'")
    assert (result.events.keys.texts(), reasons(result)) == (["b192.0.2.1!"], [])
    either = decoded([{"a": ["xy"]}, {"a": "xy"}, {"a": []}], key="k", let="k=coalesce(a[1], '-')")
    assert either.events.keys.texts() == ["xy", "x", "-"]


@pytest.mark.parametrize("format", ["json", "avro", "parquet"])
def test_subscripts_of_lists_in_files(tmp_path, format):
    rows = [
        {"sizes": [5, size], "hops": [{"ips": ["a", "b"]}], "tags": [{"key": "client.address", "value": "c"}]}
        for size in (900, 20)
    ]
    path = write(tmp_path, format, pa.Table.from_pylist(rows))
    let = "k=hops[1].ips[-1] || tags['client.address'] || sizes[2]"
    found = read(path, key="k", let=let, where="sizes[2] > '100' AND sizes[3] IS NULL")
    assert (found.keys, found.rejects) == (["bc900"], [])


def test_the_advice_on_a_null_group_quotes_a_word_of_sql():
    records = [{"k": "a", "group": None}]
    (reason,) = reasons(decoded(records, key="k", by="group"))
    (let,) = shlex.split(re.search(r'`let` (".*") and', reason)[1])
    assert decoded(records, key="k", by="named", let=let).events.groups.texts() == ["none"]

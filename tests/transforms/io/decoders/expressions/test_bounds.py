"""No record makes an expression take memory or time out of all proportion to it."""

import json

import duckdb
import pyarrow as pa
import pytest

from freqsketch.transforms.io.decoders.fields import Fields
from tests.transforms.io.decoders.helpers import decode, reasons

USUAL = {"k": "ab,a", "j": "a", "n": 3, "doc": "[[1]]"}
MANY, LONG = {"n": 2 * 10**9}, {"k": "a," * 150_000, "j": "a," * 75_000 + "b"}
DEEP = {"doc": "[" * 200_000 + "]" * 200_000}


@pytest.mark.parametrize(
    ("sql", "hostile"),
    [
        ("lpad(k, n::INT, '0')", MANY),
        ("repeat(k, n::BIGINT)", MANY),
        ("repeat(k, 1000)", LONG),
        ("len(range(n::BIGINT))", MANY),
        ("len(generate_series(9, -n::BIGINT, -1))", MANY),
        ("len(range(DATE '2026-01-01', DATE '2026-01-01' + to_seconds(n), INTERVAL 1 SECOND))", MANY),
        ("len(list_resize([k], n::BIGINT))", MANY),
        ("bitstring('1', n::INT)::VARCHAR", MANY),
        ("printf('%*d', n::INT, 1)", MANY),
        ("format('{:>{}}', k, n::INT)", MANY),
        ("printf(j)", {"j": "%2000000000d"}),
        ("replace(k, 'a', j)", LONG),
        ("regexp_replace(k, 'a', j, 'g')", LONG),
        ("concat_ws(j, string_split(k, ','))", LONG),
        ("damerau_levenshtein(k, j)", LONG),
        ("jaro_similarity(k, j) > 0", LONG),
        ("k ILIKE j", LONG),
        ("regexp_matches(k, j)", LONG),
        ("contains(k, j)", LONG),
        ("nfc_normalize(k)", {"k": "a" + "\u0301\u0316" * 200_000}),
        ("n::VARCHAR::BIGNUM::VARCHAR", {"n": "9" * 10**6}),
        ("json_contains(doc, doc)", DEEP),
        ("length(json_pretty(doc))", DEEP),
        ("len(json_extract(doc, '$..*'))", DEEP),
        ("doc::JSON::VARIANT IS NULL", DEEP),
    ],
)
def test_a_costly_record_is_rejected_and_the_others_keep_their_answer(sql, hostile):
    records = [USUAL, USUAL | hostile, USUAL]
    result = decode(Fields("x", let={"x": sql}), [json.dumps(record) for record in records])
    ((expected,),) = (
        duckdb.connect().from_arrow(pa.Table.from_pylist([USUAL])).project(f"({sql})::VARCHAR").fetchall()
    )
    assert result.events.keys.texts() == [expected] * 2
    assert " would " in reasons(result)[0]


def test_a_constant_call_is_not_made_while_compiling():
    result = decode(Fields("x", let="x=k || repeat('x', 100000000000)"), [json.dumps(USUAL)])
    assert reasons(result) == ["`let` x fails, as repeat would make more than 8,192 bytes or items"]


def test_long_text_may_still_grow_in_proportion():
    result = decode(Fields("x", let="x=length(replace(k, ',', j))"), [json.dumps(LONG | {"j": "::"})])
    assert result.events.keys.texts() == ["450000"]

"""What expressions mean, what they refuse, and what becomes of the records that they leave out."""

import json
import random
import subprocess
import sys
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.model.events import Tally
from tests.support.files import file_input, read
from tests.transforms.io.decoders.expressions.formats import FORMATS, write
from tests.transforms.io.decoders.helpers import decode, reasons


def decoded(records, keys=None, **settings):
    return decode(Fields(**settings), [json.dumps(record) for record in records], keys=keys)


def lines(tmp_path, records, name="records.json"):
    (tmp_path / name).write_text("".join(json.dumps(record) + "\n" for record in records))
    return tmp_path / name


@pytest.mark.parametrize(
    ("sql", "record", "key"),
    [
        ("a", {"a": "007"}, "007"),
        ("a + 0", {"a": "007"}, "7"),
        ("a >= 500", {"a": "1000"}, "true"),
        ("a >= '500'", {"a": 1000}, "true"),
        ("a >= '500'", {"a": "1000"}, "false"),
        ("a > b", {"a": 10, "b": "9"}, "true"),
        ("a::VARCHAR > b", {"a": "10", "b": "9"}, "false"),
        ("a = 500", {"a": "500.4"}, "false"),
        ("a = b", {"a": 7.0, "b": "7"}, "true"),
        ("a = 9007199254740993", {"a": 9007199254740992}, "false"),
        ("a % 10", {"a": 9007199254740993}, "3"),
        ("a // 100 || 'xx'", {"a": 503}, "5xx"),
        ("(a + b) // 2", {"a": 3, "b": 4}, "3"),
        ("a::BIGINT + 1", {"a": 9007199254740993}, "9007199254740994"),
        ("coalesce(a, 0) & 2", {"a": 7}, "2"),
        ("nullif(a, '-') * 2 IS NULL", {"a": "-"}, "true"),
        ("coalesce(TRY_CAST(a AS DOUBLE), -1)", {"a": "-"}, "-1"),
        ("coalesce(TRY(a * 2), -1)", {"a": "-"}, "-1"),
        ("CASE WHEN b THEN a * 2 ELSE 0 END", {"a": "-", "b": False}, "0"),
        ("split_part(a, ' ', 2) >= 500", {"a": "GET 1000"}, "true"),
        ("a IS NULL", {"a": {"b": 1}}, "false"),
        ("a.b.c IS NULL", {"a": None}, "true"),
        ('"a b" || "a.c" || @t', {"a b": "@x", "a": {"c": 1}, "@t": "'"}, "@x1'"),
        ("'@a' || a", {"a": "x"}, "@ax"),
        ("a ->> 'b'", {"a": '{"b": "x"}'}, "x"),
        ("length(a)", {"a": "é" * 9000}, "9000"),
        ("hour(a)", {"a": 1769850000123}, "9"),
        ("a::DATE", {"a": "2026-01-31T23:30:00-02:00"}, "2026-02-01"),
        ("a >= '2026-01-31 09:00'", {"a": 1769850000}, "true"),
        ("hour(a AT TIME ZONE 'Asia/Tokyo')", {"a": "2026-01-31T09:00:00Z"}, "18"),
        ("epoch_ms(a)", {"a": 1769850000000}, "2026-01-31T09:00:00"),
        ("ip_prefix(coalesce(a, b), 16, 32)", {"b": "2001:db8:1::1"}, "2001:db8::/32"),
        ("ip_prefix(split_part(a, ',', 1), 24, 48)", {"a": "192.0.2.9,10.0.0.1"}, "192.0.2.0/24"),
        ("coalesce(ip_prefix(lower(b), 24, 48), a)", {"a": "x"}, "x"),
    ],
)
def test_meanings(sql, record, key):
    result = decoded([record], key="k", let={"k": sql})
    assert (result.events.keys.texts(), reasons(result)) == ([key], [])


@pytest.mark.parametrize("format", FORMATS)
def test_one_meaning_in_every_format(tmp_path, format):
    rates = pa.array([0.1, 0.1, 0.1, 0.5], pa.float32())
    table = pa.table({"zip": ["007", "7", "08", "9"], "status": [500, 1000, 99, 500], "rate": rates})
    path = write(tmp_path, format, table)
    if format == "json":
        path.write_text(path.read_text().replace("0.10000000149011612", "0.1"))
    assert read(path, key="k", let="k=zip", where="status >= 500 AND rate = 0.1").keys == ["007", "7"]


def test_names_serve_later_expressions_and_hide_fields():
    let = ["n = n * 2", "half=n / 4", "unused=absent"]
    result = decoded([{"n": 1}, {"n": 3}], key="half", value="n", by="n", let=let, where="n > 2")
    events = result.events
    assert (events.keys.texts(), events.values.tolist(), events.groups.texts()) == (["1.5"], [6], ["6"])
    assert Fields("half", let=let).paths == ("n",)


def test_the_messages_key():
    result = decoded(
        [{}] * 3, [b'{"id": 7}', b'{"id": 1}', None], key="@key", where="@key.id > 5 OR @key IS NULL"
    )
    assert result.events.keys.texts() == ['{"id": 7}']
    assert reasons(result) == ["the `key` field '@key' is null"]
    assert decoded([{}], [b"\xff\1"], key="k", let="k=hex(@key::BLOB)").events.keys.texts() == ["FF01"]
    assert "not UTF-8" in reasons(decoded([{}], [b"\xff\1"], key="k", let="k=lower(@key)"))[0]


@pytest.mark.parametrize(("zone", "hour"), [(None, 9), ("Asia/Tokyo", 0), ("+05:30", 3.5), ("-01", 10)])
@pytest.mark.parametrize("sql", ["date || ' ' || time", "date::DATE + time::TIME"])
def test_a_derived_time(sql, zone, hour):
    record = {"date": "2026-01-31", "time": "09:00:00"}
    result = decoded([record], key="date", time="t", let={"t": sql}, timezone=zone)
    assert result.events.times.tolist() == [
        (datetime(2026, 1, 31, tzinfo=UTC).timestamp() + hour * 3600) * 1e6
    ]


def test_the_machines_zone_is_not_used_and_duckdb_is_imported_only_for_expressions():
    program = """if True:
        import sys
        from freqsketch.transforms.io.decoders.decoder import Decoder, Fields, MessageFormat, Messages
        messages = Messages.from_pairs([(None, '{"t": "2026-01-31T09:00:00Z"}')])
        Decoder(Fields("t"), MessageFormat()).decode(messages)
        print("duckdb" in sys.modules)
        print(*Decoder(Fields("k", let="k=hour(t)"), MessageFormat()).decode(messages).events.keys)
    """
    run = subprocess.run(
        [sys.executable, "-c", program], env={"TZ": "Asia/Tokyo"}, capture_output=True, text=True
    )
    assert run.stdout == "False\n9\n", run.stderr


def test_each_record_is_sketched_rejected_or_filtered():
    records = [
        {"kind": "a", "status": 500, "user": "ann"},
        {"kind": "b", "status": "n/a"},
        {"kind": "a", "status": "n/a", "user": "bob"},
        {"kind": "a", "user": "cy"},
        {"kind": "a", "status": 503, "usr": "di"},
    ]
    result = decoded(records * 300, key="user", where="kind = 'a' AND status >= 500")
    assert result.tally == Tally(300, 600, 0, 600)
    assert result.filtered.positions[:3].tolist() == [1, 3, 6]
    assert set(reasons(result)) == {
        "`where` fails, as the field 'status' is not a number: 'n/a'",
        "the `key` field 'user' is missing: the fields are 'kind', 'status', 'usr'; did you mean 'usr'?",
    }


@pytest.mark.parametrize(
    ("sql", "good", "bad", "reason"),
    [
        ("10 // a", 5, 0, "`let` k fails: Division by zero; a is 0"),
        ("a::INTEGER", 5, "x", "`let` k fails: Could not convert string 'x' to INT32; a is 'x'"),
        ("a % 2", 5, 1.5, "the field 'a' is not a whole number"),
        ("lower(a)", "x", [1], "it is an array"),
        ("a + 0", 5, 2**60, "too large for a float to be exact"),
        ("ip_prefix(trim(a), 8, 8)", "::1", "x", "fails: 'x' is not an IP address"),
        ("TIMESTAMP '2026-01-01' AT TIME ZONE a", "UTC", "Mars", "Unknown TimeZone"),
    ],
)
def test_a_failure_rejects_only_its_record(sql, good, bad, reason):
    result = decoded([{"a": good}, {"a": bad}, {"a": good}], key="k", let={"k": sql})
    assert result.events.positions.tolist() == [0, 2]
    assert reason in reasons(result)[0]


def test_a_filtered_record_cannot_fail_a_derived_field():
    assert decoded([{"a": 0}, {"a": 5}], key="k", let="k=10 // a", where="a > 0").tally == Tally(1, 0, 0, 1)


@pytest.mark.parametrize(
    ("where", "complaint"),
    [
        ("status >>> = 3", "at character 12 of 'status >>> = 3': syntax error"),
        ("@key = 'é' AND lowr(a) = 'x'", "at character 16 .* no function lowr; did you mean 'lower'"),
        ("a = 1 AND lower(a, 2) = 'x'", "at character 11 .* No function matches"),
        ("length(a)", "must be true or false"),
        ("regexp_matches(a, '(')", "missing \\)"),
        ("status 500", "syntax error"),
        ("a b", "operator is missing"),
        ("a.lower() = 'x'", r"write lower\(a\)"),
        ("ip_prefix(a, 33, 48) = ''", "0 to 32"),
        ("a, b", "one expression"),
        ("a; SELECT 1", "one expression"),
        ("a FROM t", "one expression"),
        ("a UNION SELECT b", "one expression"),
        ("a IN (SELECT 1)", "subquery cannot be used"),
        ("row_number() OVER () = 1", "window cannot be used"),
        ("a = $1", "parameter cannot be used"),
        ("a < current_date", "current_date cannot be used"),
        (" ", "must be an SQL condition"),
        *(
            (f"a = {call}", f"{call.partition('(')[0]} cannot be used")
            for call in (
                *("random()", "uuid()", "now()", "today()", "age(a::DATE)", "ago(INTERVAL 1 DAY)", "sum(b)"),
                *(
                    "current_setting('TimeZone')",
                    "version()",
                    "read_text('x')",
                    "unnest([1])",
                    "current_schema()",
                ),
            )
        ),
    ],
)
def test_a_wrong_expression_is_refused(where, complaint):
    with pytest.raises(ArgumentError, match=complaint):
        Fields("a", where=where)


@pytest.mark.parametrize(
    ("let", "complaint"),
    [
        ("k", "NAME=SQL"),
        ("a b=1", "NAME=SQL"),
        (["k=a", "k=b"], "twice"),
        ("k=split(a, ',')", "cannot be the `key`"),
    ],
)
def test_a_wrong_definition_is_refused(let, complaint):
    with pytest.raises(ArgumentError, match=complaint):
        Fields("k", let=let)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    "settings",
    [
        {"key": "user", "where": "staus >= 500"},
        {"key": "k", "let": "k=coalesce(staus, 0)"},
        {"key": "staus", "where": "user = 'nobody'"},
    ],
)
def test_a_misspelt_field_is_refused_at_the_start(tmp_path, format, settings):
    path = write(tmp_path, format, pa.table({"user": ["ann"] * 3, "status": [200] * 3}))
    with pytest.raises(ArgumentError, match=r"'staus'.*did you mean 'status'"):
        file_input(path, **settings).plan()


def test_filtered_records_do_not_trip_the_guard_nor_hide_a_wrong_setting(tmp_path):
    views = [{"kind": "view", "n": 1}] * 1200
    path = lines(
        tmp_path, [{"kind": "view", "n": "?"}, *views, *[{"kind": "login", "n": 2, "ip": "::1"}] * 30]
    )
    assert len(read(path, key="net", let="net=ip_prefix(ip, 8, 8)", where="kind = 'login'").keys) == 30
    assert read(path, key="kind", where="n > 2").lines == [1]
    with pytest.raises(ArgumentError, match="30 of the first 30 records to pass `where` are rejected"):
        read(path, key="kind", value="ip", where="kind = 'login'")
    with pytest.raises(ArgumentError, match="`where` fails, as the field 'kind' is not a number"):
        read(path, key="kind", where="kind > 2")
    assert read(path, key="kind", where="rare = 1", allow_rejects=True).keys == []


def test_numbers_follow_the_files_decimal_mark(tmp_path):
    (path := tmp_path / "a.csv").write_text("user;price\nann;1,5\nbob;1.234\n")
    assert read(path, key="user", value="v", let="v=price * 2").values == [3, 2468]
    path.write_text("user;price\nbob;1.234\n")
    with pytest.raises(ArgumentError, match="set `decimal`"):
        read(path, key="user", where="price > 2")


def test_source_names(tmp_path):
    def name(first, **settings):
        return file_input(lines(tmp_path, [{"a": first, "b": 2}]), key="a", **settings).plan().sources[None]

    names = [
        name(1),
        name(1, where="b = 1"),
        name(1, where="b = 2"),
        name(1, let="a=b"),
        name(2, where="b = 1"),
    ]
    assert len(set(names)) == len(names)
    assert name(1, by="b") == name(1, by=["b"]) != name(1, by=["b", "a"])


def test_several_groups_and_a_null_one():
    result = decoded([{"a": "x|y", "b": 7}, {"a": "x", "b": None}], key="a", by=["a", "b"])
    assert result.events.groups.texts() == ["x\\|y|7"]
    advised = reasons(result)[0].split('"')[1]
    assert decoded([{"a": "x", "b": None}], key="a", by="named", let=advised).events.groups.texts() == [
        "none"
    ]


@pytest.mark.parametrize("delimiter", ["?", "ab", "aa", "é"])
@pytest.mark.parametrize("position", [1, 2, 3, -1])
def test_a_part_of_a_field_is_the_one_that_duckdb_gives(delimiter, position):
    chance = random.Random(0)
    texts = ["".join(chance.choices("ab?é", k=chance.randrange(9))) for _ in range(300)]
    sql = f"'<' || split_part(a, '{delimiter}', {position})"
    table = pa.table({"a": texts})
    expected = [row[0] for row in duckdb.connect().from_arrow(table).project(sql).fetchall()]
    assert decoded([{"a": text} for text in texts], key="k", let={"k": sql}).events.keys.texts() == expected


def test_simple_filters_are_left_to_arrow_and_agree_with_duckdb():
    chance = random.Random(0)
    rows = [
        {
            "id": row,
            "n": chance.choice([None, 0, 1, 2.5, 500]),
            "t": chance.choice([None, "", "a", "é", "ab"]),
        }
        for row in range(200)
    ]
    table = duckdb.connect().from_arrow(pa.Table.from_pylist(rows))

    def condition(depth):
        if depth:
            form = chance.choice(["({} AND {})", "({} OR {})", "(NOT {} AND {} AND n <> 7)"])
            return form.format(condition(depth - 1), condition(depth - 1))
        sign = chance.choice(["=", "<>", "<", "<=", ">", ">="])
        tests = [
            f"n {sign} 1",
            f"t {sign} 'ab'",
            "n IN (0, 500)",
            "t IN ('', 'é')",
            "n IS NULL",
            "t IS NOT NULL",
        ]
        return f"({chance.choice(tests)})"

    for where in (condition(number % 3) for number in range(30)):
        assert Fields("id", where=where).programs.where.condition, where
        expected = [str(row[0]) for row in table.filter(where).fetchall()]
        assert decoded(rows, key="id", where=where).events.keys.texts() == expected, where

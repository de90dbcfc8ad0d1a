"""One rule for keys, values and times, whatever the format."""

import json
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from freqsketch.sketches.canonical import as_keys
from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.tables import TableDecoder
from tests.support.decoders import make_decoder
from tests.support.registry import encode

from ..helpers import avro, decode, decode_table, messages, reasons, record, rows

KEY, VALUE = Fields(("x",)), Fields(("k",), value="x")
NOON = 1_709_208_000_000_000  # 2024-02-29T12:00:00Z
HOUR = 3_600_000_000
ID = UUID("0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0")


def from_json(fields, *texts):
    return decode(fields, [f'{{"k": 1, "x": {text}}}' for text in texts])


def from_avro(fields, kind, *items):
    schema = record(k="int", x=kind)
    return decode(fields, [encode(schema, {"k": 1, "x": item}) for item in items], avro(schema))


def from_arrow(fields, column):
    return decode_table(fields, k=[1] * len(column), x=column)


def timed(**settings):
    return Fields(("k",), time="x", **settings)


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


def test_seven_is_one_key_in_every_format():
    decoded = [
        from_json(KEY, "7", '"7"', "7.0", "7e0", "70E-1", r'"\u0037"'),
        *(from_avro(KEY, kind, 7) for kind in ("int", "long", "float", "double", ["null", "long"])),
        from_avro(KEY, "string", "7"),
        from_avro(KEY, logical("bytes", "decimal", precision=5, scale=2), Decimal("7.00")),
        *(from_arrow(KEY, pa.array([7]).cast(kind)) for kind in ("int8", "uint64", "float32", "string")),
        from_arrow(KEY, pa.array([Decimal("7.00")])),
        decode(Fields(), ["7"], MessageFormat("text")),
        decode(Fields(("@key",)), ["not read"], keys=[b"7"]),
    ]
    assert (
        {row[0] for each in decoded for row in rows(each)} == set(as_keys(np.array([7])).as_bytes()) == {b"7"}
    )


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ('"007"', "007"),
        ('" a "', " a "),
        ('""', ""),
        ("-0", "0"),
        ("0.50", "0.5"),
        ("true", "true"),
        ("-9223372036854775808", "-9223372036854775808"),
        ("123456789012345678901234567891", "123456789012345678901234567891"),
        ('123456789012345678901234567891, "\\u006e": 1', "123456789012345678901234567891"),
        (r'"\ud83d\ude00\/\u00e9"', "😀/é"),
    ],
)
def test_json_keys(text, key):
    assert from_json(KEY, text).events.keys.texts() == [key]


@pytest.mark.parametrize(
    ("item", "avro_type", "arrow_type", "key"),
    [
        (0.1, "float", pa.float32(), "0.1"),
        (False, "boolean", pa.bool_(), "false"),
        (-(2**63), "long", pa.int64(), str(-(2**63))),
        (b"ab", {"type": "fixed", "name": "F", "size": 2}, pa.binary(2), "ab"),
        (
            "B",
            {"type": "enum", "name": "E", "symbols": ["A", "B"]},
            pa.dictionary(pa.int8(), pa.string()),
            "B",
        ),
        (ID.bytes, logical("fixed", "uuid", name="U", size=16), pa.uuid(), str(ID)),
        (Decimal("-1.50"), logical("bytes", "decimal", precision=9, scale=2), pa.decimal32(9, 2), "-1.5"),
        (
            Decimal("1.00000000000000000001"),
            logical("fixed", "decimal", name="D", size=16, precision=30, scale=20),
            pa.decimal256(40, 20),
            "1.00000000000000000001",
        ),
        (date(2024, 2, 29), logical("int", "date"), pa.date64(), "2024-02-29"),
        (
            NOON // 1000,
            logical("long", "timestamp-millis"),
            pa.timestamp("ms", "Asia/Tokyo"),
            "2024-02-29T12:00:00Z",
        ),
        (1500, logical("int", "time-millis"), pa.time32("ms"), "1500"),
    ],
)
def test_typed_keys(item, avro_type, arrow_type, key):
    assert from_avro(KEY, avro_type, item, item).events.keys.texts() == [key, key]
    column = pa.array([None, item, None, item], arrow_type)[1:]
    assert rows(from_arrow(KEY, column)) == [
        (key.encode(), None, None, None),
        None,
        (key.encode(), None, None, None),
    ]


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        (pa.array([2**64 - 1, None], pa.uint64()), [str(2**64 - 1)]),
        (pa.array([2**64 - 1, 2**64 - 1], pa.uint64()).dictionary_encode(), [str(2**64 - 1)] * 2),
        (pa.array(["a", None, "b", "a"]).dictionary_encode(), ["a", "b", "a"]),
        (pa.array(np.array([0.1, 3], np.float16)), ["0.1", "3"]),
        (pa.array(["a", None, "b" * 20], pa.string_view()), ["a", "b" * 20]),
        (pa.array(["", ""], pa.large_string()), ["", ""]),
        (pc.run_end_encode(pa.array([5, 5, 6])), ["5", "5", "6"]),
        (pa.array([Decimal("1200")], pa.decimal128(4, -2)), ["1200"]),
        (pa.array([1, 0], pa.bool8()), ["true", "false"]),
        (pa.array([90], pa.duration("s")), ["90"]),
        (pa.array([float("nan"), float("inf")]), []),
        (pa.array([[1], None]), []),
        (pa.array([{"a": 1}]), []),
        (pa.nulls(2), []),
        (pa.array([], pa.string()), []),
    ],
)
def test_other_arrow_types_as_keys(column, keys):
    decoded = from_arrow(KEY, column)
    assert (decoded.events.keys.texts(), len(decoded.rejects)) == (keys, len(column) - len(keys))


def test_several_fields_never_collide():
    pairs = [("a|b", "c"), ("a", "b|c"), ("a\\", "|c"), ("", ""), (7, True)]
    decoded = decode(Fields(("a", "b")), [json.dumps({"a": a, "b": b}) for a, b in pairs])
    assert decoded.events.keys.texts() == [r"a\|b|c", r"a|b\|c", r"a\\|\|c", "|", "7|true"]


def test_values():
    good = {
        "3": 3,
        "0": 0,
        "-0.0": 0,
        "2.5e3": 2500,
        '" 12 "': 12,
        '"+.5"': 0.5,
        '"1 234"': 1234,
        "1e200": 1e200,
    }
    assert from_json(VALUE, *good).events.values.tolist() == list(good.values())
    price = logical("bytes", "decimal", precision=30, scale=2)
    amounts = [Decimal("19.99"), Decimal("0.00"), Decimal("1234567890123456789012.34")]
    assert from_avro(VALUE, price, *amounts).events.values.tolist() == list(map(float, amounts))
    assert from_arrow(VALUE, pa.array(amounts)).events.values.tolist() == list(map(float, amounts))
    assert len(from_avro(VALUE, price, Decimal("-0.01")).rejects) == 1


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("-1", "is negative: -1"),
        ("null", "is null"),
        ('"n/a"', "is not a number: 'n/a'"),
        ('"NaN"', "is not a number"),
        ('"1e999"', "is not a finite number"),
        (f'"{"9" * 350}"', "is not a finite number"),
        ('"1_000"', "is not a number"),
        ('"١٢"', "is not a number"),
        ("true", "is not a number: true"),
        ("[1]", "it is an array"),
        ("NaN", "is not JSON"),
        ("1e999", "is not JSON"),
    ],
)
def test_what_is_no_value(text, reason):
    decoded = from_json(VALUE, "1", text)
    assert len(decoded.events) == 1
    assert reason in reasons(decoded)[0]


@pytest.mark.parametrize(
    ("texts", "decimal", "values"),
    [
        (["1,5", "1,234", "1.234", "1.234,5"], None, [1.5, 1.234, 1234, 1234.5]),
        (["1.5", "1,234", "1.234", "1,234,567.5"], None, [1.5, 1234, 1.234, 1234567.5]),
        (["1.234", "12"], None, [1.234, 12]),
        (["0,125", "1\u202f234,5"], None, [0.125, 1234.5]),
        (["1,234"], ",", [1.234]),
        (["1,234", "1'234.5"], ".", [1234, 1234.5]),
    ],
)
def test_decimal_marks(texts, decimal, values):
    assert from_arrow(Fields(("k",), "x", decimal=decimal), texts).events.values.tolist() == values


def test_an_ambiguous_comma_names_the_setting():
    with pytest.raises(ArgumentError, match=r"'1,234' may mark decimals or thousands; set `decimal`"):
        from_arrow(VALUE, ["12", "1,234"])
    assert "`decimal`" in reasons(from_json(VALUE, '"1,234"'))[0]
    assert "if `decimal` were ','" in reasons(from_arrow(Fields(("k",), "x", decimal="."), ["1,5"]))[0]


def test_settled_fields_make_every_part_of_a_file_read_alike():
    first = TableDecoder(VALUE)
    first.decode(pa.record_batch({"k": [1], "x": ["12"]}), np.arange(1), "table")
    later = from_arrow(first.fields, ["1,5", "1,234"])
    assert later.events.values.tolist() == [1.5]
    assert "ambiguous" in reasons(later)[0]


@pytest.fixture
def far_from_utc(monkeypatch):
    monkeypatch.setenv("TZ", "JST-9")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def test_iso_spellings(far_from_utc):
    spellings = {
        "2024-02-29T12:00:00Z": 0,
        "2024-02-29t12:00:00z": 0,
        "2024-02-29 12:00:00": 0,
        " 2024-02-29T12:00 ": 0,
        "2024-02-29T12": 0,
        "2024-02-29": -12 * HOUR,
        "2024-02-29T17:30:00+05:30": 0,
        "2024-02-29T04:00:00-0800": 0,
        "2024-02-29 13:00:00+01": 0,
        "2024-02-29 12:00:00 UTC": 0,
        "2024-02-29 13:00:00 +0100 CET": 0,
        "2024-02-29T13:00+01:00[Europe/Paris]": 0,
        "2024-02-29 12:00:00,25": 250_000,
        "2024-02-29T12:00:00.123456789Z": 123_456,
        "20240229T120000Z": 0,
        "2024/02/29 12:00:00": 0,
        "2024/2/29 9:00": -3 * HOUR,
        "2024-3-1 0:00:00": 12 * HOUR,
        "2024-W09-4T12:00Z": 0,
        "2024-060T12:00Z": 0,
        "2024-02-29T11:59:60Z": 0,
        "2024-02-29T24:00:00Z": 12 * HOUR,
    }
    assert (from_arrow(timed(), list(spellings)).events.times - NOON).tolist() == list(spellings.values())


@pytest.mark.parametrize(
    "text",
    [
        "2023-02-29",
        "2023-366",
        "2024-02/29",
        "2024229T9:00:0",
        "2024-02-29T24:00:01",
        "0000-01-01",
        "0001-01-01T00:00:00+01:00",
        "2024-02-29 12:00 EST",
        "12:00",
        "",
    ],
)
def test_what_is_no_time(text):
    assert "the `time` field 'x' is" in reasons(from_arrow(timed(), [text]))[0]


def test_iso_times_equal_the_standard_librarys():
    rng = np.random.default_rng(0)
    moments = [datetime(1, 1, 2) + timedelta(microseconds=int(n)) for n in rng.integers(0, 315 * 10**15, 500)]
    texts = [moment.isoformat() + rng.choice(["Z", "+05:45", "-11:00"]) for moment in moments]
    expected = [
        (datetime.fromisoformat(text) - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
        for text in texts
    ]
    assert from_arrow(timed(), texts).events.times.tolist() == expected


@pytest.mark.parametrize(
    ("unit", "number"), [("s", NOON // 10**6), ("ms", NOON // 1000), ("us", NOON), ("ns", NOON * 1000)]
)
def test_the_unit_is_settled_once(unit, number):
    other = NOON if unit == "s" else NOON // 10**6
    decoder = make_decoder(timed())
    first = decoder.decode(
        messages([json.dumps({"k": 1, "x": x}) for x in (other, number, str(number), float(number))])
    )
    assert first.events.times.tolist() == [NOON] * 3
    assert decoder.fields.time_unit == unit
    for later in (decoder, make_decoder(decoder.fields)):
        assert "is in another unit" in reasons(later.decode(messages([json.dumps({"k": 1, "x": other})])))[0]


def test_epoch_numbers():
    assert from_json(timed(), "1709208000.000001", "1709208000.25").events.times.tolist() == [
        NOON + 1,
        NOON + 250_000,
    ]
    assert from_json(timed(time_unit="ms"), "0", "-1", "60000").events.times.tolist() == [
        0,
        -1000,
        60_000_000,
    ]
    assert from_json(timed(), "0", "0", str(NOON // 1000)).events.times.tolist() == [0, 0, NOON]
    assert from_json(timed(), str(NOON * 1000 + 999)).events.times.tolist() == [NOON]
    assert "outside the years" in reasons(from_json(timed(time_unit="s"), "99999999999999"))[0]


def test_dates_as_digits_are_ambiguous():
    first, second = reasons(from_json(timed(), "20240229", "0", "0", '"20240301120000"'))
    assert "set `time_format` to %Y%m%d;" in first
    assert "set `time_format` to %Y%m%d%H%M%S;" in second
    assert from_arrow(timed(time_format="%Y%m%d"), [20240229]).events.times.tolist() == [NOON - 12 * HOUR]


def test_time_types(far_from_utc):
    fields = timed(timezone="+01:00")
    for unit, name, count in (
        ("ms", "millis", NOON // 1000),
        ("us", "micros", NOON),
        ("ns", "nanos", NOON * 1000 + 999),
    ):
        for prefix, zone, expected in (("", "Asia/Tokyo", NOON), ("local-", None, NOON - HOUR)):
            kind = ["null", logical("long", f"{prefix}timestamp-{name}")]
            assert from_avro(fields, kind, count).events.times.tolist() == [expected]
            assert from_arrow(fields, pa.array([count], pa.timestamp(unit, zone))).events.times.tolist() == [
                expected
            ]
    assert from_avro(fields, logical("int", "date"), date(2024, 2, 29)).events.times.tolist() == [
        NOON - 13 * HOUR
    ]
    assert from_arrow(fields, [date(2024, 2, 29)]).events.times.tolist() == [NOON - 13 * HOUR]
    assert len(from_arrow(fields, pa.array([2**62, -(2**62)], pa.timestamp("s"))).rejects) == 2
    assert len(from_avro(fields, logical("long", "timestamp-millis"), 2**62, -(2**62)).rejects) == 2


@pytest.mark.parametrize("zone", ["Europe/Paris", "Australia/Lord_Howe", "America/Sao_Paulo"])
def test_zones_across_changes_of_the_clocks(zone):
    walls = [datetime(2018, 1, 1) + timedelta(minutes=47 * step) for step in range(11_200)]
    expected = [int(wall.replace(tzinfo=ZoneInfo(zone)).timestamp()) * 10**6 for wall in walls]
    assert from_arrow(timed(timezone=zone), list(map(str, walls))).events.times.tolist() == expected


@pytest.mark.parametrize(
    ("time_format", "text", "expected"),
    [
        ("%d/%b/%Y:%H:%M:%S %z", "29/Feb/2024:07:00:00 -0500", NOON),
        ("%m/%d/%Y %I:%M %p", "2/29/2024 1:00 PM", NOON),
        ("%d.%m.%Y %H:%M", "29.02.2024 13:00", NOON),
        ("%a, %d %b %Y %H:%M:%S %Z", "Thu, 29 Feb 2024 12:00:00 GMT", NOON),
        ("%a, %d %b %Y %H:%M:%S %Z", "Thu, 29 Feb 2024 12:00:00 JST", None),
        ("%d.%m.%Y", "2024-02-29", None),
    ],
)
def test_stated_formats(far_from_utc, time_format, text, expected):
    (row,) = rows(from_arrow(timed(time_format=time_format, timezone="Europe/Paris"), [text]))
    assert (row and row[2]) == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time": "t", "timezone": "Europe/Pariss"}, "did you mean 'Europe/Paris'"),
        ({"time": "t", "timezone": "localtime"}, "`timezone` must be"),
        ({"time": "t", "timezone": "../etc"}, "`timezone` must be"),
        ({"time": "t", "time_unit": "seconds"}, "one of s, ms, us, ns"),
        ({"time": "t", "time_format": "yyyy-MM-dd"}, "strptime format"),
        ({"time": "t", "time_format": "%Y-%M-%d %H:%M"}, "repeats"),
        ({"time": "t", "time_format": "%Y-%M-%d"}, "needs a month"),
        ({"time": "t", "time_format": "%Y-%m-%d %H:%M %p"}, "needs %I"),
        ({"time": "t", "time_format": "%Y-%m-%d %I:%M"}, "needs %p"),
        ({"time": "t", "time_format": "%Y-W%W"}, "needs a day of the week"),
        ({"time": "t", "time_format": "%Y%"}, "cannot use"),
        ({"time": "t", "time_format": "%s"}, "set `time_unit`"),
        ({"time": "t", "time_format": "%Y", "time_unit": "s"}, "not both"),
        ({"time_unit": "s"}, "name one with `time`"),
        ({"decimal": ";"}, "`decimal` must be"),
        ({"value": ""}, "`value` must be the name"),
    ],
)
def test_wrong_settings(settings, message):
    with pytest.raises(ArgumentError, match=message):
        Fields(("k",), **settings)

"""Fields of JSON, text and table records; tombstones; the guard."""

import json
import pickle

import numpy as np
import pyarrow as pa
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.guard import RejectGuard
from freqsketch.transforms.io.decoders.messages import Messages
from freqsketch.transforms.model.events import Reject
from tests.support.decoders import make_decoder

from .helpers import decode, decode_table, reasons, rows

TEXT = MessageFormat("text")
REQUEST = '{"client": {"id": "a"}, "region": "eu", "bytes": 5, "at": "29.02.2024"}'


def test_one_bad_record_among_a_hundred():
    pairs = [(None, REQUEST)] * 40 + [(None, REQUEST[:-1])] + [(None, REQUEST)] * 60
    batch = Messages.from_pairs(
        pairs, times=range(101), positions=range(500, 601), origin="requests", partition=3
    )
    decoded = make_decoder(Fields(("client.id",), "bytes", by="region")).decode(batch)
    assert decoded.events.times.tolist() == [*range(40), *range(41, 101)]
    assert (decoded.events.values.sum(), set(decoded.events.groups.texts())) == (500, {"eu"})
    (reject,) = decoded.rejects
    assert reject == Reject("requests", 3, 540, reject.reason)
    assert reject.reason.startswith("the message is not JSON: ")


def test_keys_are_not_copied():
    batch = Messages.from_pairs([(None, REQUEST)] * 3)
    assert np.shares_memory(make_decoder(Fields(("region",))).decode(batch).events.keys.data, batch.data)


def test_a_dotted_name_wins_over_nesting():
    texts = [
        '{"a": {"b": 1}}',
        '{"a.b": 2}',
        '{"a": {"b": 0}, "a.b": 3}',
        '{"a.b": 4, "a": {"b": 0}}',
        '{"a": [{"b": 0}]}',
    ]
    assert decode(Fields(("a.b",)), texts).events.keys.texts() == ["1", "2", "3", "4"]
    assert decode_table(Fields(("a.b",)), **{"a": [{"b": 0}], "a.b": [5]}).events.keys.texts() == ["5"]


def test_json_oddities():
    texts = [
        '{"a": 0, "a": 1}',
        '\ufeff{"a": 2}',
        '{"\\u0061": 3}',
        ' {"a" : 4}\r\n',
        '{"a": 0}{"a": 0',
        "",
        '{"a": "\ud800"}',
    ]
    assert [row and row[0] for row in rows(decode(Fields(("a",)), texts))] == [
        b"1",
        b"2",
        b"3",
        b"4",
        None,
        None,
        None,
    ]


def test_nested_columns():
    tags = pa.array([[("host.name", "x")], [("other", "y")], None], pa.map_(pa.string(), pa.string()))
    columns = {"unused": [0, 0, 0], "user": [{"id": 7}, {"id": 8}, None], "tags": tags}
    fields = Fields(("user.id", "tags.host.name"))
    assert [row and row[0] for row in rows(decode_table(fields, **columns))] == [b"7|x", None, None]
    with pytest.raises(ArgumentError, match=r"`by` field 'id' does not exist: .* did you mean 'user.id'"):
        decode_table(Fields(("unused",), by="id"), **columns)
    with pytest.raises(ArgumentError, match="name the column to count with `key`"):
        decode_table(Fields(), **columns)
    assert decode_table(Fields(), only=["a"]).events.keys.texts() == ["a"]


def test_the_messages_key():
    keys = [b'{"id": 1}', None, b"\xff"]
    whole = decode(Fields(("@key",), "bytes"), [REQUEST] * 3, keys=keys)
    assert (whole.events.keys.as_bytes(), reasons(whole)) == ([keys[0], keys[2]], ["the message has no key"])
    inner = decode(Fields(("@key.id", "region")), [REQUEST] * 3, keys=keys)
    assert inner.events.keys.texts() == ["1|eu"]
    assert reasons(inner)[1].startswith("the message's key is not JSON")


def test_plain_text():
    assert decode(Fields(), [b" a\n", b"", b"\xff"], TEXT).events.keys.as_bytes() == [b" a\n", b"", b"\xff"]
    assert rows(decode(Fields(("@key",), "@value"), ["2.5"], TEXT, keys=["a"])) == [(b"a", 2.5, None, None)]
    with pytest.raises(ArgumentError, match="plain text has no fields"):
        make_decoder(Fields(("client",)), TEXT)


@pytest.mark.parametrize(
    ("fields", "message_format"), [(Fields(("region",)), None), (Fields(("@key",)), None), (Fields(), TEXT)]
)
def test_a_tombstone_is_rejected_and_does_not_trip_the_guard(fields, message_format):
    decoded = decode(fields, [None] * 500 + [REQUEST], message_format, keys=["k"] * 501)
    assert (len(decoded.events), set(reasons(decoded))) == (
        1,
        {"the message is a tombstone: it has no value"},
    )
    guard = RejectGuard()
    guard.observe(decoded)
    guard.finish()


def test_an_empty_batch_has_every_column_and_settles_nothing():
    fields = Fields(("a", "b"), "c", "d", "e")
    decoder = make_decoder(fields)
    events = decoder.decode(Messages.from_pairs([])).events
    assert [len(column) for column in (events.keys, events.values, events.times, events.groups)] == [0] * 4
    assert decoder.fields == fields


def test_pairs_must_be_bytes_or_text():
    pairs = [(bytearray(b"a"), memoryview(b"1")), ("é", "2")]
    decoded = make_decoder(Fields(("@key",), "@value")).decode(Messages.from_pairs(iter(pairs)))
    assert rows(decoded) == [(b"a", 1, None, None), ("é".encode(), 2, None, None)]
    with pytest.raises(ArgumentError, match="ByteArrayDeserializer"):
        Messages.from_pairs([(7, b"{}")])


def test_spans_outside_the_buffer_never_reach_a_kernel():
    batch = Messages.from_pairs([(None, REQUEST)])
    batch.value_ends[0] += 1
    with pytest.raises(ArgumentError, match="inside their buffer"):
        make_decoder(Fields(("region",))).decode(batch)


@pytest.mark.parametrize(
    ("fields", "value", "advice"),
    [
        (Fields(("regoin",)), REQUEST, "the `key` field 'regoin' is missing: .* did you mean 'region'"),
        (Fields(("id",)), REQUEST, "did you mean 'client.id'"),
        (Fields(("client",)), REQUEST, "has fields of its own"),
        (Fields(), REQUEST, "unless `key` names a field"),
        (Fields(("region",), "region"), REQUEST, "the `value` field 'region' is not a number: 'eu'"),
        (Fields(("region",), time="at"), REQUEST, "set `time_format`"),
        (Fields(("region,at",)), REQUEST, "give `key` once for each"),
        (Fields(("id",)), '{"hits": {"hits": [{"id": 1}]}}', r"give `records` hits\.hits$"),
        (Fields(("data.id",)), '{"data": [{"id": 1}]}', "give `records` data, and call the field id"),
        (Fields(("log.id",)), '{"log": "{}"}', "'log' is text"),
        (Fields(("id",)), '{"é": 1, "x": NaN}', "write null"),
        (Fields(("id",)), '{"x": -Infinity}', "write null"),
        (Fields(("region",)), "GET /", "set `format` to text"),
        (Fields(("region",)), b"\0\0\0\0\1\2a", "needs `schema_registry`"),
    ],
)
def test_the_guard_names_the_likely_setting(fields, value, advice):
    with pytest.raises(
        ArgumentError, match=f"^100 of the first 100 .* in requests, partition 3, offset 1, .*{advice}"
    ):
        RejectGuard().observe(decode(fields, ["{"] + [value] * 99))


@pytest.mark.parametrize(
    ("pattern", "stops"),
    [
        ("", False),
        ("b", True),
        ("bbbbbg", False),
        ("bg" * 50, False),
        ("bbg" * 10, True),
        ("g" * 500 + "b" * 5000, False),
        ("b" * 600 + "g" * 5000, True),
    ],
    ids=lambda value: str(value)[:8],
)
@pytest.mark.parametrize("batch", [50, 10_000])
def test_the_guard_judges_only_the_first_records(pattern, stops, batch):
    guard, stopped = RejectGuard(), False
    try:
        for start in range(0, len(pattern), batch):
            guard.observe(
                decode(Fields(("g",)), [json.dumps({name: 1}) for name in pattern[start : start + batch]])
            )
        guard.finish()
    except ArgumentError:
        stopped = True
    assert stopped == stops


def test_formats_are_inferred_checked_and_picklable(tmp_path):
    (path := tmp_path / "a.avsc").write_text('\ufeff"string"')
    assert MessageFormat.load() == MessageFormat("json")
    assert pickle.loads(pickle.dumps(MessageFormat.load(None, path))) == MessageFormat("avro", '"string"')
    assert MessageFormat.load("avro", None, "http://127.0.0.1:1").format == "confluent"
    for arguments, message in [
        (("jsn",), "did you mean 'json'"),
        (("avro",), "need `schema`"),
        (("confluent",), "need `schema_registry`"),
        (("json", path), "`schema` is for"),
        ((None, path, "http://127.0.0.1:1"), "not both"),
        ((None, tmp_path / "absent"), "cannot read the `schema` file"),
        ((None, None, "127.0.0.1:1"), "must be a URL"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            MessageFormat.load(*arguments)

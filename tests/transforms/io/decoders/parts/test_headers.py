import random

import pytest
from kafka import TopicPartition
from kafka.record.default_records import DefaultRecordBatchBuilder

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.messages import Messages
from freqsketch.transforms.io.kafka.client.record_batches import RecordBatches
from tests.support.decoders import make_decoder

from ..helpers import reasons, rows


def fetched(values, headers, codec=0):
    batch = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 1 << 24)
    for offset, (value, own) in enumerate(zip(values, headers, strict=True)):
        batch.append(offset, 0, None, value, own)
    ((messages, _),) = RecordBatches(TopicPartition("orders", 0), bytes(batch.build()), 0).pieces()
    return messages


def packed(values, headers):
    return Messages.from_pairs([(None, value) for value in values], origin="orders", headers=headers)


@pytest.mark.parametrize("make", [fetched, packed, lambda *given: fetched(*given, codec=3)])
def test_the_last_header_of_a_name_is_found(make):
    rng, names = random.Random(1), ["a", "ab", "", "é", "n" * 70]
    headers = [
        [(rng.choice(names), rng.choice([None, b"", rng.randbytes(200)])) for _ in range(rng.randrange(5))]
        for _ in range(300)
    ]
    messages = make([rng.randbytes(rng.randrange(3)) for _ in headers], headers)
    for name in names:
        spans = zip(*messages.header(name), strict=True)
        found = [None if start < 0 else messages.data[start:end].tobytes() for start, end in spans]
        assert found == [dict(own).get(name) for own in headers]


HEADERS = [[("type", b"a"), ("type", b"b")], [("type", None)], [("other", b"1")], [("type", b"c")]]


def read(fields, values=(b"{}",) * 4, headers=HEADERS):
    return make_decoder(fields).decode(fetched(values, headers))


def test_headers_and_the_topic_are_fields_even_of_messages_that_are_not_json():
    decoded = read(Fields(("@topic", "@header.type")), [b"\xff"] * 4)
    assert decoded.events.keys.texts() == ["orders|b", "orders|c"]
    assert reasons(decoded) == [
        "the `key` field '@header.type' is null",
        "the `key` field '@header.type' is missing: the headers are 'other'",
    ]


def test_expressions_take_an_absent_header_for_null():
    fields = Fields(("named",), where="@topic = 'orders'", let={"named": "coalesce(@header.type, 'none')"})
    assert read(fields).events.keys.texts() == ["b", "none", "none", "c"]


def test_a_header_can_be_the_value_and_the_time():
    headers = [[("a.size", b"12"), ("ce-time", b"1970-01-02T00:00:00Z")]]
    fields = Fields(("@topic",), "twice", "@header.ce-time", let={"twice": '2 * "@header.a.size"'})
    assert rows(read(fields, [b"{}"], headers)) == [(b"orders", 24, 86_400_000_000, None)]


def test_the_records_of_a_message_share_its_headers():
    values = [b'[{"k": 1}, {"k": 2}]', b"[]", b"[]", b'{"k": 3}']
    assert read(Fields(("@header.type", "k")), values).events.keys.texts() == ["b|1", "b|2", "c|3"]


def test_a_field_of_the_same_name_comes_first():
    values = [b'{"@topic": "own"}', b'{"@header": {"type": "own"}}', b'{"@header.type": 7}', b'"@topic"']
    keys = read(Fields(("@topic", "@header.type")), values).events.keys.texts()
    assert keys == ["own|b", "orders|own", "orders|7", "orders|c"]


@pytest.mark.parametrize("path", ["@topic", "@header.type"])
def test_records_from_elsewhere_have_neither(path):
    (reason,) = reasons(make_decoder(Fields((path,))).decode(Messages.from_pairs([(None, "{}")])))
    assert "only Kafka's messages have it" in reason

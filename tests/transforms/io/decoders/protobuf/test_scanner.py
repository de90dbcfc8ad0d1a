"""Bare Protobuf messages: what each type gives, and what is refused."""

from decimal import Decimal

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.items import Stamp

from .fuzzing import protobuf_round, span, varint
from .helpers import class_of, encode, read, schema_of

ORDER = """
syntax = "proto3";
package shop;
import "google/protobuf/timestamp.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/wrappers.proto";
import "google/protobuf/struct.proto";
import "google/type/date.proto";
import "google/type/decimal.proto";
import "google/type/money.proto";
import "confluent/type/decimal.proto";
message Order {
  message Client { string name = 1; uint64 id = 2; }
  enum State { NEW = 0; PAID = 1; }
  int64 size = 1;
  string user = 2;
  Client client = 3;
  State state = 4;
  optional int32 rating = 5;
  oneof payment { string card = 6; Client friend = 7; }
  map<string, string> labels = 8;
  map<int32, Client> seats = 9;
  repeated Client guests = 10;
  google.protobuf.Timestamp at = 11;
  google.protobuf.Duration took = 12;
  google.protobuf.Int64Value tip = 13;
  google.type.Date day = 14;
  google.type.Decimal rate = 15;
  google.type.Money price = 16;
  confluent.type.Decimal tax = 17;
  google.protobuf.Struct extra = 18;
  Order parent = 19;
}
"""


@pytest.fixture(scope="module")
def order(tmp_path_factory):
    return schema_of(tmp_path_factory.mktemp("schema"), ORDER)


def test_random_schemas_agree_with_googles_library():
    tried, accepted = map(sum, zip(*map(protobuf_round, range(60)), strict=True))
    assert 0.4 * tried < accepted < 0.8 * tried


@pytest.mark.parametrize(
    ("path", "fields", "item", "if_unset"),
    [
        ("size", {"size": -5}, -5, 0),
        ("user", {"user": "é"}, "é".encode(), b""),
        ("state", {"state": "PAID"}, b"PAID", b"NEW"),
        ("state", {"state": 7}, 7, b"NEW"),
        ("rating", {"rating": 0}, 0, None),
        ("card", {"card": ""}, b"", None),
        ("client", {"client": {}}, {}, None),
        ("client.name", {"client": {}}, b"", None),
        ("client.id", {"client": {"id": 2**64 - 1}}, b"18446744073709551615", None),
        ("labels.env", {"labels": {"envy": "a", "env": "prod", "e": "b"}}, b"prod", None),
        ("labels.k8s.io/app", {"labels": {"k8s.io/app": "web"}}, b"web", None),
        ("seats.-2.name", {"seats": {"-2": {"name": "a"}, "2": {"name": "b"}}}, b"a", None),
        ("guests", {"guests": [{}]}, [], []),
        ("at", {"at": "1969-12-31T23:59:59.250Z"}, Stamp(-750_000, zoned=True), None),
        ("at.nanos", {"at": "1970-01-01T00:00:00.000000007Z"}, 7, None),
        ("took", {"took": "1.1s"}, 1.1, None),
        ("took", {"took": "-0.5s"}, -0.5, None),
        ("tip", {"tip": 0}, 0, None),
        ("day", {"day": {"year": 2024, "month": 2, "day": 29}}, Stamp.of_days(19782), None),
        ("day", {"day": {"year": 1969, "month": 12, "day": 31}}, Stamp.of_days(-1), None),
        ("rate", {"rate": {"value": "2.50"}}, b"2.50", None),
        ("price", {"price": {"currency_code": "EUR", "units": 19, "nanos": 990_000_000}}, 19.99, None),
        ("tax", {"tax": {"value": "BNI=", "scale": 2}}, Decimal("12.34"), None),
        ("tax", {"tax": {"value": "/w==", "scale": -3}}, Decimal(-1000), None),
        ("extra.fields.env.string_value", {"extra": {"env": "prod"}}, b"prod", None),
        ("parent.parent.size", {"parent": {"size": 1, "parent": {"size": 2}}}, 2, None),
    ],
)
def test_each_type_and_its_default(order, path, fields, item, if_unset):
    assert read(order, path, encode(order, **fields), b"") == [[item], [if_unset]]


@pytest.mark.parametrize(
    ("head", "label", "zero"),
    [
        ('syntax = "proto2";', "optional", 0),
        ('edition = "2023";', "", "[features.field_presence = IMPLICIT]"),
    ],
)
def test_declared_defaults(tmp_path, head, label, zero):
    schema = schema_of(
        tmp_path,
        f"""{head} enum E {{ A = 0; B = 1; }}
        message M {{
          {label} string a = 1 [default = "none"]; {label} E b = 2 [default = B]; {label} int32 c = 3;
          {label} int32 d = 4 {zero or "[default = 0]"}; oneof o {{ int32 e = 5 [default = 3]; }}
        }}""",
    )
    assert read(schema, "a b c d e", b"", b"\x10\x09") == [
        [b"none", b"B", None, 0, None],
        [b"none", 9, None, 0, None],
    ]


def test_joined_messages_merge(order):
    first = encode(order, size=1, client={"name": "a"}, friend={"name": "b"}, seats={"1": {"name": "c"}})
    second = encode(order, size=2, client={"id": 3}, card="x", seats={"1": {"id": 4}})
    third = encode(order, friend={"id": 5})
    paths = "size client.name client.id card friend.name seats.1.name"
    assert read(order, paths, first + second, first + second + third) == [
        [2, b"a", 3, b"x", None, b""],
        [2, b"a", 3, None, b"", b""],
    ]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (b"\x12\x05abc", "it ends inside a field"),
        (b"\x08" + b"\xff" * 10 + b"\x01", "a number has more than ten bytes"),
        (b"\x08\x01\x0f", "a field's tag is invalid"),
        (b"\x1a\x03\x0a\x01\xff", "a string with the field number 1 is not UTF-8"),
        (b"\x0a\x03abc", "a field with the number 1 is not of the schema's type; check `message`"),
        (varint(50 << 3 | 2) + span(b"abc"), "it has only unknown fields; check `message`"),
        (varint(50 << 3 | 3) * 200, "it is nested more than 128 levels deep"),
        (b"\x5a\x0b\x10" + varint(-1), "a Timestamp's nanos are out of range"),
        (b"\x72\x07\x08\xe7\x0f\x10\x02\x18\x1d", "a Date is not a day of the calendar"),
        (b"\x72\x04\x10\x02\x18\x01", "a Date is not a day of the calendar"),
        (b"\x8a\x01\x03\x18\xe9\x07", "a Decimal's scale is beyond 1000"),
        (b'{"size": 1}', "it starts like JSON"),
        (b"\0\0\0\0\x01\0\x08\x01", "which needs `schema_registry`"),
    ],
)
def test_reasons(order, value, reason):
    rejected, good = read(order, "size at day tax", value, b"\x08\x07")
    assert rejected.startswith("the message does not fit the Protobuf type shop.Order: ")
    assert reason in rejected
    assert good == [7, None, None, None]


@pytest.mark.parametrize(
    ("path", "advice"),
    [
        ("usr", "did you mean 'user'?"),
        ("client.nmae", "did you mean 'client.name'?"),
        ("guests.name", "give `records` guests, and call the field name"),
        ("seats.1.nmae", "the fields are"),
        ("seats.one", "the fields are"),
        ("size.low", "'size' has no fields"),
    ],
)
def test_a_misspelt_field_is_refused_at_the_start(order, path, advice):
    with pytest.raises(ArgumentError, match=r"is not in the Protobuf type shop\.Order") as error:
        read(order, path)
    assert advice in str(error.value)


@pytest.mark.parametrize("prefix", ["varint", "uint32"])
def test_the_advice_on_a_length_prefix_leads_to_the_answer(order, prefix):
    users = ["u" * length for length in range(300)]
    bodies = [encode(order, user=user) for user in users]
    values = [span(body) if prefix == "varint" else len(body).to_bytes(4) + body for body in bodies]
    for stated in {None, "varint", "uint32"} - {prefix}:
        for reason in read(order, "user", *values, prefix=stated):
            assert f"`length_prefix` is {prefix}" in reason or f"`length_prefix` to {prefix}" in reason
    assert read(order, "user", *values, prefix=prefix) == [[user.encode()] for user in users]


@pytest.mark.parametrize("copies", [1, 3])
def test_a_prefix_that_reads_as_a_field_is_not_misread(order, copies):
    user = " \x12\x01a".ljust(32)
    value = span(encode(order, user=user) + b"\x08\x07" * 3) * copies
    assert class_of(order).FromString(value).user == "a"  # the length, 40, is the tag of `rating`
    assert "set `length_prefix` to varint" in read(order, "user", value)[0]
    assert read(order, "user", value, prefix="none") == [[b"a"]]
    (stated,) = read(order, "user", value, prefix="varint")
    assert stated == [user.encode()] if copies == 1 else "just one message" in stated


def test_other_messages_settle_that_there_is_no_prefix(order):
    ambiguous, bare = encode(order, size=805, state=70_000, rating=1), encode(order, size=1)
    assert "`length_prefix`" in read(order, "size", ambiguous, b"")[0]
    assert read(order, "size", ambiguous, bare) == [[805], [1]]
    assert "`length_prefix`" in read(order, "size", ambiguous, bare, span(bare))[0]
    assert "several messages" in read(order, "size", span(bare) * 2)[0]


def test_an_unknown_length_prefix(order):
    with pytest.raises(ArgumentError, match="did you mean 'varint'"):
        read(order, "size", prefix="varnit")

"""Confluent's framing, against a registry on loopback."""

import json
import pickle
import socket
import sys
import threading
import time
import traceback
import uuid
from email.utils import formatdate

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.confluent import registry as client
from freqsketch.transforms.io.decoders.confluent.access import AUTH_FILE_VARIABLE, AUTH_VARIABLE
from freqsketch.transforms.io.decoders.confluent.registry import registry_at
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.messages import Messages
from freqsketch.transforms.model.errors import SourceError
from tests.support.decoders import make_decoder
from tests.support.registry import LocalRegistry, encode, frame

from ..helpers import decode, messages, reasons, record, rows

FIELDS = Fields(("client",), "bytes")
FIRST = record(client="string", bytes="int")
DATUM = encode(FIRST, {"client": "a", "bytes": 5})
BUSY = (503, '{"error_code": 50003, "message": "Error while forwarding the request to the leader"}')
NOT_FOUND = (404, '{"error_code": 40403, "message": "Schema 1 not found"}')


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv(AUTH_VARIABLE, raising=False)
    monkeypatch.delenv(AUTH_FILE_VARIABLE, raising=False)
    monkeypatch.setattr(client, "FIRST_PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(client, "LAG_SECONDS", 0.1)
    with LocalRegistry() as running:
        running.register("requests-value", FIRST)
        yield running


@pytest.fixture
def closed_url():
    """A port that is ours, and refuses connections."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"


def confluent(url):
    return MessageFormat("confluent", schema_registry=url)


def test_to_an_expression_a_field_that_a_version_lacks_is_null(registry):
    other = record(page="string")
    values = [
        frame(1, DATUM),
        frame(registry.register("requests-value", other), encode(other, {"page": "/"})),
    ]
    decoder = make_decoder(Fields(("client",), where="page IS NULL"), confluent(registry.url))
    decoded = decoder.decode(messages(values))
    assert (decoded.events.keys.texts(), decoded.filtered.positions.tolist()) == (["a"], [1])
    assert (reasons(decoded), decoded.absent) == ([], {})


def test_several_versions_on_one_topic(registry):
    def clients(*symbols):
        return {"type": "enum", "name": "Client", "symbols": list(symbols)}

    renamed = record(extra={"type": "array", "items": "string"}, bytes="double", caller=clients("b", "c"))
    renamed["fields"][2]["aliases"] = ["client"]
    versions = [
        (renamed, {"extra": ["x"], "bytes": 0.5, "caller": "c"}),
        (record(client=clients("d"), bytes="long"), {"client": "d", "bytes": 2}),
        (record(client="string"), {"client": "e"}),
    ]
    values = [frame(1, DATUM)] + [
        frame(registry.register("requests-value", schema), encode(schema, datum))
        for schema, datum in versions
    ]
    decoder = make_decoder(FIELDS, confluent(registry.url))
    for _ in range(2):
        decoded = decoder.decode(messages([*values, None] * 2))
        assert [row and row[:2] for row in rows(decoded)] == [
            (b"a", 5),
            (b"c", 0.5),
            (b"d", 2),
            None,
            None,
        ] * 2
    assert reasons(decoded)[0].startswith("the `value` field 'bytes' is not in schema 4")
    assert "tombstone" in reasons(decoded)[1]
    assert registry.requests == [f"/schemas/ids/{number}?subject=requests-value" for number in (1, 2, 3, 4)]


def test_references_even_shared_and_soft_deleted(registry):
    registry.register("types/id é", record("t.Id", number="long"))
    identity = ("t.Id", "types/id é", 1)
    registry.register("user", record("t.User", id="Id"), [identity])
    registry.soft_delete("user", 1)
    top = registry.register(
        "requests-value", record(user="t.User", device="t.Id"), [("t.User", "user", 1), identity]
    )
    decoded = decode(
        Fields(("user.id.number", "device.number")), [frame(top, b"\x02\x04")], confluent(registry.url)
    )
    assert decoded.events.keys.texts() == ["1|2"]
    assert len(registry.requests) == 3


def test_framed_keys_json_and_bare_bytes(registry):
    key, as_json = (
        registry.register("requests-key", record("Key", id="long")),
        registry.register("j", {}, schema_type="JSON"),
    )
    values = [frame(1, DATUM), frame(as_json, b'{"bytes": 6}')]
    decoded = decode(
        Fields(("@key.id",), "bytes"), values, confluent(registry.url), keys=[frame(key, b"\x0e")] * 2
    )
    assert [row[:2] for row in rows(decoded)] == [(b"7", 5), (b"7", 6)]
    values = [
        frame(registry.register("b", '"bytes"'), b"raw"),
        frame(registry.register("s", '"string"'), b"\x02a"),
    ]
    assert decode(Fields(), values, confluent(registry.url)).events.keys.texts() == ["raw", "a"]


def test_messages_that_are_to_blame_are_rejected(registry):
    xml = registry.register("x", "<schema/>", schema_type="XSD")
    values = [
        frame(1, DATUM),
        DATUM,
        b"",
        frame(-1, DATUM),
        frame(99, DATUM),
        frame(1, DATUM[:-1]),
        frame(xml, b"\0"),
    ]
    causes = [
        "framing",
        "framing",
        "framing",
        "does not have: id 99",
        "does not fit schema 1: it ends",
        "'XSD'",
    ]
    for cause, reason in zip(causes, reasons(decode(FIELDS, values, confluent(registry.url))), strict=True):
        assert cause in reason


def test_ids_and_guids_in_headers_beside_prefixes(registry):
    second = record(bytes="long", client="string")
    other = registry.register("requests-value", second)
    datum = encode(second, {"client": "b", "bytes": 0})  # it starts with a zero, as a prefix does
    cases = [
        (DATUM, b"\1" + registry.guid(1).bytes, "a"),
        (datum, b"\1" + registry.guid(other).bytes, "b"),
        (datum, frame(other, b""), "b"),
        (frame(1, DATUM), None, "a"),
        (None, b"\1" + registry.guid(1).bytes, "tombstone"),
        (DATUM, b"\1" + uuid.UUID(int=7).bytes, f"does not have: id {uuid.UUID(int=7)}"),
        *(
            (DATUM, header, "damaged header")
            for header in (b"", b"\1" * 16, b"\2" * 17, b"\0\0", frame(-1, b""))
        ),
    ] * 2
    headers = [[("trace", b"x"), ("__value_schema_id", header)] for _, header, _ in cases]
    batch = Messages.from_pairs([(None, value) for value, _, _ in cases], headers=headers)
    decoded = make_decoder(FIELDS, confluent(registry.url)).decode(batch)
    why = iter(reasons(decoded))
    for row, (_, _, expected) in zip(rows(decoded), cases, strict=True):
        assert row[0].decode() == expected if row else expected in next(why)
    assert len(decoded.events) == 8


PROTO = 'syntax = "proto3"; enum Tier { FREE = 0; PAID = 1; } message Request { Tier tier = 1; }'


def test_enums_of_protobuf_and_avro_in_one_batch(registry):
    protobuf = registry.register("requests-value", PROTO, schema_type="PROTOBUF")
    avro = registry.register(
        "requests-value", record(tier={"type": "enum", "name": "T", "symbols": ["GOLD"]})
    )
    values = [frame(protobuf, b"\0\x08\1"), frame(avro, b"\0"), frame(protobuf, b"\0")]
    decoded = decode(Fields(("tier",)), values, confluent(registry.url))
    assert decoded.events.keys.texts() == ["PAID", "GOLD", "FREE"]


def test_a_missing_library_stops_the_job_and_rejects_nothing(registry, monkeypatch):
    monkeypatch.setitem(sys.modules, "grpc_tools", None)
    protobuf = registry.register("requests-value", f"{PROTO} // not compiled before", schema_type="PROTOBUF")
    with pytest.raises(ArgumentError, match=r"pip install '\.\[protobuf\]'"):
        decode(Fields(("tier",)), [frame(protobuf, b"\0")], confluent(registry.url))


def test_apicurios_header_is_named(registry):
    headers = [[("apicurio.value.globalId", (1).to_bytes(8))], []]
    batch = Messages.from_pairs([(None, DATUM)] * 2, headers=headers)
    first, second = reasons(make_decoder(FIELDS, confluent(registry.url)).decode(batch))
    assert "apicurio.registry.headers.enabled=false" in first and "not in Confluent's framing" in second


def test_one_id_means_another_schema_in_each_context(registry):
    """The two layouts fit each other's bytes, so the wrong one would give wrong keys and no reject."""
    plain, swapped = record("User", id="string", name="string"), record("User", name="string", id="string")
    for context, user in ((":.eu:", swapped), (":.us:", plain)):
        registry.register(f"{context}user", user)
        assert (
            registry.register(f"{context}{context[2:4]}-value", record(user="User"), [("User", "user", 1)])
            == 2
        )
    assert registry.register("user", plain) == 2

    def keys(url, *topics):
        decoder = make_decoder(Fields(("user.id",)), confluent(url))
        pairs = [(None, frame(2, b"\2a\2b"))]
        batches = (Messages.from_pairs(pairs, origin=topic, partition=0) for topic in topics)
        return [key for batch in batches for key in decoder.decode(batch).events.keys.texts()]

    assert keys(registry.url, "eu", "us", "eu") == ["b", "a", "b"]
    assert keys(f"{registry.url}/contexts/.eu", "mirror") == ["b"]
    assert keys(f"{registry.url}/contexts/.us", "mirror") == ["a"]


@pytest.mark.parametrize("status", [403, 404])
def test_a_registry_that_objects_to_the_subject_is_asked_without(registry, status):
    registry.faults = [(status, f'{{"error_code": {status}01, "message": "not that subject"}}')]
    assert len(decode(FIELDS, [frame(1, DATUM)], confluent(registry.url)).events) == 1
    assert registry.requests == ["/schemas/ids/1?subject=requests-value", "/schemas/ids/1"]


def test_a_rule_that_encrypts_gives_a_warning(registry, caplog):
    rules = {"domainRules": [{"name": "hide", "kind": "TRANSFORM", "type": "ENCRYPT", "tags": ["PII"]}]}
    registry.add("secret", {"schema": json.dumps(FIRST), "ruleSet": rules})
    decode(FIELDS, [frame(1, DATUM), frame(2, DATUM)], confluent(registry.url))
    assert [message[:37] for message in caplog.messages] == ["the schema 2 has a rule that encrypts"]


@pytest.fixture
def pauses(monkeypatch):
    """The client's sleeps, which move its clock on and take no time."""
    slept = []

    class Clock:
        sleep = slept.append
        monotonic = staticmethod(lambda: time.monotonic() + sum(slept))
        time = staticmethod(lambda: time.time() + sum(slept))

    monkeypatch.setattr(client, "time", Clock)
    monkeypatch.setattr(client, "LAG_SECONDS", 10)
    return slept


def test_an_unknown_id_is_waited_for_once_and_asked_for_again_later(registry, pauses):
    def rejected(schema_id):
        return len(decode(FIELDS, [frame(schema_id, DATUM)], confluent(registry.url)).rejects)

    assert rejected(2) == 1 and 9 < sum(pauses) < 13
    asked, waited = len(registry.requests), sum(pauses)
    assert [rejected(2) for _ in range(3)] == [1, 1, 1] and len(registry.requests) == asked
    assert [rejected(other) for other in range(100, 110)] == [1] * 10 and sum(pauses) == waited
    pauses.append(100)
    assert rejected(2) == 1 and sum(pauses) == waited + 100
    registry.register("other", FIRST)
    pauses.append(10)
    assert rejected(2) == 0


def test_a_node_that_lags_is_passed_over(registry, pauses):
    with LocalRegistry() as lagging:
        decoded = decode(FIELDS, [frame(1, DATUM)] * 3, confluent(f"{lagging.url},{registry.url}"))
    assert len(decoded.events) == 3 and lagging.requests[:1] == registry.requests and not pauses


def test_the_only_node_is_waited_for_while_it_lags(registry, monkeypatch):
    monkeypatch.setattr(client, "LAG_SECONDS", 60)
    threading.Timer(0.3, registry.register, ["later", FIRST]).start()
    assert len(decode(FIELDS, [frame(2, DATUM)], confluent(registry.url)).events) == 1


@pytest.mark.parametrize("fault", [NOT_FOUND, (404, "<html>no route</html>")])
def test_a_passing_404_rejects_nothing(registry, pauses, fault):
    registry.faults = [fault] * 2
    assert len(decode(FIELDS, [frame(1, DATUM)], confluent(registry.url)).events) == 1


def test_a_reference_that_a_node_lacks_is_found_on_another(registry):
    with LocalRegistry() as lagging:
        lagging.register("requests-value", FIRST)
        for node in (registry, lagging):
            top = node.register("top", record(user="User"), [("User", "user", 1)])
        registry.register("user", record("User", id="long"))
        both = confluent(f"{lagging.url},{registry.url}")
        assert decode(Fields(("user.id",)), [frame(top, b"\x02")], both).events.keys.texts() == ["1"]


def test_a_registry_that_is_busy_from_the_first_gets_a_minute(registry, pauses):
    registry.faults = [(503, "")] * 1000
    with pytest.raises(SourceError, match="is not available: HTTP 503"):
        decode(FIELDS, [frame(1, DATUM)], confluent(registry.url))
    assert 55 < sum(pauses) < 63


@pytest.mark.parametrize(
    ("header", "seconds"), [("7", 7), ("90", 90), (None, 20), ("86400", 300), ("soon", 0), ("-5", 0)], ids=str
)
def test_retry_after_is_heeded(registry, pauses, header, seconds):
    registry.faults = [(*BUSY, {"Retry-After": header or formatdate(time.time() + seconds, usegmt=True)})]
    assert len(decode(FIELDS, [frame(1, DATUM)], confluent(registry.url)).events) == 1
    assert len(registry.requests) == 2 and sum(pauses) == pytest.approx(seconds, abs=3)


def test_a_two_pass_job_fetches_a_schema_once(registry, broker, run_cli):
    topic, minutes = broker.topic(), range(5)
    times = [1_700_000_040_000 + 60_000 * minute for minute in minutes]
    broker.produce(topic, [frame(1, DATUM)] * 5, times=times)
    flags = ["--key", "client", "--value", "bytes", "--window", "1m", "--until-end", "--sketch", "lp"]
    outcome = run_cli("run", broker.url(topic), *flags, "--schema-registry", registry.url, "--stat", "total")
    assert [record["value"] for record in outcome.records] == [5] * 5
    assert registry.requests == [f"/schemas/ids/1?subject={topic}-value"]


def test_plain_avro_does_not_flood_the_registry(registry, monkeypatch):
    monkeypatch.setattr(client, "LAG_SECONDS", 0)
    with pytest.raises(ArgumentError, match="give `schema` instead"):
        decode(FIELDS, [frame(1000 + number, b"") for number in range(5000)], confluent(registry.url))
    assert len(registry.requests) == 2 * 2 * 21  # twice, with the subject and without


def test_an_outage_stops_the_job_and_rejects_nothing(registry, monkeypatch):
    decoder = make_decoder(FIELDS, confluent(registry.url))
    decoder.decode(messages([frame(1, DATUM)]))
    registry.faults = [BUSY, None, (429, "")]
    assert len(decoder.decode(messages([frame(registry.register("s", FIRST), DATUM)])).events) == 1
    monkeypatch.setattr(client, "PATIENCE_SECONDS", 0.1)
    registry.faults = [BUSY] * 100
    batch = messages([frame(registry.register("s", FIRST), DATUM)])
    assert len(decoder.decode(messages([frame(1, DATUM)])).events) == 1
    with pytest.raises(SourceError, match="is not available: HTTP 503"):
        decoder.decode(batch)
    registry.faults = []
    assert len(decoder.decode(batch).events) == 1


def test_a_wrong_address(registry, closed_url):
    values = [frame(1, DATUM)]
    with pytest.raises(
        SourceError, match=f"^the schema registry at {closed_url} is not available: Connection refused$"
    ):
        decode(FIELDS, values, confluent(closed_url))
    with pytest.raises(SourceError, match="HTTP 404 and no schema: check `schema_registry`"):
        decode(FIELDS, values, confluent(f"{registry.url}/wrong"))
    registry.faults = [(200, "<html>")]
    with pytest.raises(SourceError, match="HTTP 200 and no schema"):
        decode(FIELDS, values, confluent(registry.url))
    assert len(decode(FIELDS, values, confluent(f"{closed_url}, {registry.url}/")).events) == 1


def test_a_lost_reference_stops_the_job(registry):
    broken = registry.register("s", record(user="User"), [("User", "absent", 1)])
    with pytest.raises(SourceError, match="Subject 'absent' not found"):
        decode(FIELDS, [frame(broken, b"")], confluent(registry.url))


def test_the_password_comes_by_reference_and_is_never_shown(registry, monkeypatch, tmp_path):
    registry.credentials, values = "ann:pä:ss@word", [frame(1, DATUM)]
    with pytest.raises(SourceError, match=r"HTTP 401.*FREQSKETCH_REGISTRY_AUTH"):
        decode(FIELDS, values, confluent(registry.url))
    (file := tmp_path / "secret").write_text(f"{registry.credentials}\n")
    monkeypatch.setenv(AUTH_FILE_VARIABLE, str(file))
    assert len(decode(FIELDS, values, confluent(registry.url)).events) == 1
    registry_at.cache_clear()
    monkeypatch.delenv(AUTH_FILE_VARIABLE)
    monkeypatch.setenv(AUTH_VARIABLE, registry.credentials)
    assert len(decode(FIELDS, values, confluent(registry.url)).events) == 1
    assert b"ss@word" not in pickle.dumps(confluent(registry.url))

    wrong = "ann:hunter2"
    registry_at.cache_clear()
    monkeypatch.setenv(AUTH_VARIABLE, wrong)
    with pytest.raises(SourceError, match="check the user and password") as refused:
        decode(FIELDS, values, confluent(registry.url))
    with pytest.raises(ArgumentError, match="must not hold a user or password") as in_url:
        confluent(registry.url.replace("//", f"//{wrong}@"))
    assert "hunter2" not in "".join(
        traceback.format_exception(refused.value) + traceback.format_exception(in_url.value)
    )


SYNTAX = 'syntax = "proto3"; '
META = '[(confluent.field_meta) = { params: [{ key: "connect.type", value: "int16" }] }]'
ORDERS = SYNTAX + "package shop; message Other {} message Order { string client = 1; int32 bytes = 2; }"


@pytest.mark.parametrize(
    "text",
    [
        f"message Other {{}} message Value {{ string client = 1; int32 bytes = 2 {META}; }} // the end",
        'option (confluent.file_meta).doc = "x"; message Other { .confluent.type.Decimal sum = 1; } '
        "message Value { string client = 1; int32 bytes = 2; }",
        'import public "orders.proto";',
        'package outer; import "google/protobuf/any.proto"; import public "wrapper.proto";',
    ],
)
def test_protobuf_schemas_that_lean_on_the_registry(registry, text):
    def register(subject, text, *names):
        return registry.register(subject, text, [(name, name, 1) for name in names], "PROTOBUF")

    register("orders.proto", ORDERS)
    register("wrapper.proto", SYNTAX + 'import public "orders.proto";', "orders.proto")
    value = frame(register("orders-value", SYNTAX + text, "wrapper.proto"), b"\2\2" + b"\n\1a\x10\5")
    decoded = decode(FIELDS, [value], confluent(registry.url))
    assert (reasons(decoded), rows(decoded)) == ([], [(b"a", 5, None, None)])


def test_a_protobuf_schema_that_only_imports_a_standard_file(registry):
    text = SYNTAX + 'import public "google/protobuf/duration.proto";'
    value = frame(registry.register("spans-value", text, (), "PROTOBUF"), b"\0\x08\7")
    assert decode(Fields(("seconds",)), [value], confluent(registry.url)).events.keys.texts() == ["7"]

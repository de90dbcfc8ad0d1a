"""Confluent's framing, against a registry on loopback."""

import pickle
import socket
import traceback

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.confluent import scanner
from freqsketch.transforms.io.decoders.confluent.registry import AUTH_FILE_VARIABLE, AUTH_VARIABLE, Registry
from freqsketch.transforms.io.decoders.decoder import MessageFormat, make_decoder
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.model.errors import SourceError
from tests.support.registry import LocalRegistry, encode, frame

from ..helpers import decode, messages, reasons, record, rows

FIELDS = Fields(("client",), "bytes")
FIRST = record(client="string", bytes="int")
DATUM = encode(FIRST, {"client": "a", "bytes": 5})
BUSY = (503, '{"error_code": 50003, "message": "Error while forwarding the request to the leader"}')


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv(AUTH_VARIABLE, raising=False)
    monkeypatch.delenv(AUTH_FILE_VARIABLE, raising=False)
    monkeypatch.setattr(f"{Registry.__module__}.FIRST_PATIENCE_SECONDS", 0.1)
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
    assert registry.requests == [f"/schemas/ids/{number}" for number in (1, 2, 3, 4)]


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
    protobuf = registry.register("p", 'syntax = "proto3";', schema_type="PROTOBUF")
    values = [
        frame(1, DATUM),
        DATUM,
        b"",
        frame(-1, DATUM),
        frame(99, DATUM),
        frame(1, DATUM[:-1]),
        frame(protobuf, b"\0"),
    ]
    causes = [
        "framing",
        "framing",
        "framing",
        "does not have: id 99",
        "does not fit schema 1: it ends",
        "'PROTOBUF'",
    ]
    for cause, reason in zip(causes, reasons(decode(FIELDS, values, confluent(registry.url))), strict=True):
        assert cause in reason


def test_an_unknown_id_is_asked_for_again_later(registry, monkeypatch):
    decoder, batch = make_decoder(FIELDS, confluent(registry.url)), messages([frame(2, DATUM)])
    assert [len(decoder.decode(batch).rejects) for _ in range(3)] == [1, 1, 1]
    assert len(registry.requests) == 1
    registry.register("other", FIRST)
    monkeypatch.setattr(scanner, "UNKNOWN_FOR_SECONDS", 0)
    assert len(decoder.decode(batch).events) == 1


def test_plain_avro_does_not_flood_the_registry(registry):
    with pytest.raises(ArgumentError, match="give `schema` instead"):
        decode(FIELDS, [frame(1000 + number, b"") for number in range(5000)], confluent(registry.url))
    assert len(registry.requests) == 21


def test_an_outage_stops_the_job_and_rejects_nothing(registry, monkeypatch):
    decoder = make_decoder(FIELDS, confluent(registry.url))
    decoder.decode(messages([frame(1, DATUM)]))
    registry.faults = [BUSY, None, (429, "")]
    assert len(decoder.decode(messages([frame(registry.register("s", FIRST), DATUM)])).events) == 1
    monkeypatch.setattr(f"{Registry.__module__}.PATIENCE_SECONDS", 0.1)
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
    monkeypatch.delenv(AUTH_FILE_VARIABLE)
    monkeypatch.setenv(AUTH_VARIABLE, registry.credentials)
    assert len(decode(FIELDS, values, confluent(registry.url)).events) == 1
    assert b"ss@word" not in pickle.dumps(confluent(registry.url))

    wrong = "ann:hunter2"
    monkeypatch.setenv(AUTH_VARIABLE, wrong)
    with pytest.raises(SourceError, match="check the user and password") as refused:
        decode(FIELDS, values, confluent(registry.url))
    with pytest.raises(ArgumentError, match="must not hold a user or password") as in_url:
        confluent(registry.url.replace("//", f"//{wrong}@"))
    assert "hunter2" not in "".join(
        traceback.format_exception(refused.value) + traceback.format_exception(in_url.value)
    )

"""Each message format, from a real topic to estimates."""

import gzip
import json

import pytest

from freqsketch.transforms.io.decoders.confluent.registry import registry_at
from tests.support.registry import LocalRegistry, encode, frame
from tests.transforms.io.decoders.helpers import record

OLD = record(client=record("Client", id="int"), bytes="int")
NEW = record(agent=["null", "string"], client=record("Client", id="string"), bytes="double")
REQUESTS = [{"client": {"id": number % 7}, "bytes": number} for number in range(200)]
FIELDS = ("--key", "client.id", "--value", "bytes")


@pytest.fixture
def run_on(broker, run_cli):
    def run(values, *flags):
        topic = broker.topic()
        broker.produce(topic, values)
        return run_cli(
            "run", broker.url(topic), "--until-end", "--stat", "distinct", "--stat", "total", *flags
        )

    return run


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("FREQSKETCH_REGISTRY_AUTH", "ann:secret")
    with LocalRegistry("ann:secret") as running:
        yield running


def estimates(outcome):
    return {record["statistic"]: record["value"] for record in outcome.records}


def test_text(run_on):
    outcome = run_on([f"client {number % 7}" for number in range(200)] + [None], "--format", "text")
    assert estimates(outcome) == {"distinct": 7, "total": 200}
    assert "read 201 = sketched 200 + rejected 1" in outcome.err


def test_values_that_their_producer_compressed(run_on):
    values = [gzip.compress(json.dumps(request).encode()) for request in REQUESTS]
    outcome = run_on([*values, values[0][:-5]], *FIELDS)
    assert estimates(outcome) == {"distinct": 7, "total": 19_900}
    assert "read 201 = sketched 200 + rejected 1" in outcome.err and "damaged gzip" in outcome.err


def test_avro_with_a_schema_file(run_on, tmp_path):
    (schema := tmp_path / "request.avsc").write_text(json.dumps(OLD))
    values = [encode(OLD, request) for request in REQUESTS]
    assert estimates(run_on(values, *FIELDS, "--schema", schema)) == {"distinct": 7, "total": 19_900}
    framed = run_on([frame(1, value) for value in values], *FIELDS, "--schema", schema)
    assert (framed.status, framed.out) == (2, "")
    assert "needs --schema-registry" in framed.err


def test_the_registrys_login_in_the_file_of_client_properties(run_on, registry, monkeypatch, tmp_path):
    monkeypatch.delenv("FREQSKETCH_REGISTRY_AUTH")
    (file := tmp_path / "client.properties").write_text("basic.auth.user.info=ann:secret")
    values = [frame(registry.register("requests-value", OLD), encode(OLD, REQUESTS[5]))]
    outcome = run_on(values, *FIELDS, "--schema-registry", registry.url, "--kafka-config", file)
    assert estimates(outcome) == {"distinct": 1, "total": 5}


def test_two_versions_from_a_registry(run_on, registry, monkeypatch):
    old, new = registry.register("requests-value", OLD), registry.register("requests-value", NEW)
    values = [frame(old, encode(OLD, request)) for request in REQUESTS]
    values += [frame(new, encode(NEW, {"agent": None, "client": {"id": "3"}, "bytes": 0.5}))] * 200
    flags = (*FIELDS, "--schema-registry", registry.url)
    assert estimates(run_on(values, *flags)) == {"distinct": 7, "total": 20_000}
    registry_at.cache_clear()  # as in a new process
    monkeypatch.setattr("freqsketch.transforms.io.decoders.confluent.registry.PATIENCE_SECONDS", 0.1)
    registry.faults = [(503, "")] * 100
    down = run_on(values, *flags)
    assert (down.status, down.out) == (1, "")
    assert "is not available: HTTP 503" in down.err


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        ("{id};{bytes}", ("--format", "csv", "--delimiter", ";", "--columns", "remote_addr,body_bytes_sent")),
        ("{id},{bytes}", ("--columns", "remote_addr,body_bytes_sent")),
        ('10.0.0.{id} - - [25/Jan/2026:09:15:00 +0000] "GET / HTTP/1.1" 200 {bytes}', ("--format", "common")),
        ("{bytes} for {id}", ("--log-format", "$body_bytes_sent for $remote_addr")),
    ],
    ids=["csv", "columns alone", "common", "nginx"],
)
def test_lines(run_on, line, flags):
    values = [line.format(**request["client"], bytes=request["bytes"]) for request in REQUESTS]
    outcome = run_on(values, "--key", "remote_addr", "--value", "body_bytes_sent", *flags)
    assert estimates(outcome) == {"distinct": 7, "total": 19_900}


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (("--format", "json", "--delimiter", ";"), "--delimiter is for a delimited --format"),
        (("--format", "protobuf"), "Protobuf messages need --schema"),
        (("--message", "Request"), "--message names a type of a Protobuf --schema"),
        (("--length-prefix", "varint"), "--length-prefix is for the --format protobuf"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(run_on, flags, complaint):
    outcome = run_on(REQUESTS[:1], *FIELDS, *flags)
    assert outcome.status == 2 and complaint in outcome.err

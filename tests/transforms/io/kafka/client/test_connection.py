"""Addresses, properties files, and what a user is told when either is wrong."""

import socket
import threading

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.auth.properties import load_properties
from freqsketch.transforms.io.auth.security import client_settings
from freqsketch.transforms.io.kafka.client.connection import Cluster, parse_url
from freqsketch.transforms.model.errors import SourceError

from ..reading import input_of


def test_addresses():
    assert parse_url("kafka://a:1,[::1]:2,b/x.y,z_1,x.y") == ("a:1,[::1]:2,b", ("x.y", "z_1"))


@pytest.mark.parametrize(
    "url",
    ["kafka://a:1", "kafka:///t", "kafka://a:x/t", "kafka://a:70000/t", "kafka://a/t u", "kafka://a/.."],
)
def test_wrong_addresses(url):
    with pytest.raises(ArgumentError, match="is not a"):
        parse_url(url)


def test_a_password_in_the_address_is_refused_and_not_shown():
    with pytest.raises(ArgumentError, match="kafka_config") as caught:
        parse_url("kafka://ann:hunter2@a:1/t")
    assert "hunter2" not in str(caught.value)


def test_a_port_where_nothing_listens_leaves_no_thread_behind():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        address, threads = f"127.0.0.1:{bound.getsockname()[1]}", set(threading.enumerate())
        with pytest.raises(SourceError, match=f"Kafka at {address}: nothing is listening"):
            Cluster(address).consumer()
    assert set(threading.enumerate()) <= threads


def test_a_misspelt_topic_is_named_and_not_created(broker):
    topic = broker.topic()
    with pytest.raises(ArgumentError, match=f"no topic {topic}s; did you mean '{topic}'"):
        input_of(broker, f"{topic}s").plan()
    later = broker.topic()
    assert {f"{topic}s", later} & broker.admin.list_topics(timeout=30).topics.keys() == {later}


def test_java_syntax(tmp_path):
    path = tmp_path / "client.properties"
    path.write_bytes(
        b"\xef\xbb\xbf# comment \\\r\n! comment\r\n\r\nsecurity.protocol : sasl_plaintext\r\n"
        b"sasl.mechanism PLAIN\r\ngroup.id=\r\n"
        b"sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required \\\r\n"
        b'    username=\'ann\' \\\r\n    password="a\\\\"b; c=\\u00e9";\r\n'
    )
    settings = client_settings(load_properties(str(path)))
    assert (settings["sasl_plain_username"], settings["sasl_plain_password"]) == ("ann", 'a"b; c=é')
    assert settings["security_protocol"] == "SASL_PLAINTEXT"


def test_the_environment_names_a_file_and_overrides_it(tmp_path, monkeypatch):
    (tmp_path / "client.conf").write_text("sasl.username=ann\nsasl.password=a\\b\\\nclient.id=x\n")
    monkeypatch.setenv("FREQSKETCH_KAFKA_CONFIG", str(tmp_path / "client.conf"))
    monkeypatch.setenv("FREQSKETCH_KAFKA_SASL_USERNAME", "bob")
    assert load_properties(None) == {"sasl.username": "bob", "sasl.password": "a\\b\\", "client.id": "x"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hunter2", "line 1: expected NAME=VALUE"),
        ("sasl.password=hunter2", "no security.protocol"),
        ("security_protocol=SSL", "did you mean security.protocol"),
        ("security.protocol=TLS", "one of PLAINTEXT, SSL"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=GSSAPI", "one of PLAIN, SCRAM-SHA-256"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=PLAIN\nsasl.password=hunter2", "needs sasl.username"),
        ("security.protocol=SSL\nssl.ca.location=absent.pem", "cannot read ssl.ca.location absent.pem"),
        ("security.protocol=SSL\nssl.crl.location=absent.pem", "cannot load ssl.crl.location"),
        ("security.protocol=SSL\nssl.ca.pem=hunter2", "not valid PEM"),
        ("security.protocol=SSL\nssl.truststore.location=old.jks", "keytool -importkeystore"),
    ],
)
def test_wrong_properties_are_explained_without_the_secret(tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.jks").write_bytes(b"\xfe\xed\xfe\xed\0\0\0\2")
    (tmp_path / "client.properties").write_text(text)
    with pytest.raises(ArgumentError, match=message) as caught:
        client_settings(load_properties("client.properties"))
    assert "hunter2" not in str(caught.value)


def test_the_other_properties_of_real_clients_are_not_taken_for_slips():
    names = "ssl.protocol ssl.key.location ssl.key.password ssl.truststore.password"
    others = dict.fromkeys(
        [
            *names.split(),
            "ssl.certificate.location",
            "ssl.keystore.type",
            "security.providers",
            "sasl.login.class",
        ],
        "",
    )
    assert client_settings(others | {"security.protocol": "PLAINTEXT"})["security_protocol"] == "PLAINTEXT"

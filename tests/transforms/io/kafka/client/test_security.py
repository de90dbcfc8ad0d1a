"""TLS and SASL on Apache Kafka."""

import logging
import pickle

import pytest
from confluent_kafka import admin

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka.client.connection import Cluster
from freqsketch.transforms.io.kafka.source import KafkaInput
from freqsketch.transforms.model.errors import SourceError

from ..conftest import PASSWORD
from ..reading import Reading, new_group, send

TRUST = "ssl.ca.location=certificate.pem\n"
STORES = (
    f"ssl.truststore.location=truststore.p12\nssl.truststore.password={PASSWORD}\n"
    f"ssl.keystore.location=keystore.p12\nssl.keystore.password={PASSWORD}\n"
)
KEY = "ssl.certificate.location=certificate.pem\nssl.key.location=key.pem\nssl.key.password="


def login(protocol, mechanism, user="ann", password=PASSWORD):
    credentials = f"sasl.username={user}\nsasl.password={password}\n"
    return f"security.protocol={protocol}\nsasl.mechanisms={mechanism}\n{credentials}"


def jaas(mechanism):
    options = f'username="ann" password="{PASSWORD}"'
    entry = f"org.apache.kafka.common.security.scram.ScramLoginModule required {options};"
    return f"security.protocol=SASL_SSL\nsasl.mechanism={mechanism}\nsasl.jaas.config={entry}\n{STORES}"


@pytest.fixture(scope="module")
def topic(own_broker):
    for user, mechanism in (("ann", "SCRAM_SHA_512"), ("a=b,c", "SCRAM_SHA_256")):
        info = admin.ScramCredentialInfo(admin.ScramMechanism[mechanism], 4096)
        change = admin.UserScramCredentialUpsertion(user, info, PASSWORD.encode())
        own_broker.admin.alter_user_scram_credentials([change])[user].result(30)
    name = own_broker.topic()
    send(own_broker, name, range(3000))
    return name


@pytest.fixture
def secured(own_broker, topic, monkeypatch):
    monkeypatch.chdir(own_broker.folder)

    def make(listener, properties):
        (own_broker.folder / "client.properties").write_text(properties)
        cluster = Cluster(own_broker.addresses[listener], "client.properties")
        return KafkaInput(cluster, (topic,), Fields(("key",)), until_end=True)

    return make


@pytest.mark.parametrize(
    ("listener", "properties"),
    [
        ("TLS", f"security.protocol=ssl\n{TRUST}"),
        ("MUTUAL", f"security.protocol=SSL\n{TRUST}{KEY}{PASSWORD}"),
        ("MUTUAL", f"security.protocol=SSL\n{STORES}"),
        ("LOGIN", login("SASL_PLAINTEXT", "PLAIN")),
        ("LOGIN", login("SASL_PLAINTEXT", "SCRAM-SHA-256", "a=b,c")),
        ("BOTH", jaas("SCRAM-SHA-512")),
    ],
    ids=["TLS", "PEM key", "PKCS 12", "PLAIN", "SCRAM-SHA-256", "JAAS and SCRAM-SHA-512"],
)
def test_a_secured_topic_is_read_and_no_secret_is_shown(secured, caplog, listener, properties):
    caplog.set_level(logging.DEBUG)
    plan = secured(listener, properties).plan()
    with Reading(plan) as reading:
        reading.until(lambda: reading.reader.finished)
    plan.input.cluster.admin().close()
    assert reading.reader.tally.sketched == 3000 and "Connected" in caplog.text
    assert PASSWORD not in caplog.text + repr(plan) + str(pickle.dumps(plan)) + str(reading.reader.state())


def test_a_whole_job_with_the_password_in_the_environment(
    own_broker, secured, topic, run_cli, monkeypatch, caplog
):
    from apache_beam import Pipeline

    def run(pipeline, *arguments, run=Pipeline.run, **settings):
        graphs.append(str(pipeline.to_runner_api()) + str(pipeline.options))  # with its display data
        return run(pipeline, *arguments, **settings)

    graphs = []
    monkeypatch.setattr(Pipeline, "run", run)
    caplog.set_level(logging.DEBUG)
    cluster = secured("BOTH", login("SASL_SSL", "PLAIN", password="") + TRUST).cluster
    source, sketches = (f"kafka://{cluster.bootstrap}/{name}" for name in (topic, own_broker.topic()))
    monkeypatch.setenv("FREQSKETCH_KAFKA_SASL_PASSWORD", PASSWORD)
    common = ("--stat", "total", "--kafka-config", cluster.config)
    ran = run_cli(
        "run",
        source,
        "--key",
        "key",
        "--until-end",
        "--sketches",
        sketches,
        "--consumer-group",
        new_group(),
        *common,
    )
    assert [record["value"] for record in ran.records + run_cli("query", sketches, *common).records] == [
        3000,
        3000,
    ]
    assert PASSWORD not in ran.err + caplog.text + str(graphs) and "display_data" in graphs[0]


@pytest.mark.parametrize(
    ("listener", "properties", "message"),
    [
        (
            "LOGIN",
            login("SASL_PLAINTEXT", "PLAIN", password=f"{PASSWORD}!"),
            "refused the user name or password",
        ),
        (
            "BOTH",
            login("SASL_SSL", "SCRAM-SHA-512", password="x") + TRUST,
            "refused the user name or password",
        ),
        ("LOGIN", login("SASL_PLAINTEXT", "SCRAM-SHA-512"), "does not offer this sasl.mechanism"),
        ("TLS", "security.protocol=SSL", "certificate is not trusted .self.signed"),
        ("MUTUAL", f"security.protocol=SSL\n{TRUST}", "client certificate"),
        ("TLS", "", "security.protocol is PLAINTEXT"),
        ("LOGIN", "", "security.protocol is PLAINTEXT"),
        ("LOGIN", f"security.protocol=SSL\n{TRUST}", "security.protocol is SSL"),
        ("ASTRAY", "", "check the broker's advertised.listeners"),
    ],
    ids=["PLAIN", "SCRAM", "mechanism", "trust", "no key", "no TLS", "no SASL", "needless TLS", "advertised"],
)
def test_a_refused_connection_names_its_cause(secured, listener, properties, message):
    with pytest.raises(SourceError, match=message) as caught:
        secured(listener, properties).plan()
    assert PASSWORD not in str(caught.value)


def test_probe_means_the_system_s_certificates(own_broker, tmp_path, monkeypatch):
    (path := tmp_path / "client.properties").write_text("security.protocol=SSL\nssl.ca.location=probe")
    cluster, ours = (
        Cluster(own_broker.addresses["TLS"], str(path)),
        str(own_broker.folder / "certificate.pem"),
    )
    with pytest.raises(SourceError, match="its certificate is not trusted"):
        cluster.admin()
    with monkeypatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", ours)
        cluster.admin().close()
    monkeypatch.setattr("freqsketch.transforms.io.auth.security._SYSTEM_BUNDLES", ("/absent.pem", ours))
    cluster.admin().close()

"""OAUTHBEARER on Apache Kafka, which checks each token's signature, audience and expiry."""

import logging
import pickle
import re
import ssl
import time

import pytest
from confluent_kafka import Producer
from kafka import OffsetAndMetadata, TopicPartition

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.auth.properties import load_properties
from freqsketch.transforms.io.auth.security import client_settings
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka.client import fetching
from freqsketch.transforms.io.kafka.client.connection import Cluster
from freqsketch.transforms.io.kafka.source import KafkaInput
from freqsketch.transforms.model.errors import SourceError
from freqsketch.transforms.model.windows import Windows
from tests.support.issuer import CLIENT, SECRET, Issuer

from ..conftest import PASSWORD, write_certificates
from ..reading import SECOND, Reading, new_group, send

COMMON = "security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER\n"
JAAS = "sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \\\n "
ENDPOINT = "sasl.oauthbearer.token.endpoint.url={url}\n"
STYLES = {
    "JAAS": ENDPOINT + JAAS + "clientId='{id}' clientSecret='{secret}' scope='a b' \\\n"
    " extension_logicalCluster='lkc-1' extension_identityPoolId=\"pool-2\";",
    "Java 4.1": ENDPOINT + "sasl.oauthbearer.client.credentials.client.id={id}\nsasl.oauthbearer.scope=a b\n"
    "sasl.oauthbearer.client.credentials.client.secret={secret}\n"
    + JAAS
    + "extension_logicalCluster=lkc-1 extension_identityPoolId=pool-2;",
    "Strimzi": JAAS
    + 'oauth.client.id="{id}" oauth.client.secret="{secret}" oauth.token.endpoint.uri="{url}" '
    'oauth.scope="a b" oauth.sasl.extension.logicalCluster="lkc-1" '
    'oauth.sasl.extension.identityPoolId="pool-2";',
    "librdkafka": ENDPOINT + "sasl.oauthbearer.method=oidc\nsasl.oauthbearer.client.id={id}\n"
    "sasl.oauthbearer.client.secret={secret}\nsasl.oauthbearer.scope=a b\n"
    "sasl.oauthbearer.extensions=logicalCluster=lkc-1,identityPoolId=pool-2",
}


@pytest.fixture
def issuer(own_broker):
    own_broker.issuer.reset()
    return own_broker.issuer


@pytest.fixture
def cluster_of(own_broker, issuer, tmp_path):
    def make(properties=STYLES["librdkafka"], secret=SECRET):
        trust = f"ssl.ca.location={own_broker.folder / 'certificate.pem'}\n"
        text = COMMON + trust + properties.format(url=issuer.url, id=CLIENT, secret=secret)
        (path := tmp_path / "client.properties").write_text(text)
        return Cluster(own_broker.addresses["OAUTH"], str(path))

    return make


def login_of(tmp_path, text):
    (tmp_path / "client.properties").write_text(COMMON + text)
    return client_settings(load_properties(str(tmp_path / "client.properties")))["sasl_oauth_token_provider"]


def test_librdkafka_logs_in_with_the_same_file(cluster_of, issuer):
    cluster = cluster_of()
    producer = Producer(load_properties(cluster.config) | {"bootstrap.servers": cluster.bootstrap})
    assert producer.list_topics(timeout=10).brokers
    cluster.admin().close()
    assert issuer.requests[0] == issuer.requests[-1] and len(issuer.requests) == 2


@pytest.mark.parametrize("style", STYLES)
def test_each_style_logs_in_and_shows_no_secret(own_broker, cluster_of, issuer, caplog, tmp_path, style):
    caplog.set_level(logging.DEBUG)
    send(own_broker, topic := own_broker.topic(), [1, 2])
    cluster = cluster_of(STYLES[style])
    plan = KafkaInput(cluster, (topic,), Fields(("key",)), until_end=True).plan()
    with Reading(plan) as reading:
        assert reading.until(lambda: reading.reader.finished).keys == ["1", "2"]
    assert [form["scope"] for _, form in issuer.requests] == ["a b"]
    login = client_settings(load_properties(cluster.config))["sasl_oauth_token_provider"]
    assert login.extensions() == {"logicalCluster": "lkc-1", "identityPoolId": "pool-2"}
    shown = caplog.text + repr(plan) + str(pickle.dumps(plan))
    assert "s3cret" not in shown and issuer.issued[0] not in shown and "Authenticated" in shown


def test_a_job_and_a_query_log_in(own_broker, cluster_of, run_cli):
    send(own_broker, topic := own_broker.topic(), [1, 2, 3])
    cluster = cluster_of()
    source, sketches = (f"kafka://{cluster.bootstrap}/{name}" for name in (topic, f"{topic}-sketches"))
    common = ("--stat", "total", "--kafka-config", cluster.config)
    job = ("--key", "key", "--until-end", "--sketches", sketches, "--consumer-group", new_group())
    records = run_cli("run", source, *job, *common).records + run_cli("query", sketches, *common).records
    assert [record["value"] for record in records] == [3, 3]


def test_sessions_are_renewed_and_outlast_a_failing_issuer(
    own_broker, cluster_of, issuer, caplog, monkeypatch
):
    monkeypatch.setattr(fetching, "_QUIET_SECONDS", 1.0)
    issuer.lifetime, topic, cluster = 4, own_broker.topic(), cluster_of()
    source = KafkaInput(
        cluster, (topic,), Fields(("key",)), windows=Windows(SECOND), consumer_group=new_group()
    )
    producer, sent = cluster.producer(enable_idempotence=True), []

    def write():
        sent.append(producer.send(topic, b'{"key": "%d"}' % len(sent)))

    with Reading(source.plan()) as reading:
        while len(issuer.issued) < 4:
            write()
            reading.until_read(len(sent)).linger(0.1).commit()
        assert not [record for record in caplog.records if "Connection lost" in record.getMessage()]
        issuer.answer, asked, began = (503, b""), len(issuer.requests), time.monotonic()
        reading.until(
            lambda: f"cannot log in to Kafka at {cluster.bootstrap}: the token issuer" in caplog.text
        )
        for _ in range(4 * issuer.lifetime):  # The producer's session may outlast the reader's.
            write()
            reading.linger(0.5)
            if not sent[-1].is_done:
                break
        assert not sent[-1].is_done and len(issuer.requests) - asked <= time.monotonic() - began + 1
        issuer.answer = None
        reading.until_read(len(sent)).commit()
    assert all(future.get(30) for future in sent) and reading.reader.tally.read == len(sent)
    producer.close()


def test_a_job_goes_on_though_each_token_names_a_new_principal(own_broker, cluster_of, issuer, caplog):
    issuer.lifetime, issuer.new_subjects, cluster = 2, True, cluster_of()
    send(own_broker, topic := own_broker.topic(), [1])
    source = KafkaInput(
        cluster, (topic,), Fields(("key",)), windows=Windows(SECOND), consumer_group=new_group()
    )
    with Reading(source.plan()) as reading, cluster.consumer(group_id=new_group()) as consumer:
        reading.until_read(1)
        deadline = time.monotonic() + 60
        # Without a pause, so that a commit is waiting when its session is renewed.
        while len(re.findall("node_id=coordinator.*re-authentication failed", caplog.text)) < 3:
            consumer.commit({TopicPartition(topic, 0): OffsetAndMetadata(1, "", -1)}, 30_000)
            assert time.monotonic() < deadline
        send(own_broker, topic, [100])
        assert reading.until_read(2).commit().keys == ["1", "100"]


def test_a_token_from_a_file_or_the_properties(own_broker, cluster_of, issuer, tmp_path):
    topic = own_broker.topic()
    (tmp_path / "a token").write_text(issuer.token() + "\n")
    for properties in (
        f"sasl.oauthbearer.token.endpoint.url={(tmp_path / 'a token').as_uri()}",
        f'{JAAS} oauth.access.token.location="{tmp_path}/a token";',
        f'{JAAS} oauth.access.token="{issuer.token()}";',
    ):
        with cluster_of(properties).consumer() as consumer:
            assert topic in consumer.topics()
    issuer.lifetime = -10
    with pytest.raises(SourceError, match="the given token has expired"):
        cluster_of(f'{JAAS} oauth.access.token="{issuer.token()}";').consumer()


@pytest.mark.parametrize(
    ("properties", "secret", "answer", "message"),
    [
        (STYLES["JAAS"], "s3cret?", None, "refused the login (HTTP 401: invalid_client"),
        (STYLES["JAAS"], SECRET, (500, b"s3cret"), "/token failed (HTTP 500)"),
        (STYLES["Strimzi"][:-1] + " oauth.audience=web;", SECRET, None, "refused the token (invalid_token)"),
    ],
    ids=["secret", "issuer", "audience"],
)
def test_a_failed_login_names_its_cause(cluster_of, issuer, run_cli, properties, secret, answer, message):
    issuer.answer, cluster = answer, cluster_of(properties, secret)
    ran = run_cli("query", f"kafka://{cluster.bootstrap}/any", "--kafka-config", cluster.config, "--verbose")
    assert ran.status == 1 and message in ran.err.splitlines()[-1]
    assert not any(hidden in ran.err for hidden in ("s3cret", *issuer.issued))


def test_the_issuer_has_certificates_of_its_own(tmp_path, monkeypatch):
    write_certificates(tmp_path)
    monkeypatch.chdir(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("certificate.pem", "key.pem", PASSWORD)
    store = f"ssl.truststore.location=truststore.p12 @ssl.truststore.password={PASSWORD};"
    with Issuer(tls) as issuer:
        for text in (
            STYLES["librdkafka"] + "\nhttps.ca.location=certificate.pem",
            f"{STYLES['JAAS'][:-1]} {store.replace('@', '')}",
            f"{STYLES['Strimzi'][:-1]} oauth.{store.replace('@', 'oauth.')}",
        ):
            issuer.reset()
            login = login_of(tmp_path, text.format(url=issuer.url, id=CLIENT, secret=SECRET))
            assert [login.token()] == issuer.issued


def test_the_environment_gives_the_secret_in_any_style(tmp_path, monkeypatch):
    monkeypatch.setenv("FREQSKETCH_KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET", "new")
    for style in STYLES.values():
        source = login_of(tmp_path, style.format(url="localhost:14293", id="a", secret="old")).source
        assert (source.url, source.secret) == ("http://localhost:14293", "new")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "sasl.oauthbearer.client.secret=hunter2",
            "needs sasl.oauthbearer.token.endpoint.url and .*client.id in",
        ),
        ("sasl.login.callback.handler.class=com.example.Login", "com.example.Login cannot be run"),
        (f"{JAAS} oauth.refresh.token=hunter2;", "oauth.refresh.token in `kafka_config` is not supported"),
        (
            "sasl.oauthbearer.grant.type=urn:ietf:params:oauth:grant-type:jwt-bearer",
            "grant.type .* not supported",
        ),
        (f"{JAAS} oauth.access.token=hunter2 extension_a_b=c;", "only letters in its name"),
        (f"{JAAS} oauth.access.token=a;\nhttps.ca.pem=hunter2", "issuer's certificates .* not valid PEM"),
    ],
)
def test_wrong_properties_are_explained(tmp_path, text, message):
    with pytest.raises(ArgumentError, match=message) as caught:
        login_of(tmp_path, text)
    assert "hunter2" not in str(caught.value)

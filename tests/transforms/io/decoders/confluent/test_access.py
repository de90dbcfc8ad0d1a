"""Logins to the registry: passwords, bearer tokens and client certificates."""

import logging
import pickle
import ssl
import traceback

import pytest
import requests
import urllib3

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.confluent import registry as client
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.model.errors import SourceError
from tests.support.issuer import CLIENT, SECRET, Issuer
from tests.support.registry import LocalRegistry, frame

from ...kafka.conftest import PASSWORD, under_lax_authority, write_certificates
from ..helpers import decode

TRUST = "schema.registry.ssl.ca.location=certificate.pem\n"
IDENTITY = (
    "schema.registry.ssl.certificate.location=certificate.pem\nschema.registry.ssl.key.location=key.pem\n"
    f"schema.registry.ssl.key.password={PASSWORD}\n"
)
STORES = "".join(
    f"schema.registry.ssl.{store}.location={store}.p12\nschema.registry.ssl.{store}.password={PASSWORD}\n"
    for store in ("truststore", "keystore")
)


@pytest.fixture
def read(tmp_path, monkeypatch, caplog):
    """Reads one message with these properties. No secret may be in the format, a log or an error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    for name in ("FREQSKETCH_REGISTRY_AUTH", "FREQSKETCH_REGISTRY_AUTH_FILE", "REQUESTS_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(client, "FIRST_PATIENCE_SECONDS", 0.05)
    caplog.set_level(logging.DEBUG)

    def run(registry, properties, url=None):
        (tmp_path / "client.properties").write_text(properties)
        message_format = MessageFormat.load(None, None, url or registry.url, kafka_config="client.properties")
        values, shown = [frame(registry.register("requests-value", '"string"'), b"\2a")], ""
        try:
            assert decode(Fields(), values, message_format).events.keys.texts() == ["a"]
        except (ArgumentError, SourceError) as error:
            shown = "".join(traceback.format_exception(error))
            raise
        finally:
            shown += caplog.text + repr(message_format) + str(pickle.dumps(message_format))
            assert not [
                secret for secret in (PASSWORD, SECRET[:6], *(registry.tokens or ())) if secret in shown
            ]

    return run


@pytest.fixture
def registry():
    with LocalRegistry() as running:
        yield running


@pytest.fixture
def issuer(registry):
    with Issuer() as running:
        registry.tokens = running.issued
        yield running


@pytest.fixture
def secured(tmp_path):
    write_certificates(tmp_path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "certificate.pem")
    context.load_cert_chain(tmp_path / "certificate.pem", tmp_path / "key.pem", PASSWORD)
    context.verify_mode = ssl.CERT_REQUIRED
    with LocalRegistry(tls=context) as running:
        yield running


def oidc(issuer, secret=SECRET):
    return (
        f"bearer.auth.credentials.source=OAUTHBEARER\nbearer.auth.issuer.endpoint.url={issuer.url}\n"
        f"bearer.auth.client.id={CLIENT}\nbearer.auth.client.secret={secret}\nbearer.auth.scope=schemas\n"
    )


@pytest.mark.parametrize(
    "properties",
    [
        f"basic.auth.credentials.source=USER_INFO\nbasic.auth.user.info=ann:{PASSWORD}",
        f"schema.registry.basic.auth.user.info=ann:{PASSWORD}",
        f"basic.auth.credentials.source=SASL_INHERIT\nsasl.username=ann\nsasl.password={PASSWORD}",
        "basic.auth.credentials.source=SASL_INHERIT\n"
        f'sasl.jaas.config=M required username="ann" password="{PASSWORD}";',
    ],
    ids=["user info", "prefixed", "librdkafka's", "JAAS"],
)
def test_passwords(read, registry, properties):
    registry.credentials = f"ann:{PASSWORD}"
    read(registry, properties)


def test_the_brokers_password_is_sent_only_if_asked_for(read, registry):
    read(registry, f"sasl.username=ann\nsasl.password={PASSWORD}")
    assert [headers["Authorization"] for headers in registry.headers] == [None]


def test_the_variable_comes_before_the_file(read, registry, monkeypatch):
    registry.credentials = f"ann:{PASSWORD}"
    monkeypatch.setenv("FREQSKETCH_REGISTRY_AUTH", registry.credentials)
    read(registry, "bearer.auth.credentials.source=CUSTOM")


def test_a_static_token(read, registry, monkeypatch):
    registry.tokens = [token := "t0ken.of.mine"]
    cloud = "bearer.auth.logical.cluster=lsrc-1\nbearer.auth.identity.pool.id=pool-2\n"
    read(registry, f"bearer.auth.credentials.source=STATIC_TOKEN\nbearer.auth.token={token}\n{cloud}")
    sent = registry.headers[-1]
    assert (sent["target-sr-cluster"], sent["Confluent-Identity-Pool-Id"]) == ("lsrc-1", "pool-2")
    with pytest.raises(SourceError, match=r"HTTP 401.*bearer token"):
        read(registry, f"bearer.auth.token={PASSWORD}")
    with pytest.raises(SourceError, match="characters that no token has"):
        read(registry, f"bearer.auth.token={token}\\nmore")
    monkeypatch.setenv("FREQSKETCH_KAFKA_BEARER_AUTH_TOKEN", token)
    read(registry, "")


def test_a_token_from_an_issuer_is_kept_until_it_is_refused(read, registry, issuer):
    for _ in range(2):
        read(registry, oidc(issuer))
    assert [form for _, form in issuer.requests] == [{"grant_type": "client_credentials", "scope": "schemas"}]
    issuer.issued.clear()
    read(registry, oidc(issuer))
    assert len(issuer.requests) == 2


def test_the_brokers_issuer_is_inherited(read, registry, issuer):
    common = "bearer.auth.credentials.source=SASL_OAUTHBEARER_INHERIT\n"
    common += f"sasl.oauthbearer.token.endpoint.url={issuer.url}\n"
    read(registry, common + f'sasl.jaas.config=M required clientId="{CLIENT}" clientSecret="{SECRET}";')
    read(registry, common + f"sasl.oauthbearer.client.id={CLIENT}\nsasl.oauthbearer.client.secret={SECRET}")


def test_an_issuer_that_refuses_or_is_down(read, registry, issuer):
    with pytest.raises(SourceError, match="refused the login"):
        read(registry, oidc(issuer, PASSWORD))
    issuer.answer = 503, {}
    with pytest.raises(SourceError, match=r"is not available: the token issuer .* \(HTTP 503\)"):
        read(registry, oidc(issuer))
    assert not registry.requests


@pytest.mark.parametrize(
    ("properties", "complaint"),
    [
        ("bearer.auth.credentials.source=CUSTOM", "must be one of STATIC_TOKEN"),
        ("bearer.auth.credentials.source=OAUTHBEARER", "needs bearer.auth.issuer.endpoint.url"),
        (f"basic.auth.user.info={PASSWORD}", "user:password"),
    ],
    ids=["source", "endpoint", "form"],
)
def test_mistakes_in_the_properties(read, registry, properties, complaint):
    with pytest.raises(ArgumentError, match=complaint):
        read(registry, properties)


@pytest.mark.parametrize("properties", [TRUST + IDENTITY, STORES], ids=["PEM", "PKCS 12"])
def test_client_certificates(read, secured, properties):
    read(secured, properties)


def test_the_bundle_in_the_environment_is_still_trusted(read, secured, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", "certificate.pem")
    read(secured, IDENTITY + "schema.registry.ssl.truststore.location=only-for-java.jks")


def test_what_tls_lacks_is_named(read, secured):
    with pytest.raises(SourceError, match=r"not trusted .*schema\.registry\.ssl\.ca\.location"):
        read(secured, IDENTITY + "ssl.ca.location=certificate.pem")
    with pytest.raises(SourceError, match=r"schema\.registry\.ssl\.certificate\.location"):
        read(secured, TRUST)
    with pytest.raises(ArgumentError, match=r"schema\.registry\., cannot read ssl\.ca\.location absent"):
        read(secured, "schema.registry.ssl.ca.location=absent")
    assert not secured.requests


def test_the_name_in_the_certificate_is_checked_unless_that_is_turned_off(read, secured):
    url = secured.url.replace("127.0.0.1", "localhost")
    with pytest.raises(SourceError, match="mismatch"):
        read(secured, STORES, url)
    read(secured, STORES + "schema.registry.ssl.endpoint.identification.algorithm=", url)


def test_without_properties_an_authority_needs_no_key_usage_on_python_3_13(read, tmp_path, monkeypatch):
    def strict(usual=urllib3.connection.create_urllib3_context, **settings):
        return usual(**settings, verify_flags=ssl.VERIFY_X509_STRICT)

    monkeypatch.setattr(urllib3.connection, "create_urllib3_context", strict)
    monkeypatch.delenv("CURL_CA_BUNDLE", raising=False)
    with LocalRegistry(tls=under_lax_authority(tmp_path)) as registry:
        with pytest.raises(SourceError, match="not trusted"):
            read(registry, "")
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", "certificate.pem")
        with pytest.raises(OSError, match="CERTIFICATE_VERIFY_FAILED"):
            requests.get(registry.url, timeout=5)
        read(registry, "client.id=again")

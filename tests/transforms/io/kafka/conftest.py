"""A broker of these tests' own: it has secured listeners, and may be restarted."""

import datetime
import ipaddress
import json
import socket
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import pkcs12

from tests.support.broker import LocalBroker, free_ports, require_java
from tests.support.issuer import AUDIENCE, Issuer

PASSWORD = "correct-horse-7"
LISTENERS = {
    "TLS": "SSL",
    "MUTUAL": "SSL",
    "LOGIN": "SASL_PLAINTEXT",
    "BOTH": "SASL_SSL",
    "ASTRAY": "PLAINTEXT",
    "OAUTH": "SASL_SSL",
}


def write_certificates(folder):
    """One self-signed certificate for 127.0.0.1 serves as the authority's, the broker's and the client's."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
        )
        .add_extension(x509.BasicConstraints(True, None), True)
        .sign(key, hashes.SHA256())
    )
    pem, cipher = serialization.Encoding.PEM, serialization.BestAvailableEncryption(PASSWORD.encode())
    trusted = [pkcs12.PKCS12Certificate(certificate, b"ca")]
    (folder / "certificate.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, cipher))
    (folder / "keystore.p12").write_bytes(
        pkcs12.serialize_key_and_certificates(b"a", key, certificate, None, cipher)
    )
    (folder / "truststore.p12").write_bytes(pkcs12.serialize_java_truststore(trusted, cipher))


def under_lax_authority(folder):
    """A server's context, whose authority in certificate.pem has no key usage."""
    write_certificates(folder)
    trusted, pem = (folder / "certificate.pem").read_text(), serialization.Encoding.PEM
    own = x509.load_pem_x509_certificate(trusted.encode())
    key = serialization.load_pem_private_key((folder / "key.pem").read_bytes(), PASSWORD.encode())
    name, dates = (
        x509.Name.from_rfc4514_string("CN=issuer"),
        (own.not_valid_before_utc, own.not_valid_after_utc),
    )
    leaf = x509.CertificateBuilder(own.subject, name, key.public_key(), 2, *dates)
    leaf = leaf.add_extension(own.extensions[0].value, False).sign(key, hashes.SHA256())
    (folder / "leaf.pem").write_bytes(leaf.public_bytes(pem))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "leaf.pem", folder / "key.pem", PASSWORD)
    return tls


@pytest.fixture(scope="session")
def own_broker(tmp_path_factory):
    """`addresses` has each listener's address. ASTRAY advertises a port at which nothing listens.

    OAUTH takes the tokens of `issuer`, and wants each session renewed by its token's end, or within 3 s.
    """
    require_java()
    folder = tmp_path_factory.mktemp("secured")
    write_certificates(folder)
    with socket.socket() as unused, Issuer() as issuer:
        unused.bind(("127.0.0.1", 0))
        addresses = {name: f"127.0.0.1:{free_ports(1)[0]}" for name in LISTENERS}
        module = "org.apache.kafka.common.security"
        settings = {
            "listener.security.protocol.map": ",".join(
                f"{name}:{kind}"
                for name, kind in (LISTENERS | {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"}).items()
            ),
            "listener.name.mutual.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.login.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256",
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": folder / "keystore.p12",
            "ssl.keystore.password": PASSWORD,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": folder / "certificate.pem",
        }
        for prefix in ("listener.name.login", "listener.name.both"):
            settings[f"{prefix}.plain.sasl.jaas.config"] = (
                f'{module}.plain.PlainLoginModule required user_ann="{PASSWORD}";'
            )
            for bits in (256, 512):
                settings[f"{prefix}.scram-sha-{bits}.sasl.jaas.config"] = (
                    f"{module}.scram.ScramLoginModule required;"
                )
        (keys := folder / "keys.json").write_text(json.dumps(issuer.key_set()))
        oauth = {
            "sasl.jaas.config": f"{module}.oauthbearer.OAuthBearerLoginModule required;",
            "sasl.server.callback.handler.class": f"{module}.oauthbearer.OAuthBearerValidatorCallbackHandler",
            "connections.max.reauth.ms": 3000,
        }
        settings |= {f"listener.name.oauth.oauthbearer.{name}": value for name, value in oauth.items()} | {
            "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
            "sasl.oauthbearer.jwks.endpoint.url": keys.as_uri(),
            # By default this version checks neither the signature nor the audience.
            "sasl.oauthbearer.jwt.validator.class": f"{module}.oauthbearer.BrokerJwtValidator",
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            "sasl.oauthbearer.clock.skew.seconds": 0,
        }
        broker = LocalBroker(folder, settings, [f"{name}://{address}" for name, address in addresses.items()])
        broker.settings["advertised.listeners"] = broker.settings["listeners"].replace(
            addresses["ASTRAY"], f"127.0.0.1:{unused.getsockname()[1]}"
        )
        broker.addresses, broker.issuer = addresses, issuer
        with broker:
            yield broker

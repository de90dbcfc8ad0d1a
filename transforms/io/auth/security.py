"""Turns Java's and librdkafka's TLS and SASL properties into kafka-python's settings."""

import difflib
import secrets
import ssl
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ....sketches.errors import ArgumentError
from ..filesystem import read_whole
from .bearer import bearer_login
from .properties import Properties, jaas_options

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_BEARER = ("OAUTHBEARER", "AWS_MSK_IAM")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", *_BEARER)
_JKS_MAGIC = b"\xfe\xed\xfe\xed"
_PROBE = "probe"  # librdkafka's word for the system's certificates
_SYSTEM_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
)
_ESSENTIAL = (
    *("security.protocol", "sasl.mechanism", "sasl.mechanisms", "sasl.jaas.config", "sasl.username"),
    *("sasl.password", "ssl.ca.location", "ssl.truststore.location", "ssl.keystore.location"),
)


def client_settings(properties: Properties, bootstrap: str = "") -> dict[str, Any]:
    """Other properties are ignored, so that the file of another client can be used as it is."""
    for name in properties.keys() - {*_ESSENTIAL, "ssl.crl.location"}:
        if meant := difflib.get_close_matches(name, _ESSENTIAL, 1, cutoff=0.88):
            raise ArgumentError(f"`kafka_config` has an unknown property {name}; did you mean {meant[0]}?")
    if "security.protocol" not in properties and properties.keys() & _ESSENTIAL:
        raise ArgumentError(
            "`kafka_config` has TLS or SASL properties but no security.protocol; "
            "set it to SSL, SASL_SSL or SASL_PLAINTEXT"
        )
    protocol = _choice("security.protocol", properties.get("security.protocol", "PLAINTEXT"), _PROTOCOLS)
    settings: dict[str, Any] = {
        "security_protocol": protocol,
        "client_id": properties.get("client.id", "freqsketch"),
    }
    if protocol.startswith("SASL"):
        settings |= _sasl(properties, bootstrap)
    if protocol.endswith("SSL"):
        settings["ssl_context"] = tls_context(properties)
    return settings


def _choice(name: str, value: str, choices: Sequence[str]) -> str:
    if value.upper() not in choices:
        raise ArgumentError(f"{name} in `kafka_config` must be one of {', '.join(choices)}, not {value!r}")
    return value.upper()


def _sasl(properties: Properties, bootstrap: str) -> dict[str, Any]:
    named = properties.get("sasl.mechanism", properties.get("sasl.mechanisms", ""))
    mechanism = _choice("sasl.mechanism", named, _MECHANISMS)
    if mechanism in _BEARER:  # MSK takes both, with the same signature
        login = bearer_login(mechanism, properties, bootstrap, _issuer_certificates)
        return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": login}
    jaas = jaas_options(properties.get("sasl.jaas.config", ""))
    user, password = (properties.get(f"sasl.{name}", jaas.get(name)) for name in ("username", "password"))
    if not user or not password:
        raise ArgumentError(
            "SASL needs sasl.username and sasl.password in `kafka_config`, or a sasl.jaas.config with both"
        )
    if mechanism != "PLAIN":
        user = user.replace("=", "=3D").replace(",", "=2C")  # RFC 5802, which kafka-python leaves to us
    return {"sasl_mechanism": mechanism, "sasl_plain_username": user, "sasl_plain_password": password}


def _issuer_certificates(properties: Properties) -> str:
    folder = Path(_ca_location(properties))
    files = sorted(folder.iterdir()) if folder.name and folder.is_dir() else []
    parts = [_trusted(properties), *(file.read_bytes() for file in files if file.is_file())]
    if trusted := b"\n".join(parts).decode("ascii", "ignore").strip():
        try:
            ssl.create_default_context(cadata=trusted)
        except ssl.SSLError:
            raise ArgumentError(
                "the token issuer's certificates in `kafka_config` are not valid PEM"
            ) from None
    return trusted


def tls_context(properties: Properties) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    algorithm = properties.get("ssl.endpoint.identification.algorithm", "https")
    context.check_hostname = algorithm.lower() not in ("", "none")
    trusted = _trusted(properties)
    try:
        if trusted:
            context.load_verify_locations(cadata=trusted.decode("ascii", "ignore"))
        elif folder := _ca_location(properties):
            context.load_verify_locations(capath=folder)
        else:
            context.load_default_certs()
            if properties.get("ssl.ca.location") == _PROBE:  # This Python's OpenSSL may look elsewhere.
                for bundle in [path for path in _SYSTEM_BUNDLES if Path(path).is_file()][:1]:
                    context.load_verify_locations(bundle)
    except (ssl.SSLError, ValueError):
        raise ArgumentError("the trusted certificates in `kafka_config` are not valid PEM") from None
    if "ssl.crl.location" in properties:
        _check_revocation(context, properties["ssl.crl.location"])
    identity, password = _identity(properties)
    if identity:
        with tempfile.TemporaryDirectory() as private:  # the ssl module reads keys from files only
            path = Path(private, "client.pem")
            path.write_bytes(identity)
            try:
                context.load_cert_chain(path, password=password)
            except ssl.SSLError:
                raise ArgumentError(
                    "cannot load the client's certificate and key in `kafka_config`; "
                    "check that they belong together, and ssl.key.password"
                ) from None
    return context


def _check_revocation(context: ssl.SSLContext, path: str) -> None:
    try:
        context.load_verify_locations(path)
    except OSError as error:
        raise ArgumentError(f"cannot load ssl.crl.location {path}: {error.strerror}") from None
    context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF


def _ca_location(properties: Properties) -> str:
    location = properties.get("ssl.ca.location", "")
    return "" if location == _PROBE else location


def _trusted(properties: Properties) -> bytes:
    if "ssl.truststore.location" in properties:
        return _store(properties, "truststore", None)
    location = _ca_location(properties)
    if location and not Path(location).is_dir():
        return _read(properties, "ssl.ca.location")
    return properties.get("ssl.ca.pem", properties.get("ssl.truststore.certificates", "")).encode()


def _identity(properties: Properties) -> tuple[bytes, str]:
    """The client's certificates and key as PEM, and the key's password."""
    password = properties.get("ssl.key.password", "")
    if "ssl.keystore.location" in properties:
        password = password or secrets.token_hex()
        return _store(properties, "keystore", password), password
    files = ("ssl.certificate.location", "ssl.key.location")
    inline = ("ssl.certificate.pem", "ssl.key.pem", "ssl.keystore.certificate.chain", "ssl.keystore.key")
    parts = [_read(properties, name) for name in files if name in properties]
    return b"\n".join(parts + [properties[name].encode() for name in inline if name in properties]), password


def _store(properties: Properties, kind: str, key_password: str | None) -> bytes:
    """A PEM or PKCS #12 store as PEM. Its key is left out unless there is a password to put on it."""
    name = f"ssl.{kind}.location"
    content = _read(properties, name)
    if b"-----BEGIN" in content:
        return content
    if content.startswith(_JKS_MAGIC):
        raise ArgumentError(
            f"{name} in `kafka_config` is a JKS store, which only Java reads; convert it with "
            "keytool -importkeystore -srckeystore OLD.jks -destkeystore NEW.p12 -deststoretype PKCS12"
        )
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.serialization import pkcs12

    try:
        password = properties.get(f"ssl.{kind}.password", "").encode() or None
        key, first, others = pkcs12.load_key_and_certificates(content, password)
    except ValueError:
        raise ArgumentError(
            f"{name} in `kafka_config` is neither PEM nor PKCS #12, or ssl.{kind}.password is wrong"
        ) from None
    pem = serialization.Encoding.PEM
    parts = [certificate.public_bytes(pem) for certificate in (first, *others) if certificate]
    if key and key_password:
        cipher = serialization.BestAvailableEncryption(key_password.encode())
        parts.append(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, cipher))
    return b"".join(parts)


def _read(properties: Properties, name: str) -> bytes:
    try:
        return read_whole(properties[name])
    except OSError as error:
        raise ArgumentError(f"cannot read {name} {properties[name]}: {error.strerror}") from None

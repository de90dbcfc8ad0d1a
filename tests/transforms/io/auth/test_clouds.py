"""The tokens of AWS and Google, from made-up credentials and local servers. No cloud has seen them."""

import base64
import hashlib
import hmac
import json
import logging
import os
import socket
import sys
import time
from functools import partial
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import pytest
from cryptography.hazmat.primitives import serialization

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.auth.oauth import TokenError
from freqsketch.transforms.io.auth.security import client_settings
from tests.support.issuer import Issuer

MSK = "b-1.demo.abc123.c2.kafka.eu-west-1.amazonaws.com:9098"
"""Only ever parsed."""
AWS = {"sasl.mechanism": "AWS_MSK_IAM"}
HANDLER = "sasl.login.callback.handler.class"
GOOGLE = {HANDLER: "com.google.cloud.hosted.kafka.auth.GcpLoginCallbackHandler"}
ASSUMED = b"""<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>ROLE</AccessKeyId>
<SecretAccessKey>role-secret</SecretAccessKey><SessionToken>role-session</SessionToken></Credentials>
</AssumeRoleResult></AssumeRoleResponse>"""


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """The libraries see only this test's credentials and server, and no metadata service."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_"))]:
        monkeypatch.delenv(name)
    files = (
        "AWS_SHARED_CREDENTIALS_FILE",
        "AWS_CONFIG_FILE",
        "BOTO_CONFIG",
        "GOOGLE_APPLICATION_CREDENTIALS",
    )
    for name in files:
        monkeypatch.setenv(name, str(tmp_path / name))
    for name in ("AWS_EC2_METADATA_DISABLED", "NO_GCE_CHECK"):
        monkeypatch.setenv(name, "true")
    monkeypatch.setattr("boto3.DEFAULT_SESSION", None)
    monkeypatch.setattr("freqsketch.transforms.io.auth.clouds._sessions", {})

    def loopback_only(host, *arguments, resolve=socket.getaddrinfo, **settings):
        assert host == "127.0.0.1"
        return resolve(host, *arguments, **settings)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    with Issuer() as running:
        monkeypatch.setenv("AWS_ENDPOINT_URL", running.url)
        yield running


def source_of(properties, options="", bootstrap=MSK):
    common = {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}
    settings = client_settings(
        common | {"sasl.jaas.config": f"Module required {options};"} | properties, bootstrap
    )
    assert settings["sasl_mechanism"] == "OAUTHBEARER"
    return settings["sasl_oauth_token_provider"].source


def decoded(part):
    return base64.urlsafe_b64decode(part + "==").decode()


def signed_by(token, secret):
    """The key's id and region, once the signature is checked by the rules of Signature Version 4."""
    url = urlsplit(decoded(token.value))
    query = dict(parse_qsl(url.query))
    signature, _ = query.pop("X-Amz-Signature"), query.pop("User-Agent")
    name, *scope = query["X-Amz-Credential"].split("/")
    sorted_query = urlencode(sorted(query.items()), quote_via=quote)
    request = f"GET\n/\n{sorted_query}\nhost:{url.netloc}\n\nhost\n{hashlib.sha256().hexdigest()}"
    lines = [
        "AWS4-HMAC-SHA256",
        query["X-Amz-Date"],
        "/".join(scope),
        hashlib.sha256(request.encode()).hexdigest(),
    ]
    key = f"AWS4{secret}".encode()
    for part in (*scope, "\n".join(lines)):
        key = hmac.digest(key, part.encode(), "sha256")
    assert key.hex() == signature and (query["Action"], scope[2]) == (
        "kafka-cluster:Connect",
        "kafka-cluster",
    )
    return name, scope[1]


def test_aws_signs_with_the_default_chain_a_profile_or_a_role(monkeypatch, tmp_path, server, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "PLAIN")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "plain-secret")
    monkeypatch.setenv("AWS_REGION", "us-east-2")
    (tmp_path / "AWS_SHARED_CREDENTIALS_FILE").write_text(
        "[team]\naws_access_key_id=TEAM\naws_secret_access_key=team-secret"
    )
    bearer = {HANDLER: "software.amazon.msk.auth.iam.IAMOAuthBearerLoginCallbackHandler"}
    serverless = "boot-x.c1.kafka-serverless.ap-south-1.amazonaws.com:9098"
    assert signed_by(source_of(AWS).fetch(), "plain-secret") == ("PLAIN", "eu-west-1")
    assert signed_by(source_of(bearer, "", serverless).fetch(), "plain-secret") == ("PLAIN", "ap-south-1")
    team = source_of(AWS, 'awsProfileName="team"', "127.0.0.1:9098")
    assert signed_by(team.fetch(), "team-secret") == ("TEAM", "us-east-2")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-2")  # for the local stand-in of STS
    server.answer, role = (200, ASSUMED), "arn:aws:iam::123456789012:role/reader"
    token = source_of(AWS, f'awsRoleArn="{role}" awsRoleSessionName="job"').fetch()
    assert signed_by(token, "role-secret") == ("ROLE", "eu-west-1")
    assert server.requests[0][1].items() >= {"RoleArn": role, "RoleSessionName": "job"}.items()
    assert "-secret" not in caplog.text and "role-session" not in caplog.text


def test_a_web_identity_keeps_its_session_name_through_renewals(monkeypatch, tmp_path, server):
    (identity := tmp_path / "identity").write_text("made-up")
    monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", str(identity))
    monkeypatch.setenv("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/reader")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-2")
    soon = time.strftime("<Expiration>%FT%TZ</Expiration></Credentials>", time.gmtime(time.time() + 300))
    answer = ASSUMED.replace(b"AssumeRole", b"AssumeRoleWithWebIdentity")
    server.answer = 200, answer.replace(b"</Credentials>", soon.encode())
    for later in (0, 5):
        with monkeypatch.context() as patch:  # botocore names a session after the present second
            patch.setattr(time, "time", partial(float, time.time() + later))
            assert signed_by(source_of(AWS).fetch(), "role-secret") == ("ROLE", "eu-west-1")
    names = [form["RoleSessionName"] for _, form in server.requests]
    assert len(names) > 1 and len(set(names)) == 1
    identity.unlink()
    with pytest.raises(TokenError, match=r"cannot get AWS credentials: .*identity"):
        source_of(AWS, bootstrap=MSK.replace("west", "north")).fetch()


def test_rotated_keys_are_read_anew(tmp_path):
    for name in ("OLD", "NEW"):
        keys = f"[default]\naws_access_key_id={name}\naws_secret_access_key=secret"
        (tmp_path / "AWS_SHARED_CREDENTIALS_FILE").write_text(keys)
        assert signed_by(source_of(AWS).fetch(), "secret") == (name, "eu-west-1")


def test_what_aws_lacks_is_named():
    with pytest.raises(TokenError, match="found no AWS credentials"):
        source_of(AWS).fetch()
    with pytest.raises(TokenError, match=r"profile \(absent\) could not be found"):
        source_of(AWS, "awsProfileName=absent").fetch()
    with pytest.raises(ArgumentError, match="set AWS_REGION"):
        source_of(AWS, bootstrap="127.0.0.1:9098")
    with pytest.raises(ArgumentError, match=r"awsRoleExternalId .* put it in an AWS profile"):
        source_of(AWS, "awsRoleExternalId=x")


@pytest.fixture
def account(server, tmp_path):
    form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    key = {"type": "service_account", "project_id": "demo", "client_email": "job@demo.example"}
    key |= {"private_key": server.key.private_bytes(*form).decode(), "token_uri": server.url}
    (tmp_path / "GOOGLE_APPLICATION_CREDENTIALS").write_text(json.dumps(key))


def test_google_s_access_token_is_wrapped_as_its_brokers_want(server, account, monkeypatch):
    server.answer = 200, {"access_token": "ya29.made-up", "expires_in": 1800}
    monkeypatch.setenv("TZ", "Asia/Tokyo")  # the library's times are in UTC, and do not say so
    time.tzset()
    try:
        token = source_of(GOOGLE).fetch()
    finally:
        monkeypatch.delenv("TZ")
        time.tzset()
    header, claims, access = map(decoded, token.value.split("."))
    assert (json.loads(header), access) == ({"typ": "JWT", "alg": "GOOG_OAUTH2_TOKEN"}, "ya29.made-up")
    assert json.loads(claims).items() >= {"sub": "job@demo.example", "scope": "kafka"}.items()
    assert [json.loads(claims)["exp"] - time.time(), token.seconds] == pytest.approx([1800, 1800], abs=30)
    assert "auth/cloud-platform" in decoded(server.requests[0][1]["assertion"].split(".")[1])
    monkeypatch.setenv("GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL", "other@demo.example")
    assert "other@demo.example" in decoded(source_of(GOOGLE).fetch().value.split(".")[1])


def test_google_s_refusal_and_a_missing_key_are_named(server, account, tmp_path):
    server.answer = 400, {"error": "invalid_grant", "error_description": "Invalid JWT Signature."}
    with pytest.raises(TokenError, match="default credentials: invalid_grant: Invalid JWT") as caught:
        source_of(GOOGLE).fetch()
    assert caught.value.lasting
    (tmp_path / "GOOGLE_APPLICATION_CREDENTIALS").unlink()
    with pytest.raises(TokenError, match="GOOGLE_APPLICATION_CREDENTIALS was not found"):
        source_of(GOOGLE).fetch()


@pytest.mark.parametrize(
    ("properties", "module", "extra"),
    [(AWS, "aws_msk_iam_sasl_signer.MSKAuthTokenProvider", "aws"), (GOOGLE, "google.auth", "gcp")],
)
def test_a_missing_library_is_named_with_its_extra(monkeypatch, properties, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ArgumentError, match=rf"pip install '\.\[{extra}\]'"):
        source_of(properties)

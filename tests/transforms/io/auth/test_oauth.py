"""Tokens from a local issuer."""

import base64
import ssl
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.auth import oauth
from freqsketch.transforms.io.auth.oauth import ClientCredentials, TokenError, current_token
from tests.support.issuer import CLIENT, SECRET, Issuer

from ..kafka.conftest import PASSWORD, under_lax_authority, write_certificates


@pytest.fixture
def issuer():
    with Issuer() as running:
        yield running


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(ahead=0, time=lambda: time.time() + clock.ahead)
    monkeypatch.setattr(oauth, "time", clock)
    return clock


def test_one_token_serves_all_threads_for_half_its_life(issuer, clock):
    def ask(_=None):
        return current_token(ClientCredentials(issuer.url, CLIENT, SECRET, "read write"))

    with ThreadPoolExecutor(8) as pool:
        assert list(set(pool.map(ask, range(8)))) == issuer.issued
    assert [form for _, form in issuer.requests] == [
        {"grant_type": "client_credentials", "scope": "read write"}
    ]
    clock.ahead = 1700
    assert ask() == issuer.issued[0]
    clock.ahead = 1900
    assert ask() == issuer.issued[1]


def test_a_token_outlasts_a_failing_issuer_until_it_expires(issuer, clock, caplog):
    source = ClientCredentials(issuer.url, CLIENT, SECRET)
    first = current_token(source)
    issuer.answer, clock.ahead = (503, b"down"), 3000
    assert current_token(source) == current_token(source) == first
    assert len(issuer.requests) == 2 and caplog.text.count("going on with the last token") == 1
    clock.ahead = 3601
    with pytest.raises(TokenError, match=r"failed \(HTTP 503\)"):
        current_token(source)
    issuer.answer, clock.ahead = None, 3603
    assert current_token(source) == issuer.issued[1]
    assert current_token(source, renew=True) == issuer.issued[2]


def test_a_lifetime_is_stated_or_claimed_or_short(issuer):
    source, lifetimes = ClientCredentials(issuer.url, CLIENT, SECRET), []
    for token, stated in ((issuer.token(), "90"), (issuer.token(), None), ("opaque", None), ("a.!.c", "nan")):
        issuer.answer = 200, {"access_token": token, "expires_in": stated}
        lifetimes.append(source.fetch().seconds)
    assert lifetimes == pytest.approx([90, 3600, 60, 60], rel=0.02)


@pytest.mark.parametrize(
    ("answer", "message", "lasting"),
    [
        (None, r"refused the login \(HTTP 401: invalid_client: analytics:\*\*\* in Basic \*\*\*\)", True),
        ((400, {"error": "invalid_scope"}), "invalid_scope.*check the client's id, secret and scope", True),
        ((429, b""), "HTTP 429", False),
        ((302, b""), "HTTP 302.*check that it is the token endpoint", True),
        ((200, b"<html>"), "gave no token", True),
        ((200, {"access_token": "a\r\nb"}), "characters that no token has", True),
    ],
)
def test_a_failure_is_explained_without_the_secret(issuer, answer, message, lasting):
    issuer.answer, source = answer, ClientCredentials(f"{issuer.url}?key=hunter2", CLIENT, "hunter2")
    with pytest.raises(TokenError, match=message) as caught:
        current_token(source)
    shown = str(caught.value) + repr(source)
    assert caught.value.lasting == lasting and len(issuer.requests) == 1
    assert "hunter2" not in shown and base64.b64encode(b"analytics:hunter2").decode() not in shown


def test_an_issuer_that_is_gone_is_named():
    with Issuer() as issuer:
        source = ClientCredentials(issuer.url, CLIENT, SECRET)
    with pytest.raises(
        TokenError, match=f"cannot reach the token issuer at {issuer.url}: Connection refused"
    ):
        source.fetch()


def test_the_issuer_s_certificate_is_checked(tmp_path):
    write_certificates(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "certificate.pem", tmp_path / "key.pem", PASSWORD)
    with Issuer(tls) as issuer:
        with pytest.raises(TokenError, match=r"is not trusted .self.signed"):
            ClientCredentials(issuer.url, CLIENT, SECRET).fetch()
        trusted = (tmp_path / "certificate.pem").read_text()
        assert [ClientCredentials(issuer.url, CLIENT, SECRET, trusted=trusted).fetch().value] == issuer.issued


def test_an_authority_without_a_key_usage_is_trusted_under_python_3_13_s_defaults(tmp_path, monkeypatch):
    tls, trusted = under_lax_authority(tmp_path), (tmp_path / "certificate.pem").read_text()

    def strict(usual=ssl.create_default_context, **settings):
        context = usual(**settings)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    with Issuer(tls) as issuer:
        with pytest.raises(OSError, match="CERTIFICATE_VERIFY_FAILED"):
            urllib.request.urlopen(issuer.url, b"", context=strict(cadata=trusted))
        assert [ClientCredentials(issuer.url, CLIENT, SECRET, trusted=trusted).fetch().value] == issuer.issued


@pytest.mark.parametrize(
    "url", ["", "ftp://127.0.0.1/t", "https://a:hunter2@127.0.0.1/", "http://127.0.0.1:x"]
)
def test_a_wrong_endpoint_is_refused(url):
    with pytest.raises(ArgumentError, match="must be a URL") as caught:
        ClientCredentials(url, CLIENT, SECRET)
    assert "hunter2" not in str(caught.value)

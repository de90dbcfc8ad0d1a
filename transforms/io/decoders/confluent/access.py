"""Log in to a schema registry, by the properties of Confluent's Java and Python clients.

Secrets are read where and when they are used, so that they are in no job graph, and may be rotated.
"""

import base64
import os
import ssl
from typing import Any

import requests
from requests.adapters import HTTPAdapter
from requests.utils import DEFAULT_CA_BUNDLE_PATH

from .....sketches.errors import ArgumentError
from ...auth.bearer import BearerLogin
from ...auth.oauth import Token, TokenError, TokenSource, current_token
from ...auth.properties import jaas_options, load_properties
from ...auth.security import client_settings, tls_context
from ...filesystem import read_whole

AUTH_VARIABLE = "FREQSKETCH_REGISTRY_AUTH"
AUTH_FILE_VARIABLE = "FREQSKETCH_REGISTRY_AUTH_FILE"

_PREFIX = "schema.registry."
_BASIC_SOURCES = ("USER_INFO", "URL", "SASL_INHERIT")
_NEEDED = {
    "STATIC_TOKEN": ("token",),
    "OAUTHBEARER": ("issuer.endpoint.url", "client.id", "client.secret"),
    "SASL_OAUTHBEARER_INHERIT": (),
}
"""The sources of bearer tokens, each with the properties that it must have."""
_AS_FOR_BROKERS = {
    "bearer.auth.issuer.endpoint.url": "sasl.oauthbearer.token.endpoint.url",
    "bearer.auth.client.id": "sasl.oauthbearer.client.credentials.client.id",
    "bearer.auth.client.secret": "sasl.oauthbearer.client.secret",
    "bearer.auth.scope": "sasl.oauthbearer.scope",
}
_HEADERS = {
    "bearer.auth.logical.cluster": "target-sr-cluster",
    "bearer.auth.identity.pool.id": "Confluent-Identity-Pool-Id",
}


class Access:
    """The credentials and certificates for the registry, from a file of client properties or variables."""

    def __init__(self, kafka_config: str | None) -> None:
        self._kafka = load_properties(kafka_config)
        # TLS properties without the prefix are the brokers', which often have other certificates.
        self._own = {
            name: text for name, text in self._kafka.items() if name.startswith(("basic.", "bearer."))
        }
        for name, text in self._kafka.items():
            if name.startswith(_PREFIX):
                self._own[name.removeprefix(_PREFIX)] = text
        self._headers: dict[str, str] = {}
        self._tokens: TokenSource | None = None
        self.advice = f"put user:password in {AUTH_VARIABLE}, or give the login in `kafka_config`"
        """What to do if the registry refuses access."""
        if secret := _from_variables():
            self._use_password(secret)
        elif source := self._bearer_source():
            self._use_token(source)
        elif secret := self._user_info().encode():
            self._use_password(secret)

    def get(self, url: str, accept: str, timeout: float, limit: int) -> tuple[requests.Response, bytes]:
        """The answer, and its body until that is longer than `limit`. A passing fault is an `OSError`."""
        try:
            return self._get(url, accept, timeout, limit)
        except TokenError as error:
            if error.lasting:
                raise
            fault = str(error)
        raise OSError(fault)

    def _get(self, url: str, accept: str, timeout: float, limit: int) -> tuple[requests.Response, bytes]:
        with requests.Session() as session:
            session.auth, session.headers["Accept"] = self._sign, accept
            if url.lower().startswith("https:"):
                session.mount("https://", _Adapter(self._tls_context()))
            answer = session.get(url, timeout=timeout, stream=True)
            if answer.status_code == 401 and self._tokens:
                answer.close()
                current_token(self._tokens, renew=True)
                answer = session.get(url, timeout=timeout, stream=True)
            with answer:
                body = bytearray()
                for piece in answer.iter_content(1 << 16):
                    body += piece
                    if len(body) > limit:
                        break
        return answer, bytes(body)

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers.update(self._headers)
        if self._tokens:
            request.headers["Authorization"] = f"Bearer {current_token(self._tokens)}"
        return request

    def _source(self, scheme: str, choices: tuple[str, ...]) -> str:
        name = f"{scheme}.auth.credentials.source"
        if (source := self._own.get(name, "").upper()) not in ("", *choices):
            raise ArgumentError(f"{name} in `kafka_config` must be one of {', '.join(choices)}")
        return source

    def _user_info(self) -> str:
        source = self._source("basic", _BASIC_SOURCES)
        if source == "SASL_INHERIT":
            jaas = jaas_options(self._kafka.get("sasl.jaas.config", ""))
            pair = [self._kafka.get(f"sasl.{name}", jaas.get(name, "")) for name in ("username", "password")]
            return ":".join(pair) if all(pair) else ""
        return self._own.get("basic.auth.user.info", "")

    def _use_password(self, secret: bytes) -> None:
        if b":" not in secret:
            raise ArgumentError("the schema registry's credentials must have the form user:password")
        self._headers["Authorization"] = f"Basic {base64.b64encode(secret).decode()}"
        self.advice = "check the user and password"

    def _bearer_source(self) -> str:
        if source := self._source("bearer", tuple(_NEEDED)):
            return source
        if "bearer.auth.issuer.endpoint.url" in self._own:
            return "OAUTHBEARER"
        return "STATIC_TOKEN" if "bearer.auth.token" in self._own else ""

    def _use_token(self, source: str) -> None:
        for name in _NEEDED[source]:
            if not self._own.get(f"bearer.auth.{name}"):
                raise ArgumentError(f"the registry's {source} needs bearer.auth.{name} in `kafka_config`")
        if source == "STATIC_TOKEN":
            self._headers["Authorization"] = f"Bearer {Token.of(self._own['bearer.auth.token']).value}"
        else:
            login = self._oauth_login(inherits=source == "SASL_OAUTHBEARER_INHERIT")
            self._tokens = login.source
            if pool := login.extensions().get("identityPoolId"):
                self._own.setdefault("bearer.auth.identity.pool.id", pool)
        self._headers |= {header: self._own[name] for name, header in _HEADERS.items() if name in self._own}
        self.advice = "check that the bearer token is valid, and may read schemas"

    def _oauth_login(self, inherits: bool) -> BearerLogin:
        """The login to a broker that the registry's properties would describe."""
        given = dict(self._kafka) if inherits else {}
        given |= {name: text for name, text in (self._kafka | self._own).items() if name.startswith("https.")}
        given |= {theirs: self._own[ours] for ours, theirs in _AS_FOR_BROKERS.items() if ours in self._own}
        given |= {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "OAUTHBEARER"}
        login: BearerLogin = client_settings(given)["sasl_oauth_token_provider"]
        return login

    def _tls_context(self) -> ssl.SSLContext:
        """As for brokers, since that of requests refuses some private authorities on Python 3.13."""
        properties = {name: text for name, text in self._own.items() if name.startswith("ssl.")}
        usual = "" if properties else os.environ.get("CURL_CA_BUNDLE") or DEFAULT_CA_BUNDLE_PATH
        if bundle := os.environ.get("REQUESTS_CA_BUNDLE") or usual:
            properties.pop("ssl.truststore.location", None)
            properties["ssl.ca.location"] = bundle
        try:
            return tls_context(properties)
        except ArgumentError as error:
            raise ArgumentError(f"among the properties that start with {_PREFIX}, {error}") from None


class _Adapter(HTTPAdapter):
    """A transport that goes by one TLS context alone, to which requests would add the public authorities."""

    def __init__(self, context: ssl.SSLContext) -> None:
        super().__init__()
        self._context = context

    def build_connection_pool_key_attributes(self, request: Any, verify: Any, cert: Any = None) -> Any:
        host, _ = super().build_connection_pool_key_attributes(request, True)
        unnamed = {} if self._context.check_hostname else {"assert_hostname": False}
        return host, {"ssl_context": self._context, **unnamed}

    def cert_verify(self, conn: Any, url: Any, verify: Any, cert: Any) -> None:
        pass


def _from_variables() -> bytes:
    secret = os.fsencode(os.environ.get(AUTH_VARIABLE, ""))
    if not secret and (path := os.environ.get(AUTH_FILE_VARIABLE)):
        try:
            return read_whole(path).strip()
        except OSError as error:
            raise ArgumentError(
                f"cannot read the file that {AUTH_FILE_VARIABLE} names: {error.strerror}"
            ) from None
    return secret

"""Logins with SASL/OAUTHBEARER: which source of tokens the properties name, and handing its tokens over."""

import re
from collections.abc import Callable, Mapping
from urllib.parse import unquote, urlsplit

from kafka.errors import KafkaConnectionError
from kafka.net.sasl.oauth import AbstractTokenProvider

from ....sketches.errors import ArgumentError
from .clouds import AmazonTokens, GoogleTokens
from .oauth import ClientCredentials, GivenToken, TokenError, TokenFile, TokenSource, current_token
from .properties import Properties, jaas_options

_OWN = "sasl.oauthbearer."
_HANDLERS = ("sasl.login.callback.handler.class", "sasl.client.callback.handler.class")
_OTHER_GRANTS = re.compile(
    r"sasl\.oauthbearer\.(assertion\..*file|assertion\.private\.key\.pem|metadata\.authentication\.type)"
    r"|oauth\.(refresh\.token|client\.assertion|password\.grant).*"
)
_LOOPBACK = re.compile(r"(localhost|127\.0\.0\.1)(:[0-9]+)?(/.*)?")
_EXTENSION = re.compile(r"(?!auth=)[A-Za-z]+=[ -~\t\r\n]+")  # RFC 7628


class NoTokenError(KafkaConnectionError):
    """A `TokenError` as a failed connection, which kafka-python tries again."""

    def __init__(self, cause: TokenError) -> None:
        super().__init__(str(cause))
        self.lasting = cause.lasting


class BearerLogin(AbstractTokenProvider):
    """What kafka-python asks for a token at each login, and whenever a broker wants a session renewed."""

    def __init__(self, source: TokenSource, extensions: Mapping[str, str]) -> None:
        self.source, self._extensions = source, extensions

    def token(self) -> str:
        try:
            return current_token(self.source)
        except TokenError as error:
            raise NoTokenError(error) from None

    def extensions(self) -> Mapping[str, str]:
        return self._extensions

    def refusal(self, words: str) -> str:
        """Explains a broker's `words`, of which only a status or a denial is sure to hold no token."""
        said = re.search(r'(?<="status":")\w{1,40}(?=")|Access denied', words)
        advice = (
            "the account's permissions on the cluster"
            if isinstance(self.source, AmazonTokens | GoogleTokens)
            else "that its issuer, audience, scope and extensions are those that the broker expects"
        )
        return f"the broker refused the token{f' ({said[0]})' if said else ''}; check {advice}"


def bearer_login(
    mechanism: str, properties: Properties, bootstrap: str, trusted: Callable[[Properties], str]
) -> BearerLogin:
    """`trusted` gives the certificates that some TLS properties name."""
    options = jaas_options(properties.get("sasl.jaas.config", ""))
    handlers = " ".join(properties.get(name, "") for name in _HANDLERS)
    source: TokenSource
    if mechanism == "AWS_MSK_IAM" or "software.amazon.msk." in handlers:
        source = AmazonTokens.of(options, bootstrap)
    elif "com.google.cloud.hosted.kafka." in handlers:
        source = GoogleTokens()
    else:
        source = _issuer(options | dict(properties), trusted(_issuer_tls(properties, options)))
    return BearerLogin(source, _extensions(properties, options))


def _issuer(given: Properties, trusted: str) -> TokenSource:
    """`given` has the JAAS options and, over them, the properties."""

    def first(*names: str) -> str:
        return next((given[name] for name in names if given.get(name)), "")

    if path := first("oauth.access.token.location"):
        return TokenFile(path)
    if token := first("oauth.access.token"):
        return GivenToken(token)
    url = first(f"{_OWN}token.endpoint.url", "oauth.token.endpoint.uri")
    if url.startswith("file:"):
        return TokenFile(unquote(urlsplit(url).path))
    others = [name for name, value in given.items() if _OTHER_GRANTS.fullmatch(name) and value != "none"]
    grants = (f"{_OWN}grant.type", "grant_type", "oauth.client.credentials.grant.type")
    if others := others + [name for name in grants if first(name) not in ("", "client_credentials")]:
        raise ArgumentError(
            f"{others[0]} in `kafka_config` is not supported; use a client's id and secret, or keep a token "
            f"in a file and set {_OWN}token.endpoint.url=file:PATH"
        )
    client = first(f"{_OWN}client.credentials.client.id", f"{_OWN}client.id", "clientId", "oauth.client.id")
    secret = first(
        f"{_OWN}client.secret",
        f"{_OWN}client.credentials.client.secret",
        "clientSecret",
        "oauth.client.secret",
    )
    needed = {"token.endpoint.url": url, "client.id": client, "client.secret": secret}
    if missing := [_OWN + name for name, value in needed.items() if not value]:
        handler = first(*_HANDLERS)
        foreign = handler and not handler.startswith(("org.apache.kafka.", "io.strimzi."))
        note = f"; the Java class {handler} cannot be run" if foreign else ""
        raise ArgumentError(f"OAUTHBEARER needs {' and '.join(missing)} in `kafka_config`{note}")
    return ClientCredentials(
        f"http://{url}" if _LOOPBACK.fullmatch(url) else url,  # as librdkafka's users name a local helper
        client,
        secret,
        first(f"{_OWN}scope", "scope", "oauth.scope"),
        first("oauth.audience"),
        trusted,
        first(f"{_OWN}header.urlencode").lower() == "true",
    )


def _issuer_tls(properties: Properties, options: Properties) -> Properties:
    """No client trusts the issuer by the brokers' certificates: each has properties of its own for it."""
    java = {name.removeprefix("oauth."): value for name, value in options.items()}
    ours = {name: value for name, value in properties.items() if name.startswith("https.ca.")}
    return java | {name.replace("https", "ssl"): value for name, value in ours.items()}


def _extensions(properties: Properties, options: Properties) -> dict[str, str]:
    pairs = [
        f"{name.removeprefix(prefix)}={value}"
        for prefix in ("extension_", "oauth.sasl.extension.")
        for name, value in options.items()
        if name.startswith(prefix)
    ]
    pairs += filter(None, map(str.strip, properties.get(f"{_OWN}extensions", "").split(",")))
    if not all(map(_EXTENSION.fullmatch, pairs)):
        raise ArgumentError(
            "a SASL extension in `kafka_config` is not NAME=VALUE, with only letters in its name "
            "and only ASCII in its value"
        )
    return {name: value for name, _, value in (pair.partition("=") for pair in pairs)}

"""Bearer tokens: asked of an OAuth 2.0 issuer or another source, shared within a process, and renewed."""

import base64
import http.client
import json
import logging
import math
import re
import ssl
import threading
import time
import urllib.request
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote_plus, urlencode, urlsplit

from ....sketches.errors import ArgumentError
from ...model.errors import SourceError

TIMEOUT_SECONDS = 8.0

_LAST_SECONDS = 5.0
_RETRY_SECONDS = 1.0
_UNSTATED_SECONDS = 60.0
_ANSWER_BYTES = 1 << 20
_BEARER = re.compile(r"[!-~]+")
_log = logging.getLogger(__name__)


class TokenError(SourceError):
    """The error of a source that gives no token. `lasting` is whether to ask again would be in vain."""

    def __init__(self, message: str, lasting: bool = False) -> None:
        super().__init__(message)
        self.lasting = lasting


@dataclass(frozen=True, slots=True)
class Token:
    """A bearer token, and the seconds for which it is still valid."""

    value: str = field(repr=False)
    seconds: float

    @classmethod
    def of(cls, value: str, seconds: object = None) -> "Token":
        """Without `seconds`, a JWT's own claim counts."""
        if not _BEARER.fullmatch(value):
            raise TokenError("the bearer token is empty, or has characters that no token has", True)
        if (stated := _number(seconds)) is None and (end := _number(claims_of(value).get("exp"))) is not None:
            stated = end - time.time()
        return cls(value, _UNSTATED_SECONDS if stated is None else stated)


class TokenSource(Protocol):
    """A way to get a new token. Sources are hashable, and equal ones share their tokens."""

    def fetch(self) -> Token:
        """Raises `TokenError`, with no secret in it."""


@dataclass(frozen=True, slots=True)
class ClientCredentials:
    """The client credentials grant of RFC 6749, at the token endpoint `url`.

    Args:
        trusted: the certificates to trust, as PEM, in place of the system's.
        url_encoded: whether to encode the id and secret as the RFC says, which Kafka's clients do not.
    """

    url: str = field(repr=False)
    client_id: str = field(repr=False)
    secret: str = field(repr=False)
    scope: str = ""
    audience: str = ""
    trusted: str = field(default="", repr=False)
    url_encoded: bool = False

    def __post_init__(self) -> None:
        try:
            parts = urlsplit(self.url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or not _BEARER.fullmatch(self.url) or "@" in parts.netloc:
            raise ArgumentError(
                "the token endpoint must be a URL such as https://login.example.com/token, with no user in it"
            )

    def fetch(self) -> Token:
        issuer = f"the token issuer at {self.url.partition('?')[0]}"
        try:
            status, content = self._ask()
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", None) or error
            if isinstance(cause, ssl.SSLCertVerificationError):
                reason = cause.verify_message.rstrip(".")
                raise TokenError(f"the certificate of {issuer} is not trusted ({reason})", True) from None
            said = (cause.strerror or str(cause)) if isinstance(cause, OSError) else "it does not speak HTTP"
            raise TokenError(f"cannot reach {issuer}: {said}") from None
        answer = _object(content)
        if status == 200 and isinstance(token := answer.get("access_token"), str):
            return Token.of(token, answer.get("expires_in"))
        if status >= 500 or status in (408, 429):
            raise TokenError(f"{issuer} failed ({self._complaint(status, answer)})")
        if status in (400, 401, 403):
            advice = "check the client's id, secret and scope"
            raise TokenError(
                f"{issuer} refused the login ({self._complaint(status, answer)}); {advice}", True
            )
        raise TokenError(f"{issuer} gave no token (HTTP {status}); check that it is the token endpoint", True)

    def _ask(self) -> tuple[int, bytes]:
        form = {"grant_type": "client_credentials", "scope": self.scope, "audience": self.audience}
        request = urllib.request.Request(
            self.url,
            urlencode({name: value for name, value in form.items() if value}).encode(),
            {
                "Authorization": f"Basic {self._basic()}",
                "Accept": "application/json",
                "User-Agent": "freqsketch",
            },
        )
        # Without the handler of redirects, which would pass the secret on to wherever they lead.
        opener = urllib.request.OpenerDirector()
        opener.add_handler(urllib.request.ProxyHandler())
        opener.add_handler(urllib.request.HTTPHandler())
        if request.type == "https":
            context = ssl.create_default_context(cadata=self.trusted or None)
            # Python 3.13 would refuse private authorities that Kafka's clients accept.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            opener.add_handler(urllib.request.HTTPSHandler(context=context))
        opener.add_handler(urllib.request.UnknownHandler())
        with opener.open(request, timeout=TIMEOUT_SECONDS) as response:
            return response.status, response.read(_ANSWER_BYTES)

    def _basic(self) -> str:
        pair = (quote_plus(part) if self.url_encoded else part for part in (self.client_id, self.secret))
        return base64.b64encode(":".join(pair).encode()).decode()

    def _complaint(self, status: int, answer: dict[str, Any]) -> str:
        """The issuer's own words, which may repeat what it was sent."""
        words = [answer.get(name) for name in ("error", "error_description")]
        text = ": ".join([f"HTTP {status}", *(word for word in words if word and isinstance(word, str))])
        for secret in filter(None, (self._basic(), quote_plus(self.secret), self.secret)):
            text = text.replace(secret, "***")
        return text.splitlines()[0][:200]


@dataclass(frozen=True, slots=True)
class GivenToken:
    """One token that is never renewed."""

    value: str = field(repr=False)

    def fetch(self) -> Token:
        return _unexpired(self.value, "the given token")


@dataclass(frozen=True, slots=True)
class TokenFile:
    """A file in which another program keeps a valid token."""

    path: str

    def fetch(self) -> Token:
        try:
            value = Path(self.path).read_text("utf-8-sig", "replace").strip()
        except OSError as error:
            raise TokenError(f"cannot read the token in {self.path}: {error.strerror}") from None
        return _unexpired(value, f"the token in {self.path}")


def _unexpired(value: str, name: str) -> Token:
    if (token := Token.of(value)).seconds <= 0:
        raise TokenError(f"{name} has expired")
    return token


class _Held:
    """One source's latest token, and its latest failure. Times are by the wall clock, as a token's are."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.value, self.renew_at, self.expires = "", 0.0, 0.0
        self.failure: TokenError | None = None

    def renew(self, source: TokenSource) -> None:
        began = time.time()
        try:
            token = source.fetch()
        except TokenError as error:
            if self.value and not self.failure:
                _log.warning("%s; trying again, and going on with the last token while it is valid", error)
            self.failure, self.renew_at = error, time.time() + _RETRY_SECONDS
        else:
            self.value, self.failure = token.value, None
            self.renew_at = began + token.seconds / 2
            # One that is about to expire would do so on its way, and be taken for a wrong one.
            self.expires = began + token.seconds - min(_LAST_SECONDS, token.seconds / 3)


_held: defaultdict[TokenSource, _Held] = defaultdict(_Held)
_lock = threading.Lock()


def current_token(source: TokenSource, *, renew: bool = False) -> str:
    """A token with half its life before it, or while the source fails, one that has not yet expired.

    Args:
        renew: asks for a new one in any case, as after a server has refused the last.
    """
    with _lock:
        held = _held[source]
    with held.lock:
        if renew or time.time() >= held.renew_at:
            held.renew(source)
        if held.failure and time.time() >= held.expires:
            raise TokenError(str(held.failure), held.failure.lasting)
        return held.value


def claims_of(token: str) -> dict[str, Any]:
    """What a JWT says of itself, unchecked. Any other token says nothing."""
    try:
        return _object(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
    except (IndexError, ValueError):
        return {}


def _object(content: bytes) -> dict[str, Any]:
    try:
        found = json.loads(content)
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def _number(value: Any) -> float | None:
    try:
        return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError, OverflowError):
        return None

"""Fetch schemas from a schema registry that speaks Confluent's API."""

import base64
import functools
import logging
import os
import threading
import time
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import orjson

from .....sketches.errors import ArgumentError
from ....model.errors import SourceError
from ...filesystem import read_whole
from ...limits import MAX_SCHEMA_BYTES

AUTH_VARIABLE = "FREQSKETCH_REGISTRY_AUTH"
AUTH_FILE_VARIABLE = "FREQSKETCH_REGISTRY_AUTH_FILE"

TIMEOUT_SECONDS = 5.0
FIRST_PATIENCE_SECONDS = 1.0
"""How long to keep trying a registry that has never answered: its address is probably wrong."""
PATIENCE_SECONDS = 60.0
"""The same for one that has, if only to say that it is busy: it is probably restarting."""
LAG_SECONDS = 10.0
"""How long a node may lack a schema that a producer has registered with another."""
UNKNOWN_FOR_SECONDS = 10.0
"""How long "no such schema" is believed, so that a run of such messages costs few requests."""
REST_SECONDS = 60.0
"""How long no id is waited for after a wait in vain, so that garbage cannot stall a job."""

_ACCEPT = "application/vnd.schemaregistry.v1+json, application/vnd.schemaregistry+json, application/json"
_PASSING_FAULTS = (408, 429, 500, 502, 503, 504)
_SCHEMA_NOT_FOUND = 40403
_MAX_REFERENCES = 500
_MAX_UNKNOWN = 10_000
_LONGEST_RETRY_AFTER = 300.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Registered:
    """A schema as the registry gives it."""

    type: str
    text: str
    references: list[str]
    """The schemas that it needs, each after those that it needs in turn."""


class _Answer(NamedTuple):
    """One node's answer to one request."""

    status: int
    entry: dict[str, Any] | None
    """The body, if it is a JSON object."""
    retry_after: float

    @property
    def code(self) -> object:
        """The registry's own code for what is wrong. A proxy, or a path that is not the API's, gives none."""
        code = (self.entry or {}).get("error_code")
        return None if code == 404 else code


def parse_addresses(addresses: str) -> list[str]:
    """The base URLs in a comma-separated list. No message repeats them, since they may hold a password."""
    if "@" in addresses:
        raise ArgumentError(
            "`schema_registry` must not hold a user or password: "
            f"put user:password in the variable {AUTH_VARIABLE}"
        )
    urls = [url.strip().rstrip("/") for url in addresses.split(",")]
    try:
        parts = [urlsplit(url) for url in urls]
        if all(p.scheme in ("http", "https") and p.hostname and p.port != 0 and not p.query for p in parts):
            return urls
    except ValueError:
        pass
    raise ArgumentError("`schema_registry` must be a URL such as http://localhost:8081")


@functools.cache
def registry_at(addresses: str) -> "Registry":
    """The process's one client of this registry. Decoders come and go with windows and bundles."""
    return Registry(addresses)


class Registry:
    """A client of a schema registry, which keeps what it has fetched. Threads may share it.

    Any answer but a schema or "no such schema" raises `SourceError`, and rejects no record.
    """

    def __init__(self, addresses: str) -> None:
        self._urls = parse_addresses(addresses)
        self._answered = False
        self._lock = threading.Lock()
        self._schemas: dict[int, Registered] = {}
        self._versions: dict[str, dict[str, Any]] = {}
        self._unknown_until: dict[int, float] = {}
        self._resting_until = 0.0

    def schema(self, schema_id: int) -> Registered | None:
        """The schema with this id, or None if no node has it."""
        if self._is_due(schema_id):
            with self._lock:
                if self._is_due(schema_id):
                    self._fetch(schema_id)
        return self._schemas.get(schema_id)

    def _is_due(self, schema_id: int) -> bool:
        return schema_id not in self._schemas and time.monotonic() >= self._unknown_until.get(schema_id, 0.0)

    def _fetch(self, schema_id: int) -> None:
        waits = schema_id not in self._unknown_until and time.monotonic() >= self._resting_until
        path = f"/schemas/ids/{schema_id}"
        answer = self._answer(path, LAG_SECONDS if waits else 0.0)
        if (answer.status, answer.code) == (404, _SCHEMA_NOT_FOUND):
            if len(self._unknown_until) >= _MAX_UNKNOWN:
                self._unknown_until.clear()
            self._unknown_until[schema_id] = time.monotonic() + UNKNOWN_FOR_SECONDS
            if waits:
                self._resting_until = time.monotonic() + REST_SECONDS
        else:
            entry = self._entry(path, answer)
            kind = str(entry.get("schemaType") or "AVRO")
            self._schemas[schema_id] = Registered(kind, entry["schema"], self._references(entry))

    def _references(self, entry: dict[str, Any]) -> list[str]:
        texts: list[str] = []
        seen: set[str] = set()

        def visit(entry: dict[str, Any]) -> None:
            for reference in entry.get("references") or ():
                # A schema whose version was soft-deleted is still needed to read old messages.
                subject, version = quote(reference["subject"], safe=""), int(reference["version"])
                path = f"/subjects/{subject}/versions/{version}?deleted=true"
                if path in seen:
                    continue
                seen.add(path)
                if len(seen) > _MAX_REFERENCES:
                    raise self._error(f"has a schema with over {_MAX_REFERENCES} references")
                if path not in self._versions:
                    self._versions[path] = self._entry(path, self._answer(path, LAG_SECONDS))
                visit(self._versions[path])
                texts.append(self._versions[path]["schema"])

        try:
            visit(entry)
        except (KeyError, TypeError):
            raise self._error("gave a malformed reference") from None
        return texts

    def _error(self, what: str) -> SourceError:
        return SourceError(f"the schema registry at {','.join(self._urls)} {what}")

    def _entry(self, path: str, answer: _Answer) -> dict[str, Any]:
        status, entry = answer.status, answer.entry or {}
        if status in (401, 403):
            advice = (
                "check the user and password" if _credentials() else f"put user:password in {AUTH_VARIABLE}"
            )
            raise self._error(f"refused access (HTTP {status}): {advice}")
        if status == 200 and isinstance(entry.get("schema"), str):
            return entry
        if answer.code is not None:
            raise self._error(f"answered {path} with HTTP {status}: {str(entry.get('message'))!r:.200}")
        raise self._error(f"answered {path} with HTTP {status} and no schema: check `schema_registry`")

    def _answer(self, path: str, lag: float) -> _Answer:
        """The first answer, from any of the addresses, that is neither a passing fault nor "not found".

        The latter is believed once all have been asked twice, and for `lag` seconds.
        """
        began, pause, rounds, warned = time.monotonic(), 0.05, 0, False
        not_before = dict.fromkeys(self._urls, began)
        while True:
            missing = stray = None
            for url in [url for url, moment in not_before.items() if moment <= time.monotonic()]:
                try:
                    answer = self._request(url + path)
                except OSError as error:
                    fault = _root_cause(error)
                    continue
                fault = f"HTTP {answer.status}"
                if answer.status == 404 and answer.code is None:
                    stray = answer
                    continue
                self._answered |= answer.entry is not None or answer.status in _PASSING_FAULTS
                if answer.status == 404:
                    missing = answer
                elif answer.status in _PASSING_FAULTS:
                    not_before[url] = time.monotonic() + answer.retry_after
                else:
                    return answer
            rounds, waited = rounds + 1, time.monotonic() - began
            if missing:
                if rounds > 1 and waited >= lag:
                    return missing
            elif rounds > 1 and waited >= (PATIENCE_SECONDS if self._answered else FIRST_PATIENCE_SECONDS):
                if stray:
                    return stray
                raise self._error(f"is not available: {fault}")
            elif self._answered and not warned:
                warned = True
                _log.warning("the schema registry is not available (%s); trying again", fault)
            if lag or not missing:
                time.sleep(max(pause, min(not_before.values()) - time.monotonic()))
            pause = min(2 * pause, 2.0)

    def _request(self, url: str) -> _Answer:
        import requests  # slow to import, and most jobs have no registry

        def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:
            if secret := _credentials():
                request.headers["Authorization"] = f"Basic {base64.b64encode(secret).decode()}"
            return request

        body = bytearray()
        with requests.get(
            url, headers={"Accept": _ACCEPT}, auth=sign, timeout=TIMEOUT_SECONDS, stream=True
        ) as answer:
            for piece in answer.iter_content(1 << 16):
                body += piece
                if len(body) > 2 * MAX_SCHEMA_BYTES:
                    raise self._error(f"sent a schema over the limit of {MAX_SCHEMA_BYTES >> 20} MiB")
        try:
            entry = orjson.loads(body)
        except orjson.JSONDecodeError:
            entry = None
        delay = _seconds_to_wait(answer.headers.get("Retry-After", ""))
        return _Answer(answer.status_code, entry if isinstance(entry, dict) else None, delay)


def _seconds_to_wait(retry_after: str) -> float:
    """The header holds a number of seconds or a date."""
    try:
        date = parsedate_tz(retry_after)
        seconds = mktime_tz(date) - time.time() if date else int(retry_after)
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), _LONGEST_RETRY_AFTER)


def _credentials() -> bytes:
    """Read where and when they are used, so that they are in no job graph, and may be rotated."""
    secret = os.fsencode(os.environ.get(AUTH_VARIABLE, ""))
    if not secret and (path := os.environ.get(AUTH_FILE_VARIABLE)):
        try:
            secret = read_whole(path).strip()
        except OSError as error:
            raise ArgumentError(
                f"cannot read the file that {AUTH_FILE_VARIABLE} names: {error.strerror}"
            ) from None
    if secret and b":" not in secret:
        raise ArgumentError("the schema registry's credentials must have the form user:password")
    return secret


def _root_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return str(getattr(error, "strerror", None) or error)

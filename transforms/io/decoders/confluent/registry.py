"""Fetch schemas from a schema registry that speaks Confluent's API."""

import base64
import logging
import os
import time
from dataclasses import dataclass
from typing import Any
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
"""The same for one that has: it is probably restarting."""

_ACCEPT = "application/vnd.schemaregistry.v1+json, application/vnd.schemaregistry+json, application/json"
_PASSING_FAULTS = (408, 429, 500, 502, 503, 504)
_SCHEMA_NOT_FOUND = 40403
_MAX_REFERENCES = 500

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Registered:
    """A schema as the registry gives it."""

    type: str
    text: str
    references: list[str]
    """The schemas that it needs, each after those that it needs in turn."""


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


class Registry:
    """A client of a schema registry.

    Any answer but a schema or "no such schema" raises `SourceError`, and rejects no record.
    """

    def __init__(self, addresses: str) -> None:
        self._urls = parse_addresses(addresses)
        self._answered = False
        self._versions: dict[str, dict[str, Any]] = {}

    def schema(self, schema_id: int) -> Registered | None:
        """The schema with this id, or None if the registry has none."""
        entry = self._get(f"/schemas/ids/{schema_id}", absent=_SCHEMA_NOT_FOUND)
        if entry is None:
            return None
        return Registered(str(entry.get("schemaType") or "AVRO"), entry["schema"], self._references(entry))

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
                self._versions[path] = self._versions.get(path) or self._get(path) or {}
                visit(self._versions[path])
                texts.append(self._versions[path]["schema"])

        try:
            visit(entry)
        except (KeyError, TypeError):
            raise self._error("gave a malformed reference") from None
        return texts

    def _error(self, what: str) -> SourceError:
        return SourceError(f"the schema registry at {','.join(self._urls)} {what}")

    def _get(self, path: str, absent: int | None = None) -> dict[str, Any] | None:
        status, body = self._answer(path)
        if status in (401, 403):
            advice = (
                "check the user and password" if _credentials() else f"put user:password in {AUTH_VARIABLE}"
            )
            raise self._error(f"refused access (HTTP {status}): {advice}")
        try:
            entry = orjson.loads(body)
        except orjson.JSONDecodeError:
            entry = None
        if isinstance(entry, dict):
            self._answered = True
            if status == 200 and isinstance(entry.get("schema"), str):
                return entry
            if status == 404 and absent is not None and entry.get("error_code") == absent:
                return None
            if "error_code" in entry and entry["error_code"] != 404:
                raise self._error(f"answered {path} with HTTP {status}: {str(entry.get('message'))!r:.200}")
        raise self._error(f"answered {path} with HTTP {status} and no schema: check `schema_registry`")

    def _answer(self, path: str) -> tuple[int, bytes]:
        """The first answer that is not a passing fault, from any of the addresses."""
        deadline = time.monotonic() + (PATIENCE_SECONDS if self._answered else FIRST_PATIENCE_SECONDS)
        pause = first_pause = 0.05
        while True:
            for url in self._urls:
                try:
                    status, body = self._request(url + path)
                except OSError as error:
                    fault = _root_cause(error)
                    continue
                if status not in _PASSING_FAULTS:
                    return status, body
                fault = f"HTTP {status}"
            if time.monotonic() + pause > deadline:
                raise self._error(f"is not available: {fault}")
            if self._answered and pause == first_pause:
                _log.warning("the schema registry is not available (%s); trying again", fault)
            time.sleep(pause)
            pause = min(2 * pause, 2.0)

    def _request(self, url: str) -> tuple[int, bytes]:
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
            return answer.status_code, bytes(body)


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

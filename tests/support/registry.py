"""A schema registry on loopback, with the reading half of Confluent's REST API."""

import base64
import io
import json
import re
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import fastavro

from freqsketch.transforms.io.decoders.confluent.registry import registry_at


def encode(schema, record):
    """One bare Avro datum."""
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, record)
    return out.getvalue()


def frame(schema_id, payload):
    return struct.pack(">bi", 0, schema_id) + payload


class LocalRegistry:
    """A context manager. Each entry of `faults` answers one request.

    It is (status, body), or (status, body, headers), or None to hang up.
    """

    def __init__(self, credentials=None):
        self.credentials = credentials
        self.faults = []
        self.requests = []
        self._schemas = {}
        self._subjects = {}
        self._deleted = set()

    def __enter__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
        registry_at.cache_clear()  # the next registry may get the same port

    def register(self, subject, schema, references=(), schema_type="AVRO"):
        """Adds the subject's next version and gives its id. A reference is (name, subject, version)."""
        entry = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        if schema_type != "AVRO":  # the registry leaves out both defaults
            entry["schemaType"] = schema_type
        if references:
            entry["references"] = [
                dict(zip(("name", "subject", "version"), each, strict=True)) for each in references
            ]
        schema_id = len(self._schemas) + 1
        self._schemas[schema_id] = entry
        self._subjects.setdefault(subject, []).append(schema_id)
        return schema_id

    def soft_delete(self, subject, version):
        self._deleted.add((subject, version))

    def answer(self, target, authorization):
        self.requests.append(target)
        if self.faults:
            return self.faults.pop(0)
        if (
            self.credentials
            and authorization != f"Basic {base64.b64encode(self.credentials.encode()).decode()}"
        ):
            return _error(401, "Unauthorized")
        url = urlsplit(target)
        if match := re.fullmatch(r"/schemas/ids/(\d+)", url.path):
            entry = self._schemas.get(int(match[1]))
            return (200, json.dumps(entry)) if entry else _error(40403, f"Schema {match[1]} not found")
        if match := re.fullmatch(r"/subjects/([^/]+)/versions/([^/]+)", url.path):
            return self._version(unquote(match[1]), match[2], parse_qs(url.query).get("deleted") == ["true"])
        return _error(404, "HTTP 404 Not Found")

    def _version(self, subject, version, with_deleted):
        if subject not in self._subjects:
            return _error(40401, f"Subject '{subject}' not found.")
        ids = self._subjects[subject]
        if not re.fullmatch(r"latest|-1|[1-9]\d*", version):
            return _error(42202, "Invalid version")
        number = len(ids) if version in ("latest", "-1") else int(version)
        if number > len(ids) or ((subject, number) in self._deleted and not with_deleted):
            return _error(40402, f"Version {number} not found.")
        schema_id = ids[number - 1]
        return 200, json.dumps(
            {"subject": subject, "version": number, "id": schema_id, **self._schemas[schema_id]}
        )


def _error(code, message):
    return int(str(code)[:3]), json.dumps({"error_code": code, "message": message})


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        answer = self.server.registry.answer(self.path, self.headers.get("Authorization"))
        if answer is not None:
            status, body = answer[0], answer[1].encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
            self.send_header("Content-Length", str(len(body)))
            for name, value in dict(*answer[2:]).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass

"""Schema registries on loopback: Apicurio's, and our own for faults, logins, contexts and GUIDs."""

import base64
import io
import json
import re
import struct
import subprocess
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import fastavro

from freqsketch.transforms.io.decoders.confluent.registry import registry_at
from tests.support.broker import SCRIPT, free_ports, require_java

from .serving import Serving


def encode(schema, record):
    """One bare Avro datum."""
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, record)
    return out.getvalue()


def frame(schema_id, payload):
    return struct.pack(">bi", 0, schema_id) + payload


@contextmanager
def real_registry(folder):
    """Gives the URL of Confluent's API on an Apicurio Registry."""
    require_java()
    script = SCRIPT.with_name("registry")
    command = [script, "start", "--port", str(*free_ports(1)), "--dir", folder]
    started = subprocess.run(command, capture_output=True, text=True, check=False)
    assert started.returncode == 0, started.stderr
    try:
        yield started.stdout.strip()
    finally:
        subprocess.run([script, "stop", "--dir", folder], check=True)
        registry_at.cache_clear()


class LocalRegistry(Serving):
    """A context manager, which serves over TLS if given a server's context.

    Each entry of `faults` answers one request. It is (status, body), or (status, body, headers), or None to
    hang up. `tokens`, if set, holds the valid bearer tokens. A subject such as `:.eu:name` is in a context.
    """

    def __init__(self, credentials=None, tls=None):
        self.credentials, self.tokens, self._tls = credentials, None, tls
        self.faults = []
        self.requests, self.headers = [], []
        self._schemas = {}
        self._subjects = {}
        self._deleted = set()

    def __enter__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if self._tls else ''}://127.0.0.1:{self._server.server_port}"
        return super().__enter__()

    def __exit__(self, *_):
        super().__exit__()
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
        return self.add(subject, entry)["id"]

    def add(self, subject, entry):
        context = _context(subject)
        schema_id = sum(other == context for other, _ in self._schemas) + 1
        self._schemas[context, schema_id] = entry | {"guid": str(uuid.uuid4())}
        self._subjects.setdefault(subject, []).append(schema_id)
        return self._version_of(subject, len(self._subjects[subject]))

    def guid(self, schema_id):
        return uuid.UUID(self._schemas["", schema_id]["guid"])

    def soft_delete(self, subject, version):
        self._deleted.add((subject, version))

    def answer(self, target, headers):
        self.requests.append(target)
        self.headers.append(headers)
        if self.faults:
            return self.faults.pop(0)
        if not self._admits(headers.get("Authorization")):
            return _error(401, "Unauthorized")
        url = urlsplit(target)
        query = {name: values[0] for name, values in parse_qs(url.query).items()}
        base, path = re.fullmatch(r"(?:/contexts/([^/]+))?(.*)", url.path).groups()

        def qualified(subject):
            return f":{base}:{subject}" if base and not _context(subject) else subject

        if match := re.fullmatch(r"/schemas/ids/(\d+)", path):
            return self._by_id(int(match[1]), qualified(query.get("subject", "")))
        if match := re.fullmatch(r"/schemas/guids/([^/]+)", path):
            found = [entry for entry in self._schemas.values() if entry["guid"] == match[1]]
            return (200, json.dumps(found[0])) if found else _error(40403, "Schema not found")
        if match := re.fullmatch(r"/subjects/([^/]+)/versions/([^/]+)", path):
            return self._version(qualified(unquote(match[1])), match[2], query.get("deleted") == "true")
        return _error(404, "HTTP 404 Not Found")

    def _admits(self, authorization):
        if self.tokens is not None:
            return authorization in [f"Bearer {token}" for token in self.tokens]
        basic = f"Basic {base64.b64encode((self.credentials or '').encode()).decode()}"
        return not self.credentials or authorization == basic

    def _by_id(self, schema_id, subject):
        """As Confluent's does: under the subject, then under it in other contexts, then under any."""
        for name in [subject, *(name for name in self._subjects if name == _context(name) + subject)]:
            if schema_id in (ids := self._subjects.get(name, ())):
                return 200, json.dumps(self._version_of(name, ids.index(schema_id) + 1))
        entry = self._schemas.get((_context(subject), schema_id))
        return (200, json.dumps(entry)) if entry else _error(40403, f"Schema {schema_id} not found")

    def _version(self, subject, version, with_deleted):
        if subject not in self._subjects:
            return _error(40401, f"Subject '{subject}' not found.")
        ids = self._subjects[subject]
        if not re.fullmatch(r"latest|-1|[1-9]\d*", version):
            return _error(42202, "Invalid version")
        number = len(ids) if version in ("latest", "-1") else int(version)
        if number > len(ids) or ((subject, number) in self._deleted and not with_deleted):
            return _error(40402, f"Version {number} not found.")
        return 200, json.dumps(self._version_of(subject, number))

    def _version_of(self, subject, number):
        schema_id = self._subjects[subject][number - 1]
        entry = self._schemas[_context(subject), schema_id]
        return {"subject": subject, "version": number, "id": schema_id, **entry}

    def post(self, target, entry):
        """Registers a schema, or looks its version up, for Confluent's serializers."""
        subject = unquote(urlsplit(target).path.split("/")[2])
        for number in range(len(self._subjects.get(subject, ()))):
            if (version := self._version_of(subject, number + 1))["schema"] == entry["schema"]:
                return 200, json.dumps(version)
        return 200, json.dumps(self.add(subject, entry))


def _context(subject):
    return re.match(r"(:\.[^:]*:)?", subject)[0]


def _error(code, message):
    return int(str(code)[:3]), json.dumps({"error_code": code, "message": message})


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._send(self.server.registry.answer(self.path, self.headers))

    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self._send(self.server.registry.post(self.path, entry))

    def _send(self, answer):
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

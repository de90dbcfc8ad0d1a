"""An OAuth 2.0 issuer on loopback, whose signed tokens Apache Kafka can check against its key set."""

import base64
import json
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from .serving import Serving

CLIENT, SECRET, AUDIENCE = "analytics", "s3cret+/ é&", "kafka"


def encoded(content):
    content = content if isinstance(content, bytes) else json.dumps(content).encode()
    return base64.urlsafe_b64encode(content).decode().rstrip("=")


class Issuer(Serving):
    """Serves within a `with` block, over TLS if given a server's context.

    `requests` has each request's path and form, and `issued` each token. `answer`, if set, is the status and
    body of every reply. With `new_subjects`, each token names another principal.
    """

    def __init__(self, tls=None):
        self.key = rsa.generate_private_key(65537, 2048)
        self.reset()
        issuer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
                issuer.requests.append((self.path, form))
                status, body = issuer.answer or issuer._grant(form, self.headers["Authorization"])
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                self.send_header("Content-Type", "application/json")
                self.send_header("Location", "/moved")
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self._base = f"http{'s' if tls else ''}://127.0.0.1:{self._server.server_port}"

    def reset(self):
        """With a new `url`, for which no client holds a token yet."""
        self.lifetime, self.answer, self.requests, self.issued = 3600, None, [], []
        self._path, self.new_subjects = uuid.uuid4().hex, False

    @property
    def url(self):
        return f"{self._base}/{self._path}/token"

    def key_set(self):
        modulus = encoded(self.key.public_key().public_numbers().n.to_bytes(256))
        return {"keys": [{"kty": "RSA", "kid": "1", "use": "sig", "alg": "RS256", "n": modulus, "e": "AQAB"}]}

    def token(self, audience=AUDIENCE):
        now = int(time.time())
        subject = f"{CLIENT}-{len(self.issued)}" if self.new_subjects else CLIENT
        claims = {"sub": subject, "aud": audience, "iat": now, "exp": now + self.lifetime + 1}
        signed = f"{encoded({'alg': 'RS256', 'kid': '1'})}.{encoded(claims | {'jti': uuid.uuid4().hex})}"
        signature = self.key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        self.issued.append(token := f"{signed}.{encoded(signature)}")
        return token

    def _grant(self, form, authorization):
        if form.get("grant_type") != "client_credentials":
            return 400, {"error": "unsupported_grant_type"}
        sent = base64.b64decode((authorization or "").removeprefix("Basic ")).decode()
        if sent != f"{CLIENT}:{SECRET}":
            return 401, {"error": "invalid_client", "error_description": f"{sent} in {authorization}"}
        token = self.token(form.get("audience", AUDIENCE))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.lifetime}

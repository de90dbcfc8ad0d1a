"""What the tests' own servers share."""

import threading


class Serving:
    """Runs `_server`, one of `socketserver`'s, on a thread within a `with` block."""

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

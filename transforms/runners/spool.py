"""Bytes that a bounded job's threads put away until a later step needs them."""

import contextlib
import tempfile
import threading
import weakref

from ..model.errors import SinkError
from .pickling import ByReference

_IN_MEMORY = 8 << 20
_LENGTH_BYTES = 8


class Spool(ByReference):
    """Values in a temporary file, which is made only once there are many."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, _discard, self._file)

    def put(self, value: bytes) -> int:
        """Gives its place."""
        with self._lock:
            try:
                place = self._file.seek(0, 2)
                self._file.write(len(value).to_bytes(_LENGTH_BYTES))
                self._file.write(value)
                self._file.flush()
            except OSError as error:
                raise SinkError(
                    f"cannot keep sketches in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to another folder"
                ) from None
        return place

    def get(self, place: int) -> bytes:
        with self._lock:
            self._file.seek(place)
            return self._file.read(int.from_bytes(self._file.read(_LENGTH_BYTES)))

    def clear(self) -> None:
        with self._lock:
            self._file.truncate(0)


def _discard(file: "tempfile.SpooledTemporaryFile[bytes]") -> None:
    with contextlib.suppress(OSError):  # On a full disk, closing tries the failed write again.
        file.close()

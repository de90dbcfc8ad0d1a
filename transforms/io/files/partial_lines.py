"""The logs of Kubernetes' containers (CRI), in which a long line is written in parts."""

import re

from ..limits import MAX_LINE_BYTES

PREFIX = re.compile(rb"\d{4}-\d\d-\d\dT[\d:.+Z-]+ (?P<stream>stdout|stderr) (?P<tag>[PF])(?: |$)")
_LINE_END = re.compile(rb"\r(?:\r?\n|(?=\d{4}-\d\d-\d\dT)|\Z)")


class LineJoiner:
    """Joins each stream's partial lines (P) to the full one (F) that ends them.

    The parts leave blank lines behind, so that lines keep their numbers.
    """

    def __init__(self) -> None:
        self._waiting: dict[bytes, tuple[int, bytearray]] = {}
        self._lines = 0

    @property
    def unfinished(self) -> list[int]:
        """The first line of each record whose last part has not come."""
        return sorted(line for line, _ in self._waiting.values())

    def join(self, chunk: bytes) -> bytes:
        """The next chunk of whole lines, with the records that end in it made whole."""
        if b"\r" in chunk:  # one within a container's output, as of a progress bar, ends no line
            chunk = _LINE_END.sub(b"\n", chunk).replace(b"\r", b" ")
        first, self._lines = self._lines + 1, self._lines + chunk.count(b"\n")
        if not (self._waiting or b" stdout P " in chunk or b" stderr P " in chunk):
            return chunk
        return b"\n".join(self._whole(line, number) for number, line in enumerate(chunk.split(b"\n"), first))

    def _whole(self, line: bytes, number: int) -> bytes:
        prefix = PREFIX.match(line)
        if prefix is None or (prefix["tag"] == b"F" and prefix["stream"] not in self._waiting):
            return line
        _, text = self._waiting.setdefault(prefix["stream"], (number, bytearray()))
        if len(text) <= MAX_LINE_BYTES:  # past which it is rejected for its length
            text += line[prefix.end() :]
        if prefix["tag"] == b"P":
            return b""
        del self._waiting[prefix["stream"]]
        return line[: prefix.end("tag")] + b" " + text

"""Standard output, pipes and devices."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO, TextIO

from ....sketches.errors import ArgumentError
from ...model.errors import SinkError
from ...model.windows import Windows
from ..storage.record import Row
from .contents import ContentName, Entry
from .terminal import EstimateTable, reject_lines, show
from .triangle import triangle_lines
from .writer import Output, RecentWrites, Writer, portions, writing

STDERR = "/dev/stderr"


class ClosedPipeError(SinkError):
    """The error of a live job whose reader has gone, as `head` does. The job must stop."""


class StreamWriter(Writer):
    """A writer to standard output, a pipe or a device.

    A table on a terminal, and otherwise the default encoding. No `path` means standard output.
    """

    def __init__(self, output: Output, path: str | None = None, windows: Windows | None = None) -> None:
        super().__init__(output)
        self._path = path
        self._device: BinaryIO | None = None
        self._encoding = output.content.encodings[output.content.default_suffix]
        self._skipped_header = 0
        self._recent_writes = RecentWrites()
        self._closed: ClosedPipeError | None = None
        self._table, self._windows = EstimateTable(windows), windows
        self._cohorts: list[Row] = []
        """They wait for the end, since each line of their table has a record of every later window."""

    @staticmethod
    def check(content: ContentName) -> None:
        if content == "sketches" and sys.stdout.isatty():
            raise ArgumentError(
                "`sketches` are binary, and standard output is a terminal; name a file or folder"
            )

    def write(self, entries: Iterable[Entry]) -> None:
        if self._closed:  # A retry must not succeed by writing to nowhere: offsets would be committed.
            raise self._closed
        try:
            self._write(entries)
        except ClosedPipeError as error:
            self._closed = error
            raise

    def _write(self, entries: Iterable[Entry]) -> None:
        news = filter(self._recent_writes.is_news, entries)
        with writing(self._content.name, self._path or "standard output"), quiet_pipe(stop=self._output.live):
            self._send([])
            for some in portions(news):
                self._send(some)
                for entry in some:
                    self._recent_writes.note(entry)

    def close(self) -> None:
        if self._cohorts and self._windows:
            show(triangle_lines(self._cohorts, self._windows))
        if self._device:
            with contextlib.suppress(BrokenPipeError):
                self._device.close()

    def _send(self, entries: list[Entry]) -> None:
        if self._path is None and sys.stdout.isatty():
            lists = [entry.rows for entry in entries]
            if self._content.is_triangle:
                self._cohorts += chain.from_iterable(lists)
                return
            show(self._table.lines(lists) if self._content.name == "estimates" else reject_lines(lists))
            return
        data = self._encoding.encode(row for entry in entries for row in entry.rows)[self._skipped_header :]
        if self._path is None:
            write_stdout(data)
        elif self._path == STDERR:
            _write_through(sys.stderr, data)
        else:
            self._device = self._device or Path(self._path).open("wb")  # noqa: SIM115 (a reader of a pipe stops at its close)
            self._device.write(data)
            self._device.flush()
        self._skipped_header = self._skipped_header or len(self._encoding.encode([]))


def write_stdout(data: bytes) -> None:
    """Writes to whatever is `sys.stdout` now, in UTF-8 whatever the locale."""
    _write_through(sys.stdout, data)


def _write_through(stream: TextIO, data: bytes) -> None:
    stream.flush()
    if hasattr(stream, "buffer"):
        stream.buffer.write(data)
    else:
        stream.write(data.decode())
    stream.flush()


@contextlib.contextmanager
def quiet_pipe(*, stop: bool = False) -> Iterator[None]:
    """Ends the block without a word when the reader has gone; with `stop`, raises `ClosedPipeError`."""
    try:
        yield
    except BrokenPipeError:
        _discard_buffered_output()
        if stop:
            raise ClosedPipeError("the output's reader has gone") from None


def _discard_buffered_output() -> None:
    """Python flushes standard output once more as it exits, and would complain."""
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        with contextlib.suppress(OSError), Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())

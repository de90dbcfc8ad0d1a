"""A live job's single local file, which grows as results come and is continued after a restart."""

import mmap
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from ...model.errors import SinkError
from ..filesystem import locked
from ..storage.record import Row
from .contents import Entry
from .writer import Output, RecentWrites, Writer, read_back, writing


class GrowingFileWriter(Writer):
    """A writer that appends what a file lacks. A record torn by a crash is cut off and written again."""

    def __init__(self, output: Output, path: str, suffix: str) -> None:
        super().__init__(output)
        self._path = Path(path)
        self._encoding = output.content.encodings[suffix]
        self._header = self._encoding.encode([])
        self._recent_writes = RecentWrites()
        self._last: Entry | None = None
        self._size = 0

    def write(self, entries: Iterable[Entry]) -> None:
        with writing(self._content.name, str(self._path)):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a+b") as file, locked(file, exclusive=True):
                if os.fstat(file.fileno()).st_size != self._size:
                    self._catch_up(file)
                news = [(entry, rows) for entry in entries if (rows := self._missing_rows(entry))]
                data = self._encoding.encode(row for _, rows in news for row in rows)
                self._append(file.fileno(), memoryview(data)[len(self._header) if self._size else 0 :])
        for entry, _ in news:
            self._recent_writes.note(entry)
            if self._last and self._last.identity == entry.identity:
                self._last = None

    def stored(self, since: int | None) -> Iterator[Row]:
        self.write([])  # which cuts off a torn end, and refuses a file of something else
        if self._size:
            with self._path.open("rb") as file:
                yield from self._encoding.read(file, self._size)

    def _missing_rows(self, entry: Entry) -> list[Row]:
        if self._last and self._last[:2] == entry[:2]:  # A crash may have come between two of its rows.
            return entry.rows[len(self._last.rows) :]
        return entry.rows if self._recent_writes.is_news(entry) else []

    def _append(self, descriptor: int, data: memoryview) -> None:
        try:
            written = 0
            while written < len(data):
                written += os.write(descriptor, data[written:])
            os.fsync(descriptor)
        except OSError:
            os.ftruncate(descriptor, self._size)
            raise
        self._size += written

    def _catch_up(self, file: BinaryIO) -> None:
        """Reads a file that an earlier run or another worker wrote."""
        self._recent_writes, self._last = RecentWrites(), None
        size = self._cut_torn_end(file) if os.fstat(file.fileno()).st_size else 0
        if size:
            file.seek(0)
            entries = self._content.entries(self._encoding.read(file, size))
            for entry in read_back(entries, self._content.name, str(self._path)):
                self._recent_writes.note(entry)
                self._last = entry
        self._size = size

    def _cut_torn_end(self, file: BinaryIO) -> int:
        terminator = self._encoding.terminator
        assert terminator is not None
        beginning = self._header or b'{"'
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if not beginning.startswith(data[: len(beginning)]):
                name = self._content.name
                raise SinkError(f"cannot add {name} to {self._path}: it does not hold {name}; move it away")
            found = data.rfind(terminator)
        size = 0 if found < 0 else found + len(terminator)
        os.ftruncate(file.fileno(), size)
        return size

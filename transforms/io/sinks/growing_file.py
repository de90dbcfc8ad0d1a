"""A live job's single local file, which grows as results come and is continued after a restart."""

import mmap
import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from ...model.errors import SinkError
from ..filesystem import locked, write_whole
from ..storage.container import MAGIC, SYNC_MARKER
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
        entries = list(entries)  # Whoever makes them may read this file, which the lock would bar.
        with writing(self._content.name, str(self._path)):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if not self._size:
                self._upgrade()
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

    def _upgrade(self) -> None:
        """Gives an Avro file of an earlier release, or one that was written whole, the header of today's."""
        if not (self._header.startswith(MAGIC) and self._path.is_file()):
            return
        with self._path.open("rb") as file, locked(file, exclusive=True):
            start = file.read(len(self._header))
            if not start.startswith(MAGIC) or self._header.startswith(start):
                return
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                size = data.rfind(SYNC_MARKER) + len(SYNC_MARKER)
            file.seek(0)
            entries = self._content.entries(self._encoding.read(file, size))
            with write_whole(str(self._path), durable=True) as copy:
                copy.write(self._header)
                for entry in read_back(entries, self._content.name, str(self._path)):
                    copy.write(self._encoding.encode(entry.rows)[len(self._header) :])

    def _missing_rows(self, entry: Entry) -> list[Row]:
        if self._output.settled:
            return entry.rows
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

"""Files that appear whole or not at all: a single one, or a folder of them."""

import heapq
from collections.abc import Iterable, Iterator
from itertools import groupby

from .. import filesystem
from .contents import Entry
from .encodings import Encoding
from .writer import Output, Writer, read_back, writing


class _WholeFiles(Writer):
    """The base of the writers that replace whole files."""

    def __init__(self, output: Output, path: str, suffix: str) -> None:
        super().__init__(output)
        self._path, self._suffix = path, suffix
        self._encoding: Encoding = output.content.encodings[suffix]

    def _replace(self, path: str, entries: Iterable[Entry]) -> None:
        with (
            writing(self._content.name, path),
            filesystem.write_whole(path, durable=self._output.live) as stream,
        ):
            self._encoding.write(stream, (row for entry in entries for row in entry.rows))

    def _update(self, path: str, entries: Iterable[Entry]) -> None:
        """Rewrites a file with these entries among those that it has."""
        old = ((entry, False) for entry in read_back(self._read(path), self._content.name, path))
        both = heapq.merge(old, ((entry, True) for entry in entries), key=lambda pair: pair[0].identity)
        output = self._output
        self._replace(
            path, _newest(both, output.settled) if output.live or output.settled else _whole_windows(both)
        )

    def _read(self, path: str) -> Iterator[Entry]:
        if version := filesystem.version(path):
            with filesystem.open_read(path) as stream:
                yield from self._content.entries(self._encoding.read(stream, version[0]))


class FileWriter(_WholeFiles):
    """A writer of one file. A live job rewrites it each time, which suits only a job that ends."""

    def write(self, entries: Iterable[Entry]) -> None:
        (self._update if self._output.live or self._output.settled else self._replace)(self._path, entries)


class FolderWriter(_WholeFiles):
    """A writer of files named by window and source, so that a job run again replaces only its own."""

    def write(self, entries: Iterable[Entry]) -> None:
        for stem, some in groupby(entries, self.stem):
            self._update(filesystem.join(self._path, stem + self._suffix), some)

    def stem(self, entry: Entry) -> str:
        return self._content.file_stem(entry.rows[0], self._output.source, self._output.live)


def _newest(pairs: Iterable[tuple[Entry, bool]], settled: bool) -> Iterator[Entry]:
    for _, same in groupby((entry for entry, _ in pairs), lambda entry: entry.identity):
        old, *new = same
        yield new[-1] if new and (settled or new[-1].replaces(old.revision)) else old


def _whole_windows(pairs: Iterable[tuple[Entry, bool]]) -> Iterator[Entry]:
    """A bounded job has every group of its windows, so a group that it no longer finds must go."""
    for _, window in groupby(pairs, lambda pair: pair[0].identity[0]):
        old, renewed = [], False
        for entry, is_new in window:
            if is_new:
                renewed = True
                yield entry
            elif not renewed:
                old.append(entry)
        if not renewed:
            yield from old

"""What every writer does, and its memory of what it has written."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ....sketches.errors import FreqsketchError
from ...model.errors import SinkError
from ..storage.record import Revision
from .contents import Content, Entry

PORTION = 4 << 20
"""The load of the entries that are handled at once."""
_GENERATION = 100_000


@dataclass(frozen=True)
class Output:
    """The settings that every writer has."""

    content: Content
    source: str
    """Tells this job's files and messages from those of other jobs in the same place."""
    live: bool
    """Whether results come a few at a time, in many calls, or all in one."""
    settled: bool = False
    """Whether each entry is known to replace what is stored under its identity, and nothing else."""


class Writer(ABC):
    """A writer to one destination. A write that is repeated adds nothing."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self._content = output.content

    @abstractmethod
    def write(self, entries: Iterable[Entry]) -> None:
        """Takes entries in order of identity, one for each, and returns once they are durable."""

    def write_elements(self, elements: Iterable[Any]) -> None:
        """As `write`, for sketches, lists of estimate records or rejects."""
        self.write(self._content.entry(rows) for rows in map(self._content.rows, elements) if rows)

    def close(self) -> None:  # noqa: B027 (most writers hold nothing open)
        """Frees connections."""


class RecentWrites:
    """The revisions of the last 100,000 to 200,000 entries."""

    def __init__(self) -> None:
        self._recent: dict[int, Revision] = {}
        self._older: dict[int, Revision] = {}

    def get(self, entry: Entry) -> Revision | None:
        key = self._key(entry)
        return self._recent.get(key) or self._older.get(key)

    def is_news(self, entry: Entry) -> bool:
        known = self.get(entry)
        return known is None or (entry.revision != known and entry.replaces(known))

    def note(self, entry: Entry) -> None:
        if len(self._recent) >= _GENERATION:
            self._older, self._recent = self._recent, {}
        self._recent[self._key(entry)] = entry.revision

    @staticmethod
    def _key(entry: Entry) -> int:
        # Hashed as text, because Python's hash of numbers has easy collisions: -1 and -2 are one.
        return hash(repr(entry.identity))


def portions(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    some: list[Entry] = []
    load = 0
    for entry in entries:
        some.append(entry)
        if (load := load + entry.load) >= PORTION:
            yield some
            some, load = [], 0
    if some:
        yield some


@contextlib.contextmanager
def writing(what: str, place: str) -> Iterator[None]:
    """Puts a file system's failure in our words."""
    try:
        yield
    except OSError as error:
        raise SinkError(f"cannot write {what} to {place}: {error.strerror or error}") from error


def read_back(entries: Iterable[Entry], what: str, path: str) -> Iterator[Entry]:
    """The entries of a file that is to be continued, or the reason why it cannot be."""
    try:
        yield from entries
    except (KeyError, TypeError, ValueError) as error:
        reason = error if isinstance(error, FreqsketchError) else f"it does not hold {what}"
        raise SinkError(f"cannot add {what} to {path}: {reason}; move it away") from error

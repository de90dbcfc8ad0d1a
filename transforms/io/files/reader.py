"""What the reader of each file format provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

from ...model.events import Decoded
from ...model.rejects import Reason, Rejects, rejection
from ..decoders.assembly import Assembler
from ..decoders.fields import Fields
from ..decoders.rules.doubts import NO_WARNINGS, Warned
from .streams import File
from .text import TextFile

MAX_SPLITS = 256
"""Per file. Each split carries its file's borders, and finds its line numbers from those before it."""


@dataclass(frozen=True)
class Reader(ABC):
    """A reader of one examined file. A border is a place where a record, and so a split, can start."""

    file: File
    fields: Fields
    warned: Warned = field(default=NO_WARNINGS, compare=False, kw_only=True)

    @abstractmethod
    def sample(self) -> tuple[list[Decoded], Self]:
        """The first records, and a reader with the time unit and decimal mark that these show."""

    @abstractmethod
    def borders(self, split_bytes: int) -> list[int]:
        """Ascending borders about `split_bytes` apart, from the start of the records to their end."""

    @abstractmethod
    def read(self, start: int, end: int) -> Iterator[Decoded]:
        """The records between two borders, in bounded pieces. Positions count from 1 at `start`."""

    @abstractmethod
    def count(self, start: int, end: int) -> int:
        """How many positions lie between two borders."""

    def stored_bytes(self, start: int, end: int) -> int:
        """The share of the file's size that lies between two borders."""
        return end - start

    def _settled_by(self, decoder: Assembler) -> Self:
        return replace(self, fields=decoder.fields, warned=decoder.warned)


@dataclass(frozen=True)
class TextReader(Reader):
    """A reader of text, whose positions are lines."""

    text: TextFile

    def count(self, start: int, end: int) -> int:
        return self.text.count_lines(start, end)


def even_offsets(size: int, split_bytes: int) -> list[int]:
    """The offsets that cut `size` bytes into equal parts, near which to look for borders."""
    parts = min(-(-size // split_bytes), MAX_SPLITS)
    return [size * part // parts for part in range(1, parts)]


def with_faults(decoded: Decoded, origin: str, faults: list[tuple[int, Reason]]) -> Decoded:
    """Add the (line, reason) of rows that never reached the decoder, keeping the rejects in order."""
    if not faults:
        return decoded
    more = [rejection(origin, None, line, reason) for line, reason in faults]
    return decoded.in_each_view(
        lambda view: replace(view, rejects=Rejects.concat([view.rejects, more]).in_order())
    )

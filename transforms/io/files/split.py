"""A part of a file that one worker reads by itself."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from ...model.events import Decoded
from ...model.rejects import Rejects
from ...model.views import View
from .reader import Reader


@dataclass(frozen=True)
class Split:
    """The records between `borders[index]` and the next border."""

    reader: Reader
    borders: tuple[int, ...]
    index: int
    first_time: int | None = None
    """The time of the whole input's first event, for a split that has only rejects to count."""
    number: int = 0
    """That of its file among the input's."""

    @property
    def bytes(self) -> int:
        """This split's share of its file's size."""
        return self.reader.stored_bytes(*self.borders[self.index : self.index + 2])

    def read(self) -> Iterator[Decoded]:
        """The records in bounded pieces, the same each time.

        A reject has its line or row in the file. Events' positions count from the split's start,
        as numbering them in the file would have every worker read all that comes before.
        """
        for decoded in self.reader.read(*self.borders[self.index : self.index + 2]):
            yield decoded.in_each_view(self._placed)

    def only(self, view: View) -> "Split":
        """The same records, for one of the views."""
        reader = dataclasses.replace(self.reader, fields=self.reader.fields.only(view))
        return dataclasses.replace(self, reader=reader)

    def _placed(self, decoded: Decoded) -> Decoded:
        if not (decoded.rejects and self.index):
            return decoded
        before, rejects = self._positions_before(), Rejects.of(decoded.rejects)
        rejects = rejects.changed(
            lambda one: dataclasses.replace(one, position=one.position + before), rejects.positions + before
        )
        return dataclasses.replace(decoded, rejects=rejects)

    def _positions_before(self) -> int:
        earlier = itertools.pairwise(self.borders[: self.index + 1])
        return sum(_count(self.reader, start, end) for start, end in earlier)


@lru_cache(maxsize=4096)
def _count(reader: Reader, start: int, end: int) -> int:
    return reader.count(start, end)

"""A topic's tombstones, placed in the windows and groups whose results they change."""

from typing import NamedTuple

import orjson

from ....sketches.errors import ArgumentError
from ....sketches.universal.sketch import UniversalSketch
from ...io.storage.record import Row, identity_of, to_row
from ...model.clock import parse_instant
from ...model.records import WindowSketch
from ...model.views import View, in_view, view_of
from ...model.windows import Window
from ..locations import Deleted, Found
from ..staging import Result, StagingStore

_WRITER = "+tombstone"


class Tombstone(NamedTuple):
    """The deletion of a stored record."""

    origin: str
    row: Row
    """A retraction that marks the record's place. It supersedes nothing, since no other has its writer."""
    identity: bytes

    def apply(self, staging: StagingStore, result: Result) -> None:
        """The result becomes fresh, and is retracted if it has no other record."""
        for identity in (self.identity, identity_of(self.row)):
            staging.delete(Deleted(self.origin, identity))
        staging.put(Found(self.origin, self.row), result)


def read_tombstone(origin: str, key: bytes, view: View) -> Tombstone | None:
    """None unless the key is that of a window's sketch. A merge's name need not tell its `view`."""
    try:
        (kind, *names), start, end, group = orjson.loads(key)
        if kind == "merge" and view_of(names) is None:
            names = [in_view(name, view) for name in names]
        window = Window(parse_instant(start), parse_instant(end))
        row = to_row(WindowSketch(UniversalSketch(), window, group, tuple(names), merged_by=_WRITER))
    except (ArgumentError, AttributeError, TypeError, ValueError):
        return None
    return Tombstone(origin, row, key) if window.start < window.end else None

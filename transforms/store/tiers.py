"""Tiers: the roll-ups that `compact` keeps beside a folder's sketches, and its ledger of that folder.

A tier's record is a cache of finer ones, until those expire. It is then *sole*, and late records are merged
into it.
"""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import lru_cache

import orjson

from ...sketches.errors import FormatError
from ..io import filesystem
from ..io.sinks.names import Name
from ..io.storage.record import Row, identity_of, revision_of, window_of, writer_of
from ..model.calendar import CalendarWindows, as_windows
from ..model.errors import SourceError
from ..model.windows import Windows

LEDGER = "_compaction.json"
_VERSION = 1
_TIER, _SOLE = "+tier ", "+sole "

Version = tuple[int, float]
"""A file's size, and when it was last changed."""


def tier_name(windows: Windows) -> str:
    return f"{windows} {windows.zone}" if isinstance(windows, CalendarWindows) else str(windows)


@lru_cache(maxsize=16)
def tier_windows(name: str) -> Windows:
    window, _, zone = name.partition(" ")
    return as_windows(window, None, zone or None)


def tier_writer(windows: Windows, kin: str, *, sole: bool) -> str:
    """The `merged_by` of a tier's record. `kin` tells apart the records of one window and group."""
    return f"{_SOLE if sole else _TIER}{kin} {tier_name(windows)}"


def tier_of(row: Row) -> Windows | None:
    """The windows of the tier that a record belongs to, if it does."""
    writer = row["merged_by"]
    return tier_windows(writer.split(" ", 2)[2]) if writer and writer.startswith((_TIER, _SOLE)) else None


def is_sole(row: Row) -> bool:
    return bool(row["merged_by"] and row["merged_by"].startswith(_SOLE))


def mark_of(row: Row) -> int:
    """A number for a revision of a record, which stays the same if a key is forgotten."""
    return int(row["checksum"]) << 21 ^ zlib.crc32(row["coverage"] or b"")


class Successors:
    """The records in a folder's loose files, which follow those gathered from them as in one file."""

    def __init__(self) -> None:
        self._revisions: dict[bytes, tuple[bool, int]] = {}
        self._whole_windows: set[object] = set()

    def add(self, row: Row, name: Name | None) -> None:
        self._revisions[identity_of(row)] = row["final"], revision_of(row).records
        if name and name.has_whole_windows and row["coverage"] is None:  # A group goes without a retraction.
            self._whole_windows.add((writer_of(row), window_of(row)))

    def supersede(self, gathered: Row) -> bool:
        if (later := self._revisions.get(identity_of(gathered))) is None:
            return (writer_of(gathered), window_of(gathered)) in self._whole_windows
        earlier = revision_of(gathered)
        return later[0] or (not earlier.closed and later[1] >= earlier.records)


@dataclass(frozen=True)
class Ledger:
    """What `compact` has noted of a folder. Without it no record is lost, and some work is done again."""

    serial: int = 0
    """It rises before any file is deleted."""
    tiers: Mapping[str, int | None] = field(default_factory=dict)
    """By name, each with the end of its latest sole window."""
    is_adding: bool = False
    """Whether a new tier is still being made of the earlier sketches."""
    expired: int | None = None
    """The end of the latest window that has gone from the last tier."""
    absorbed: Mapping[str, tuple[int, float, float]] = field(default_factory=dict)
    """The loose files whose records all tiers have: the `Version` of each, and since when."""

    def has_absorbed(self, name: str, version: Version | None) -> bool:
        return name in self.absorbed and tuple(self.absorbed[name][:2]) == version

    def encoded(self) -> bytes:
        return orjson.dumps({"version": _VERSION, **asdict(self)})


def read_ledger(folder: str) -> Ledger:
    path = filesystem.join(folder, LEDGER)
    if not filesystem.version(path):
        return Ledger()
    try:
        content = orjson.loads(filesystem.read_whole(path))
        if content.pop("version") != _VERSION:
            raise FormatError(f"{path} is from a later release; upgrade this one")
        ledger = Ledger(**content)
        for name in ledger.tiers:
            tier_windows(name)
        return ledger
    except OSError as error:
        raise SourceError(f"cannot read {path}: {error.strerror}") from error
    except (AttributeError, KeyError, TypeError, orjson.JSONDecodeError):
        raise FormatError(f"{path} is damaged; delete it, and run freqsketch compact again") from None

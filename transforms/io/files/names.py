"""The default source name of a run on files, and those that an earlier release may have given the same run.

A name takes in the first event, which an earlier release may have rejected or read otherwise.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ...model.clock import parse_zone
from ...model.events import Decoded
from ...model.extents import Doubts
from ..decoders.fields import Fields
from ..decoders.identity import identity
from ..decoders.rules.zones import to_instants
from ..filesystem import is_local, is_pipe
from .lakes.delta import DeltaFile
from .reader import Reader, TextReader
from .streams import File

_Mark = tuple[Any, ...]
"""An event's key, with its value and time if it has them, each in a list."""
_MOST_FILES = 32
_MARKS_OF_FIRST, _MARKS_OF_OTHERS = 256, 8
_MOST_HASHED_BYTES = 8 << 20


class SourceNames:
    """The names of one view. They come from the paths as given, so that a file or folder may grow.

    The first event tells apart two machines' logs of one name. A pipe has only its content.
    A Delta table has its id, since any write may put another event first.
    """

    def __init__(self, fields: Fields, paths: Sequence[str], files: Mapping[File, DeltaFile | None]) -> None:
        self._fields = fields
        self._settings = (real_places(paths), *identity(fields))
        self._tables = sorted({entry.table_id for entry in files.values() if entry})
        self._times = {entry.times for entry in files.values() if entry}
        self._pipes = [replace(file, compression=None) for file in files if is_piped(file)]
        self._marks: list[list[_Mark]] = []
        self._may_differ = any(fields.program_for(*use) for use in fields.settings if use[0] != "by")

    def add(self, reader: Reader, sample: Sequence[Decoded]) -> None:
        """Takes a file's first events. Rotation puts another file first, so a name may come from any."""
        if len(self._marks) == _MOST_FILES:
            return
        most = _MARKS_OF_OTHERS if self._marks else _MARKS_OF_FIRST
        marks = _unfiltered_marks(reader, sample, most) if reader.fields.where is not None else []
        if marks := marks or list(islice(_marks(sample, most), most)):
            self._marks.append(marks)
            key = marks[0][0]
            self._may_differ |= isinstance(key, bytes) and (b'"' in key or b"\\" in key)
            self._may_differ |= isinstance(reader, TextReader) and reader.file.head(1) == b"\0"

    def settle(self) -> tuple[str, list[str], Doubts]:
        """The name, the former names, and what those leave in doubt."""
        first = self._marks[0][0] if self._marks else None
        if self._fields.time and any(times.has_moved for times in self._times):
            # Earlier releases took a partition's local time for UTC, and a table's sketches have no coverage.
            return self._name((first, "local")), [self._name(first)], Doubts()
        others = [mark for marks in self._marks for mark in marks][1:]
        if shifted := self._shifted(first):
            others.insert(0, shifted)
        most = max(1, _MOST_HASHED_BYTES // (1 + sum(file.size for file in self._pipes)))
        name, *former = map(self._name, [first, *others[: most if shifted else most - 1]])
        return name, former, Doubts(self._may_differ, shifted and (former[0], shifted[-1][0]))

    def _shifted(self, first: _Mark | None) -> _Mark | None:
        """The event as it was while an expression's instant was taken for a time in `timezone`."""
        time = self._fields.time
        if not (first and isinstance(first[0], bytes) and time and self._fields.program_for("time", time)):
            return None
        times = to_instants(np.array(first[-1]), parse_zone(self._fields.timezone)).tolist()
        return None if times == first[-1] else (*first[:-1], times)

    def _name(self, mark: _Mark | None) -> str:
        digest = hashlib.sha256(ascii((*self._settings, mark, *self._tables)).encode())
        for file in self._pipes:
            for block in file.blocks(0, file.size):
                digest.update(block)
        return f"files-{digest.hexdigest()[:16]}"


def real_places(paths: Sequence[str]) -> list[str]:
    return sorted({os.path.realpath(path) if is_local(path) else path for path in paths if not is_pipe(path)})


def is_piped(file: File) -> bool:
    return file.name == "standard input" or is_pipe(file.name)


def _unfiltered_marks(reader: Reader, sample: Sequence[Decoded], most: int) -> list[_Mark]:
    """Those of a file whose first records may all be filtered: its first events, or else its first time."""
    unfiltered = replace(reader, fields=replace(reader.fields, where=None)).sample()[0]
    times = (
        tuple(d.filtered.times[:1].tolist()) for d in sample if d.filtered and d.filtered.times is not None
    )
    return list(islice(_marks(unfiltered, most), most)) or list(filter(None, islice(times, 1)))


def _marks(sample: Sequence[Decoded], most: int) -> Iterator[_Mark]:
    for decoded in sample:
        events = decoded.events.take(slice(most))
        columns = [column[:, None].tolist() for column in (events.values, events.times) if column is not None]
        yield from zip(events.keys.as_bytes(), *columns, strict=True)

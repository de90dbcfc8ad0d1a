"""Files as a job's input, checked and divided before the job starts."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import pyarrow as pa

from ....sketches.errors import ArgumentError, suggest
from ...model.clock import EARLIEST
from ...model.coverage import Holding
from ...model.events import Decoded
from ...model.extents import Provenance
from ...model.views import View
from ..decoders.fields import MESSAGE_KEY, Fields
from ..decoders.identity import question
from ..decoders.indices import sparing_indices
from ..decoders.lines.formats import check_delimiter, check_settings
from ..decoders.rules.doubts import DOUBTS, NO_WARNINGS, Warned
from ..filesystem import is_pipe
from .csv.reader import CsvReader
from .fingerprints import fingerprint, logs_of
from .formats import FORMATS, choose_reader
from .inspection import Inspection
from .lakes.delta import DeltaFile
from .lakes.delta_reader import DeltaReader
from .lakes.partitions import folder_values, with_partitions
from .listing import advice_on_stray, list_files
from .names import SourceNames, is_piped, real_places
from .reader import Reader
from .split import Split
from .streams import File
from .text import check_encoding

_FORMAT_ALIASES = {"jsonl": "json", "ndjson": "json", "tsv": "csv"}


@dataclass(frozen=True)
class FilePlan:
    """The splits to read. A view's source is the same whenever the same input is read for the same fields."""

    splits: list[Split]
    sources: Mapping[View, str]
    provenance: Mapping[View, Provenance]
    """Empty for a Delta table, whose files come and go while its rows stay."""
    misplaced: Mapping[View, Sequence[str]]
    """For a Delta table, the source under which an earlier release put its events in other windows."""
    _cleanup: contextlib.ExitStack = field(default_factory=contextlib.ExitStack, repr=False, compare=False)

    def close(self) -> None:
        """Remove the copy of standard input, if there is one."""
        self._cleanup.close()

    def __reduce__(self) -> tuple[type[FilePlan], tuple[object, ...]]:
        # Only the process that made a copy removes it.
        return FilePlan, (self.splits, self.sources, self.provenance, self.misplaced)


_SPLIT_BYTES = 16 << 20


@dataclass(frozen=True)
class FileInput:
    """Files, folders and globs, or '-' for standard input. Settings left at None are found file by file."""

    paths: tuple[str, ...]
    fields: Fields
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    split_bytes: int | None = None
    """By default a large file has larger splits, since a split's decoder must first learn its records."""

    def plan(self) -> FilePlan:
        """Examine the start of every file, so that wrong paths, fields and settings are refused now."""
        format, encoding, delimiter = self._settings()
        views = self.fields.each_view
        inspections = [Inspection(fields, view, encoding is not None) for view, fields in views.items()]
        splits: list[Split] = []
        fingerprints: dict[File, bytes] = {}
        beginnings: dict[File, int] = {}
        warned = NO_WARNINGS
        with contextlib.ExitStack() as cleanup:
            files = list_files(self.paths, cleanup)
            names = {view: SourceNames(fields, self.paths, files) for view, fields in views.items()}
            for file, entry in files.items():
                opener = partial(_sampled, file, entry, format, encoding, delimiter, warned)
                try:
                    opened = sparing_indices(self.fields, opener)
                except ArgumentError as error:
                    raise ArgumentError(f"{error}{advice_on_stray(file, files, self.paths)}") from None
                if opened is None:
                    logging.getLogger(__name__).warning("%s is empty", file.name)
                    continue
                sample, reader = opened
                warned = reader.warned
                # If the sample has not settled the unit of times, a worker does, and may doubt it.
                reader = dataclasses.replace(reader, warned=warned | (DOUBTS - {"time"}))
                for number, (view, fields) in enumerate(reader.fields.each_view.items()):
                    own = [decoded.views[number] for decoded in sample]
                    inspections[number].add(reader, own)
                    if not entry:
                        names[view].add(dataclasses.replace(reader, fields=fields), own)
                    for decoded in own:
                        if decoded.events.times is not None and len(decoded.events):
                            beginnings.setdefault(file, int(decoded.events.times[0]))
                borders = tuple(
                    reader.borders(
                        self.split_bytes or min(max(file.size // 16, _SPLIT_BYTES), 8 * _SPLIT_BYTES)
                    )
                )
                if not entry:
                    fingerprints[file] = fingerprint(reader, sample, _partitions(file))
                splits += (Split(reader, borders, index) for index in range(len(borders) - 1))
            for inspection in inspections:
                inspection.finish()
            logs, first_time = logs_of(fingerprints), next(iter(beginnings.values()), None)
            numbers = {file: number for number, file in enumerate(logs)}
            splits = [
                dataclasses.replace(split, first_time=first_time, number=numbers.get(split.reader.file, 0))
                for split in splits
                if split.reader.file in logs or split.reader.file not in fingerprints
            ]
            sources, provenance, times = {}, {}, [beginnings.get(file, EARLIEST) for file in logs]
            misplaced = {}
            for view, fields in views.items():
                sources[view], former, doubts = names[view].settle()
                holding = Holding(sources[view], question(fields), places=self._places(files))
                if not any(files.values()):
                    provenance[view] = Provenance(holding, list(logs.values()), former, times, doubts)
                elif all(files.values()):
                    misplaced[view] = former
            return FilePlan(splits, sources, provenance, misplaced, cleanup.pop_all())

    def _settings(self) -> tuple[str | None, str | None, str | None]:
        if isinstance(self.paths, str) or not self.paths:
            raise ArgumentError("give the files to read as a list of one or more paths")
        if MESSAGE_KEY in self.fields.paths:
            raise ArgumentError("'@key' is a Kafka message's key, and files have none; name a field")
        format = self.format and _FORMAT_ALIASES.get(self.format.lower(), self.format.lower())
        if format is not None and format not in FORMATS:
            raise ArgumentError(
                f"a file's `format` is one of {', '.join(FORMATS)}, not {format!r}{suggest(format, FORMATS)}"
            )
        return (
            format,
            None if self.encoding is None else check_encoding(self.encoding),
            None if self.delimiter is None else check_delimiter(self.delimiter),
        )

    def _places(self, files: Iterable[File]) -> str:
        """Empty for a pipe or a single file that is named, which is another input once it is exchanged."""
        if any(map(is_pipe, self.paths)) or (
            len(self.paths) == 1 and self.paths[0] in {f.name for f in files}
        ):
            return ""
        return hashlib.sha256(ascii(real_places(self.paths)).encode()).hexdigest()[:8]


def _sampled(
    file: File,
    entry: DeltaFile | None,
    format: str | None,
    encoding: str | None,
    delimiter: str | None,
    warned: Warned,
    fields: Fields,
) -> tuple[list[Decoded], Reader] | None:
    """The file's first records, and its reader as those have settled it."""
    reader = _open(file, entry, fields, format, encoding, delimiter)
    return None if reader is None else dataclasses.replace(reader, warned=warned).sample()


def _open(
    file: File,
    entry: DeltaFile | None,
    fields: Fields,
    format: str | None,
    encoding: str | None,
    delimiter: str | None,
) -> Reader | None:
    """The file's reader, which also has the fields that its table or its folders give it."""
    if entry:
        if format not in (None, "parquet"):
            raise ArgumentError(f"{entry.table} is a Delta table, but `format` says {format}")
        check_settings("a Delta table", fields, None)
        return DeltaReader.of(file, fields, entry)

    def opener(wanted: Fields) -> Reader | None:
        return choose_reader(file, wanted, format, encoding, delimiter)

    reader = opener(with_partitions(fields, _partitions(file), opener))
    unnamed = format is None and delimiter is None and not re.search(r"\.[ct]sv\b", file.name.lower())
    if isinstance(reader, CsvReader) and unnamed and not reader.fields.paths:
        raise ArgumentError(
            f"{file.name} may start with a header or with a record; set `format` to csv or to text"
        )
    return reader


def _partitions(file: File) -> dict[str, pa.Scalar]:
    folders = (path.rpartition("/")[0] for path in (file.path, file.name))
    return {} if is_piped(file) else folder_values(*folders)

"""Decode messages of any format into events."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....sketches.arrays import Bools, Bytes, Ints
from ....sketches.errors import ArgumentError
from ....sketches.keys import plain_offsets
from ...model.events import Decoded
from ...model.rejects import Reason
from ..limits import MAX_MESSAGE_BYTES
from . import tags
from .assembly import Assembler
from .columns import Column, frozen
from .expressions.kinds import Typing
from .failures import Failures
from .fields import MESSAGE_KEY, WHOLE_MESSAGE, Fields
from .formats import MessageFormat
from .guard import TOMBSTONE
from .indices import sparing_indices
from .inflating import Inflater
from .lines import formats as lines
from .lines.dialects import table_dialect
from .messages import Messages
from .parts.connect import with_connect_types
from .parts.embedded import IN_BINARY, IN_JSON, entering_strings
from .parts.metadata import MetadataReader, is_metadata
from .parts.parents import JsonParents
from .parts.records import (
    EXAMINED_BYTES,
    NOT_JSON,
    JsonSplitter,
    LineSplitter,
    RecordPath,
    Records,
    SchemaSplitter,
    Splitter,
)
from .paths import index_step
from .placing import placed
from .rules.doubts import NO_WARNINGS, Warned
from .scanner import CONFLUENT_HEADER_BYTES, Found, Scanner, Wanted
from .spans import PathScanner

_FRAMED_ADVICE = "in Confluent's framing, `records` reads only JSON"
_TYPINGS = {"json": Typing.JSON} | dict.fromkeys(("avro", "protobuf", "confluent"), Typing.SCHEMA)


class _Scanned(NamedTuple):
    """The columns, and the failures of the records and of their messages' keys."""

    columns: dict[str, Column]
    failures: Failures
    of_keys: Failures
    valid: Bools
    """Which values are known to be one well-formed document."""


class Decoder(Assembler):
    """A decoder of messages into events and rejects, for one thread. Each process makes its own.

    Args:
        split: whether a message may hold several records. Otherwise the caller has found them.

    >>> decoder = Decoder(Fields(("client.id",), value="bytes"), MessageFormat())
    >>> events = decoder.decode(Messages.from_pairs([(None, b'{"client": {"id": 7}, "bytes": 512}')])).events
    >>> events.keys.texts(), events.values.tolist()
    (['7'], [512.0])
    """

    def __init__(
        self,
        fields: Fields,
        message_format: MessageFormat,
        *,
        split: bool = True,
        warned: Warned = NO_WARNINGS,
    ) -> None:
        super().__init__(fields, _TYPINGS.get(message_format.format, Typing.NONE), warned)
        self._path, kind = RecordPath(fields), message_format.format
        self._typed: SchemaSplitter | None = None
        if fields.records is not None:
            lines.check_settings(kind, fields, None)
            if layout := message_format.layout():
                self._typed = SchemaSplitter(layout, fields)
        self._unframes = fields.records is not None and kind == "confluent"
        self._is_json = kind == "json" or self._unframes
        self._metadata = {
            path: MetadataReader(path, in_json=self._is_json) for path in fields.paths if is_metadata(path)
        }
        self._scans = sparing_indices(fields, partial(self._scanners_for, message_format))
        self._splitter: Splitter | None = None
        self._inflater: Inflater | None = None
        if split and (fields.records is not None or reads_values(fields)):
            self._inflater = Inflater(binary=kind in ("avro", "protobuf"))
            # A path that starts with an index makes an array one record.
            is_array = fields.records is None and any(map(index_step, fields.paths))
            if not self._is_json:
                self._splitter = self._typed or _line_splitter(message_format)
            elif not is_array:
                self._splitter = JsonParents(fields) if fields.parent_paths else JsonSplitter(fields)
        # JSON is split only after a scan has met a message that needs it, and until none does.
        self._scans_first = self._is_json and fields.records is None
        self._split_last = False

    def _scanners_for(
        self, message_format: MessageFormat, fields: Fields
    ) -> list[tuple[str, list[str], Scanner]]:
        self.fields = fields
        return list(self._scanners(message_format))

    def _scanners(self, message_format: MessageFormat) -> Iterator[tuple[str, list[str], Scanner]]:
        # The parts of a message that are read in one scan, by whether they are in its key and are parsed.
        groups: dict[tuple[str, bool], dict[str | None, str]] = {}
        for path in self.fields.paths:
            if path == MESSAGE_KEY:
                groups["key", False] = {None: path}
            elif path.startswith(f"{MESSAGE_KEY}."):
                groups.setdefault(("key", True), {})[path.removeprefix(f"{MESSAGE_KEY}.")] = path
            elif path not in (*self._metadata, *self.fields.parent_paths):
                parsed = message_format.format != "text" or path != WHOLE_MESSAGE
                groups.setdefault(("value", parsed), {})[None if path == WHOLE_MESSAGE else path] = path
        for (part, _), paths in groups.items():
            own = MessageFormat() if part == "value" and self._unframes else message_format
            wanted, make = Wanted.of(part, paths, self.fields), partial(self._scanner, own)
            scanner = entering_strings(
                wanted, make, sign=IN_JSON if self._is_json and part == "value" else IN_BINARY
            )
            yield part, list(paths.values()), scanner

    def _scanner(self, message_format: MessageFormat, wanted: Wanted) -> Scanner:
        if self._typed and wanted.part == "value":
            return PathScanner(self._typed.item, wanted)
        return with_connect_types(message_format.scanner(wanted, self.fields), wanted)

    def decode(self, messages: Messages) -> Decoded:
        """Each record as an event or a reject. Keys may be slices of `messages.data`: leave it unchanged."""
        if self._inflater:
            return self._inflater.decode(messages, self._decode)
        return self._decode(messages, Failures())

    def _decode(self, messages: Messages, failures: Failures) -> Decoded:
        data = frozen(messages.data)
        starts, ends = _spans(data, messages.value_starts, messages.value_ends, TOMBSTONE, failures)
        if failures and self._is_json:
            for row in np.flatnonzero((starts < 0) & (messages.value_starts >= 0)).tolist():
                if hint := self._path.hint(data[messages.value_starts[row] :][:EXAMINED_BYTES].tobytes()):
                    failures[row] = replace(failures[row], detail=hint.detail, advice=hint.advice)
        scanned = None
        if self._splitter is None or (self._scans_first and not self._split_last):
            scanned = self._scan(messages, data, starts, ends, Failures(failures))
            if self._splitter is None or not self._may_hold_several(data, starts, ends, scanned):
                return self._events(messages, messages.positions, scanned)
        if self._unframes:
            framed = (starts >= 0) & (ends - starts >= CONFLUENT_HEADER_BYTES)
            framed[framed] = data[starts[framed]] == 0
            starts = starts + CONFLUENT_HEADER_BYTES * framed
        assert self._splitter is not None
        records = self._splitter.split(data, starts, ends)
        for row in list(records.failures) if self._unframes else ():
            if records.failures[row] == NOT_JSON:
                records.failures[row] = replace(NOT_JSON, advice=_FRAMED_ADVICE)
        self._split_last = not _are_whole(records, starts)
        return self._decode_records(messages, data, records, failures)

    def _decode_records(
        self, messages: Messages, data: Bytes, records: Records, failures: Failures
    ) -> Decoded:
        failures = records.failures | failures.take(records.messages)
        one_each = len(records.messages) == len(messages)
        messages = messages.with_records(records.messages, records.starts, records.ends)
        scanned = self._scan(messages, data, records.starts, records.ends, failures)
        scanned.columns.update(records.columns)
        if one_each:
            return self._events(messages, messages.positions, scanned)
        decoded = self._events(messages, np.arange(len(messages)), scanned)
        return placed(decoded, records.messages, messages.positions, "message")

    def _may_hold_several(self, data: Bytes, starts: Ints, ends: Ints, scanned: _Scanned) -> bool:
        """Whether one of the messages in which the scan found nothing has to be split."""
        columns = scanned.columns
        own = [columns[path].cells[0] for part, paths, _ in self._scans if part == "value" for path in paths]
        if any(kinds.all() and kinds.max(initial=0) < tags.ARRAY for kinds in own):
            return False
        empty = np.all([(kinds == tags.MISSING) | (kinds >= tags.ARRAY) for kinds in own], axis=0)
        rows = np.flatnonzero(empty)
        rows = rows[~scanned.valid[rows] | (data.take(starts[rows], mode="clip") != ord("{"))]
        if not len(rows):
            return False
        assert self._splitter is not None
        return not _are_whole(self._splitter.split(data, starts[rows], ends[rows]), starts[rows])

    def _scan(
        self, messages: Messages, data: Bytes, starts: Ints, ends: Ints, failures: Failures
    ) -> _Scanned:
        valid = np.zeros(len(messages), np.bool_)
        spans = {"value": (starts, ends)}
        columns = {path: reader.read(messages, starts, ends) for path, reader in self._metadata.items()}
        of_keys = Failures()  # which concern only the views that read keys
        blamed = of_keys if self.fields.views else failures
        for part, paths, scanner in self._scans:
            if part not in spans:
                if_null = None if self.fields.may_be_missing else Reason("the message has no key")
                spans[part] = _spans(data, messages.key_starts, messages.key_ends, if_null, blamed)
            found = Found(data, len(paths), len(messages), blamed if part == "key" else failures, messages)
            scanner.scan(*spans[part], found)
            if part == "key" and self.fields.may_be_missing:
                found.cells[:, 0, messages.key_starts < 0] = tags.NULL
            if part == "value":
                valid = found.valid
            columns.update(zip(paths, found.columns, strict=True))
        return _Scanned(columns, failures, of_keys, valid)

    def _events(self, messages: Messages, positions: Ints, scanned: _Scanned) -> Decoded:
        columns, failures, of_keys, _ = scanned
        return self._assemble(
            columns, failures, positions, messages.origin, messages.partition, messages.times, of_keys
        )


def reads_values(fields: Fields) -> bool:
    """Whether some field lies in the messages' values. If none does, a message is one record."""
    return any(path.partition(".")[0] != MESSAGE_KEY and not is_metadata(path) for path in fields.paths)


def _line_splitter(message_format: MessageFormat) -> LineSplitter | None:
    kind = message_format.format
    if kind not in lines.FORMATS:
        return None
    is_table = kind not in lines.LOG_FORMATS
    return LineSplitter(table_dialect(kind, (), message_format.delimiter) if is_table else None)


def _are_whole(records: Records, starts: Ints) -> bool:
    return np.array_equal(records.starts, starts)


def _spans(
    data: Bytes, starts: Ints, ends: Ints, if_null: Reason | None, failures: Failures
) -> tuple[Ints, Ints]:
    """Spans that kernels can trust. Null and oversized parts start at -1. A null is rejected `if_null`."""
    starts, ends = plain_offsets(starts), plain_offsets(ends)
    if not len(starts):
        return starts, ends
    lengths = ends - starts
    if starts.min() < 0 or lengths.max() > MAX_MESSAGE_BYTES:
        if if_null:
            failures.add(starts < 0, if_null)
        failures.add(
            lengths > MAX_MESSAGE_BYTES,
            Reason(f"the message is larger than the limit of {MAX_MESSAGE_BYTES >> 20} MiB"),
        )
        skipped = (starts < 0) | (lengths > MAX_MESSAGE_BYTES)
        starts, ends = np.where(skipped, -1, starts), np.where(skipped, -1, ends)
        lengths = ends - starts
    if lengths.min() < 0 or ends.max() > len(data):
        raise ArgumentError("the messages' spans do not lie inside their buffer")
    return starts, ends

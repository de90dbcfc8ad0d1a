"""Several records in one message: the items of JSON arrays, JSON documents in a row, or lines."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol, cast

import numpy as np
import orjson

from .....sketches.arrays import Bools, Bytes, Ints
from .....sketches.errors import ArgumentError
from ....model.rejects import Reason
from ...limits import MAX_MESSAGE_RECORDS
from ..columns import Column
from ..failures import Failures
from ..fields import WHOLE_MESSAGE, Fields
from ..guard import NO_RECORDS
from ..lines.dialects import Dialect
from ..lines.kernels import RAW
from ..nesting import CROWDED, RecordLists
from ..paths import Hint, describe_absence, find_records, hint, leaf_names
from ..spans import SpanLayout, Spans
from . import record_kernels as kernels
from .record_kernels import DAMAGED, EMPTY, END, MESSAGE, START

EXAMINED_BYTES = 1 << 16
NOT_JSON = Reason("is not JSON", "the message", "its brackets and quotes do not make whole objects or arrays")
_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*"?|[\[\]{},]')


class Records(NamedTuple):
    """The spans of some messages' records, at least one for each. One that is rejected starts at -1."""

    starts: Ints
    ends: Ints
    messages: Ints
    failures: Failures
    columns: Mapping[str, Column] = {}
    """The fields of the records' parents."""


class Splitter(Protocol):
    """A finder of the records in messages."""

    def split(self, data: Bytes, starts: Ints, ends: Ints) -> Records: ...


class RecordPath:
    """The `records` setting, as the kernels take it."""

    def __init__(self, fields: Fields) -> None:
        if fields.records is not None and not (isinstance(fields.records, str) and fields.records):
            raise ArgumentError(f"`records` must be the path of an array, not {fields.records!r}")
        self.path = fields.records_path
        self._fields = [path for path in fields.paths if path not in (WHOLE_MESSAGE, *fields.parent_paths)]

    def reason(self, cause: int, start: bytes) -> Reason:
        """Why the document that starts like this gave no records."""
        if cause == EMPTY:
            return NO_RECORDS
        if cause == DAMAGED:
            return NOT_JSON
        document = parse_start(start)
        found = next(filter(None, (find_records(document, path) for path in self._fields)), None)
        instead = Hint(f"give `records` {found[0]}") if found else hint(self.path, leaf_names(document))
        return instead.reason(f"the `records` field {self.path!r}")

    def hint(self, start: bytes) -> Hint | None:
        """What to say of a record that is too large and starts like this, if it holds the records."""
        document = parse_start(start)
        path = next((path for path in self._fields if find_records(document, path)), None)
        return describe_absence(document, path, self.path) if path else None


class JsonSplitter:
    """A splitter of JSON. It leaves it to the scanner to check each record."""

    def __init__(self, fields: Fields) -> None:
        self._path, self._stated = RecordPath(fields), fields.records is not None

    def split(self, data: Bytes, starts: Ints, ends: Ints) -> Records:
        records = _records(json_spans(data, starts, ends, self._path.path, self._stated))
        for row in np.flatnonzero(records.ends <= EMPTY).tolist():
            start, following = records.starts[row], ends[records.messages[row]]
            beginning = data[start : min(following, start + EXAMINED_BYTES)].tobytes()
            records.failures[row] = self._path.reason(records.ends[row], beginning)
            records.starts[row] = records.ends[row] = -1
        return records


def encode_path(path: str) -> Bytes:
    return np.frombuffer(f"{path}.".lstrip(".").encode(errors="surrogatepass"), np.uint8)


def json_spans(data: Bytes, starts: Ints, ends: Ints, path: str, stated: bool = True) -> Ints:
    """The spans of what `path` leads to in each message, as `split_json` notes them."""
    state, encoded = np.zeros(kernels.STATE_SIZE, np.int64), encode_path(path)
    return all_spans(
        lambda room: kernels.split_json(data, starts, ends, encoded, stated, state, room), len(starts)
    )


class SchemaSplitter:
    """A splitter of Avro or Protobuf, which checks each message whole. `item` is the type of its records."""

    def __init__(self, layout: SpanLayout, fields: Fields) -> None:
        self._lists = RecordLists(layout, fields)
        self.item = cast(SpanLayout, self._lists.item)

    def split(self, data: Bytes, starts: Ints, ends: Ints) -> Records:
        items, places, owners, failures, columns = self._lists.split(Spans(data, starts, ends), Failures())
        starts, ends = (np.append(own, -1)[places] for own in (items.starts, items.ends))
        return Records(starts, ends, owners, failures, columns)


class LineSplitter:
    """A splitter of lines. With a `dialect` they are a table's rows, whose cells may hold line ends."""

    def __init__(self, dialect: Dialect | None) -> None:
        self._syntax = (dialect.delimiter, dialect.quoting) if dialect else (-1, RAW)

    def split(self, data: Bytes, starts: Ints, ends: Ints) -> Records:
        spans = all_spans(
            lambda room: kernels.split_lines(data, starts, ends, *self._syntax, room), len(starts)
        )
        return _records(spans)


def _records(spans: Ints) -> Records:
    """The records, with one reject in place of those of a message that has too many."""
    failures = Failures()
    if spans.shape[1] > MAX_MESSAGE_RECORDS:
        crowded = np.bincount(spans[MESSAGE]) > MAX_MESSAGE_RECORDS
        if crowded.any():
            spans = spans.compress(
                ~crowded[spans[MESSAGE]] | (np.diff(spans[MESSAGE], prepend=-1) > 0), axis=1
            )
            spans[:MESSAGE, crowded[spans[MESSAGE]]] = -1
            failures.add(crowded[spans[MESSAGE]], CROWDED)
    return Records(spans[START], spans[END], spans[MESSAGE], failures)


def all_spans(fill: Callable[[Ints], int], expected: int) -> Ints:
    """The spans that a kernel finds, given more room until it has enough."""
    spans = np.empty((3, max(8 * expected, 1 << 17)), np.int64)  # pages that stay untouched cost nothing
    while (count := fill(spans)) > spans.shape[1]:
        spans = np.empty((3, count + expected), np.int64)
    return spans[:, :count]


def holding(text: bytes, data: Bytes, starts: Ints, ends: Ints) -> Bools:
    """Which spans have this text in them."""
    holds = np.zeros(len(starts), np.bool_)
    kernels.find_text(data, starts, ends, np.frombuffer(text, np.uint8), holds)
    return holds


def parse_start(start: bytes) -> object:
    """The first JSON document, or as much of it as is whole here. None if it is invalid."""
    closers, whole = b"", (0, b"")
    for token in _TOKEN.finditer(start[:EXAMINED_BYTES]):
        if token[0] in b"[{":
            closers = (b"]" if token[0] == b"[" else b"}") + closers
        elif token[0] == b",":
            whole = token.start(), closers
        elif token[0] in b"]}":
            whole = token.end(), (closers := closers[1:])
            if not closers:
                break
    with suppress(orjson.JSONDecodeError):
        return orjson.loads(start[: whole[0]] + whole[1])
    return None

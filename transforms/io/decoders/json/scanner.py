"""JSON messages: the kernel takes the usual ones, and orjson whatever it declines."""

import codecs
import json
from collections.abc import Collection
from functools import cached_property, partial

import numpy as np
import orjson

from .....sketches.arrays import Bools, Bytes, Ints
from ....model.rejects import Reason
from ...limits import MAX_NESTING, TOO_DEEP
from ..columns import frozen
from ..failures import Failures
from ..lists import PathReader
from ..merging import overlay
from ..paths import ABSENT, ENTRY_KEYS, ENTRY_VALUES, Hint, describe_absence, look_up
from ..scanner import CONFLUENT_HINT, Found, Wanted, looks_framed
from ..spans import SpanLayout, Spans
from .graph import WRAPPED_NAMES, path_graph
from .kernels import MAX_DEPTH, find_items, match_shapes, note_lacks, scan_json
from .shapes import MOST_NODES, Shapes

WORTH_A_SHAPE = 512
"""The fewest messages that repay the learning of a shape."""
_MAX_SHAPE_BYTES = 16_384
_LESSONS = 8
"""The most messages of a batch that are learnt from."""
_PAUSE = 64
"""The batches that are only parsed, after shapes have failed, before they are learnt anew."""


class JsonScanner:
    """A scanner of JSON messages. Those with a list on a wanted path are read again, unless it is `plain`."""

    def __init__(self, wanted: Wanted, *, plain: bool = False) -> None:
        self._wanted, self._plain = wanted, plain
        self._nodes, self._edges, self._names = path_graph(wanted.paths, plain)
        self._shapes, self._paused = self._no_shapes(), 0

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        left, found.valid, found.lacking_escaped = starts.copy(), starts >= 0, None
        if self._match_shapes(left, ends, found):
            declined, onward = self._parse(left, ends, found)
            if onward.any():
                self._enter_lists(np.flatnonzero(onward & ~declined), starts, ends, found)
            if declined.any():
                self._read_declined(declined, starts, ends, found)
        if self._plain or found.cells[:, 0].all():
            return
        lacking, found.lacking_escaped = np.zeros((2, len(starts)), np.bool_)
        note_lacks(starts, ends, left, found.cells, lacking, found.lacking_escaped)
        if not self._wanted.optional:
            found.failures.add(lacking, partial(self._reason, found.data, starts, ends))
            return
        for path, column in zip(self._wanted.paths, found.columns, strict=True):
            if path is not None:
                column.absence = partial(_absence, found.data, path, self._wanted.within)

    @cached_property
    def _lists(self) -> PathReader[Spans]:
        return PathReader(_AnyJson(), self._wanted.renamed({path: path for path in self._wanted.paths}))

    def _enter_lists(self, rows: Ints, starts: Ints, ends: Ints, found: Found) -> None:
        columns = self._lists.read(Spans(found.data, starts[rows], ends[rows]), Failures())
        for column, new in zip(found.columns, columns, strict=True):
            overlay(column, rows, new, np.arange(len(rows)))

    def _read_declined(self, declined: Bools, starts: Ints, ends: Ints, found: Found) -> None:
        found.cells[:, :, declined] = 0
        found.valid &= ~declined
        for row in found.failures.untouched(declined):
            items = self.read(found.data[starts[row] : ends[row]].tobytes())
            if isinstance(items, Reason):
                found.failures[row] = items
                continue
            for column, item in zip(found.columns, items, strict=True):
                if item is not ABSENT:
                    column.put(row, item)

    def _reason(self, data: Bytes, starts: Ints, ends: Ints, row: int) -> Reason:
        reason = self.read(data[starts[row] : ends[row]].tobytes())
        return (
            reason
            if isinstance(reason, Reason)
            else Reason("has a path with two readings", self._wanted.name)
        )

    def _parse(self, starts: Ints, ends: Ints, found: Found) -> tuple[Bools, Bools]:
        """Which messages the kernel declines, and which have a list or an AnyValue on a wanted path."""
        scratch = np.full(MAX_DEPTH + 1 + len(self._nodes), -1)
        declined, onward = np.zeros((2, len(starts)), np.bool_)
        graph = self._nodes, self._edges, self._names
        scan_json(found.data, starts, ends, *graph, scratch, found.cells, declined, onward)
        return declined, onward

    def _no_shapes(self) -> Shapes:
        nodes, edges = self._nodes.tolist(), self._edges.tolist()
        follows = {
            (node, self._names[start : start + length].tobytes()): target
            for node, (first, end, *_) in enumerate(nodes)
            for start, length, _, target in edges[first:end]
        }
        return Shapes(follows, [slot for *_, slot, _ in nodes])

    def _match_shapes(self, starts: Ints, ends: Ints, found: Found) -> int:
        """Take the messages of known shapes, make their starts negative, and count the others."""
        left = total = int(np.count_nonzero(starts >= 0))
        if self._paused or len(self._nodes) > MOST_NODES:
            self._paused = max(self._paused - 1, 0)
            return left
        left -= match_shapes(found.data, starts, ends, *self._shapes.arrays(), found.cells)
        if total >= WORTH_A_SHAPE and left * 32 > total:
            rows = np.flatnonzero(starts >= 0)
            rows = np.random.default_rng(left).choice(rows, _LESSONS)  # a stride could meet one producer only
            lessons = [self._learn(found.data[starts[row] : ends[row]]) for row in rows]
            if any(lessons):
                left -= match_shapes(found.data, starts, ends, *self._shapes.arrays(), found.cells)
            if left * 2 > total and (self._shapes.is_full or not any(lessons)):
                self._shapes, self._paused = self._no_shapes(), _PAUSE
        return left

    def _learn(self, message: Bytes) -> bool:
        if len(message) > _MAX_SHAPE_BYTES:
            return False
        found = Found(frozen(message), len(self._wanted.subjects), 1, Failures())
        flags = self._parse(np.array([0]), np.array([len(message)]), found)
        return not np.any(flags) and self._shapes.learn(message.tobytes())

    def read(self, message: bytes) -> list[object] | Reason:
        """The wanted items of one message, or the reason for rejecting it."""
        message = message.removeprefix(codecs.BOM_UTF8)
        try:
            record = orjson.loads(message)
        except orjson.JSONDecodeError as error:
            if "depth" in error.msg or "recursion" in error.msg:
                return Reason(TOO_DEEP, self._wanted.name)
            detail = f"{error.msg} at character {error.pos}"
            return Reason("is not JSON", self._wanted.name, detail, _advice(message, error))
        if message.count(b"{") + message.count(b"[") > MAX_NESTING and _too_deep(record):
            return Reason(TOO_DEEP, self._wanted.name)
        items = [look_up(record, path) for path in self._wanted.subjects]
        for (path, subject), item in zip(self._wanted.subjects.items(), items, strict=True):
            if path is not None and item is ABSENT and not self._wanted.optional:
                return describe_absence(record, path, self._wanted.within).reason(subject)
        if any(isinstance(item, float) and abs(item) >= 2.0**63 for item in items):
            # orjson rounds integers beyond 64 bits, which would make neighbouring keys one.
            del record
            exact = json.loads(message)
            items = [look_up(exact, path) for path in self._wanted.subjects]
        # Keep only the type of an object or array, which may be large.
        return [type(item)() if isinstance(item, dict | list) else item for item in items]


class _AnyJson(SpanLayout):
    """The type of a JSON value, which may hold anything anywhere."""

    def has(self, path: str | None) -> bool:
        return True

    def members(self, path: str | None) -> Collection[str]:
        return (*ENTRY_KEYS, *ENTRY_VALUES, *WRAPPED_NAMES)

    def item(self, path: str | None) -> SpanLayout:
        return self

    def scanner(self, wanted: Wanted) -> JsonScanner:
        return JsonScanner(wanted, plain=True)

    def find_items(self, path: str | None, values: Spans, cells: Ints, spans: Ints) -> int:
        return find_items(values.data, cells[1], values.ends, spans)


def _absence(data: Bytes, path: str, within: str, start: int, end: int) -> Hint:
    try:
        return describe_absence(
            orjson.loads(data[start:end].tobytes().removeprefix(codecs.BOM_UTF8)), path, within
        )
    except orjson.JSONDecodeError:  # a topic in Confluent's framing can mix JSON and Avro
        return Hint("its schema lacks it")


def _advice(message: bytes, error: orjson.JSONDecodeError) -> str:
    if looks_framed(message):
        return CONFLUENT_HINT
    if error.pos and error.doc.startswith(("NaN", "Infinity", "-Infinity"), error.pos):
        return "JSON has no NaN or Infinity, so write null in their place"
    if message.lstrip()[:1] in b'{["':
        return ""
    return "for plain text set `format` to text, and for Avro give `schema`"


def _too_deep(record: object) -> bool:
    level = [record]
    for _ in range(MAX_NESTING):
        level = [
            child
            for item in level
            if isinstance(item, dict | list)
            for child in (item.values() if isinstance(item, dict) else item)
            if isinstance(child, dict | list)
        ]
    return bool(level)

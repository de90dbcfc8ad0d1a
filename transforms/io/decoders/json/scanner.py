"""JSON messages: the kernel takes the usual ones, and orjson whatever it declines."""

import codecs
import json
from collections.abc import Sequence
from functools import partial

import numpy as np
import orjson

from .....sketches.arrays import Bools, Bytes, Ints
from ...limits import MAX_NESTING, TOO_DEEP
from .. import tags
from ..columns import Failures, frozen
from ..paths import ABSENT, describe_absence, look_up
from ..scanner import CONFLUENT_HINT, Found, Wanted, looks_framed
from .kernels import MAX_DEPTH, match_shape, scan_json
from .shapes import as_word, shape_of

WORTH_A_SHAPE = 512
"""The fewest messages that repay the learning of a shape."""
_MAX_SHAPES = 4
_MAX_SHAPE_BYTES = 4096


class JsonScanner:
    """A scanner of JSON messages."""

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._nodes, self._edges, self._names = _path_graph(wanted.paths)
        self._shapes: list[Ints] = []

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        left = starts.copy()
        if self._match_shapes(left, ends, found) and (declined := self._parse(left, ends, found)).any():
            found.cells[:, :, declined] = 0
            for row in found.failures.untouched(declined):
                items = self.read(found.data[starts[row] : ends[row]].tobytes())
                if isinstance(items, str):
                    found.failures[row] = items
                    continue
                for column, item in zip(found.columns, items, strict=True):
                    if item is not ABSENT:
                        column.put(row, item)
        for path, column in zip(self._wanted.paths, found.columns, strict=True):
            if self._wanted.optional and path is not None and not column.cells[0].all():
                missing = (column.cells[0] == tags.MISSING) & (starts >= 0)
                np.copyto(column.cells[1], starts, where=missing)
                np.copyto(column.cells[2], ends, where=missing)
                column.absence = partial(_absence, found.data, path)

    def _parse(self, starts: Ints, ends: Ints, found: Found) -> Bools:
        scratch, declined = np.full(MAX_DEPTH + 1 + len(self._nodes), -1), np.zeros(len(starts), np.bool_)
        graph, required = (
            (self._nodes, self._edges, self._names),
            len(found.cells) * (not self._wanted.optional),
        )
        scan_json(found.data, starts, ends, *graph, required, scratch, found.cells, declined)
        return declined

    def _match_shapes(self, starts: Ints, ends: Ints, found: Found) -> int:
        """Take the messages of the commonest shapes, set their starts to -1, and count the others."""
        left = int(np.count_nonzero(starts >= 0))
        for place in range(_MAX_SHAPES):
            if place == len(self._shapes) and left >= max(WORTH_A_SHAPE, len(starts) // 8):
                rows = np.flatnonzero(starts >= 0)
                row = rows[len(rows) // 2]
                self._learn(found.data[starts[row] : ends[row]])
            if place == len(self._shapes) or not left:
                break
            matched = match_shape(found.data, starts, ends, self._shapes[place], found.cells)
            left -= matched
            if left and self._wanted.optional:  # a message that matched in part may not have those fields
                np.copyto(found.cells[:, 0], tags.MISSING, where=starts >= 0)
            if matched * 4 < left >= WORTH_A_SHAPE:
                del self._shapes[place:]
                break
        return left

    def _learn(self, message: Bytes) -> None:
        if len(message) <= _MAX_SHAPE_BYTES:
            found = Found(frozen(message), len(self._wanted.subjects), 1, Failures())
            declined = self._parse(np.array([0]), np.array([len(message)]), found)
            if not declined[0] and (shape := shape_of(message.tobytes(), found.cells[:, :, 0])) is not None:
                self._shapes.append(shape)

    def read(self, message: bytes) -> list[object] | str:
        """The wanted items of one message, or the reason for rejecting it."""
        message = message.removeprefix(codecs.BOM_UTF8)
        try:
            record = orjson.loads(message)
        except orjson.JSONDecodeError as error:
            if "depth" in error.msg or "recursion" in error.msg:
                return f"{self._wanted.name} {TOO_DEEP}"
            advice = _advice(message, error)
            return f"{self._wanted.name} is not JSON: {error.msg} at character {error.pos}{advice}"
        if message.count(b"{") + message.count(b"[") > MAX_NESTING and _too_deep(record):
            return f"{self._wanted.name} {TOO_DEEP}"
        items = [look_up(record, path) for path in self._wanted.subjects]
        for (path, subject), item in zip(self._wanted.subjects.items(), items, strict=True):
            if path is not None and item is ABSENT and not self._wanted.optional:
                return f"{subject} is missing: {describe_absence(record, path)}"
        if any(isinstance(item, float) and abs(item) >= 2.0**63 for item in items):
            # orjson rounds integers beyond 64 bits, which would make neighbouring keys one.
            del record
            exact = json.loads(message)
            items = [look_up(exact, path) for path in self._wanted.subjects]
        # Keep only the type of an object or array, which may be large.
        return [type(item)() if isinstance(item, dict | list) else item for item in items]


def _absence(data: Bytes, path: str, start: int, end: int) -> str:
    try:
        return describe_absence(orjson.loads(data[start:end].tobytes().removeprefix(codecs.BOM_UTF8)), path)
    except orjson.JSONDecodeError:  # a topic in Confluent's framing can mix JSON and Avro
        return "its schema lacks it"


def _advice(message: bytes, error: orjson.JSONDecodeError) -> str:
    if looks_framed(message):
        return CONFLUENT_HINT
    if error.pos and error.doc.startswith(("NaN", "Infinity", "-Infinity"), error.pos):
        return "; JSON has no NaN or Infinity, so write null in their place"
    if message.lstrip()[:1] in b'{["':
        return ""
    return "; for plain text set `format` to text, and for Avro give `schema`"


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


def _path_graph(paths: Sequence[str | None]) -> tuple[Ints, Ints, Bytes]:
    """The nodes, edges and names that the kernel follows. Any run of a path's parts may be one name."""
    slots = {() if path is None else tuple(path.split(".")): slot for slot, path in enumerate(paths)}
    prefixes = sorted({parts[:length] for parts in slots for length in range(len(parts) + 1)})
    nodes: list[tuple[int, int, int]] = []
    edges: list[tuple[int, int, int, int]] = []
    names = b""
    for prefix in prefixes:
        first_edge = len(edges)
        for target, longer in enumerate(prefixes):
            if len(longer) > len(prefix) and longer[: len(prefix)] == prefix:
                name = ".".join(longer[len(prefix) :]).encode(errors="surrogatepass")
                edges.append((len(names), len(name), as_word(name), target))
                names += name
        nodes.append((first_edge, len(edges), slots.get(prefix, -1)))
    return np.array(nodes, np.int64), np.array(edges, np.int64).reshape(-1, 4), np.frombuffer(names, np.uint8)

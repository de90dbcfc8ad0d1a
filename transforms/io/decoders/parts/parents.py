"""The fields of the JSON objects that hold a message's records."""

from functools import partial

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .. import tags
from ..columns import Column
from ..failures import Failures
from ..fields import Fields
from ..lists import fill
from ..paths import PARENT, Hint, describe_absence, hint, leaf_names, steps
from ..scanner import Wanted
from ..spans import Spans, read_spans
from .embedded import json_scanner
from .records import EXAMINED_BYTES, JsonSplitter, Records, json_spans, parse_start

_Level = tuple[Spans, Ints]
"""The objects at one point of the records' path, and for each record the one that holds it, or -1."""


class JsonParents(JsonSplitter):
    """A splitter that also reads each `@parent` field from the nearest object around a record that has it."""

    def __init__(self, fields: Fields) -> None:
        super().__init__(fields)
        paths: dict[str | None, str] = {path.removeprefix(PARENT): path for path in fields.parent_paths}
        wanted = Wanted.of("value", paths, fields).renamed({path: path for path in paths})
        self._paths = fields.parent_paths
        self._levels = [*(name for name, rest in steps(fields.records_path) if rest), ""]
        self._scanners = [json_scanner(wanted) for _ in self._levels]

    def split(self, data: Bytes, starts: Ints, ends: Ints) -> Records:
        records = super().split(data, starts, ends)
        rows, levels = np.arange(len(records.starts)), []
        columns = [Column(data, np.zeros((3, len(rows)), np.int64)) for _ in self._paths]
        for path, scanner in zip(self._levels, self._scanners, strict=True):
            lacking = np.any([column.cells[0] == tags.MISSING for column in columns], axis=0)
            if not (lacking := lacking & (records.starts >= 0)).any():
                break
            parents, holders = _holders(data, json_spans(data, starts, ends, path), records)
            levels.append((parents, holders))
            faults = Failures()
            found = read_spans(scanner, len(columns), parents, faults)
            for column, new in zip(columns, found, strict=True):
                fill(column, rows, new.take_or_miss(holders))
            if faults:
                damaged = lacking & np.append(faults.mask(len(parents)), False)[holders]
                records.failures.add(damaged, faults.take(holders).__getitem__)
        for path, column in zip(self._paths, columns, strict=True):
            np.copyto(column.cells[1], rows, where=column.cells[0] == tags.MISSING)
            column.absence = partial(_absence, path, levels)
        return records._replace(columns=dict(zip(self._paths, columns, strict=True)))


def _holders(data: Bytes, spans: Ints, records: Records) -> _Level:
    starts, ends, _ = spans[:, spans[0] < spans[1]]
    order = starts.argsort()
    starts, ends = starts[order], ends[order]
    holders = starts.searchsorted(records.starts) - 1
    holders[np.append(ends, -1)[holders] < records.ends] = -1
    return Spans(data, starts, ends), holders


def _absence(path: str, levels: list[_Level], row: int, _: int) -> Hint:
    own, names = path.removeprefix(PARENT), list[str]()
    for parents, holders in levels:
        if (holder := holders[row]) >= 0:
            text = parents.data[parents.starts[holder] : parents.ends[holder]]
            parent = parse_start(text[:EXAMINED_BYTES].tobytes())
            if isinstance(parent, dict) and any(name in parent for name, _ in steps(own)):
                return Hint(describe_absence(parent, own).detail)
            names += leaf_names(parent)
    return hint(path, tuple(PARENT + name for name in names), may_enter=False)

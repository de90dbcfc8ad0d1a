"""Loads the advice that a job names: a table, an earlier period's stored sketches, or a function."""

import importlib
import re
import sys
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ..sketches.advice.sources import Advice, AdviceFunction, AdviceTable
from ..sketches.arrays import Floats
from ..sketches.errors import ArgumentError, FreqsketchError, suggest
from ..sketches.hashing import hash_keys
from ..sketches.key_table import sum_by_key
from ..sketches.keys import Keys
from ..transforms.io import filesystem
from ..transforms.io.decoders.fields import Fields
from ..transforms.io.files.source import FileInput, FilePlan
from ..transforms.io.storage.container import MAGIC
from ..transforms.io.storage.record import SCHEMA
from ..transforms.model.events import Events
from ..transforms.store.rollup import counted_sketches

_FREQUENCY_COLUMNS = (
    "frequency",
    "advice",
    "prediction",
    "predicted",
    "predicted_frequency",
    "count",
    "value",
)
_REFERENCE = re.compile(r"(?P<module>[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)")
_MOST_STORED_KEYS = 1 << 20


def load_advice(text: str, kafka_config: str | None = None) -> Advice:
    """Advice from a path, glob or `kafka://` URL, or from `module:function`. It can be pickled."""
    if (reference := _REFERENCE.fullmatch(text)) and not Path(text).exists():
        function = _Imported(reference["module"], reference["name"], str(Path.cwd()))
        _resolve(function)
        return AdviceFunction(function)
    if text.startswith("kafka:") or any(_holds_sketches(file.path) for file in filesystem.match(text)):
        table = _from_sketches(text, kafka_config)
    else:
        table = _from_table(text)
    if not len(table):
        raise ArgumentError(f"the `advice` in {text} has no key with a frequency above 0")
    return table


@dataclass(frozen=True)
class _Imported:
    """A function that travels by name, so that each worker loads its model for itself, once."""

    module: str
    name: str
    folder: str

    @property
    def __name__(self) -> str:
        return self.name.rpartition(".")[2]

    def __call__(self, keys: list[str]) -> Any:
        return _resolve(self)(keys)


@cache
def _resolve(reference: _Imported) -> Any:
    if reference.folder not in sys.path:
        sys.path.append(reference.folder)  # last, so that a stray file there shadows no installed package
    try:
        module = importlib.import_module(reference.module)
    except Exception as error:
        raise ArgumentError(
            f"cannot import the `advice` module {reference.module!r}: {type(error).__name__}: {error}"
        ) from error
    try:
        function = reduce(getattr, reference.name.split("."), module)
    except AttributeError:
        hint = suggest(reference.name, dir(module))
        raise ArgumentError(
            f"the `advice` module {reference.module!r} has no {reference.name!r}{hint}"
        ) from None
    if not callable(function):
        raise ArgumentError(f"the `advice` {reference.module}:{reference.name} is not a function")
    return function


def _holds_sketches(path: str) -> bool:
    try:
        with filesystem.open_read(path) as stream:
            start = stream.read(4096) if stream.seekable() else b""
    except OSError:
        return False  # reading it as a table says what is wrong
    return start.startswith(MAGIC) and str(SCHEMA["name"]).encode() in start


def _from_sketches(location: str, kafka_config: str | None) -> AdviceTable:
    """Each key's counted frequency, summed over groups, sources and amendments, in a mean window."""
    parts, waiting, windows = [(Keys.of_bytes([]), np.empty(0))], 0, set()
    for record in counted_sketches(location, kafka_config, summed=True):
        windows.add(record.window)
        sample = record.sketch.sample()
        counted = np.zeros(len(sample.keys))
        np.maximum.at(counted, sample.row_keys, sample.frequencies)
        parts.append((sample.keys, counted))
        waiting += len(counted)
        if waiting > len(parts[0][0]):  # so that a small sketch does not cost a pass over all the keys
            parts, waiting = [_summed(parts)], 0
    keys, sums = _summed(parts)
    return AdviceTable(keys, sums / max(len(windows), 1))


def _summed(parts: list[tuple[Keys, Floats]]) -> tuple[Keys, Floats]:
    keys = Keys.concat([keys for keys, _ in parts])
    rows, sums = sum_by_key(keys, hash_keys(keys, 0), np.concatenate([values for _, values in parts]))
    if len(rows) > _MOST_STORED_KEYS:  # every worker gets a copy, so only the heaviest stay
        heaviest = np.argsort(-sums, kind="stable")[: _MOST_STORED_KEYS // 2]
        rows, sums = rows[heaviest], sums[heaviest]
    return keys.take(rows), sums


def _from_table(location: str) -> AdviceTable:
    plan, parts = _plan(location), []
    try:
        for decoded in (decoded for split in plan.splits for decoded in split.read()):
            for reject in decoded.rejects:
                raise ArgumentError(
                    f"the `advice` table {reject.origin} has a bad row at {reject.position}: {reject.reason}"
                )
            parts.append(decoded.events)
    finally:
        plan.close()
    if not parts:
        return AdviceTable([], [])
    rows = Events.concat(parts)
    return AdviceTable(rows.keys, rows.values)


def _plan(location: str) -> FilePlan:
    """The plan for the first of the usual column names that the table can be read with."""
    errors = {}
    for column in _FREQUENCY_COLUMNS:
        try:
            return FileInput((location,), Fields(("key",), value=column)).plan()
        except FreqsketchError as error:
            errors[column] = str(error)
    usual, *others = _FREQUENCY_COLUMNS
    # An error about a missing column lists those that the table has, and so shows which attempt was right.
    error_text = next((errors[column] for column in others if repr(column) in errors[usual]), errors[usual])
    if len(set(errors.values())) == 1:  # the fault is not in that column
        raise ArgumentError(f"cannot read the `advice` table: {error_text}")
    raise ArgumentError(
        f"the `advice` table needs a column 'key', and a column {usual!r} (or {', '.join(others)}) of finite "
        f"numbers, 0 or more: {error_text}"
    )

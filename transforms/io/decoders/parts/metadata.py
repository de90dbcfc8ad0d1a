"""The fields that Kafka keeps beside a message: its topic and its headers."""

import io
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.errors import closest
from ...varints import read_signed
from .. import tags
from ..columns import Column, frozen
from ..failures import Failures
from ..json.scanner import JsonScanner
from ..merging import overlay
from ..messages import Messages
from ..paths import MAX_NAMES, Hint, list_names, misspelt
from ..scanner import Found, Wanted
from .records import EXAMINED_BYTES, holding

TOPIC = "@topic"
HEADER = "@header."


def is_metadata(path: str) -> bool:
    return path == TOPIC or path.startswith(HEADER)


class MetadataReader:
    """A reader of `@topic` or of one `@header.NAME`. A JSON record's own field of that name comes first."""

    def __init__(self, path: str, *, in_json: bool) -> None:
        self._path = path
        self._own = JsonScanner(Wanted("value", {path: path}, optional=True)) if in_json else None

    def read(self, messages: Messages, starts: Ints, ends: Ints) -> Column:
        """The field of each message. `starts` and `ends` are those of their records."""
        column, data = self._of_messages(messages), frozen(messages.data)
        name = self._path.partition(".")[0].encode()
        if self._own and (may_have := holding(name, data, starts, ends)).any():
            found = Found(data, 1, len(starts), Failures())
            self._own.scan(np.where(may_have, starts, -1), ends, found)
            rows = np.flatnonzero(found.cells[0, 0])
            overlay(column, rows, found.columns[0], rows)
        return column

    def _of_messages(self, messages: Messages) -> Column:
        cells = np.zeros((3, len(messages)), np.int64)
        if self._path == TOPIC and messages.partition is not None:
            topic = messages.origin.encode()
            cells[0], cells[2] = tags.TEXT, len(topic)
            return Column(frozen(np.frombuffer(topic, np.uint8)), cells)
        if self._path == TOPIC or messages.header_starts is None:
            return Column(frozen(messages.data), cells, absence=_not_from_kafka)
        column = messages.header_column(self._path.removeprefix(HEADER))
        np.copyto(column.cells[1], messages.header_starts, where=column.cells[0] == tags.MISSING)
        return replace(column, absence=partial(_other_headers, column.data, self._path))


def _not_from_kafka(*_: int) -> Hint:
    return Hint("only Kafka's messages have it, and Beam's Java reader gives it only with with_metadata=True")


def _other_headers(data: Bytes, path: str, start: int, _: int) -> Hint:
    stream, names = io.BytesIO(data[start : start + EXAMINED_BYTES].tobytes() if start >= 0 else b""), []
    with suppress(ValueError, OverflowError):
        for _ in range(min(read_signed(stream), MAX_NAMES)):
            names.append(stream.read(read_signed(stream))[:60].decode(errors="replace"))
            stream.read(max(read_signed(stream), 0))
    if not names:
        return Hint("the message has no headers")
    return misspelt(
        list_names(list(dict.fromkeys(names)), "headers"), closest(path.removeprefix(HEADER), names)
    )

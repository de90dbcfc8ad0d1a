"""Stored records from files, folders, globs, topics and standard input."""

import contextlib
import io
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, cast

from ...sketches.errors import ArgumentError, FormatError
from ..io import filesystem
from ..io.filesystem import locked
from ..io.storage.container import MAGIC, OtherRecordsError
from ..io.storage.record import Row, read_rows
from ..model.errors import SourceError

if TYPE_CHECKING:
    from ..io.storage.topics import TopicTail

Locations = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_WHO_WRITES = "freqsketch run --sketches writes them"
_log = logging.getLogger(__name__)


class Found(NamedTuple):
    """A stored record, and the file or topic that has it."""

    origin: str
    row: Row
    written: float = 0
    """When the file was last changed, or the message was written, in epoch seconds."""


class Deleted(NamedTuple):
    """A topic's tombstone for the record with this identity."""

    origin: str
    identity: bytes


def read_locations(locations: Locations, kafka_config: str | None) -> Iterator[Found | Deleted]:
    """Every record as it is stored, retries and interim sketches included."""
    for location in [locations] if isinstance(locations, str | os.PathLike) else locations:
        text = os.fspath(location)
        if text.startswith("kafka:"):
            from ..io.storage.topics import open_tails

            with open_tails([text], kafka_config) as tails:
                for tail in tails:
                    yield from _read_topic(tail)
        elif text == "-":
            if sys.stdin.isatty():
                raise ArgumentError("- reads sketches from standard input, which is a terminal")
            yield from _read_pipe(sys.stdin.buffer, "standard input")
        else:
            yield from _read_files(text)


def read_message(value: bytes, place: str) -> list[Row]:
    with reading(place):
        return list(read_rows(io.BytesIO(value), len(value)))


@contextlib.contextmanager
def reading(place: str) -> Iterator[None]:
    """Adds the place to an error."""
    try:
        yield
    except FormatError as error:
        raise type(error)(f"cannot read sketches from {place}: {error}") from None
    except OSError as error:
        raise SourceError(f"cannot read sketches from {place}: {error.strerror or error}") from error


def _read_files(location: str) -> Iterator[Found]:
    files = filesystem.match(location)
    any_stored = False
    for file in files:
        named = file.path == location
        with filesystem.open_read(file.path) as stream:
            if not stream.seekable():
                yield from _read_pipe(stream, file.path)
            elif file.path.endswith(".avro") or stream.read(len(MAGIC)) == MAGIC:
                # A folder may also hold the job's estimates and rejects.
                try:
                    yield from _read_stream(stream, _settled_size(stream, file), file.path, file.modified)
                except OtherRecordsError:
                    if named:
                        raise
                    continue
            else:
                continue
        any_stored = True
    if not any_stored:
        exists = files or (filesystem.is_local(location) and Path(location).is_dir())
        raise ArgumentError(
            f"there are no stored sketches in {location}; {_WHO_WRITES}"
            if exists
            else f"no file or folder matches {location}"
        )


def _settled_size(stream: BinaryIO, file: filesystem.FileInfo) -> int:
    """A live job may be appending to the file, or may have replaced it since it was listed."""
    if not filesystem.is_local(file.path):
        return stream.seek(0, os.SEEK_END) or stream.tell()
    with locked(stream, exclusive=False):
        return os.fstat(stream.fileno()).st_size


def _read_pipe(pipe: BinaryIO, origin: str) -> Iterator[Found]:
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(pipe, copy)
        yield from _read_stream(cast(BinaryIO, copy), copy.tell(), origin)


def _read_stream(stream: BinaryIO, size: int, origin: str, written: float = 0) -> Iterator[Found]:
    with reading(origin):
        stream.seek(0)
        for row in read_rows(stream, size):
            yield Found(origin, row, written)


def _read_topic(tail: "TopicTail") -> Iterator[Found | Deleted]:
    """Passes over others' messages, which nobody can take out of a topic; a damaged sketch is an error."""
    ours = foreign = 0
    for message in tail.catch_up():
        if message.value is None:
            yield Deleted(tail.url, message.key)
        elif message.value.startswith(MAGIC):
            ours += 1
            for row in read_message(message.value, tail.place(message)):
                yield Found(tail.url, row, message.written)
        else:
            foreign += 1
    if foreign and not ours:
        raise ArgumentError(f"none of the {foreign:,} messages in {tail.url} is a sketch; {_WHO_WRITES}")
    if foreign:
        _log.warning("%s has messages that are not sketches; left out: %s", tail.url, f"{foreign:,}")

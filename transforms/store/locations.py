"""Stored records from files, folders, globs, topics and standard input."""

import io
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Generator, Iterable, Iterator
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, cast

from ...sketches.errors import ArgumentError, FormatError
from ..io import filesystem
from ..io.filesystem import locked
from ..io.storage.container import MAGIC, OtherRecordsError
from ..io.storage.record import Row, read_rows
from ..model.errors import SourceError
from ..model.windows import Window

if TYPE_CHECKING:
    from ..io.storage.topics import TopicTail

Locations = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

WHO_WRITES = "freqsketch run --sketches writes them"
_log = logging.getLogger(__name__)


class Found(NamedTuple):
    """A stored record, and the file or topic that has it."""

    origin: str
    row: Row
    written: float = 0
    """When the file was last changed, or the message was written, in epoch seconds."""
    within: Window | None = None
    """The sole window of a tier that it is or adds to, in place of which there are no finer ones."""


class Deleted(NamedTuple):
    """A topic's tombstone for the record with this identity."""

    origin: str
    identity: bytes


class GoneError(SourceError):
    """A file has gone since it was listed."""


def is_path(location: str) -> bool:
    return location != "-" and not location.startswith("kafka:")


def read_stream(location: str, kafka_config: str | None) -> Iterator[Found | Deleted]:
    """Every record of a topic or of standard input, retries and interim sketches included."""
    if location != "-":
        from ..io.storage.topics import open_tails

        with open_tails([location], kafka_config) as tails:
            for tail in tails:
                yield from _read_topic(tail)
    elif sys.stdin.isatty():
        raise ArgumentError("- reads sketches from standard input, which is a terminal")
    else:
        yield from _read_pipe(sys.stdin.buffer, "standard input")


def read_file(
    path: str, written: float | None = None, *, strict: bool = False
) -> Generator[Found, None, bool]:
    """Every record of a file. It ends with whether the file is one of sketches at all.

    Args:
        strict: whether other Avro records are an error. A folder may also hold estimates and rejects.
    """
    try:
        stream = filesystem.open_read(path)
    except SourceError as error:
        if os.path.islink(path) or filesystem.version(path):  # noqa: PTH114
            raise
        raise GoneError(str(error)) from error
    with stream:
        if not stream.seekable():
            yield from _read_pipe(stream, path)
            return True
        if not path.endswith(".avro") and stream.read(len(MAGIC)) != MAGIC:
            return False
        size, modified = _settled(stream, path)
        try:
            yield from _read_stream(stream, size, path, written or modified)
        except OtherRecordsError:
            if strict:
                raise
            return False
    return True


def read_message(value: bytes, place: str) -> list[Row]:
    with reading(place):
        return list(read_rows(io.BytesIO(value), len(value)))


class reading:
    """Adds the place to an error."""

    def __init__(self, place: str) -> None:
        self._place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, FormatError):
            raise type(error)(f"cannot read sketches from {self._place}: {error}") from None
        if isinstance(error, OSError):
            raise SourceError(
                f"cannot read sketches from {self._place}: {error.strerror or error}"
            ) from error


def _settled(stream: BinaryIO, path: str) -> tuple[int, float]:
    """The size and time of a file, to which a live job may be appending."""
    if not filesystem.is_local(path):
        return stream.seek(0, os.SEEK_END) or stream.tell(), 0
    with locked(stream, exclusive=False):
        status = os.fstat(stream.fileno())
    return status.st_size, status.st_mtime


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
        raise ArgumentError(f"none of the {foreign:,} messages in {tail.url} is a sketch; {WHO_WRITES}")
    if foreign:
        _log.warning("%s has messages that are not sketches; left out: %s", tail.url, f"{foreign:,}")

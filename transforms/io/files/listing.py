"""Turn the paths that a user gives into files that can be read twice."""

import contextlib
import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

from ....sketches.errors import ArgumentError, suggest
from ...model.errors import SourceError
from ..filesystem import STDIN, is_local, is_pipe, join, open_read
from .lakes.delta import DeltaFile
from .lakes.folders import place_of
from .lakes.tables import Lake
from .streams import File

_BROKER = re.compile(r"[\w.-]+:\d{2,5}(/[\w.,-]*)?")


def list_files(paths: Sequence[str], cleanup: contextlib.ExitStack) -> dict[File, DeltaFile | None]:
    """Each file that counts, once, with what its table's log says of it.

    Pipes are copied to files that `cleanup` removes.
    """
    files: dict[str, File] = {}
    entries, lake = {}, Lake()
    for path in dict.fromkeys(paths):
        if path == STDIN:
            files[path] = _spool(sys.stdin.buffer, "standard input", cleanup)
        elif is_pipe(path):
            with open_read(path) as stream:
                files[path] = _spool(stream, path, cleanup)
        elif (found := lake.members(path, alone=len(paths) == 1)) is not None:
            for file, entry in found:
                if (place := place_of(file.path)) not in files:
                    entries[place] = entry
                    files[place] = File.examine(place, _printable(file.path), file.size, file.modified)
        else:
            raise ArgumentError(_describe_missing(path))
    lake.report()
    return {file: entries.get(place) for place, file in files.items()}


def advice_on_stray(file: File, files: Iterable[File], paths: Sequence[str]) -> str:
    """A clause to end a refusal with, if `file` came with a folder and is not of its commonest kind."""
    suffixes = Counter(Path(other.name).suffix for other in files)
    own = suffixes.pop(Path(file.name).suffix)
    folder = next((path for path in paths if Path(path) in Path(file.name).parents), None)
    for suffix, count in suffixes.most_common(1):
        if folder is not None and suffix and count >= own:
            return f"; to leave this file out, give a glob such as '{join(folder, f'**/*{suffix}')}'"
    return ""


def _printable(path: str) -> str:
    """A name that can be stored as UTF-8, whatever the locale made of it."""
    return path.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _spool(stream: BinaryIO, name: str, cleanup: contextlib.ExitStack) -> File:
    try:
        copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="freqsketch-")), "input")
        with copy.open("wb") as target:
            shutil.copyfileobj(stream, target, 1 << 20)
    except OSError as error:
        raise SourceError(
            f"cannot copy {name} to {tempfile.gettempdir()}: {error.strerror or error}"
        ) from error
    status = copy.stat()
    return File.examine(str(copy), name, status.st_size, status.st_mtime)


def _describe_missing(path: str) -> str:
    if not is_local(path) or any(wildcard in path for wildcard in "*?"):
        return f"no file matches {path}"
    if _BROKER.fullmatch(path):
        return f"there is no file or folder {path}; a topic is written kafka://host:port/topic"
    if Path(path).is_dir():
        return f"the folder {path} holds no files, apart from any whose names start with '.' or '_'"
    try:
        neighbours = [entry.name for entry in Path(path).parent.iterdir()]
    except OSError:
        neighbours = []
    return f"there is no file or folder {path}{suggest(Path(path).name, neighbours)}"

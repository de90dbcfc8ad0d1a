"""Names for files by their content, which last through renaming, compression and growth.

A text file's is a hash of its lines up to the first record, and then a byte of hash at each of ever rarer
later places. So that of a file which has grown starts with the one that it had.
"""

import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence

from ...model.events import Decoded
from ...model.ranges import HEAD, TABLE, TEXT, longest_names
from .reader import Reader, TextReader
from .streams import File
from .text import HEAD_BYTES, TextFile

_BEGINNING = 256 << 10
_PROBE_BYTES = 256
_log = logging.getLogger(__name__)


def fingerprint(reader: Reader, sample: Sequence[Decoded], partitions: Mapping[str, object]) -> bytes:
    """`partitions` are the values in its folders' names, which tell apart a table's equal files."""
    digest, file = hashlib.sha256(ascii(sorted(map(str, partitions.items()))).encode()), reader.file
    if not isinstance(reader, TextReader):
        for start in {0: None, max(0, file.size - HEAD_BYTES): None}:
            digest.update(
                b"%d %b" % (file.size, b"".join(file.blocks(start, min(start + HEAD_BYTES, file.size))))
            )
        return TABLE + digest.digest()[: HEAD - 1]
    lines, is_all = _first_lines(reader.text)
    firsts = (view.timeline()[0][:1].tolist() for decoded in sample for view in decoded.views)
    done = min(min((line for first in firsts for line in first), default=1), len(lines))
    digest.update(b"\n".join(lines[:done]))
    name = TEXT + digest.digest()[: HEAD - 1]
    head = done
    for count in _places(1, len(lines) - head + 1):
        digest.update(b"\n".join([b"", *lines[done : head + count]]))
        name, done = name + digest.digest()[:1], head + count
    # Only a plain file can be probed further. Its compressed form has the shorter name.
    for offset in (
        _places(_BEGINNING, file.size - _PROBE_BYTES, 2) if reader.text.splittable and not is_all else ()
    ):
        digest.update(b"".join(file.blocks(offset, offset + _PROBE_BYTES)))
        name += digest.digest()[:1]
    return name


def logs_of(fingerprints: Mapping[File, bytes]) -> dict[File, bytes]:
    """The files to read, each under a name of its own.

    A file beside its own compressed form, as while a log is rotated, is read once. Any other copy of a file,
    or of its start, was asked for, and is told apart by its path.
    """
    longest, owners, logs = longest_names(fingerprints.values()), dict[bytes, File](), dict(fingerprints)
    by_path = {file.path: file for file in fingerprints}
    for file in sorted(logs, key=lambda file: (-len(logs[file]), bool(file.compression), file.path)):
        name, plain = logs[file], by_path.get(file.path.rpartition(".")[0])
        if file.compression and plain and longest[fingerprints[plain]] == longest[name]:
            _log.warning("%s is left out, since it is %s compressed", file.name, plain.name)
            del logs[file]
        elif owners.setdefault(longest[name], file) != file:
            salted = hashlib.sha256(name[:HEAD] + ascii(file.path).encode()).digest()
            logs[file] = name[:1] + salted[: HEAD - 1] + name[HEAD:]
    return logs


def _first_lines(text: TextFile) -> tuple[list[bytes], bool]:
    """The lines of the beginning, and whether that is the whole file."""
    beginning = bytearray()
    for block in text.blocks(0, text.file.size, HEAD_BYTES):
        beginning += block
        if len(beginning) > _BEGINNING:
            lines = bytes(beginning[:_BEGINNING]).splitlines()
            return lines[:-1] or lines, False
    return bytes(beginning).splitlines(), True


def _places(first: int, stop: int, share: int = 4) -> Iterator[int]:
    """Each is further than the last by one in `share`."""
    while first < stop:
        yield first
        first += max(1, first // share)

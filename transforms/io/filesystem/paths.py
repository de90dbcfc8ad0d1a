"""What the spelling of a path or URL says."""

import re
import uuid
from pathlib import Path

STDIN = "-"
_URL = re.compile(r"[a-zA-Z][-a-zA-Z0-9+.]+://")
_WILDCARD = re.compile(r"[*?[]")


def is_local(path: str) -> bool:
    """Whether `path` is on this machine, as opposed to a URL such as gs://bucket/name."""
    return _URL.match(path) is None


def is_pipe(path: str) -> bool:
    return path == STDIN or (is_local(path) and (Path(path).is_fifo() or Path(path).is_char_device()))


def join(folder: str, name: str) -> str:
    """The path of `name` inside `folder`."""
    return str(Path(folder, name)) if is_local(folder) else f"{folder.rstrip('/')}/{name}"


def fixed_start(pattern: str) -> str:
    """What comes before a glob's first wildcard."""
    return _WILDCARD.split(pattern, maxsplit=1)[0]


def is_hidden(name: str) -> bool:
    """By convention, such names are of markers and unfinished files."""
    return name.startswith((".", "_"))


def is_temporary(name: str) -> bool:
    """Whether `write_whole` gives a file this name for a while."""
    return re.fullmatch(r"(\..+)?\.[0-9a-f]{32}\.(tmp|old)", name) is not None


def temporary_name() -> str:
    return f".{uuid.uuid4().hex}.tmp"

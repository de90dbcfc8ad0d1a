"""Look into the folders around a job's files."""

import fnmatch
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ....model.errors import SourceError
from ...filesystem import Search, fixed_start, is_local, join

_OUT_OF_REACH = re.compile(r"\b40[34]\b|AccessDenied|not exist|not found", re.IGNORECASE)


def place_of(path: str) -> str:
    """The one name of a file or folder, which holds in any working folder."""
    return os.path.realpath(path) if is_local(path) else path.rstrip("/")


def ancestors(place: str) -> Iterator[str]:
    """The folders above an absolute path or a URL, the nearest first."""
    if is_local(place):
        yield from map(str, Path(place).parents)
    else:
        while not (place := place.rpartition("/")[0]).endswith("/"):
            yield place


def find(search: Search, folder: str, pattern: str) -> list[str]:
    """The files in `folder` that fit a relative pattern, which has wildcards only in its last part."""
    inner, _, last = pattern.rpartition("/")
    folder = join(folder, inner) if inner else folder
    try:
        names = search.children(folder, fixed_start(last)).files
    except SourceError as error:
        # A login may be good for only a part of a bucket.
        if is_local(folder) or _OUT_OF_REACH.search(str(error.__cause__)):
            return []
        raise
    return [join(folder, name) for name in sorted(fnmatch.filter(names, last))]

"""The meaning of a glob, on every file system.

`*`, `?` and `[…]` match within a name, and `**` across folders. No wildcard matches a name's leading '.' or
'_'. A glob that ends with a slash matches only folders.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from os.path import commonprefix

from .paths import fixed_start, is_hidden

_Parts = tuple[str, ...]
_DEEP, _END, _FOLDER_END = "**", (), ("",)


@dataclass(frozen=True)
class Glob:
    """What is left of a glob within some folder: each way in which it may go on, as its parts."""

    _ways: frozenset[_Parts]

    @classmethod
    def parse(cls, pattern: str) -> "Glob":
        parts = re.sub(r"\*{3,}", _DEEP, pattern).split("/")
        return cls._of([(*parts, "") if parts[-1] == _DEEP else tuple(parts)])

    @classmethod
    def _of(cls, ways: Iterable[_Parts]) -> "Glob":
        return cls(frozenset(each for way in ways for each in _spelt_out(way)))

    def __bool__(self) -> bool:
        return bool(self._ways)

    def after(self, name: str) -> "Glob":
        """What is left within the file or folder of this name."""
        fitting = (way for way in self._open if _fits(name, way[0]))
        return self._of(way if way[0] == _DEEP else way[1:] for way in fitting)

    def takes_file(self, name: str) -> bool:
        return any(len(way) == 1 and _fits(name, way[0]) for way in self._open)

    def reaches(self, names: Iterable[str]) -> bool:
        """Whether it matches the file with this path, or a folder around it."""
        glob = self
        for name in names:
            if glob.takes_folder:
                return True
            glob = glob.after(name)
        return _END in glob._ways

    @property
    def takes_folder(self) -> bool:
        """Whether the folder that it has come to is a match."""
        return len(self._open) < len(self._ways)

    @property
    def is_deep(self) -> bool:
        return any(way[0] == _DEEP for way in self._open)

    @property
    def names_hidden(self) -> bool:
        return any(is_hidden(part) for way in self._open for part in way)

    @property
    def plain_names(self) -> set[str]:
        """The names that it spells in full here, which are found without a listing."""
        return {way[0] for way in self._open if fixed_start(way[0]) == way[0]}

    @property
    def prefix(self) -> str | None:
        """What every name starts with that a wildcard may match here; None if there is no wildcard."""
        starts = [start for way in self._open if (start := fixed_start(way[0])) != way[0]]
        return commonprefix(starts) if starts else None  # noqa: RUF071 (of names, not paths)

    @cached_property
    def _open(self) -> frozenset[_Parts]:
        return self._ways - {_END, _FOLDER_END}


def _fits(name: str, part: str) -> bool:
    return fnmatchcase(name, part) and (is_hidden(part) or not is_hidden(name))


def _spelt_out(way: _Parts) -> Iterator[_Parts]:
    """The ways that one stands for, in which a leading `**` is a whole part, for one folder or more."""
    before, deep, after = way[0].partition(_DEEP) if way else ("", "", "")
    if not deep:
        yield way
    elif not (before or after):
        yield way
        yield from _spelt_out(way[1:])
    else:
        yield from _spelt_out((f"{before}*{after}", *way[1:]))
        yield (f"{before}*", _DEEP, f"*{after}", *way[1:])

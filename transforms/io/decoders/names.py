"""Match the fields that a user names to a table's columns."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from ....sketches.errors import ArgumentError

_SEPARATORS = re.compile(r"[\s_#\ufeff-]+")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _squeezed(name: str) -> str:
    return _SEPARATORS.sub("", _folded(name))


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, _folded, _squeezed)


def matching_columns(field: str, names: Sequence[str]) -> list[int]:
    """The columns that spell `field` most closely: exactly, or but for case, or but for spacing."""
    for spell in _SPELLINGS:
        wanted = spell(field)
        if wanted and (found := [column for column, name in enumerate(names) if spell(name) == wanted]):
            return found
    return []


def find_column(field: str, names: Sequence[str], origin: str) -> int | None:
    """The one column for `field`, if there is one."""
    found = matching_columns(field, names)
    if len(found) > 1:
        which = " and ".join(f"{column + 1} ({names[column]!r})" for column in found[:2])
        raise ArgumentError(f"{field!r} could be either of columns {which} of {origin}; rename one of them")
    return found[0] if found else None


def list_columns(names: Sequence[str], most: int = 20) -> str:
    """The first columns, for a message."""
    return ", ".join(repr(name[:40]) for name in names[:most]) + ", ..." * (len(names) > most)

"""The readers' keywords: the flags' names, with their texts or Python's own values."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

from ...sketches.canonical import canonical
from ...sketches.errors import ArgumentError, suggest
from ...sketches.history.measures import MeasureLike
from ..model.calendar import parse_window
from ..model.clock import Duration, as_duration
from .selection import Rollup, Selection
from .settings import Range, Time, parse_per, parse_query_rollup, parse_range, parse_selection

Place = str | os.PathLike[str]


class Choice(TypedDict, total=False):
    """The keywords that choose and merge stored sketches."""

    window: Duration | None
    timezone: str | None
    each: bool
    merge_groups: bool
    since: Time | None
    until: Time | None
    group: str | Iterable[str] | None
    view: str | None


class Slice(Choice, total=False):
    """Those, and the keywords about a group's fields."""

    by: str | int | Iterable[str | int] | None
    where: str | None


class Rolling(Slice, total=False):
    """Those, and how often a window starts."""

    slide: Duration | None


class Historical(Rolling, total=False):
    """Those, and the keywords about each key's history."""

    across: MeasureLike
    per: Duration | None


def parse_choice(given: Mapping[str, Any], kind: type, *, lenient: bool = False) -> tuple[Rollup, Selection]:
    """`kind` has the keywords that are allowed."""
    for name in given.keys() - kind.__annotations__.keys():
        raise TypeError(f"unexpected keyword {name!r}{suggest(name, list(kind.__annotations__))}")

    def length(name: str) -> int | str | None:
        if isinstance(value := given.get(name), str):
            return (parse_per if name == "per" else parse_window)(value)
        return None if value is None else as_duration(name, value)

    flags: tuple[bool, bool] = given.get("each", False), given.get("merge_groups", False)
    rollup = parse_query_rollup(
        length("window"),
        given.get("timezone"),
        *flags,
        length("slide"),
        given.get("across", "sum"),
        length("per"),
        lenient=lenient,
    )
    times, groups, by = (given.get("since"), given.get("until")), given.get("group"), given.get("by")
    return rollup, parse_selection(
        *times, texts(groups), given.get("view"), rollup, texts(by), given.get("where")
    )


def several(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else (given,)


def texts(given: Any) -> tuple[str, ...]:
    """Keys and groups, spelt as a sketch spells them: the number 7 is the text "7"."""
    values = () if given is None else several(given)
    return tuple(
        one if isinstance(one, str) else canonical(one).decode(errors="surrogateescape") for one in values
    )


def places(locations: Any) -> tuple[str, ...]:
    if not (found := tuple(map(os.fspath, several(locations)))):
        raise ArgumentError("`locations` is empty")
    return found


def path(given: Place | None) -> str | None:
    return None if given is None else os.fspath(given)


def time_range(setting: str, given: str | Range | None) -> Range | None:
    if isinstance(given, str):
        return parse_range(given)
    if given is not None and len(several(given)) != 2:
        raise ArgumentError(f"`{setting}` is a text START/END or a pair (start, end), not {given!r:.60}")
    return given


def need_follow(follow: bool, **given: object) -> None:
    for name, value in given.items():
        if not follow and value not in (None, ()):
            raise ArgumentError(f"`{name}` needs `follow`")

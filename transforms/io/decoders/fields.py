"""Which fields of a record make an event, and how their numbers and times are spelt."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from ....sketches.errors import ArgumentError, suggest
from ...model.clock import PER_SECOND, parse_zone
from ...model.views import View, check_view, naming
from ..hashed_keys import SecretFile
from .expressions.inference import NUMBER, TIME, WHOLE
from .expressions.programs import Program, Programs, compile_programs
from .paths import PARENT
from .rules.time_text import check_format

MESSAGE_KEY = "@key"
WHOLE_MESSAGE = "@value"
EITHER_MARK = "either"
DAY_ZERO = {"d": 0, "excel": -25_569}
"""The units of time that count days, and the day since 1970 from which each counts."""
OWN_SETTINGS = ("key", "value", "by", "where", "let", "hash_keys")
"""Those in which views may differ."""

_NAME = re.compile(r"[^\W\d]\w*")


class Constant(NamedTuple):
    """A field that a file's folder or table gives to all its records, as an Arrow scalar."""

    path: str
    item: Any
    sought: bool = False
    """Whether the records are scanned for it too. Those that have it keep their own."""


@dataclass(frozen=True)
class Fields:
    """The fields to read. `a.b` is a nested field, unless a field has that very name.

    `@key` is the message's key, `@key.a` a field of it, and `@value` the whole message, which is also
    what an empty `key` means. A decoder settles `time_unit` and `decimal` from the first records that it
    sees, if they are left out. With `allow_rejects`, a job goes on even if most of those are rejected.

    `where` is an SQL condition. `let` names SQL expressions, as a mapping or as "NAME=SQL" texts, and
    any other setting may use such a name in place of a field. `hash_keys` is given as a path.

    `records` is the path of an array whose items are the records, and `@parent.a` a field outside them.
    `null` has the texts that stand for null.
    `log_format` is the nginx format of lines, and `columns` names the cells of rows that have no header.

    `views` maps names to settings of their own, which replace these; a view's `let` adds to this one.

    The last two say which paths need no scan in one input: the `constants` that a file's folder or table
    gives, and the `indexed` paths that are `spared`, since its schema has text there.

    >>> Fields(("region", "client.id"), value="bytes").paths
    ('region', 'client.id', 'bytes')
    """

    key: tuple[str, ...] = ()
    value: str | None = None
    time: str | None = None
    by: tuple[str, ...] = ()
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    allow_rejects: bool = False
    where: str | None = None
    let: tuple[tuple[str, str], ...] = ()
    hash_keys: SecretFile | None = None
    views: tuple[tuple[str, tuple[tuple[str, Any], ...]], ...] = ()
    records: str | None = None
    null: tuple[str, ...] = ()
    log_format: str | None = None
    columns: tuple[str, ...] = ()
    constants: tuple[Constant, ...] = field(default=(), repr=False)
    spared: frozenset[str] = field(default=frozenset(), repr=False)

    def __post_init__(self) -> None:
        for setting in ("key", "by", "null", "columns"):
            given = getattr(self, setting)
            object.__setattr__(
                self, setting, tuple(given) if isinstance(given, list | tuple) else _one(given)
            )
        object.__setattr__(self, "let", _definitions(self.let))
        for setting, path in self.settings:
            if not isinstance(path, str) or not path:
                raise ArgumentError(f"`{setting}` must be the name of a field, not {path!r}")
        if not all(isinstance(text, str) for text in self.null):
            raise ArgumentError(f"`null` must be one text or several, not {self.null!r}")
        if self.time_unit not in (None, *(units := (*PER_SECOND, *DAY_ZERO))):
            raise ArgumentError(f"`time_unit` must be one of {', '.join(units)}, not {self.time_unit!r}")
        if self.decimal not in (None, ".", ",", EITHER_MARK):
            raise ArgumentError(f"`decimal` must be '.' or ',', not {self.decimal!r}")
        for setting in ("time_format", "time_unit"):
            if self.time is None and getattr(self, setting) is not None:
                raise ArgumentError(f"`{setting}` describes the time field: name one with `time`")
        if self.time_format is not None:
            if self.time_unit is not None:
                raise ArgumentError("give `time_format` for text or `time_unit` for numbers, not both")
            check_format(self.time_format, self.time or "")
        parse_zone(self.timezone)
        if self.where is not None and not (isinstance(self.where, str) and self.where.strip()):
            raise ArgumentError(f"`where` must be an SQL condition, not {self.where!r}")
        if not isinstance(self.hash_keys, SecretFile | None):
            object.__setattr__(self, "hash_keys", SecretFile.examine(self.hash_keys))
        object.__setattr__(self, "views", tuple(self._checked_views()))
        if not self.views:
            self._check_programs()

    def _checked_views(self) -> Iterator[tuple[str, tuple[tuple[str, Any], ...]]]:
        for name, given in _as_dict(self.views or (), "`views` must map names to settings").items():
            with naming(check_view(name)):
                own = _as_dict(given, "its settings must be a mapping")
                view = self._view(own)
            own = {setting: getattr(view, setting) for setting in own} | {"let": view.let[len(self.let) :]}
            yield name, tuple(own.items())

    def _view(self, own: Mapping[str, Any]) -> "Fields":
        for setting in own:
            if setting not in OWN_SETTINGS:
                hint = suggest(setting, OWN_SETTINGS) or f"; its own are {', '.join(OWN_SETTINGS)}"
                raise ArgumentError(f"a view cannot have a `{setting}` of its own{hint}")
        more = _definitions(own.get("let"))
        if self.time in dict(more):
            raise ArgumentError(f"`time` is the same in every view, so define {self.time} outside them")
        settings: dict[str, Any] = {**own, "let": self.let + more, "views": ()}
        return replace(self, **settings)

    @cached_property
    def each_view(self) -> Mapping[View, "Fields"]:
        """The whole settings of each view, in order."""
        return {name: self._view(dict(own)) for name, own in self.views} or {None: replace(self)}

    def only(self, view: View) -> "Fields":
        """The same without the other views."""
        return replace(self, views=tuple(one for one in self.views if one[0] == view))

    def _in_views(self, paths: Callable[["Fields"], tuple[str, ...]]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(path for view in self.each_view.values() for path in paths(view)))

    @property
    def has_key(self) -> bool:
        return all(view.key for view in self.each_view.values())

    @property
    def may_be_missing(self) -> bool:
        """Whether a record that lacks one of `paths` can still be of use."""
        return self.has_expressions or bool(self.views) or any(one.sought for one in self.constants)

    def _check_programs(self) -> None:
        if self.programs.derived or self.programs.where:
            for setting, name in self.settings:
                if (program := self.program_for(setting, name)) and not program.is_scalar:
                    raise ArgumentError(f"`let` {name} is {program.type}, which cannot be the `{setting}`")
            if not self.used_paths:
                raise ArgumentError(
                    "the expressions use no field; in SQL, 'a' is text and a or \"a\" a field"
                )

    @property
    def has_expressions(self) -> bool:
        return self.where is not None or bool(self.let)

    @property
    def programs(self) -> Programs:
        return compile_programs(self.where, self.let)

    def program_for(self, setting: str, name: str) -> Program | None:
        """The expression that `name` stands for in this setting, unless it is a field."""
        programs = self.programs
        return {"value": programs.values, "time": programs.times}.get(setting, programs.derived).get(name)

    @property
    def parent_paths(self) -> tuple[str, ...]:
        """Those of the `paths` that lie outside the records, in what holds them."""
        return tuple(path for path in self.paths if self.records is not None and path.startswith(PARENT))

    @property
    def records_path(self) -> str:
        """`records`, also if spelt as in jq or JSONPath. It is empty for a document that is the array."""
        path = re.sub(r"^\$?\.|\[\*?\]", "", self.records or "")
        return "" if path == WHOLE_MESSAGE else path

    @property
    def key_paths(self) -> tuple[str, ...]:
        return self.key or (WHOLE_MESSAGE,)

    @property
    def settings(self) -> list[tuple[str, str]]:
        """Each field or expression that makes an event, after the setting that names it."""
        others = {"value": self.value, "time": self.time}
        return [
            *(("key", name) for name in self.key_paths),
            *((setting, name) for setting, name in others.items() if name is not None),
            *(("by", name) for name in self.by),
        ]

    @property
    def paths(self) -> tuple[str, ...]:
        """Each field to read from the records, once."""
        given = {one.path for one in self.constants if not one.sought}
        return tuple(path for path in self.used_paths if path not in given)

    @property
    def used_paths(self) -> tuple[str, ...]:
        """The `paths` and the `constants`."""
        if self.views:
            return self._in_views(lambda view: view.used_paths)
        named = [name for setting, name in self.settings if not self.program_for(setting, name)]
        return tuple(path for path in dict.fromkeys([*named, *self.operand_paths]) if path not in self.spared)

    @property
    def operand_paths(self) -> tuple[str, ...]:
        """The fields that the expressions in use read."""
        return tuple(dict.fromkeys(o.path for program in self._programs_used() for o in program.operands))

    @property
    def indexed(self) -> dict[str, str]:
        """The paths such as a[1] that only expressions read, each with the field, a, which may be text."""
        views = self.each_view.values()
        named = {name for view in views for _, name in view.settings}
        programs = [program for view in views for program in view._programs_used()]
        return {path: whole for program in programs for path, whole in program.indexed if path not in named}

    @property
    def number_paths(self) -> tuple[str, ...]:
        """The fields that are read as numbers, and so show the decimal mark."""
        if self.views:
            return self._in_views(lambda view: view.number_paths)
        named = [] if self.value is None or self.program_for("value", self.value) else [self.value]
        operands = [operand for program in self._programs_used() for operand in program.operands]
        return tuple(dict.fromkeys(named + [o.path for o in operands if o.type in (NUMBER, WHOLE)]))

    @property
    def compared_times(self) -> tuple[str, ...]:
        """The fields, other than `time`, that the expressions in use read as times."""
        if self.views:
            return self._in_views(lambda view: view.compared_times)
        operands = [operand for program in self._programs_used() for operand in program.operands]
        return tuple(dict.fromkeys(o.path for o in operands if o.type == TIME and o.path != self.time))

    def _programs_used(self) -> list[Program]:
        programs = [self.programs.where, *(self.program_for(*use) for use in self.settings)]
        return [program for program in programs if program]

    def subject(self, setting: str, name: str) -> str:
        """How a message refers to what a setting names."""
        if name == WHOLE_MESSAGE and setting == "key" and not self.key:
            return "the whole record, which is the key unless `key` names a field,"
        return f"the `{setting}` field {name!r}"

    def describe(self, path: str) -> str:
        """How a message refers to one of `paths`."""
        if self.views:
            view, fields = next(pair for pair in self.each_view.items() if path in pair[1].used_paths)
            return fields.describe(path) + ("" if path == self.time else f" of the view {view}")
        for setting, name in self.settings:
            if name == path and not self.program_for(setting, name):
                return self.subject(setting, name)
        user = next(p for p in self._programs_used() if any(o.path == path for o in p.operands))
        return f"the field {path!r} in {user.subject}"


def _as_dict(given: Any, complaint: str) -> dict[Any, Any]:
    try:
        return dict(given)
    except (TypeError, ValueError):
        raise ArgumentError(f"{complaint}, unlike {given!r:.60}") from None


def _one(name: Any) -> tuple[Any, ...]:
    return () if name is None else (name,)


def _definitions(given: Any) -> tuple[tuple[str, str], ...]:
    """`let` as (name, SQL) pairs."""
    items = (
        given.items()
        if isinstance(given, Mapping)
        else given
        if isinstance(given, list | tuple)
        else _one(given)
    )
    found: dict[str, str] = {}
    for item in items:
        match item.split("=", 1) if isinstance(item, str) else item:
            case (str(name), str(text)) if _NAME.fullmatch(name := name.strip()) and text.strip():
                if name in found:
                    raise ArgumentError(f"`let` gives the name {name} twice")
                found[name] = text.strip()
            case _:
                raise ArgumentError(
                    f"`let` must be NAME=SQL, with a name of letters, digits and _, not {item!r}"
                )
    return tuple(found.items())

"""Which fields of a record make an event, and how their numbers and times are spelt."""

from dataclasses import dataclass

from ....sketches.errors import ArgumentError
from ...model.clock import PER_SECOND
from .rules.time_text import check_format
from .rules.zones import parse_zone

MESSAGE_KEY = "@key"
WHOLE_MESSAGE = "@value"
EITHER_MARK = "either"


@dataclass(frozen=True)
class Fields:
    """The fields to read. `a.b` is a nested field, unless a field has that very name.

    `@key` is the message's key, `@key.a` a field of it, and `@value` the whole message, which is also
    what an empty `key` means. A decoder settles `time_unit` and `decimal` from the first records that it
    sees, if they are left out. With `allow_rejects`, a job goes on even if most of those are rejected.

    >>> Fields(("region", "client.id"), value="bytes").paths
    ('region', 'client.id', 'bytes')
    """

    key: tuple[str, ...] = ()
    value: str | None = None
    time: str | None = None
    by: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    allow_rejects: bool = False

    def __post_init__(self) -> None:
        given: object = self.key
        object.__setattr__(self, "key", (given,) if isinstance(given, str) else tuple(self.key))
        for setting, path in self.settings:
            if not isinstance(path, str) or not path:
                raise ArgumentError(f"`{setting}` must be the name of a field, not {path!r}")
        if self.time_unit not in (None, *PER_SECOND):
            raise ArgumentError(f"`time_unit` must be one of {', '.join(PER_SECOND)}, not {self.time_unit!r}")
        if self.decimal not in (None, ".", ",", EITHER_MARK):
            raise ArgumentError(f"`decimal` must be '.' or ',', not {self.decimal!r}")
        for setting in ("time_format", "time_unit", "timezone"):
            if self.time is None and getattr(self, setting) is not None:
                raise ArgumentError(f"`{setting}` describes the time field: name one with `time`")
        if self.time_format is not None:
            if self.time_unit is not None:
                raise ArgumentError("give `time_format` for text or `time_unit` for numbers, not both")
            check_format(self.time_format)
        parse_zone(self.timezone)

    @property
    def key_paths(self) -> tuple[str, ...]:
        return self.key or (WHOLE_MESSAGE,)

    @property
    def settings(self) -> list[tuple[str, str]]:
        """Each field to read, after the setting that names it."""
        others = {"value": self.value, "time": self.time, "by": self.by}
        keys = [("key", path) for path in self.key_paths]
        return keys + [(setting, path) for setting, path in others.items() if path is not None]

    @property
    def paths(self) -> tuple[str, ...]:
        """Each field to read, once."""
        return tuple(dict.fromkeys(path for _, path in self.settings))

    def describe(self, path: str) -> str:
        """How a message refers to this field."""
        if path == WHOLE_MESSAGE and not self.key:
            return "the whole record, which is the key unless `key` names a field,"
        setting = next(setting for setting, named in self.settings if named == path)
        return f"the `{setting}` field {path!r}"

"""Single field values as Python objects, for the rules that take over where a kernel declines."""

import re
from dataclasses import dataclass
from datetime import datetime

from ...model.clock import DAY, EARLIEST, LATEST, MICROSECOND
from ...model.rejects import Reason
from .paths import IN_ARRAY
from .rules.zones import WALL_EPOCH

# Without padding, it must have a capital after its first letter and not only capitals, as few words do.
_BASE64 = re.compile(r"(?=(?:.{4}){1,12}$)(?:[\w+/]+==?|(?=.+[A-Z])(?=.*[^A-Z])[\w+/]+)", re.ASCII)
_CONNECT_ADVICE = (
    "its scale needs Kafka Connect's schema: have the converter send that (schemas.enable=true) or numbers "
    "(decimal.format=NUMERIC), or Debezium send text (decimal.handling.mode=string)"
)
_VARIABLE_ADVICE = (
    "have Debezium send its schema (schemas.enable=true) or text (decimal.handling.mode=string)"
)


class UnusableError(Exception):
    """A field's value that cannot be a key, a value or a time. The arguments are parts of a `Reason`."""

    def __init__(self, cause: str, detail: str = "", advice: str = "") -> None:
        super().__init__(cause, detail, advice)

    def reason(self, subject: str) -> Reason:
        cause, detail, advice = self.args
        return Reason(cause, subject, detail, advice)

    def __str__(self) -> str:
        return str(self.reason(""))


@dataclass(frozen=True, slots=True)
class Stamp:
    """A time in a format's own type, or parsed from text."""

    microseconds: int
    zoned: bool
    is_date: bool = False

    @classmethod
    def of_days(cls, days: int) -> "Stamp":
        return cls(days * DAY, zoned=False, is_date=True)

    @classmethod
    def of_datetime(cls, time: datetime) -> "Stamp":
        offset = time.utcoffset()
        wall_time = (time.replace(tzinfo=None) - WALL_EPOCH) // MICROSECOND
        return cls(wall_time - (offset // MICROSECOND if offset else 0), zoned=offset is not None)

    def checked(self) -> "Stamp":
        if not EARLIEST <= self.microseconds <= LATEST:
            raise UnusableError("is outside the years 1 to 9999")
        return self

    def text(self) -> str:
        time = WALL_EPOCH + self.checked().microseconds * MICROSECOND
        return time.date().isoformat() if self.is_date else time.isoformat() + "Z" * self.zoned


def as_text(item: object) -> str | None:
    """Text, or bytes read as text; None for anything else."""
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    return item if isinstance(item, str) else None


def refuse(item: object, wanted: str, advice: str = "") -> UnusableError:
    """The error for an item that is not `wanted`."""
    if item is None:
        return UnusableError("is null")
    if isinstance(item, dict):
        decimal = f"if they are scale and value, {_VARIABLE_ADVICE}" * (wanted == "a number")
        return UnusableError(f"is not {wanted}", "it has fields of its own, so name one of them", decimal)
    if isinstance(item, list):
        return UnusableError(f"is not {wanted}", "it is an array", IN_ARRAY)
    if wanted == "a number" and not advice and _BASE64.fullmatch(as_text(item) or ""):
        advice = f"if it is a decimal in base64, {_CONNECT_ADVICE}"
    return UnusableError(f"is not {wanted}", show(item), advice)


def show(item: object) -> str:
    """A short, one-line quotation of an item."""
    if (text := as_text(item)) is not None:
        return repr(text[:40]) + "..." * (len(text) > 40)
    if isinstance(item, bool):
        return str(item).lower()
    return "a time" if isinstance(item, Stamp) else f"{item!s:.40}"

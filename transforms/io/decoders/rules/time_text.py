"""Times written as text: ISO 8601, or a stated `strptime` format."""

import re
import shlex
from datetime import UTC, date, datetime
from functools import lru_cache

from .....sketches.errors import ArgumentError
from ....model.clock import DAY, SECOND
from ..items import Stamp
from .zones import WALL_EPOCH

_ISO = re.compile(
    r"""(?P<year>\d{4})
        (?: (?P<dash>[-/])? (?P<month>\d(?(dash)\d?|\d)) (?(dash)(?P=dash)) (?P<day>\d(?(dash)\d?|\d))
          | -?W (?P<week>\d\d) -? (?P<weekday>[1-7])
          | -? (?P<ordinal>\d{3}) )
        (?: [T\ ] (?P<hour>\d\d|\d(?=:))  # spreadsheets drop leading zeros
            (?: (?P<colon>:?) (?P<minute>[0-5]\d)
                (?: (?P=colon) (?P<second>[0-5]\d|60) (?: [.,] (?P<fraction>\d{1,30}) )? )? )?
            (?: \ ? (?P<zone> Z | UTC | GMT
                  | (?:UTC|GMT)? (?P<sign>[-+\u2212]) (?P<hours>[01]\d|2[0-3])
                    (?: :? (?P<minutes>[0-5]\d) (?: : (?P<seconds>[0-5]\d) )? )? )
                (?: \[ [^]]{1,60} \] | \ [A-Z]{3,5} )?  # the zone's name, as Java and Go add it
            )? )?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
DIRECTIVE = re.compile(r"%(.?)", re.DOTALL)
# These directives need one of the others listed, or `strptime` ignores them or uses a default.
_COMPANIONS = (
    ("p", "I", "%I for the hour, not %H"),
    ("I", "p", "%p for AM and PM; %H is the hour of 24"),
    ("d", "mbB", "a month (%m is the month, %M the minute)"),
    ("M", "HI", "an hour (%m is the month, %M the minute)"),
    ("U", "aAuw", "a day of the week"),
    ("W", "aAuw", "a day of the week"),
)
_UTC_NAME = re.compile(r"%[%Z]")


def parse_iso(text: str) -> Stamp | None:
    """A date, or a date and time, with or without a zone; None for anything else.

    >>> parse_iso("1970-01-01 01:00:01.5+01:00")
    Stamp(microseconds=1500000, zoned=True, is_date=False)
    """
    if not (match := _ISO.fullmatch(text.strip())):
        return None
    try:
        days = _day(match) - WALL_EPOCH.toordinal()
    except ValueError:
        return None
    clock = _seconds(*match.group("hour", "minute", "second")) * SECOND
    clock += int((match["fraction"] or "")[:6].ljust(6, "0"))
    if int(match["hour"] or 0) >= 24 and clock != DAY:  # 24:00 is the end of the day
        return None
    offset = _seconds(*match.group("hours", "minutes", "seconds")) * (1 if match["sign"] == "+" else -1)
    return Stamp(days * DAY + clock - offset * SECOND, zoned=match["zone"] is not None)


def _seconds(hours: str | None, minutes: str | None, seconds: str | None) -> int:
    return int(hours or 0) * 3600 + int(minutes or 0) * 60 + int(seconds or 0)


def _day(match: re.Match[str]) -> int:
    year = int(match["year"])
    if match["month"]:
        return date(year, int(match["month"]), int(match["day"])).toordinal()
    if match["week"]:
        return date.fromisocalendar(year, int(match["week"]), int(match["weekday"])).toordinal()
    day = date(year, 1, 1).toordinal() + int(match["ordinal"]) - 1
    if date.fromordinal(day).year != year:
        raise ValueError("the year has no such day")
    return day


@lru_cache(maxsize=4096)
def parse_formatted(text: str, time_format: str) -> Stamp | None:
    """The time that `text` spells in `time_format`, or None."""
    for spelling in _spellings(time_format):
        try:
            time = datetime.strptime(text.strip(), spelling)
        except ValueError:
            continue
        named_utc = spelling != time_format and time.tzinfo is None
        return Stamp.of_datetime(time.replace(tzinfo=UTC) if named_utc else time)
    return None


@lru_cache(maxsize=16)
def _spellings(time_format: str) -> set[str]:
    """`strptime` lets %Z match the machine's zone names, and then ignores it. Here it means UTC."""
    return {
        _UTC_NAME.sub(lambda match, name=name: name if match[0] == "%Z" else "%%", time_format)  # type: ignore[misc]
        for name in ("UTC", "GMT")
    }


def advise_adding(part: str, field: str) -> str:
    """How to put the year or the day before the times in `field`. A format must follow."""
    blank = "YYYY" if part == "year" else "YYYY-MM-DD"
    return (
        f"""for times without a {part}, give `let` "dated='{blank} ' || \\"{field}\\"" with the {part} """
        f"in place of {blank}, set `time` to dated"
    )


def check_format(time_format: str, field: str = "time") -> None:
    example = "such as '%d/%m/%Y %H:%M:%S'"
    directives = [letter for letter in DIRECTIVE.findall(time_format) if letter != "%"]
    if "s" in directives:
        raise ArgumentError("for seconds since the epoch, set `time_unit` to s and leave out `time_format`")
    if unknown := [letter for letter in directives if not letter or letter not in "aAbBdfGHIjmMpSuUVwWyYzZ"]:
        raise ArgumentError(f"`time_format` cannot use %{unknown[0]}; give a strptime format, {example}")
    if not set(directives) & set("YyG"):
        part, lead = ("year", "%Y") if set(directives) & set("djmbBUVW") else ("day", "%Y-%m-%d")
        advice = (
            f"; {advise_adding(part, field)}, and `time_format` to {shlex.quote(f'{lead} {time_format}')}"
        )
        raise ArgumentError(
            f"`time_format` must be a strptime format that has a year, {example}{advice * bool(directives)}"
        )
    if len(set(directives)) < len(directives):
        raise ArgumentError(
            f"`time_format` repeats a directive (%m is the month, %M the minute): {time_format!r}"
        )
    for letter, companions, needed in _COMPANIONS:
        if letter in directives and not set(companions) & set(directives):
            raise ArgumentError(f"`time_format` has %{letter}, and so needs {needed}: {time_format!r}")

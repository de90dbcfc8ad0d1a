"""Work out from the first times which setting would read them, for a message to name."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date

from .....sketches.errors import ArgumentError
from ....model.clock import DAY, EARLIEST, LATEST, PER_SECOND, SECOND, format_instant
from ..fields import DAY_ZERO
from .time_kernels import PLAUSIBLE_FROM, PLAUSIBLE_TO
from .time_text import advise_adding, check_format, parse_formatted, parse_iso

_YEAR_2050 = 2_524_608_000
_TICKS = range(630_822_816 * 10**9, 646_602_048 * 10**9)
""".NET's count of 100 ns since the year 1, from 2000 to 2050. As nanoseconds since 1970, it is 1990."""
_DIGIT_FORMATS = {
    4: ["%Y"],
    6: ["%Y%m", "%y%m%d", "%d%m%y", "%m%d%y"],
    8: ["%d%m%Y", "%m%d%Y"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"],
    17: ["%Y%m%d%H%M%S%f"],
}
_YEARS = range(-2_208_988_800 * SECOND, 4_102_444_800 * SECOND)
"""From 1900 to 2099."""
_DAY_COUNTS = {"d": "days since 1970", "excel": "a spreadsheet's day numbers"}

_SAMPLES = 5
_CLOCK = re.compile(
    r"""(?<!\d) \d\d? : \d\d (?P<seconds> :\d\d (?: (?P<point>[.,:]) \d+ )? )? (?!\d)
        (?P<half> \ ?[AP]M\b )?""",
    re.VERBOSE | re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:[-+]\d\d:?\d\d|Z)(?= \d{4}$|\W*$)")
_WORD = re.compile(r"(?<!%)[A-Za-z]{3,}")
_NUMBER = re.compile(r"\d+")
_NAMES = {
    **{
        f"{date(2001, month, 1):%{letter}}".lower(): f"%{letter}" for letter in "Bb" for month in range(1, 13)
    },
    **{f"{date(2001, 1, day):%{letter}}".lower(): f"%{letter}" for letter in "Aa" for day in range(1, 8)},
    "utc": "%Z",
    "gmt": "%Z",
}


def advise_unit(numbers: Sequence[float], unit: str) -> str | None:
    """What else the numbers may be that `unit` was guessed for, to follow their field's name."""
    middle = sorted(numbers)[len(numbers) // 2]
    formats = _digit_formats({str(number).removesuffix(".0") for number in numbers if number > 0})
    others = [f"if they are dates, set `time_format` to {_choices(formats)}"] if formats else []
    if int(middle) in _TICKS:
        others.append("if they are .NET ticks, subtract 621355968000000000 and multiply by 100 with `let`")
    example = middle
    if not others and PLAUSIBLE_FROM <= middle / PER_SECOND[unit] < _YEAR_2050:
        # A placeholder among real times.
        if (example := min(numbers)) >= PLAUSIBLE_FROM:
            return None
        others.append(f"if it stands for null, give `null` {example}")
    for name, day_zero in DAY_ZERO.items():
        if 0 < example == middle < PLAUSIBLE_TO * SECOND // DAY - day_zero and example + day_zero >= 0:
            day = format_instant((int(example) + day_zero) * DAY)[:10]
            others.append(f"if they are {_DAY_COUNTS[name]}, which makes it {day}, set `time_unit` to {name}")
    time = min(max(int(example * SECOND / PER_SECOND[unit]), EARLIEST), LATEST)
    meant = f"if that is meant, set `time_unit` to {unit}"
    return "; ".join([f"count from 1970, so {example} is read as {format_instant(time)}", meant, *others])


def advise_padded(texts: Sequence[str]) -> str | None:
    """Advice for digits that are all dates, if some start with a zero, as a count would not."""
    if not any(text.startswith("0") for text in texts) or not (formats := _digit_formats(set(texts))):
        return None
    return f"set `time_format` to {_choices(formats)}; if they count from the epoch, set `time_unit`"


def _digit_formats(texts: set[str]) -> list[str]:
    """The formats in which all these texts are dates."""
    widths = set(map(len, texts))
    return [
        one
        for one in (_DIGIT_FORMATS.get(widths.pop(), []) if len(widths) == 1 else [])
        if all((stamp := parse_formatted(text, one)) and stamp.microseconds in _YEARS for text in texts)
    ]


def advise_format(texts: Sequence[str], given: str | None, field: str) -> str | None:
    """Advice that names the formats which read more of these texts than the `given` one, or ISO 8601."""
    unread = [text for text in texts if not (parse_formatted(text, given) if given else parse_iso(text))]
    samples = list(dict.fromkeys(unread))
    samples = [" ".join(text.split()) for text in samples[:: len(samples) // _SAMPLES + 1]]
    for lacking, lead in ((None, ""), ("year", "2000 "), ("day", "2000-12-31 ")):
        formats = dict.fromkeys(
            one for text in samples for one in _formats_of(lead + text, lacking == "year")
        )
        fits = {one: sum(parse_formatted(lead + text, one) is not None for text in texts) for one in formats}
        if (most := max(fits.values(), default=0)) > len(texts) - len(unread):
            best = [one for one, count in fits.items() if count == most]
            if lacking:
                return f"{advise_adding(lacking, field)}, and `time_format` to {_choices(best, after='%Y ')}"
            return (
                f"set `time_format` to {_choices(best)}{', which fits the first records' * (len(best) == 1)}"
            )
    return None


def _choices(formats: Sequence[str], after: str = "") -> str:
    if len(formats) == 1:
        return shlex.quote(formats[0])
    firsts = [_first_part(one.removeprefix(after)) for one in formats]
    return " or ".join(
        shlex.quote(one) + f" if the {first} comes first" * (firsts.count(first) == 1)
        for one, first in zip(formats, firsts, strict=True)
    )


def _first_part(time_format: str) -> str:
    return {"d": "day", "y": "year", "Y": "year"}.get(re.findall("%([dmbByY])", time_format)[0], "month")


def _formats_of(text: str, year_added: bool) -> Iterator[str]:
    """The formats that have the shape of this text, whether or not its numbers are in range."""
    if len(text) > 80:
        return
    shape = text.replace("%", "%%")
    # In 31/Jan/2026:09:15:00, the clock does not start at the first colon.
    year = re.search(r"\d{4}:(?=\d\d:)", shape)
    if clock := _CLOCK.search(shape, year.end() if year else 0):
        spelling = "%I:%M" if clock["half"] else "%H:%M"
        spelling += ":%S" * bool(clock["seconds"]) + (f"{clock['point']}%f" if clock["point"] else "")
        spelling += f"{clock['half'][:-2]}%p" if clock["half"] else ""
        shape = shape[: clock.start()] + spelling + _OFFSET.sub("%z", shape[clock.end() :])
    shape = _WORD.sub(lambda word: _NAMES.get(word[0].lower(), word[0]), shape)
    if any(word not in ("at", "T", "Z") for word in re.findall(r"(?<!%)[A-Za-z]+", re.sub("%.", " ", shape))):
        return  # such as a zone's abbreviation, which as literal text would be ignored
    widths = [len(number) for number in _NUMBER.findall(shape)]
    orders = list(_orders(widths, named_month="%b" in shape.lower()))
    if year_added:  # a bare number is more likely anything else than a month
        orders = [order for order in orders if "%d" in order]
        orders += [["%Y", "%d", "%m"]] * (["%Y", "%m", "%d"] in orders)
        orders += [["%Y", "%m%d"]] * (widths == [4, 4] and bool(clock))
    for order in orders:
        time_format = shape
        for directive in order:
            time_format = _NUMBER.sub(directive, time_format, count=1)
        with suppress(ArgumentError):
            check_format(time_format)
            yield time_format


def _orders(widths: list[int], named_month: bool) -> Iterator[list[str]]:
    """The directives that a date's numbers, of these widths, may stand for."""
    if widths and widths[0] == 8 and widths[1:] in ([], [6]):
        yield ["%Y%m%d", "%H%M%S"][: len(widths)]
        return
    for order in ("dy", "yd", "y") if named_month else ("dmy", "mdy", "ymd", "my", "ym"):
        if len(order) == len(widths):
            parts = list(zip(order, widths, strict=True))
            whole = len(order) + named_month == 3
            if all(
                width in ((2, 4) if whole else (4,)) if part == "y" else width <= 2 for part, width in parts
            ):
                yield ["%Y" if width == 4 else f"%{part}" for part, width in parts]

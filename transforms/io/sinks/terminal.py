"""Estimates and rejects as people read them."""

import math
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.text import Text

from ...model.calendar import CalendarWindows
from ...model.clock import DAY, format_instant, parse_instant
from ...model.windows import Window, Windows
from ..storage.record import Row

_HEADINGS = ("statistic", "key", "estimate", "95% interval", "±", "certified")
_RIGHT_ALIGNED = {"estimate", "±"}
_STYLES = ("cyan", "", "bold", "dim", "dim", "dim")
# Room for later, larger numbers, so that a live table seldom has to shift its columns.
_LEAST_WIDTHS = (9, 16, 11, 21, 6, 0)
_KEY = _HEADINGS.index("key")


class EstimateTable:
    """A table that is printed as its windows come. Its columns only ever widen, under a new heading."""

    def __init__(self, windows: Windows | None = None) -> None:
        self._calendar = windows if isinstance(windows, CalendarWindows) else None
        self._widths = [0] * len(_HEADINGS)

    def lines(self, windows: Sequence[list[Row]]) -> Iterator[Text]:
        cells = [list(_cells(rows)) for rows in windows]
        widths = self._fit([line for lines in cells for line in lines])
        for rows, lines in zip(windows, cells, strict=True):
            if any(self._widths):
                yield Text()
            yield from _titles(rows[0], self._calendar)
            if widths != self._widths:
                self._widths = widths
                yield self._line(_HEADINGS, ("dim",) * len(_HEADINGS))
                yield Text("  " + "  ".join("─" * width for width in widths if width), "dim")
            yield from (self._line(line, _STYLES) for line in lines)

    def _fit(self, lines: Sequence[Sequence[str]]) -> list[int]:
        widths = list(self._widths)
        for column, texts in enumerate(zip(*lines, strict=True)):
            if widest := max(map(cell_len, texts)):
                widths[column] = max(widths[column], widest, len(_HEADINGS[column]), _LEAST_WIDTHS[column])
        others = sum(width + 2 for width in widths if width) - widths[_KEY]
        widths[_KEY] = min(widths[_KEY], max(shutil.get_terminal_size().columns - others, 20))
        return widths

    def _line(self, texts: Sequence[str], styles: Sequence[str]) -> Text:
        line = Text()
        for heading, text, style, width in zip(_HEADINGS, texts, styles, self._widths, strict=True):
            if width:
                shown = _shorten(text, width)
                gap = " " * (width - cell_len(shown))
                line.append("  ").append(gap + shown if heading in _RIGHT_ALIGNED else shown + gap, style)
        line.rstrip()
        return line


def reject_lines(rejects: Iterable[list[Row]]) -> Iterator[Text]:
    for (row,) in rejects:
        partition = "" if row["partition"] is None else f" partition {row['partition']}"
        yield Text.assemble(
            ("late" if row["late"] else "rejected", "yellow"),
            (f"  {row['view']}" if "view" in row else "", "green"),
            printable(f"  {row['origin']}{partition} at {row['position']}: {row['reason']}"),
        )


def show(lines: Iterable[Text]) -> None:
    """Prints through whatever is `sys.stdout` now, so that a status line can keep itself below."""
    console = Console(file=sys.stdout, force_terminal=True, soft_wrap=True)
    with console.capture() as captured:
        for line in lines:
            console.print(line)
    encoding = console.encoding
    sys.stdout.write(captured.get().encode(encoding, "replace").decode(encoding))
    sys.stdout.flush()


def printable(text: str) -> str:
    """Spells out the characters that a terminal would obey or hide."""
    if text.isprintable():
        return text or '""'
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def format_number(number: float, exact: bool = True) -> str:
    """Whole digits with separators; a fraction only where it tells something."""
    if math.isinf(number):
        return "overflow"
    size = abs(number)
    if size >= (1e15 if exact else 1e12) or 0 < size < 1e-3:
        return f"{number:.4g}".replace("e+", "e")
    if number == round(number) or (size >= 100 and not exact):
        return f"{round(number):,}"
    return f"{number:,.2f}" if size >= 100 else f"{number:.4g}"


def format_window(start: str | None, end: str | None) -> str:
    """Two ISO 8601 instants, without what they have no need to say."""
    if start is None or end is None:
        return "whole input"
    (first_day, first), (last_day, last) = (text.removesuffix("Z").split("T") for text in (start, end))
    if first == last == "00:00:00":
        return f"{first_day} to {last_day}"
    if first[5:] == last[5:] == ":00":
        first, last = first[:5], last[:5]
    return f"{first_day} {first} to {last if first_day == last_day else f'{last_day} {last}'}"


def format_period(window: Window, calendar: CalendarWindows | None) -> str:
    """With its zone. A calendar's windows, or a run of them, are shown by its clocks."""
    if calendar is None:
        return f"{format_window(*map(format_instant, window))} UTC"
    first, last = calendar.earliest(window.start), calendar.earliest(window.end - 1)
    wall = Window(
        calendar.on_wall(Window(window.start, min(first.end, window.end))).start,
        calendar.on_wall(Window(max(last.start, window.start), window.end)).end,
    )
    start, end = map(format_instant, wall)
    is_day = wall.end - wall.start == DAY and wall.start % DAY == 0
    return f"{start[:10] if is_day else format_window(start, end)} {calendar.zone}"


def _titles(row: Row, calendar: CalendarWindows | None) -> Iterator[Text]:
    """One line, or for a comparison one for each side."""

    def title(start: str | None, end: str | None, group: str | None, events: int, final: bool = True) -> Text:
        window = None if start is None or end is None else Window(parse_instant(start), parse_instant(end))
        parts = [Text(format_period(window, calendar) if window else format_window(start, end), "bold")]
        if view := row.get("view"):
            parts.insert(0, Text(view, "bold green"))
        if group is not None:
            parts.append(Text(printable(group), "bold magenta"))
        parts.append(Text(f"{events:,} event{'' if events == 1 else 's'}"))
        if not final:
            parts.append(Text("interim", "yellow"))
        return Text(" · ").join(parts)

    own = title(row["window_start"], row["window_end"], row["group"], row["events"], row["final"])
    if "across" in row:
        own.append(" · ").append(printable(f"each key's {row['across']} per {row['per']}"), "cyan")
    if "before_events" not in row:
        yield own
        return
    before = title(row["before_start"], row["before_end"], row["before_group"], row["before_events"])
    yield Text.assemble(("before  ", "dim"), before)
    yield Text.assemble(("after   ", "dim"), own)


def _cells(rows: list[Row]) -> Iterator[tuple[str, ...]]:
    previous = None
    for row in rows:
        value, lower, upper, exact = row["value"], row["lower"], row["upper"], row["exact"]
        sign = "+" if row["statistic"].startswith("changes:") and value > 0 else ""
        if math.isinf(value):
            interval = "beyond a 64-bit float"
        elif exact:
            interval = "exact"
        elif math.isinf(upper):
            interval = f"{format_number(lower, False)} or more"
        else:
            least, most = (sign + format_number(end, False) for end in (lower, upper))
            interval = "within rounding" if least == most and lower != upper else f"{least} to {most}"
        bounded = not exact and value != 0 and math.isfinite(upper - lower) and math.isfinite(value)
        size, error = row.get("certified_size"), row.get("certified_error")
        yield (
            "" if row["statistic"] == previous else printable(row["statistic"]),
            "" if row.get("key") is None else printable(row["key"]),
            sign + format_number(value, exact),
            interval,
            _percent(max(upper - value, value - lower) / abs(value)) if bounded else "",
            ""
            if size is None or error is None or exact
            else f"{_percent(error)} (k={format_number(size, False)})",
        )
        previous = row["statistic"]


def _percent(share: float) -> str:
    if share < 0.001:
        return "<0.1%"
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}" if share < 10 else ">999%"


def _shorten(text: str, width: int) -> str:
    """Keeps both ends, since paths and addresses often differ only at the last."""
    if cell_len(text) <= width:
        return text
    head = set_cell_size(text, width // 2).rstrip()
    return head + "…" + set_cell_size(text[::-1], width - cell_len(head) - 1).rstrip()[::-1]

"""Cohorts as people read them: a row for each, and a column for each later period."""

import math
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from rich.text import Text

from ...model.calendar import CalendarWindows
from ...model.clock import parse_instant
from ...model.windows import Window, Windows
from ..storage.record import Row
from .terminal import format_period, printable

_CELL = 10


def triangle_lines(rows: Iterable[Row], windows: Windows) -> Iterator[Text]:
    groups: dict[str | None, dict[Window, dict[int, Row]]] = defaultdict(lambda: defaultdict(dict))
    is_exact = is_final = True
    for row in rows:
        first = Window(parse_instant(row["before_start"]), parse_instant(row["before_end"]))
        later = windows.slice_of(parse_instant(row["window_start"])) - windows.slice_of(first.start)
        groups[row["group"]][first][later] = row
        is_exact, is_final = is_exact and row["exact"], is_final and row["final"]
    for group, cohorts in groups.items():
        if group is not None:
            yield Text(printable(group), "bold magenta")
        yield from _triangle(cohorts, windows)
    doubt = "All are exact." if is_exact else "± is the wider side of a 95% interval."
    yield Text(f"+N is the share of the keys that are there N periods later. {doubt}", "dim")
    if not is_final:
        yield Text("Some periods are interim.", "yellow")


def _triangle(cohorts: Mapping[Window, Mapping[int, Row]], windows: Windows) -> Iterator[Text]:
    """Columns that the terminal has no room for follow below."""
    calendar = windows if isinstance(windows, CalendarWindows) else None
    names = [format_period(first, calendar) for first in cohorts]
    sizes = [_size(cells[0]) for cells in cohorts.values()]
    widths = [max(map(len, (*names, "first seen"))), max(map(len, (*sizes, "keys")))]

    def line(texts: Sequence[str], style: str = "") -> Text:
        name, size, *cells = texts
        shares = "".join(cell.rjust(_CELL) for cell in cells)
        return Text(f"  {name:<{widths[0]}}  {size:>{widths[1]}}{shares}".rstrip(), style)

    room = max((shutil.get_terminal_size().columns - sum(widths) - 4) // _CELL, 1)
    last = max(max(cells) for cells in cohorts.values())
    for start in range(1, max(last, 1) + 1, room):
        columns = range(start, min(start + room, last + 1))
        yield line(["first seen", "keys", *(f"+{later}" for later in columns)], "dim")
        for name, size, cells in zip(names, sizes, cohorts.values(), strict=True):
            if start == 1 or max(cells) >= start:
                yield line([name, size, *(_share(cells.get(later), cells[0]) for later in columns)])
        yield Text()


def _margin(row: Row) -> float:
    return float(max(row["upper"] - row["value"], row["value"] - row["lower"]))


def _size(row: Row) -> str:
    return f"{row['value']:,.0f}" + ("" if row["exact"] else f" ±{_margin(row):,.0f}")


def _share(cell: Row | None, cohort: Row) -> str:
    """The errors are added as if independent. They tend to move together, so this errs on the wide side."""
    if cell is None or not (keys := cohort["value"]):
        return ""
    share = min(cell["value"] / keys, 1)
    if cell["exact"] and cohort["exact"]:
        return f"{share:.1%}"
    margin = math.hypot(_margin(cell), share * _margin(cohort)) / keys
    return f"{share:.0%} ±{math.ceil(100 * min(margin, 1))}"

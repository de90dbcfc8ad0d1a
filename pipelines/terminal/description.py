"""The descriptions of stored sketches, printed."""

import sys
from collections.abc import Iterable, Iterator

from rich.cells import cell_len
from rich.text import Text

from ...transforms.io.sinks.encodings import JsonLines
from ...transforms.io.sinks.stream import quiet_pipe, write_stdout
from ...transforms.io.sinks.terminal import format_number, format_window, printable, show
from ...transforms.io.sinks.writer import writing
from ...transforms.io.storage.record import Row
from ...transforms.store.description import description_of
from ...transforms.store.locations import Found

_NUMBERS = ("events", "total", "rejected", "late", "size", "seed", "bytes")


def print_descriptions(records: Iterable[Found]) -> None:
    """A table on a terminal, and JSON Lines otherwise."""
    descriptions = map(description_of, records)
    with writing("descriptions", "standard output"), quiet_pipe():
        if sys.stdout.isatty():
            show(_table(list(descriptions)))
        else:
            for description in descriptions:
                write_stdout(JsonLines().encode([description]))


def _table(descriptions: list[Row]) -> Iterator[Text]:
    """What all the sketches have in common is said once, below, so that the table stays narrow."""
    if not descriptions:
        return
    cells = [_cells(description) for description in descriptions]
    varied = [
        name
        for name in cells[0]
        if name in ("window (UTC)", "events", "bytes") or len({row[name] for row in cells}) > 1
    ]
    widths = {name: max(len(name), *(cell_len(row[name]) for row in cells)) for name in varied}

    def line(row: dict[str, str], style: str = "") -> Text:
        gaps = {name: " " * (width - cell_len(row[name])) for name, width in widths.items()}
        padded = (gap + row[name] if name in _NUMBERS else row[name] + gap for name, gap in gaps.items())
        return Text("  ".join(padded).rstrip(), style)

    yield line({name: name for name in varied}, "bold")
    yield line({name: "─" * width for name, width in widths.items()}, "dim")
    yield from map(line, cells)
    yield Text()
    events, size = (sum(description[name] for description in descriptions) for name in ("events", "bytes"))
    yield Text(f"sketches {len(cells):,} · events {events:,} · bytes {size:,}", "bold")
    yield Text(" · ".join(f"{name} {text}" for name, text in cells[0].items() if name not in varied and text))


def _cells(description: Row) -> dict[str, str]:
    questions = dict.fromkeys(map(_question, description["coverage"] or ()))
    return {
        "window (UTC)": format_window(description["window_start"], description["window_end"]),
        "group": "" if description["group"] is None else printable(description["group"]),
        "state": "amendment"
        if "amendment" in description
        else "final"
        if description["final"]
        else "interim",
        "kind": printable(description["kind"]),
        **{
            name: str(description[name]) if name == "seed" else format_number(description[name])
            for name in _NUMBERS
        },
        "sources": ", ".join(map(printable, description["sources"])),
        "question": "; ".join(map(printable, filter(None, questions))),
    }


def _question(holding: Row) -> str:
    settings = (holding["question"] or {}).items()
    return " ".join(f"--{name} {value}" for name, value in settings if name not in ("sketch", "seed"))

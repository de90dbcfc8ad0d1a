"""A profile's findings as tables, and what to do in plain words."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple

from rich import box
from rich.console import Console
from rich.table import Table

from ...transforms.io.sinks.terminal import format_number
from .findings import Findings
from .sizing import SCHEMES, SMALLEST, has_relative_error

_NAMES = {"ppswor": "ℓ1 (ppswor)", "lp": "ℓ2 (lp)", "concave": "concave"}
_WORTH_TWO_PASSES = 4
"""A two-pass sketch is mentioned when it is this many times smaller."""


def print_findings(findings: Findings) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = min(console.width, 100)
    sections = (
        (
            "The data",
            "The top two keys' shares are of the sum of frequencies (ℓ1), and of their squares (ℓ2).",
            _data(findings),
        ),
        (
            "Overheads of emulation (and of estimation)",
            "How many times larger than an ideal sample each must be, under any key filter (and under none).",
            _overheads(findings),
        ),
        (
            "Upper bounds on the overhead of emulation",
            "From the top key's share, the Zipf fit, the range of frequencies, and the number of keys.",
            _bounds(findings),
        ),
        (
            f"Size needed for a relative standard error of {_percent(findings.target_error)}",
            f"The least --size for each --sketch, among the powers of two from {SMALLEST}.",
            _sizes(findings),
        ),
    )
    for title, meaning, table in sections:
        console.print(title, style="bold")
        console.print(meaning, style="dim", soft_wrap=not console.is_terminal)
        console.print(table, "", sep="\n")
    for paragraph in _conclusions(findings):
        console.print(paragraph, soft_wrap=not console.is_terminal)


def _conclusions(findings: Findings) -> Iterator[str]:
    target = _percent(findings.target_error)
    for name, value in findings.values.items():
        if not has_relative_error(value):
            yield f"{name} {'overflows' if value else 'is 0'} on this data, so it has no relative error."
    if not findings.sizing:
        return
    universal = findings.sizing["universal"]
    if universal.size is None:
        yield f"No universal sketch reaches {target} on all of these. Allow a larger error."
    elif universal.size >= findings.keys:
        yield f"Use --sketch universal --size {universal.size}. It holds all the keys, so it is exact."
    else:
        yield (
            f"Use --sketch universal --size {universal.size}. On this data its standard errors are at most "
            f"{_percent(universal.error or 0)}, within the {target} asked for. "
            "It reads the data once, and its stored sketches merge."
        )
    size, kind = min((findings.sizing[kind].size or math.inf, kind) for kind in SCHEMES)
    if size < math.inf and size * _WORTH_TWO_PASSES <= (universal.size or math.inf):
        yield (
            f"If stored size matters most, --sketch {kind} --size {size} also reaches {target}. "
            "It reads the data twice, and its windows cannot be merged afterwards."
        )
    yield "These sizes are for one sketch of all this input. A window with more keys can need more."


def _data(findings: Findings) -> Table:
    row = [
        *map(format_number, (findings.events, findings.keys)),
        f"{math.log(findings.keys):.1f}",
        *(", ".join(map(_percent, shares)) for shares in findings.top_shares.values()),
        f"{findings.zipf.exponent:.2f}",
    ]
    return _table(["events", "keys (n)", "ln n", "top two of ℓ1", "top two of ℓ2", "Zipf α"], [row])


def _overheads(findings: Findings) -> Table:
    rows = (
        [target, *(f"{_rough(each.emulation)} ({_rough(each.estimation)})" for each in by_kind.values())]
        for target, by_kind in findings.overheads.items()
    )
    return _table(["target", *(_NAMES[kind] for kind in SCHEMES)], rows)


def _bounds(findings: Findings) -> Table:
    rows = (
        [target, _NAMES[kind], *map(_rough, astuple(bounds))]
        for target, by_kind in findings.bounds.items()
        for kind, bounds in by_kind.items()
    )
    return _table(["target", "sample", "heavy hitter", "sub-Zipf", "near-uniform", "worst case"], rows)


def _sizes(findings: Findings) -> Table:
    def cell(name: str, sizes: dict[str, int | None]) -> str:
        return "" if name not in sizes else format_number(size) if (size := sizes[name]) else "none"

    rows = (
        [
            name,
            f"{'≥ ' * name.startswith('top:')}{format_number(value)}",
            *(cell(name, sizing.sizes) for sizing in findings.sizing.values()),
        ]
        for name, value in findings.values.items()
    )
    return _table(["statistic", "exact value", *findings.sizing], rows)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="")
    for column, heading in enumerate(headings):
        table.add_column(heading, justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def _rough(number: float) -> str:
    return format_number(float(f"{number:.3g}") if number < 1000 else number, exact=False)


def _percent(share: float) -> str:
    return f"{share * 100:.3g}%" if share >= 1e-5 or not share else "under 0.001%"

"""A group's periods against one another, as `compare` has them: every pair, and the cohorts."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, combinations
from operator import attrgetter
from typing import Any

from ...sketches.comparison.comparison import compare
from ...sketches.errors import ArgumentError
from ...sketches.estimate import Estimate
from ...sketches.sample import Sample, bounds_of
from ...sketches.sketch import Sketch
from ...transforms.model.cores import in_forks
from ...transforms.model.estimates import Record
from ...transforms.model.records import WindowSketch
from ...transforms.store.cohorts import cohorts_of, kept_among
from ...transforms.store.questions import KeySelection
from .charts import KeyList, brief, rounded

MOST_CHANGES = 8
_TURNOVER = ("new", "both", "gone")
_MOST_WORK = 1_200_000
"""The keys in a period, times the pairs and cohorts' cells. Beyond this, periods are cut to half of it."""
_LEAST_SIZE = 1024
_WORK_OF_A_FORK = 150_000


def comparisons(periods: Sequence[WindowSketch], keys: KeyList, *, with_cohorts: bool) -> dict[str, Any]:
    """`pairs[j][i]` compares period i with a later j, and `cohorts[i][n]` is i's cohort n periods later.

    `bounds[i]` has [key, lower, upper] in period i for the keys that changed. `cut_to` has the size, if any,
    to which the sketches were cut: for `steps` from one period to the next, for `pairs` and for `cohorts`.
    """
    usual = sorted((period.sketch for period in periods), key=attrgetter("nbytes"))[len(periods) // 2]
    count, held = len(periods), len(usual.sample().keys)
    for_steps = for_cohorts = periods
    cut_to: dict[str, int] = {}
    if held * count**2 > _MOST_WORK:
        size = min(usual.size, max(_LEAST_SIZE, 1 << (_MOST_WORK // 2 // count**2).bit_length() - 1))
        if not all(period.sketch.sample().exact for period in periods):
            for_steps = _cut(periods, usual.size)
            periods = for_cohorts = _cut(for_steps, size)
            cut_to, held = {"steps": usual.size, "pairs": size, "cohorts": size}, size
        elif with_cohorts and not sum((one.sketch for one in periods[1:]), periods[0].sketch).sample().exact:
            # Exact pairs are quick, but a cohort's cell also takes the sum of all the earlier periods.
            for_cohorts, cut_to = _cut(periods, size), {"cohorts": size}
    places = list(combinations(range(count), 2))
    load = held / _WORK_OF_A_FORK
    tasks: list[tuple[Callable[[], Any], float]] = []
    for first, second in places:
        sides = periods[first].sketch, periods[second].sketch
        finer = (for_steps[first].sketch, for_steps[second].sketch) if "steps" in cut_to else None
        tasks.append((partial(_pair, sides, finer if second == first + 1 else None), load))
    kept = [kept_among(count, period) for period in for_cohorts if with_cohorts]
    rows: Iterator[tuple[Callable[[], Any], float]] = (
        (partial(_cohort, cells), 2 * load * (count - row))
        for row, cells in enumerate(cohorts_of(kept, KeySelection()))
    )
    found = list(in_forks(chain(tasks, rows)))
    found, cohorts = found[: len(places)], found[len(places) :]
    pairs: list[list[Any]] = [[] for _ in periods]
    named: dict[int, set[str]] = defaultdict(set)
    for (first, second), (turnover, *lists) in zip(places, found, strict=True):
        for side in first, second:
            named[side].update(key for listed in lists for key, _ in listed)
        rose, fell = ([[keys.number(key), *brief(change)] for key, change in listed] for listed in lists)
        pairs[second].append({"turnover": turnover, "rose": rose, "fell": fell})
    bounds = [list(_bounds(one.sketch.sample(), sorted(named[row]), keys)) for row, one in enumerate(periods)]
    return {"pairs": pairs, "bounds": bounds, "cohorts": cohorts if all(cohorts) else [], "cut_to": cut_to}


def _cut(periods: Sequence[WindowSketch], size: int) -> list[WindowSketch]:
    return [replace(period, sketch=period.sketch.compact(size)) for period in periods]


def _pair(sides: tuple[Sketch, Sketch], finer: tuple[Sketch, Sketch] | None) -> tuple[Any, ...]:
    """The new, returning and lost keys, if this kind of sketch can tell; the rises; and the falls.

    The first three are from the `finer` sides, if there are any.
    """
    both = compare(*sides)
    counted = compare(*finer) if finer else both
    try:
        turnover = [brief(counted.estimate(statistic)) for statistic in _TURNOVER]
    except ArgumentError:
        turnover = None
    return turnover, both.changes(MOST_CHANGES, only="rises"), both.changes(MOST_CHANGES, only="falls")


def _cohort(cells: Callable[[], list[Record]]) -> list[list[float]]:
    """Empty from a kind of sketch that cannot tell."""
    try:
        return [brief(Estimate(*(cell[name] for name in Estimate._fields))) for cell in cells()]
    except ArgumentError:
        return []


def _bounds(sample: Sample, texts: Sequence[str], keys: KeyList) -> Iterator[list[float]]:
    """Keys are found by their text, since one that is not UTF-8 cannot be made from it again."""
    bounds, rows = bounds_of(sample), {text: row for row, text in enumerate(sample.keys.texts())}
    for text in texts:
        ends = (bounds.lower[rows[text]], bounds.upper[rows[text]]) if text in rows else (0.0, bounds.ceiling)
        yield [keys.number(text), *map(rounded, ends)]

"""A group's periods against one another, as `compare` has them: every pair, and the cohorts."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from operator import attrgetter
from typing import Any

from ...sketches.comparison.comparison import compare
from ...sketches.errors import ArgumentError
from ...sketches.estimate import Estimate
from ...sketches.sample import Sample, bounds_of
from ...sketches.sketch import Sketch
from ...transforms.model.cores import in_forks
from ...transforms.model.records import WindowSketch
from ...transforms.store.cohorts import cohort_cells, kept_among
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

    `bounds[i]` has [key, lower, upper] in period i for the keys that changed. `cut_to` is the size to which
    the sketches were cut, if they were.
    """
    usual = sorted((period.sketch for period in periods), key=attrgetter("nbytes"))[len(periods) // 2]
    count, held, size = len(periods), len(usual.sample().keys), None
    if held * count**2 > _MOST_WORK and not all(period.sketch.sample().exact for period in periods):
        size = max(_LEAST_SIZE, 1 << (_MOST_WORK // 2 // count**2).bit_length() - 1)
        held = size = min(size, *(period.sketch.size for period in periods))
        periods = [replace(period, sketch=period.sketch.compact(size)) for period in periods]
    places = list(combinations(range(count), 2))
    load = held / _WORK_OF_A_FORK
    tasks: list[tuple[Callable[[], Any], float]] = [
        (partial(_pair, periods[first].sketch, periods[second].sketch), load) for first, second in places
    ]
    tasks.insert(1, (partial(_cohorts, periods) if with_cohorts else list, load * len(places)))
    found = list(in_forks(tasks))
    cohorts = found.pop(1)
    pairs: list[list[Any]] = [[] for _ in periods]
    named: dict[int, set[str]] = defaultdict(set)
    for (first, second), (turnover, *lists) in zip(places, found, strict=True):
        for side in first, second:
            named[side].update(key for listed in lists for key, _ in listed)
        rose, fell = ([[keys.number(key), *brief(change)] for key, change in listed] for listed in lists)
        pairs[second].append({"turnover": turnover, "rose": rose, "fell": fell})
    bounds = [list(_bounds(one.sketch.sample(), sorted(named[row]), keys)) for row, one in enumerate(periods)]
    return {"pairs": pairs, "bounds": bounds, "cohorts": cohorts, "cut_to": size}


def _pair(before: Sketch, after: Sketch) -> tuple[Any, ...]:
    """The new, returning and lost keys, if this kind of sketch can tell; the rises; and the falls."""
    both = compare(before, after)
    try:
        turnover = [brief(both.estimate(statistic)) for statistic in _TURNOVER]
    except ArgumentError:
        turnover = None
    return turnover, both.changes(MOST_CHANGES, only="rises"), both.changes(MOST_CHANGES, only="falls")


def _cohorts(periods: Sequence[WindowSketch]) -> list[list[list[float]]]:
    """Empty from a kind of sketch that cannot tell."""
    rows = defaultdict(list)
    try:
        for _, cell in cohort_cells([kept_among(len(periods), one) for one in periods], KeySelection()):
            rows[cell["before_start"]].append(brief(Estimate(*(cell[name] for name in Estimate._fields))))
    except ArgumentError:
        return []
    return list(rows.values())


def _bounds(sample: Sample, texts: Sequence[str], keys: KeyList) -> Iterator[list[float]]:
    """Keys are found by their text, since one that is not UTF-8 cannot be made from it again."""
    bounds, rows = bounds_of(sample), {text: row for row, text in enumerate(sample.keys.texts())}
    for text in texts:
        ends = (bounds.lower[rows[text]], bounds.upper[rows[text]]) if text in rows else (0.0, bounds.ceiling)
        yield [keys.number(text), *map(rounded, ends)]

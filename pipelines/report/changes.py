"""What changed between a group's periods, as plain data."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

from ...sketches.comparison.comparison import compare
from ...sketches.errors import ArgumentError
from ...sketches.sample import Sample, bounds_of
from ...sketches.sketch import Sketch
from .charts import KeyList, brief, rounded

MOST_CHANGES = 8
_TURNOVER = ("new", "both", "gone")


def changes(sketches: Sequence[Sketch], samples: Sequence[Sample], keys: KeyList) -> list[dict[str, Any]]:
    """For each period, `gains[i]` lists the keys that are surely heavier than in period i, the most first.

    `bounds` has [key, lower, upper] for every key that gained on this period or in it.
    """
    gains: list[list[list[str]]] = [[[] for _ in sketches] for _ in sketches]
    for first, second in combinations(range(len(sketches)), 2):
        both = compare(sketches[first], sketches[second])
        gains[second][first] = [key for key, _ in both.changes(MOST_CHANGES, only="rises")]
        gains[first][second] = [key for key, _ in both.changes(MOST_CHANGES, only="falls")]
    found = []
    for period, (ours, sample) in enumerate(zip(gains, samples, strict=True)):
        named = {key for listed in (*ours, *(theirs[period] for theirs in gains)) for key in listed}
        found.append(
            {
                "gains": [list(map(keys.number, listed)) for listed in ours],
                "bounds": _bounds(sample, sorted(named), keys),
            }
        )
    return found


def turnover(before: Sketch, after: Sketch) -> list[list[float]] | None:
    """The new, returning and lost keys; None from a kind of sketch that cannot tell."""
    both = compare(before, after)
    try:
        return [brief(both.estimate(statistic)) for statistic in _TURNOVER]
    except ArgumentError:
        return None


def _bounds(sample: Sample, texts: Sequence[str], keys: KeyList) -> list[list[float]]:
    """Keys are found by their text, since one that is not UTF-8 cannot be made from it again."""
    bounds, rows = bounds_of(sample), {text: row for row, text in enumerate(sample.keys.texts())}
    ends = (
        (bounds.lower[rows[text]], bounds.upper[rows[text]]) if text in rows else (0.0, bounds.ceiling)
        for text in texts
    )
    return [[keys.number(text), *map(rounded, pair)] for text, pair in zip(texts, ends, strict=True)]

"""What the page shows of one sample, as plain data. An estimate is [value, lower, upper]."""

import math
from typing import Any

import numpy as np

from ...sketches.analysis.histogram import frequency_histogram
from ...sketches.analysis.ranks import rank_curve
from ...sketches.arrays import Floats
from ...sketches.estimate import Estimate
from ...sketches.sample import Sample, bounds_of
from ...sketches.sketch import Sketch
from ...sketches.statistics import Distinct, Threshold, ThresholdWeight
from ...transforms.io.sinks.terminal import printable

TOP_KEYS = 50
LONGEST_KEY = 160
_CURVE_POINTS = 160
_MOST_LEVELS, _FEW_LEVELS = 90, 30
_MANY_ROWS, _ROWS_TO_CUT = 10_000, 30_000
"""Each threshold is a pass over the sample, so a larger one gets fewer, and a still larger one is cut."""
_ROUND_NUMBERS = ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9), (1, 2, 5), (1,))


class KeyList:
    """The keys that the page names, numbered so that each is written once."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def number(self, key: str) -> int:
        return self._numbers.setdefault(key, len(self._numbers))

    def texts(self) -> list[str]:
        return [shown(key) for key in self._numbers]


def shown(text: str) -> str:
    """A key or group, cut to length, with invisible characters written as escapes."""
    return text and printable(text[:LONGEST_KEY]) + "…" * (len(text) > LONGEST_KEY)


def brief(estimate: Estimate, divisor: float = 1.0) -> list[float]:
    return [rounded(number / divisor) for number in estimate[:3]]


def charted(sketch: Sketch, *, may_cut: bool) -> dict[str, Any]:
    """If it `may_cut` a large sketch for the figures of `_spread`, `cut_to` is the size that is left."""
    sample = sketch.sample()
    is_cut = may_cut and len(sample) > max(_ROWS_TO_CUT, 2 * sketch.size) and not sample.exact
    return {
        "events": sample.events,
        "total": sample.total,
        "distinct": brief(sample.estimate(Distinct())),
        "top": [[key, *brief(frequency)] for key, frequency in sample.top(TOP_KEYS)],
        "cut_to": sketch.size if is_cut else None,
        **_spread(sketch.compact().sample() if is_cut else sample),
    }


def _spread(sample: Sample) -> dict[str, Any]:
    """The slider stops at each of `levels`, and no key exceeds `heaviest`.

    A bin is [above, up to, its keys, those in it or higher].
    """
    bounds = bounds_of(sample)
    held = sample.frequencies[sample.frequencies > 0]
    levels = round_numbers(held, _MOST_LEVELS if sample.exact or len(sample) <= _MANY_ROWS else _FEW_LEVELS)
    return {
        "curve": _curve(sample),
        "bins": [
            [above, up_to, brief(count), brief(or_more)]
            for above, up_to, count, or_more in frequency_histogram(sample)
        ],
        "whole": not (bounds.lower % 1).any(),
        "heaviest": float(bounds.upper.max(initial=bounds.ceiling)),
        "levels": levels,
        "reaching": [brief(sample.estimate(Threshold(level))) for level in levels],
        "shares": [brief(sample.estimate(ThresholdWeight(level)), sample.total or 1) for level in levels],
    }


def rounded(number: float) -> float:
    """It keeps the digits that a chart or table can show."""
    is_in_full = (number % 1 == 0 or abs(number) >= 1e7) and abs(number) < 1e15
    return float(round(number)) if is_in_full else float(f"{number:.8g}")


def _curve(sample: Sample) -> dict[str, list[float]]:
    """Thinned to points that are evenly spread along log axes. Keys of one frequency make a flat step."""
    frequencies, lasts = rank_curve(sample)
    firsts = np.minimum(np.append(0.0, lasts[:-1]) + 1, lasts)
    ranks, frequencies = np.column_stack((firsts, lasts)).ravel(), frequencies.repeat(2)
    if len(ranks):
        way = np.log(ranks) - np.log(frequencies)
        rows = np.unique(way.searchsorted(np.linspace(way[0], way[-1], _CURVE_POINTS)).clip(max=len(way) - 1))
        ranks, frequencies = ranks[rows], frequencies[rows]
    return {"ranks": [*map(rounded, ranks.tolist())], "frequencies": [*map(rounded, frequencies.tolist())]}


def round_numbers(held: Floats, most: int = _MOST_LEVELS) -> list[float]:
    """Those that span these positive frequencies; whole ones, if all of those are whole."""
    if not len(held):
        return [1.0]
    lightest, heaviest, is_whole = float(held.min()), float(held.max()), not (held % 1).any()
    decades = range(math.floor(math.log10(lightest)) - 1, math.floor(math.log10(heaviest)) + 1)
    for numbers in _ROUND_NUMBERS:
        levels = [float(f"{number}e{decade}") for decade in decades for number in numbers]
        levels = [level for level in levels if 0 < level <= heaviest and not (is_whole and level % 1)]
        levels = levels[max(0, int(np.searchsorted(levels, lightest, "right")) - 1) :] or [lightest]
        if len(levels) <= most:
            break
    return levels[:: math.ceil(len(levels) / most)]

"""What the page shows of one sample, as plain data. An estimate is [value, lower, upper]."""

import math
from typing import Any

import numpy as np

from ...sketches.analysis.histogram import frequency_histogram
from ...sketches.analysis.ranks import rank_curve
from ...sketches.estimate import Estimate
from ...sketches.sample import Sample, bounds_of
from ...sketches.statistics import Distinct, Threshold, ThresholdWeight
from ...transforms.io.sinks.terminal import printable

TOP_KEYS = 50
LONGEST_KEY = 160
_CURVE_POINTS = 160
_MOST_LEVELS = 90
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


def charted(sample: Sample, keys: KeyList) -> dict[str, Any]:
    """The slider stops at each of `levels`. A bin is [above, up to, its keys, those in it or higher]."""
    levels = _levels(sample)
    return {
        "events": sample.events,
        "total": sample.total,
        "distinct": brief(sample.estimate(Distinct())),
        "top": [[keys.number(key), *brief(frequency)] for key, frequency in sample.top(TOP_KEYS)],
        "curve": _curve(sample),
        "bins": [
            [above, up_to, brief(count), brief(or_more)]
            for above, up_to, count, or_more in frequency_histogram(sample)
        ],
        "whole": not (bounds_of(sample).lower % 1).any(),
        "levels": levels,
        "reaching": [[max(0.0, end) for end in brief(sample.estimate(Threshold(level)))] for level in levels],
        "shares": [
            [
                min(1.0, max(0.0, end))
                for end in brief(sample.estimate(ThresholdWeight(level)), sample.total or 1)
            ]
            for level in levels
        ],
    }


def rounded(number: float) -> float:
    """Whole numbers stay as they are; others keep the digits that a chart or table can show."""
    return float(number) if number % 1 == 0 and number < 1e15 else float(f"{number:.8g}")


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


def _levels(sample: Sample) -> list[float]:
    """Round thresholds that span the sample's frequencies; whole ones, if all of those are whole."""
    held = sample.frequencies[sample.frequencies > 0]
    if not len(held):
        return [1.0]
    lightest, heaviest, is_whole = float(held.min()), float(held.max()), not (held % 1).any()
    decades = range(math.floor(math.log10(lightest)) - 1, math.floor(math.log10(heaviest)) + 1)
    for numbers in _ROUND_NUMBERS:
        levels = [float(f"{number}e{decade}") for decade in decades for number in numbers]
        levels = [level for level in levels if 0 < level <= heaviest and not (is_whole and level % 1)]
        levels = levels[max(0, int(np.searchsorted(levels, lightest, "right")) - 1) :] or [lightest]
        if len(levels) <= _MOST_LEVELS:
            break
    return levels[:: math.ceil(len(levels) / _MOST_LEVELS)]

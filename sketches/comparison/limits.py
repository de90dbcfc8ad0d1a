"""What a sum over several sketches can be for certain, and the terms that their sample could have missed."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..estimation.intervals import Z, extent_of
from ..key_table import distinct_keys
from ..keys import Keys
from ..sample import Sample, bounds_of
from ..statistics import Extent
from .ladder import JointLadder
from .statistics import JointStatistic

JointFunction = Callable[..., Floats]
_ALL_CORNERS, _WHOLE_GRID = 4, 3
"""Up to so many sides, every corner is tried, and every mixture of shares."""
_NUMBERS_TRIED = 1 << 21
_SHARES_OF_FLOOR = np.array([0, *4.0 ** np.arange(-4, 0), 0.5, 0.75, 1])


class Boxes:
    """The certain bounds on the frequencies of each key that any side holds.

    Attributes:
        lower, upper: a row for each side.
    """

    def __init__(self, samples: Sequence[Sample], places: Sequence[Ints], count: int) -> None:
        self._samples, self._places = samples, places
        self.lower, self.upper = np.zeros((2, len(samples), count))
        for side, (bounds, place) in enumerate(zip(map(bounds_of, samples), places, strict=True)):
            self.upper[side] = bounds.ceiling
            self.lower[side, place], self.upper[side, place] = bounds.lower, bounds.upper

    def limits(self, g: JointStatistic, chosen: Bools | None) -> tuple[float, float]:
        """The least and the most that the sum of a `bounded` statistic can be."""
        lower, upper = (ends if chosen is None else ends[:, chosen] for ends in (self.lower, self.upper))
        nearest = lower.max(axis=0).clip(lower, upper)
        values = np.array([g(*point) for point in (*_corners(lower, upper), nearest)])
        absent, whole = [], []
        for sample, place in zip(self._samples, self._places, strict=True):
            bounds = bounds_of(sample)
            keys = sample.events - len(place) if bounds.ceiling else 0
            absent.append(Extent(keys, bounds.spare if keys else 0.0, bounds.ceiling))
            whole.append(extent_of(bounds, sample.total, None if chosen is None else chosen[place]))
        least = float(values.min(axis=0).sum())
        if chosen is None:
            least = max(least, g.least(*(sample.total for sample in self._samples)))
        return least, max(least, min(float(values.max(axis=0).sum()) + g.most(*absent), g.most(*whole)))


class _Moves(NamedTuple):
    """What one level could have found: each of some `kinds` goes from `start` to one of `ends`."""

    kinds: Ints
    start: Floats
    ends: list[Floats]
    leap: Floats


class Misses:
    """The corrections that deeper levels would have made, had they sampled other keys.

    Held keys with the same bounds and depth are of one kind, which is worked out once. Of three or more
    sides only so many keys are tried: the heaviest, and some of the others that stand for the rest.
    """

    def __init__(self, ladder: JointLadder, boxes: Boxes) -> None:
        loose = np.flatnonzero((boxes.upper > boxes.lower).any(axis=0))
        sides = len(boxes.lower)
        self._loose, self._stands_for = _thinned(loose, boxes.upper, sides * len(_patterns(sides)))
        traits = np.vstack((boxes.lower, boxes.upper, ladder.depths.astype(np.float64)))[:, self._loose]
        firsts, self._kinds = _distinct_columns(traits)
        keys = self._loose[firsts]
        self._moves = list(_moves(ladder, boxes.lower[:, keys], boxes.upper[:, keys], ladder.depths[keys]))
        self._absent, self._absent_leaps = _absent(ladder, boxes.lower)
        self._count = len(keys)

    def leaps(self, g: JointFunction, slopes: Floats, chosen: Bools | None) -> tuple[float, float]:
        """The largest missed terms of g less its regression on the frequencies: downward and upward."""
        passing = np.ones(len(self._loose), np.bool_) if chosen is None else chosen[self._loose]
        parts = [self._terms(g, slopes, passing)]
        if chosen is not None:  # The other keys add nothing, but still move the calibration.
            parts.append(self._terms(lambda first, *_: 0 * first, slopes, ~passing))
        swings, terms, absent = (np.concatenate(column, axis=1) for column in zip(*parts, strict=True))
        fall, rise = map(_effective, swings, terms, np.fmax.reduce(absent, axis=1, initial=0))
        return fall, rise

    def points(self) -> Floats:
        """All the sets of frequencies that are tried."""
        return np.concatenate([self._absent, *(end for move in self._moves for end in move.ends)], axis=1)

    def _terms(self, g: JointFunction, slopes: Floats, loose: Bools) -> tuple[Floats, Floats, Floats]:
        """Downward and upward: the swing of each kind's keys together, its largest term, and absent keys'."""

        def residual(points: Floats) -> Floats:
            values = g(*points)
            for slope, side in zip(slopes, points, strict=True):
                values = values - slope * side
            return values

        counts = np.bincount(self._kinds[loose], self._stands_for[loose], self._count)
        swings, terms = np.zeros((2, 2, self._count))
        for moved, start, ends, leap in self._moves:
            moves = np.array([residual(end) for end in ends]) - residual(start)
            both_ways = np.array([-moves.min(axis=0), moves.max(axis=0)])
            swings[:, moved] = np.fmax(swings[:, moved], both_ways)
            terms[:, moved] = np.fmax(terms[:, moved], both_ways * leap)
        absent = residual(self._absent) * self._absent_leaps
        return (swings * counts)[:, counts > 0], terms[:, counts > 0], np.array([-absent, absent])


def _moves(ladder: JointLadder, lower: Floats, upper: Floats, depths: Ints) -> Iterator[_Moves]:
    for level in range(len(ladder.rates) - 1):
        kinds = np.flatnonzero(depths <= level)
        least = lower.take(kinds, axis=1)
        most = np.minimum(upper.take(kinds, axis=1), least + ladder.floors[:, level, None])
        ends = [ladder.guess(corner, level + 1) for corner in _corners(least, most)]
        leap = ladder.rates[level + 1] - ladder.rates[depths[kinds]]
        yield _Moves(kinds, ladder.guess(least, level), ends, leap)


def _absent(ladder: JointLadder, held: Floats) -> tuple[Floats, Floats]:
    """Frequencies that a key could have which no side holds, and the extra weight of finding it."""
    sides = len(held)
    if sides <= _WHOLE_GRID:
        grid = np.reshape(np.meshgrid(*[_SHARES_OF_FLOOR] * sides), (sides, -1))
    else:
        grid = np.multiply.outer(_patterns(sides).T, _SHARES_OF_FLOOR).reshape(sides, -1)
    points, leaps = [np.zeros((sides, 0))], [np.zeros(0)]
    for level, leap in enumerate(np.diff(ladder.rates)):
        floors = ladder.floors[:, level, None]
        light = np.flatnonzero((ladder.depths > level) & (held <= floors).all(axis=0))
        found = held[:, _thinned(light, held, sides)[0]]
        tried = np.concatenate((grid * floors, found[:, _distinct_columns(found)[0]]), axis=1)
        points.append(ladder.guess(tried, level + 1))
        leaps.append(np.full(tried.shape[1], leap))
    return np.concatenate(points, axis=1), np.concatenate(leaps)


def _distinct_columns(table: Floats) -> tuple[Ints, Ints]:
    """The first of each distinct column, and each column's index among those."""
    width, data = 8 * len(table), np.frombuffer(table.T.tobytes(), np.uint8)
    return distinct_keys(Keys.of_offsets(data, np.arange(0, len(data) + 1, width)))


def _corners(lower: Floats, upper: Floats) -> Iterator[Floats]:
    return (np.where(is_upper[:, None], upper, lower) for is_upper in _patterns(len(lower)))


@cache
def _patterns(sides: int) -> Bools:
    """Sets of sides, one to a row. Of many: none, all, each alone and all but each."""
    if sides <= _ALL_CORNERS:
        return np.array(list(product((False, True), repeat=sides)))
    some = np.eye(sides + 1, sides, dtype=np.bool_)
    return np.concatenate((some, ~some))


def _thinned(keys: Ints, frequencies: Floats, numbers_each: int) -> tuple[Ints, Floats]:
    """As many of the keys as can be tried, and for how many each stands."""
    half = max(_NUMBERS_TRIED // numbers_each // 2, 1)
    if len(frequencies) <= 2 or len(keys) <= 2 * half:
        return keys, np.ones(len(keys))
    keys, stride = keys[np.argsort(-frequencies.sum(axis=0)[keys], kind="stable")], len(keys) // half
    others = keys[half::stride]
    return np.append(keys[:half], others), np.repeat([1.0, stride], [half, len(others)])


def _effective(swings: Floats, terms: Floats, least: float) -> float:
    """The leap to allow for, where each key could have added a term, and can be wrong by about its swing.

    A leap stands for many keys like the one missed. Where a few keys have the largest terms, it costs less to
    suppose all of those wrong, and to leap by the next.
    """
    large = np.flatnonzero(terms > least)
    order = large[np.argsort(-terms[large])]
    costs = np.append(terms[order], least) + np.append(0, swings[order].cumsum()) / Z**2
    return float(np.fmin.reduce(costs, initial=math.inf))

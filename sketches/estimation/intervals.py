"""95% intervals for a sum over a sample.

The estimated variance sees only what was sampled. So the interval is widened by the largest single term that
the sample could have missed (a "leap"), and then cut down to what the counters and the exact total allow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..estimate import Estimate
from ..statistics import Extent

Z = 1.959963984540054
_STEPS = 2.0 ** np.linspace(-40, 0, 641)


@dataclass(frozen=True)
class Bounds:
    """What a sketch knows for certain about the frequencies, and what it risked by sampling.

    Attributes:
        lower, upper: each held key's frequency lies between them.
        leaps: the extra weight that the rest of a held key's frequency would have had, had it been sampled.
        likely: the share of the way from `lower` to `upper` beyond which a frequency seldom lies.
        floors, floor_leaps: a missed key of frequency up to `floors[i]` would have had the extra weight
            `floor_leaps[i]`.
        ceiling: no absent key is heavier.
        spare: the part of the total that `lower` does not account for.
        events: there are no more keys than this.
        floors_span_all: whether `floors` has every frequency, so that no leap means no chance of a miss.
        copies: for how many keys each stands, if not for itself alone. Such bounds take no filter.
    """

    lower: Floats
    upper: Floats
    leaps: Floats
    likely: Floats
    floors: Floats
    floor_leaps: Floats
    ceiling: float
    spare: float
    events: int
    floors_span_all: bool = False
    copies: Floats | None = None

    @cached_property
    def held(self) -> int:
        return len(self.lower) if self.copies is None else int(self.copies.sum())

    def sum(self, values: Floats, keys: Ints | Bools | None = None) -> float:
        """Of a value for each of these keys; by default, for each of all."""
        if self.copies is not None:
            values = values * (self.copies if keys is None else self.copies[keys])
        return float(values.sum())

    @cached_property
    def loose(self) -> Bools:
        return self.upper > self.lower

    @cached_property
    def grid(self) -> Floats:
        """Frequencies that absent keys may have, rising to the ceiling."""
        return np.maximum(self.ceiling * _STEPS, math.ulp(0.0))


class Reach(NamedTuple):
    """The least and most that a sum can be, and the largest missed term in either direction."""

    least: float
    most: float
    fall: float
    rise: float
    sure: bool
    """Whether `fall` and `rise` allow for every term that could be missed."""


def reach(f: Callable[[Floats], Floats], monotone: bool, bounds: Bounds, chosen: Bools | None) -> Reach:
    """For a function not known to be `monotone`, this rests on its values at every frequency in sight."""
    loose = np.flatnonzero(bounds.loose if chosen is None else bounds.loose & chosen)
    counted = bounds.sum(f(bounds.lower if chosen is None else bounds.lower[chosen]), chosen)
    lower, upper, leaps, likely = (
        a[loose] for a in (bounds.lower, bounds.upper, bounds.leaps, bounds.likely)
    )
    # Three kinds of missed term: a held key's whole slack, discounted; its likely part; and an absent key.
    starts = np.concatenate((lower, lower, np.zeros(len(bounds.floors))))
    ends = np.concatenate(
        (upper, lower + likely * (upper - lower), np.minimum(bounds.floors, bounds.ceiling))
    )
    leaps = np.concatenate((likely * leaps, leaps, bounds.floor_leaps))
    if monotone:
        grid, rises, falls = bounds.grid, f(ends) - f(starts), np.zeros(len(ends))
    else:
        points = np.unique(np.concatenate(([0], bounds.grid, bounds.lower, ends)))
        rises, falls = _swings(f(points), points.searchsorted(starts), points.searchsorted(ends))
        grid = points[1 : points.searchsorted(bounds.ceiling, "right")]
    on_grid, held = f(grid), len(lower)
    return Reach(
        counted - bounds.sum(falls[:held], loose) - _absent_most(-on_grid, grid, bounds),
        counted + bounds.sum(rises[:held], loose) + _absent_most(on_grid, grid, bounds),
        float(np.fmax.reduce(falls * leaps, initial=0)),
        float(np.fmax.reduce(rises * leaps, initial=0)),
        bounds.floors_span_all,
    )


def extent_of(bounds: Bounds, total: float, chosen: Bools | None) -> Extent:
    """Limits on the chosen keys together with all absent ones, any of which may pass a filter."""
    lower, upper = (ends if chosen is None else ends[chosen] for ends in (bounds.lower, bounds.upper))
    held = bounds.held if chosen is None else len(lower)
    keys = held + (bounds.events - bounds.held if bounds.ceiling else 0)
    if chosen is not None:
        total = min(total, float(lower.sum()) + bounds.spare)
    return Extent(keys, total, float(upper.max(initial=bounds.ceiling)))


def interval(value: float, deviation: float, limits: Reach) -> Estimate:
    """`deviation` is the estimated standard error. A value beyond what is possible is brought back."""
    # fmax and fmin pass over the NaN of an overflow.
    value = float(np.fmin(np.fmax(value, limits.least), limits.most))
    lower, upper = value - _margin(deviation, limits.fall), value + _margin(deviation, limits.rise)
    if lower == upper and not limits.sure and math.isfinite(limits.most - limits.least):
        # The sample has nothing to say.
        lower, upper = limits.least, limits.most
    lower, upper = np.fmax(lower, limits.least), np.fmin(upper, limits.most)
    return Estimate(value, float(np.fmin(lower, value)), float(np.fmax(upper, value)), False)


def overflowed(values: Floats) -> Estimate:
    """The estimate of a sum of these values that is too large for a float."""
    overflow = -math.inf if values.max() < -values.min() else math.inf
    return Estimate(overflow, overflow, overflow, False)


def _margin(deviation: float, leap: float) -> float:
    """The far end of a Poisson score interval, for terms of size `leap`."""
    return Z * math.hypot(deviation, Z * leap / 2) + Z * Z * leap / 2


def _swings(values: Floats, starts: np.ndarray, ends: np.ndarray) -> tuple[Floats, Floats]:
    """How far `values` can rise above, and fall below, `values[start]` on the way to `values[end]`."""
    steps = np.diff(values, prepend=0)
    gained, lost = np.maximum(steps, 0).cumsum(), np.maximum(-steps, 0).cumsum()
    highest, lowest = np.maximum.accumulate(values)[ends], np.minimum.accumulate(values)[ends]
    return (
        np.fmin(gained[ends] - gained[starts], highest - values[starts]),
        np.fmin(lost[ends] - lost[starts], values[starts] - lowest),
    )


def _absent_most(values: Floats, grid: Floats, bounds: Bounds) -> float:
    """The most that absent keys can add: they share the spare total, at the best rate that f offers."""
    if bounds.ceiling == 0 or not (highest := float(values.max())) > 0:
        return 0.0
    rate = float((np.maximum(values[1:], values[:-1]) / grid[:-1]).max(initial=values[0] / grid[0]))
    return min(bounds.spare * rate, (bounds.events - bounds.held) * highest)

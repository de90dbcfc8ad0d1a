"""The statistics of the curve of frequency by rank: quantiles, Gini's coefficient and top shares."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..estimate import Estimate
from ..statistics import Distinct, Gini, Threshold, TopShare

Function = Callable[[Floats], Floats]


class RankCurve(NamedTuple):
    """An estimated curve of frequency by rank.

    About `ranks[i]` keys have `frequencies[i]` or more. The frequencies fall, and the ranks never do.
    """

    frequencies: Floats
    ranks: Floats


class Rows(NamedTuple):
    """The rows of the keys that pass a filter, and what else their sample knows of those keys."""

    frequencies: Floats
    weights: Floats
    exact: bool
    largest: tuple[float, float]
    """Certain bounds on the largest frequency."""
    estimate: Callable[[Function], Estimate]


def curve_of(frequencies: Floats, weights: Floats) -> RankCurve:
    frequencies, ranks = _raw_curve(frequencies, weights)
    if (np.diff(ranks) < 0).any():
        # Negative weights make spikes, mostly between two nearly equal counts of one key. So each estimate
        # weighs as much as the stretch of frequencies for which it holds.
        ranks = _nearest_rising(ranks, np.append(1 - frequencies[1:] / frequencies[:-1], 1.0))
    return RankCurve(frequencies, np.maximum(ranks, 1.0))


def quantile_of(rows: Rows, share: float) -> Estimate:
    curve, (least, largest) = curve_of(rows.frequencies, rows.weights), rows.largest
    if share == 1 and least == largest:
        return Estimate.known(largest)
    if not len(curve.ranks):
        return Estimate(0.0, 0.0, largest, largest == 0)
    value = _boundary(curve, 1 - share)
    if rows.exact:
        return Estimate.known(value)

    # A frequency is too low if surely too many keys exceed it, and high enough if surely few enough do.
    excess = _excess_above(rows, 1 - share)
    candidates = [0.0, *curve.frequencies[::-1].tolist()]
    first = bisect_left(candidates, True, key=lambda frequency: excess(frequency)[0] <= 0)
    last = bisect_left(candidates, True, lo=1, key=lambda frequency: excess(frequency)[1] <= 0)
    candidates.append(largest)
    return Estimate(value, min(value, candidates[first]), max(value, candidates[last]), False)


def inequality_of(rows: Rows, statistic: Gini | TopShare) -> Estimate:
    """Its interval is that of the sum of the keys' influences on it."""
    least = statistic.share if isinstance(statistic, TopShare) else 0.0
    if (found := linearised(statistic, rows.frequencies, rows.weights)) is None:
        return Estimate(0.0, 0.0, 1.0, False) if rows.largest[1] else Estimate.known(0.0)
    value = min(max(found[0], least), 1.0)
    if rows.exact or least == 1:
        return Estimate.known(value)
    influences = [found[1]]
    if isinstance(statistic, TopShare):
        # The keys' influence leaps with the boundary, which is itself in doubt.
        ends = set(quantile_of(rows, 1 - statistic.share)[1:3]) - {math.inf}
        influences += (_top_share(statistic.share, end, rows.frequencies, rows.weights)[1] for end in ends)
    errors = list(map(rows.estimate, influences))
    lower = found[0] + min(error.lower - error.value for error in errors)
    upper = found[0] + max(error.upper - error.value for error in errors)
    return Estimate(value, min(value, max(lower, least)), max(value, min(upper, 1.0)), False)


def linearised(
    statistic: Gini | TopShare, frequencies: Floats, weights: Floats
) -> tuple[float, Function] | None:
    """Its value, and how much one more key of each frequency would move it; None without keys."""
    keys, total = float(weights[frequencies > 0].sum()), float((frequencies * weights).sum())
    if not (keys > 0 and 0 < total < math.inf):
        return None
    if isinstance(statistic, TopShare):
        boundary = _boundary(curve_of(frequencies, weights), statistic.share)
        return _top_share(statistic.share, boundary, frequencies, weights)

    # Gini's coefficient is 1 less the sum over all pairs of the smaller share, divided by the keys.
    falling, ranks = _raw_curve(frequencies, weights)
    shares, reaching = np.append(0.0, falling[::-1]) / total, ranks[::-1]
    capped = np.append(0.0, (np.diff(shares) * reaching).cumsum())
    evenness = float((np.diff(shares) * reaching**2).sum()) / keys

    def influence(of: Floats) -> Floats:
        pairs: Floats = 2 * np.interp(of / total, shares, capped)
        return (evenness * (of > 0) - pairs) / keys + evenness * (of / total)

    return (0.0 if len(falling) == 1 else 1 - evenness), influence


def _top_share(share: float, boundary: float, frequencies: Floats, weights: Floats) -> tuple[float, Function]:
    total = float((frequencies * weights).sum())

    def among_top(of: Floats) -> Floats:
        terms: Floats = share * boundary * (of > 0) + np.maximum(of - boundary, 0)
        return terms / total

    value = float((among_top(frequencies) * weights).sum())
    return value, lambda of: among_top(of) - value * (of / total)


def _raw_curve(frequencies: Floats, weights: Floats) -> tuple[Floats, Floats]:
    rising, places = np.unique(frequencies[frequencies > 0], return_inverse=True)
    return rising[::-1], np.bincount(places, weights[frequencies > 0])[::-1].cumsum()


def _boundary(curve: RankCurve, tail: float) -> float:
    """The least frequency that no more than this share of the keys exceed."""
    # The tolerance keeps 0.9 of ten keys at nine, whichever way the product rounds.
    allowed = tail * curve.ranks[-1] * (1 + 1e-12)
    return float(curve.frequencies[min(np.searchsorted(curve.ranks, allowed, "right"), len(curve.ranks) - 1)])


def _excess_above(rows: Rows, tail: float) -> Callable[[float], tuple[float, float]]:
    """For a frequency, an interval of (the keys above it) − `tail` × (all keys).

    The two errors are added as if independent. They tend to move together, so this errs on the wide side.
    """
    keys = rows.estimate(Distinct())
    # The wider side stands for both: one that a certain limit cuts short is no measure of the error.
    doubt = tail * max(keys.value - keys.lower, keys.upper - keys.value) if tail else 0.0

    @cache
    def excess(frequency: float) -> tuple[float, float]:
        above = rows.estimate(Threshold(math.nextafter(frequency, math.inf)))
        middle = above.value - tail * keys.value
        return (
            middle - math.hypot(above.value - above.lower, doubt),
            middle + math.hypot(above.upper - above.value, doubt),
        )

    return excess


def _nearest_rising(values: Floats, weights: Floats) -> Floats:
    """Isotonic regression: neighbours that are out of order are pooled into their weighted mean."""
    pools: list[tuple[float, float, int]] = []
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        count = 1
        while pools and pools[-1][0] > mean:
            last_mean, last_weight, last_count = pools.pop()
            weight, count = weight + last_weight, count + last_count
            mean += (last_mean - mean) * last_weight / weight
        pools.append((mean, weight, count))
    means, _, counts = zip(*pools, strict=True)
    return np.repeat(np.array(means), counts)

"""Ranks and quantiles from any sample. A key's rank is the number of keys that are at least as frequent."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..canonical import canonical
from ..errors import ArgumentError
from ..estimate import Estimate
from ..sample import Sample, Where
from ..statistics import Distinct, Threshold
from .arguments import require_sample


class RankCurve(NamedTuple):
    """An estimated curve of frequency by rank.

    About `ranks[i]` keys have `frequencies[i]` or more. The frequencies fall, and the ranks never do.
    """

    frequencies: Floats
    ranks: Floats


def rank_curve(sample: Sample, where: Where = None) -> RankCurve:
    """Frequency by rank: a point for each frequency in the sample, over the keys that pass `where`."""
    require_sample(sample)
    chosen = sample.select(where)
    rows = sample.frequencies > 0
    if chosen is not None:
        rows &= chosen[sample.row_keys]
    rising, places = np.unique(sample.frequencies[rows], return_inverse=True)
    ranks = np.bincount(places, sample.weights[rows])[::-1].cumsum()
    frequencies = rising[::-1]
    if (np.diff(ranks) < 0).any():
        # Negative weights make spikes, mostly between two nearly equal counts of one key. So each estimate
        # weighs as much as the stretch of frequencies for which it holds.
        ranks = _nearest_rising(ranks, np.append(1 - frequencies[1:] / frequencies[:-1], 1.0))
    return RankCurve(frequencies, np.maximum(ranks, 1.0))


def key_rank(sample: Sample, key: object) -> Estimate | None:
    """The rank of one key, 1 for the heaviest; None if the sample does not hold it."""
    require_sample(sample)
    frequency = sample.frequency(key)
    if frequency.lower == 0:
        return None
    # The key counts once, and not by its weight, since it is known to exist.
    others = np.ones(len(sample.keys), np.bool_)
    others[sample.keys.find(canonical(key))] = False
    reaching = cache(lambda level: sample.estimate(Threshold(level), others))
    ahead, surely, maybe = map(reaching, (frequency.value, frequency.upper, frequency.lower))
    value = 1 + max(ahead.value, 0.0)
    lower, upper = min(value, 1 + max(surely.lower, 0.0)), max(value, 1 + maybe.upper)
    return Estimate(value, lower, upper, surely.exact and maybe.exact and lower == upper)


def frequency_quantile(sample: Sample, quantile: float, where: Where = None) -> Estimate:
    """The least frequency that this share of the keys do not exceed: 0.5 gives the median, 1 the largest.

    With no keys it is 0.
    """
    require_sample(sample)
    if isinstance(quantile, bool) or not isinstance(quantile, Real) or not 0 <= float(quantile) <= 1:
        raise ArgumentError(f"`quantile` must be a number from 0 to 1, such as 0.99, not {quantile!r}")
    chosen = sample.select(where)
    frequencies, ranks = rank_curve(sample, chosen)
    largest = sample._bounds.upper[slice(None) if chosen is None else chosen].max(
        initial=sample._bounds.ceiling
    )
    if not len(frequencies):
        return Estimate(0.0, 0.0, float(largest), bool(largest == 0))
    # The tolerance keeps 0.9 of ten keys at nine, whichever way the product rounds.
    allowed_above = (1 - quantile) * ranks[-1] * (1 + 1e-12)
    value = float(frequencies[min(np.searchsorted(ranks, allowed_above, "right"), len(ranks) - 1)])
    if sample.exact:
        return Estimate.known(value)

    # A frequency is too low if surely too many keys exceed it, and high enough if surely few enough do.
    excess = _excess_above(sample, 1 - quantile, chosen)
    candidates = [0.0, *frequencies[::-1].tolist()]
    first = bisect_left(candidates, True, key=lambda frequency: excess(frequency)[0] <= 0)
    last = bisect_left(candidates, True, lo=1, key=lambda frequency: excess(frequency)[1] <= 0)
    candidates.append(float(largest))
    return Estimate(value, min(value, candidates[first]), max(value, candidates[last]), False)


def _excess_above(sample: Sample, tail: float, chosen: Where) -> Callable[[float], tuple[float, float]]:
    """For a frequency, an interval of (the keys above it) − `tail` × (all keys).

    The two errors are added as if independent. They tend to move together, so this errs on the wide side.
    """
    keys = sample.estimate(Distinct(), chosen)
    # The wider side stands for both: one that a certain limit cuts short is no measure of the error.
    doubt = tail * max(keys.value - keys.lower, keys.upper - keys.value) if tail else 0.0

    @cache
    def excess(frequency: float) -> tuple[float, float]:
        above = sample.estimate(Threshold(math.nextafter(frequency, math.inf)), chosen)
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

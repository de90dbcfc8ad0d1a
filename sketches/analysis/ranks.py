"""Ranks and quantiles from any sample. A key's rank is the number of keys that are at least as frequent."""

from functools import cache
from numbers import Real

import numpy as np

from ..canonical import canonical
from ..errors import ArgumentError
from ..estimate import Estimate
from ..estimation.shapes import RankCurve, curve_of
from ..sample import Sample, Where
from ..statistics import Quantile, Threshold
from .arguments import require_sample


def rank_curve(sample: Sample, where: Where = None) -> RankCurve:
    """Frequency by rank: a point for each frequency in the sample, over the keys that pass `where`."""
    require_sample(sample)
    rows = sample._rows(sample.select(where))
    return curve_of(rows.frequencies, rows.weights)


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
    return sample.estimate(Quantile(float(quantile)), where)

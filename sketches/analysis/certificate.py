"""Certified emulation: what an ℓq sample itself proves about its estimates of higher moments."""

import math
from typing import NamedTuple

from ..sample import Sample
from ..statistics import Moment, StatisticLike
from .arguments import require_sample
from .bounds import power_of


class Certificate(NamedTuple):
    """A guarantee that the sample is as good for a moment as `size` draws (k·r) made for that moment.

    `error` bounds the relative standard error of the unfiltered estimate. At 1 or more it promises nothing.
    """

    size: float
    error: float


def certify(sample: Sample, statistic: StatisticLike) -> Certificate | None:
    """The certificate of an ℓq sample of size k for a moment p ≥ q; None for other samples and statistics.

    r is the share of Σw^q that the heaviest sampled key has. That sum is exact for q = 1. Otherwise it is
    taken at the upper end of its interval, so the certificate holds whenever that interval does.
    """
    require_sample(sample)
    design, power = sample._design, power_of(statistic)
    if design is None or power is None or power < design.power or not len(sample):
        return None
    share = 1.0 if power == design.power else _top_share(sample, design.power)
    # Without replacement, the variance bound is that of one draw fewer.
    draws = share * (design.size if design.replacement else design.size - 1)
    error = 0.0 if sample.exact else 1 / math.sqrt(draws) if draws else math.inf
    return Certificate(design.size * share, error)


def _top_share(sample: Sample, power: float) -> float:
    norm = sample.total if power == 1 else sample.estimate(Moment(power)).upper
    heaviest = float(Moment(power)(sample.frequencies.max()))
    return min(1.0, heaviest / norm) if 0 < norm < math.inf else 0.0

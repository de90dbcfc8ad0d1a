"""The Zipf law that fits a set of frequencies best."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arguments import by_rank


@dataclass(frozen=True)
class ZipfFit:
    """A Zipf law fitted to frequencies.

    The frequency of rank i is about proportional to i^−`exponent` (α).

    Attributes:
        exponent: 0 for equal frequencies; the larger, the more the top keys dominate.
        slack: the least c for which the data is sub-Zipf at this exponent: wᵢ/w₁ ≤ c·i^−α at every rank.
        explained: the share of the variance of log frequency that the line explains; 1 for an exact Zipf law.
    """

    exponent: float
    slack: float
    explained: float


def fit_zipf(frequencies: Any) -> ZipfFit:
    """Fits a line to log frequency against log rank.

    Rank i weighs 1/i, so that each decade of ranks counts alike, as it does to the eye on log axes.
    Unweighted, the last decade would decide alone.

    >>> round(fit_zipf([1 / rank**1.5 for rank in range(1, 1000)]).exponent, 6)
    1.5
    """
    ranked = by_rank(frequencies)
    if ranked[0] == ranked[-1]:
        return ZipfFit(0.0, 1.0, 1.0)
    ranks = np.arange(1.0, len(ranked) + 1)
    log_ranks, log_ratios = np.log(ranks), np.log(ranked) - np.log(ranked[0])
    (rank_variance, covariance), (_, variance) = np.cov(log_ranks, log_ratios, aweights=1 / ranks, ddof=0)
    exponent = float(-covariance / rank_variance)
    with np.errstate(over="ignore"):
        slack = float(np.exp((log_ratios + exponent * log_ranks).max()))
    return ZipfFit(exponent, slack, min(1.0, float(covariance**2 / (rank_variance * variance))))

"""Each key's chance in one weighted draw, kept as a logarithm so that high moments cannot overflow."""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import ArgumentError
from ..statistics import Entropy, Moment, StatisticLike, as_statistic
from .arguments import as_column, as_frequencies

CONCAVE = "concave"

Scheme = StatisticLike | Floats
"""How keys are sampled: by a statistic, by "concave", or by one weight for each frequency."""


def concave_probabilities(frequencies: Any) -> Floats:
    """The one-draw probabilities that emulate every concave sublinear statistic, in the order given.

    A key's weight is the largest share that it has under any cap, which is under a cap at its own frequency.

    >>> concave_probabilities([4, 1, 1]).round(2).tolist()
    [0.5, 0.25, 0.25]
    """
    column = as_frequencies(frequencies)
    return np.exp(log_shares(column, CONCAVE))


def log_shares(frequencies: Floats, scheme: Scheme) -> Floats:
    """The logarithm of each key's probability (p or q), and −inf for a key that is never drawn."""
    with np.errstate(divide="ignore"):
        logs = np.where(frequencies > 0, _log_weights(frequencies, scheme), -np.inf)
    if logs.max() == -np.inf:
        name = "these weights" if is_column(scheme) else scheme
        raise ArgumentError(f"no key has any weight under {name}")
    return logs - log_sum(logs)


def log_sum(logs: Floats) -> float:
    """The logarithm of the sum of the numbers whose logarithms are given."""
    top = float(logs.max())
    return top + float(np.log(np.exp(logs - top).sum())) if np.isfinite(top) else top


def _log_weights(frequencies: Floats, scheme: Any) -> Any:
    if is_column(scheme):
        weights = as_column("sampled_by", scheme)
        if len(weights) != len(frequencies):
            raise ArgumentError(f"there are {len(weights):,} weights for {len(frequencies):,} frequencies")
        return np.log(weights)
    if scheme == CONCAVE:
        return np.log(_concave_weights(frequencies))
    statistic = as_statistic(scheme)
    if isinstance(statistic, Moment):
        return statistic.power * np.log(np.where(frequencies > 0, frequencies, 1.0))
    if isinstance(statistic, Entropy):
        raise ArgumentError("entropy is not a plain sum over keys, so it has no sampling probabilities")
    weights = statistic(frequencies)
    if not (np.isfinite(weights).all() and weights.min() >= 0):
        raise ArgumentError(f"the statistic {statistic} must give finite numbers, 0 or more, to sample by")
    return np.log(weights)


def _concave_weights(frequencies: Floats) -> Floats:
    scaled = frequencies / frequencies.max()
    rising = np.sort(scaled)
    lighter = np.searchsorted(rising, scaled)
    capped_totals = np.concatenate(([0.0], rising.cumsum()))[lighter] + (len(scaled) - lighter) * scaled
    weights: Floats = np.divide(scaled, capped_totals, out=np.zeros(len(scaled)), where=scaled > 0)
    return weights


def is_column(scheme: object) -> bool:
    return not isinstance(scheme, str) and not callable(scheme) and hasattr(scheme, "__len__")

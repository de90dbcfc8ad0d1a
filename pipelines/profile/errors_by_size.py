"""The relative standard error that a kind of sketch has on the counted data, at each size.

For `top:N` the error is that of the N heaviest keys' frequencies, a missed key counting as 100% wrong.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ...sketches.arrays import Floats
from ...sketches.estimation.shapes import linearised
from ...sketches.keys import Keys
from ...sketches.sample import Sample, exact_sample
from ...sketches.samplers.cap_grid import level_depth
from ...sketches.statistics import Entropy, Gini, Quantile, Statistic, Top, TopShare, Total
from ...sketches.universal.sketch import UniversalSketch
from .key_totals import KeyTotals

_TRIALS = 24
_FIRST_TRIALS = 4
_MOST_DRAWS = 1e300


class Truth:
    """The counted data, and the exact answers on it."""

    def __init__(self, totals: KeyTotals) -> None:
        whole = totals.whole()
        self.stretches = [(stretch.keys, stretch.totals) for stretch in totals.stretches()]
        self.keys, self.frequencies = whole.keys, whole.totals
        self.events, self.total = totals.events, float(whole.totals.sum())
        self._sample = exact_sample(self.keys, self.frequencies, self.events, self.total)

    def value(self, statistic: Statistic) -> float:
        """For `top:N`, the least frequency among those keys."""
        if isinstance(statistic, Top):
            return float(self.frequencies[: statistic.count][-1])
        return self._sample.estimate(statistic).value


class Trials:
    """The universal sketch's errors, measured under many seeds, since they depend on the events' order."""

    margin = 1.3
    """An error measured in so few trials can be this far below the real one."""

    def __init__(self, truth: Truth, statistics: Sequence[Statistic], target: float) -> None:
        self._truth, self._target = truth, target
        self._values = {statistic: truth.value(statistic) for statistic in statistics}
        self._served: set[Statistic] = set()

    def errors(self, size: int, statistics: Sequence[Statistic]) -> Floats:
        squares = np.zeros(len(statistics))
        for seed in range(_TRIALS):
            sketch = UniversalSketch(size=size, seed=seed)
            for keys, totals in self._truth.stretches:
                sketch.update(keys, totals)
            sketch.events = self._truth.events  # it was fed totals, and estimates are cut off at the events
            sample = sketch.compact().sample()
            squares += [self._squared_error(sample, statistic) for statistic in statistics]
            errors: Floats = np.sqrt(squares / (seed + 1))
            # Stop early if this size is far too small for every statistic that no smaller one served.
            unserved = [
                error for each, error in zip(statistics, errors, strict=True) if each not in self._served
            ]
            if sample.exact or (seed + 1 >= _FIRST_TRIALS and min(unserved, default=0) > 2 * self._target):
                break
        passed = zip(statistics, errors * self.margin <= self._target, strict=True)
        self._served = {statistic for statistic, has_passed in passed if has_passed}
        return errors

    def _squared_error(self, sample: Sample, statistic: Statistic) -> float:
        if isinstance(statistic, Top):
            keys: Keys = self._truth.keys.take(slice(statistic.count))
            found = np.array([sample.frequency(key).value for key in keys.as_bytes()])
            return float(np.square(found / self._truth.frequencies[: statistic.count] - 1).mean())
        estimate, value = sample.estimate(statistic), self._values[statistic]
        return min(abs(estimate.value / value - 1), 1e100) ** 2


class Formula(ABC):
    """A two-pass sample's errors, by formula: with exact frequencies, the variance is Σ f²(1/P − 1)."""

    margin = 1.2
    """The thresholds, which are fixed here, vary from run to run and add some variance."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        # Keys of equal frequency are alike, and on counts there are far fewer frequencies than keys.
        self._frequencies, self._first, self._counts = np.unique(
            truth.frequencies, return_index=True, return_counts=True
        )

    def errors(self, size: int, statistics: Sequence[Statistic]) -> Floats:
        if size >= len(self._truth.frequencies):
            return np.zeros(len(statistics))
        included = np.clip(self._included(size), 1 / _MOST_DRAWS, 1)
        return np.array([self._error(statistic, included) for statistic in statistics])

    @abstractmethod
    def _included(self, size: int) -> Floats:
        """The inclusion probability (P) at each of the distinct frequencies."""

    def _error(self, statistic: Statistic, included: Floats) -> float:
        if isinstance(statistic, Total):
            return 0.0
        if isinstance(statistic, Top):
            among_top = np.clip(statistic.count - self._first, 0, self._counts)
            return math.sqrt((1 - included) @ among_top / among_top.sum())
        if isinstance(statistic, Entropy):  # the term that `Sample` sums, with the known total taken out
            shares = self._frequencies / self._truth.total
            terms = shares * np.log2(np.maximum(shares * self._truth.events, 1 / _MOST_DRAWS))
        elif isinstance(statistic, Gini | TopShare):
            found = linearised(statistic, self._frequencies, self._counts.astype(np.float64))
            terms = found[1](self._frequencies) if found else np.zeros(len(included))
        elif isinstance(statistic, Quantile):
            return self._quantile_error(statistic, included)
        else:
            terms = statistic(self._frequencies)
        return math.sqrt(np.square(terms / self._truth.value(statistic)) * (1 / included - 1) @ self._counts)

    def _quantile_error(self, quantile: Quantile, included: Floats) -> float:
        """Half the way between the quantiles one standard error of the share below and above."""
        value = self._truth.value(quantile)
        terms = (self._frequencies <= value) - quantile.share
        error = math.sqrt(np.square(terms) * (1 / included - 1) @ self._counts) / self._counts.sum()
        ends = np.clip([quantile.share - error, quantile.share + error], 0, 1).tolist()
        lower, upper = (self._truth.value(Quantile(end)) for end in ends)
        missed = math.sqrt(1 - included[-1]) if quantile.share == 1 else 0.0
        return max((upper - lower) / 2 / value, missed)


class PowerFormula(Formula):
    """The errors of an ℓp sample.

    ℓp without replacement: P = 1 − exp(−τ·w^p), with τ such that `size` keys are expected.
    """

    def __init__(self, truth: Truth, power: float) -> None:
        super().__init__(truth)
        self._weights = (self._frequencies / self._frequencies[-1]) ** power

    def _included(self, size: int) -> Floats:
        def at(log_threshold: float) -> Floats:
            included: Floats = -np.expm1(-math.exp(log_threshold) * self._weights)
            return included

        low, high = -math.log(len(self._truth.frequencies)), math.log(_MOST_DRAWS)
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if at(middle) @ self._counts < size else (low, middle)
        return at(low)


class CapGridFormula(Formula):
    """The errors of a sample for concave statistics.

    The multi-objective concave sample: a key has the chance that the first level to see it gives.
    """

    def _included(self, size: int) -> Floats:
        depth = level_depth(size, self._truth.events)
        included, seen_before = np.zeros(len(self._frequencies)), np.zeros(len(self._frequencies))
        first, last = -math.frexp(self._truth.total)[1], 6 - math.frexp(self._frequencies[0])[1]
        for level in range(first, last):
            with np.errstate(over="ignore"):
                seen = -np.expm1(-np.ldexp(self._frequencies, level))
            included += (seen - seen_before) * min(1.0, depth / float(seen @ self._counts))
            seen_before = seen
        return included

"""The weighted table that every sketch reduces to, and the estimates made from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints
from .canonical import canonical
from .errors import whole_number
from .estimate import Estimate
from .estimation.filters import KeyFilter
from .estimation.filters import Where as Where
from .estimation.intervals import Bounds, overflowed
from .estimation.shapes import Rows, inequality_of, quantile_of
from .estimation.table import Table, row_values
from .keys import Keys
from .notebook import summary_html
from .statistics import (
    Entropy,
    Extent,
    Gini,
    Over,
    Quantile,
    StatisticLike,
    TopShare,
    Total,
    as_statistic,
)

_ROUNDING = 1e-12
"""The share of a total by which sums of the same floats in another order may differ."""


@dataclass(frozen=True)
class Design:
    """The design of an ℓq sample: the `power` q, and the number of keys or draws."""

    power: float
    size: int
    replacement: bool = False


class Listing(NamedTuple):
    """The `keys` that reach a level or may, heaviest first, and how many `unlisted` ones may too.

    All its bounds are certain. The list is complete if `unlisted.upper` is 0.
    """

    keys: list[tuple[str, Estimate]]
    unlisted: Estimate


class Sample:
    """Rows of (key, frequency, weight), such that Σ weight · f(frequency) estimates Σ f over all keys.

    It comes from a sketch's `sample()`. A key can have several rows, and weights can be negative. Those
    of a universal sketch are calibrated, so that Σ weight · frequency is the total.

    Attributes:
        keys: the distinct keys held.
        row_keys, frequencies, weights: the rows; `row_keys` indexes `keys`.
        events, total: the exact number of events and sum of their values. In a sample from `across` the
            frequencies have another sum, which `estimate("total")` gives.
        exact: whether every key is here with its true frequency.
    """

    def __init__(
        self,
        keys: Keys,
        row_keys: Ints,
        frequencies: Floats,
        weights: Floats,
        *,
        events: int,
        total: float,
        exact: bool,
        bounds: Bounds | None = None,
        design: Design | None = None,
        calibrate: bool = False,
        has_total: bool = True,
    ) -> None:
        """Without `bounds`, each key has one row, in order, with its true frequency."""
        self._has_total = has_total  # whether the frequencies add up to it
        self._plain, self._is_calibrated = weights, calibrate
        self.keys, self.row_keys, self.frequencies = keys, row_keys, frequencies
        self._filter = KeyFilter(keys)
        self.events, self.total, self.exact, self._design = events, total, exact, design
        if bounds is not None:
            self._bounds = bounds

    @classmethod
    def _of_probabilities(
        cls,
        keys: Keys,
        frequencies: Floats,
        probabilities: Floats,
        *,
        events: int,
        total: float,
        exact: bool,
        design: Design | None = None,
        inclusion: Callable[[Floats], Floats] | None = None,
    ) -> "Sample":
        """One row a key, from its true frequency and its inclusion probability.

        `inclusion` gives the least probability that any key of each frequency had. With it, intervals allow
        for keys unlike all that were sampled.
        """
        rows, weights = np.arange(len(keys)), 1 / np.asarray(probabilities, np.float64)
        sample = cls(keys, rows, frequencies, weights, events=events, total=total, exact=exact, design=design)
        if inclusion is not None and not exact:
            lightest = float(frequencies.min(initial=total / max(events, 1)))
            floors = np.geomspace(lightest, total, 256) if lightest > 0 else np.zeros(0)
            bounds = sample._bounds_of_true_frequencies(floors, 1 / inclusion(floors) - 1)
            sample._bounds = replace(bounds, floors_span_all=len(floors) > 0)
        return sample

    @property
    def weights(self) -> Floats:
        return self._table.weights.calibrated if self._is_calibrated else self._plain

    @cached_property
    def _table(self) -> Table:
        total = self.total if self._has_total else None
        return Table(self.row_keys, self.frequencies, self._plain, self._bounds, total, self._is_calibrated)

    @cached_property
    def _folded(self) -> Table:
        return self._table.folded()

    @cached_property
    def _bounds(self) -> Bounds:
        return self._bounds_of_true_frequencies(self.frequencies, self.weights - 1)

    def estimate(self, statistic: StatisticLike, where: Where = None) -> Estimate:
        """A statistic of all keys, or of those whose text passes `where`."""
        f = as_statistic(statistic)
        if where is None and isinstance(f, Total) and self._has_total:
            return Estimate.known(self.total)
        chosen = self.select(where)
        with np.errstate(all="ignore"):
            if isinstance(f, Entropy):
                return self._entropy(chosen)
            if isinstance(f, Quantile):
                return quantile_of(self._rows(chosen), f.share)
            if isinstance(f, Gini | TopShare):
                return inequality_of(self._rows(chosen), f)
            return self._sum(f, chosen)

    def top(self, n: int = 10, where: Where = None) -> list[tuple[str, Estimate]]:
        """The `n` heaviest keys held, with certain bounds."""
        n = whole_number("n", n, 0, 2**63 - 1)
        heaviest = largest(self.keys, self._bounds.lower, n, self.select(where))
        return [(text, self._held(row)) for text, row in heaviest]

    def over(self, level: float, where: Where = None) -> Listing:
        """The keys held that reach `level` or may, as `keys`; and as `unlisted`, how many others may.

        Each has certain bounds. The list is complete if `unlisted.upper` is 0.
        """
        level, bounds, chosen = Over(level).level, self._bounds, self.select(where)
        may = bounds.upper >= level if chosen is None else chosen & (bounds.upper >= level)
        listed = largest(self.keys, bounds.lower, len(self.keys), may, above=-1.0)
        absent = Extent(self.events - len(self.keys), bounds.spare, bounds.ceiling).keys_reaching(level)
        keys = [(text, self._held(row)) for text, row in listed]
        return Listing(keys, Estimate(0.0, 0.0, absent, not absent))

    def frequency(self, key: object) -> Estimate:
        """One key's frequency, with certain bounds. The value is what was counted, 0 for an absent key."""
        row = self.keys.find(canonical(key))
        if row is not None:
            return self._held(row)
        return Estimate(0.0, 0.0, self._bounds.ceiling, self._bounds.ceiling == 0)

    def select(self, where: Where) -> Bools | None:
        """Which of `keys` pass a filter. The result is itself a filter, which spares testing them again."""
        return self._filter.select(where)

    def to_arrow(self) -> Any:
        """The rows as a `pyarrow.Table` of key, frequency and weight."""
        import pyarrow as pa

        keys = pa.array(self._filter.texts, pa.string()).take(self.row_keys)
        return pa.table({"key": keys, "frequency": self.frequencies, "weight": self.weights})

    def to_pandas(self) -> Any:
        """The rows as a `pandas.DataFrame` of key, frequency and weight."""
        return self.to_arrow().to_pandas()

    def __len__(self) -> int:
        return len(self.row_keys)

    def __repr__(self) -> str:
        return (
            f"<Sample of {len(self.keys):,} keys in {len(self):,} rows, from {self.events:,} events, "
            f"total {self.total:,.10g}{'; exact' if self.exact else ''}>"
        )

    def _repr_html_(self) -> str:
        return summary_html(repr(self), self)

    def _rows(self, chosen: Bools | None) -> Rows:
        bounds, keys = self._bounds, slice(None) if chosen is None else chosen
        rows = slice(None) if chosen is None else chosen[self.row_keys]
        ends = float(bounds.lower[keys].max(initial=0)), float(bounds.upper[keys].max(initial=bounds.ceiling))
        return Rows(
            self.frequencies[rows], self.weights[rows], self.exact, ends, partial(self._sum, chosen=chosen)
        )

    def _held(self, row: int) -> Estimate:
        lower, upper = float(self._bounds.lower[row]), float(self._bounds.upper[row])
        return Estimate(lower, lower, upper, lower == upper)

    def _bounds_of_true_frequencies(self, floors: Floats, floor_leaps: Floats) -> Bounds:
        known = self.frequencies
        spare = 0.0 if self.exact else spare_total(self.total, known)
        none = np.zeros(len(known))
        return Bounds(known, known, none, none, floors, floor_leaps, spare, spare, self.events)

    def _sum(self, f: Callable[[Floats], Floats], chosen: Bools | None) -> Estimate:
        if not self.exact:
            return (self._folded if chosen is None else self._table).sum(f, chosen)
        values = row_values(f, self.row_keys, self.frequencies, chosen)
        value = float((values * self.weights).sum())
        return Estimate.known(value) if math.isfinite(value) else overflowed(values)

    def _entropy(self, chosen: Bools | None) -> Estimate:
        """Of the chosen keys' shares of their own total."""

        def weighted(f: Callable[[Floats], Floats]) -> float:
            rows = slice(None) if chosen is None else chosen[self.row_keys]
            return float((f(self.frequencies[rows]) * self.weights[rows]).sum())

        is_known = chosen is None and self._has_total
        total = self.total if is_known else weighted(lambda frequencies: frequencies)
        if not 0 < total < math.inf:
            unknown = not self.exact and self.total > 0
            return Estimate(0.0, 0.0, math.log2(self.events) if unknown else 0.0, not unknown)

        def bits(of: Floats, centre: float = 0.0) -> Floats:
            shares = of / total
            return np.where(shares > 0, shares * (-np.log2(shares) - centre), 0.0)

        if self.exact:
            return Estimate.known(max(0.0, weighted(bits)))
        # The shares add up to 1, so any multiple of them may be taken out of f and added back. Unfiltered,
        # it spares keys of one average event any variance; filtered, it is the ratio's derivative.
        centre = math.log2(self.events) if is_known else weighted(bits) + 1 / math.log(2)
        part = self._sum(lambda of: bits(of, centre), chosen)
        value, lower, upper = (min(max(0.0, centre + end), math.log2(self.events)) for end in part[:3])
        return Estimate(value, lower, upper, False)


def exact_sample(keys: Keys, frequencies: Floats, events: int, total: float) -> Sample:
    """The sample of data that was counted exactly: every key, once, with its true frequency."""
    rows, weights = np.arange(len(keys)), np.ones(len(keys))
    return Sample(keys, rows, frequencies, weights, events=events, total=total, exact=True)


def bounds_of(sample: Sample) -> Bounds:
    """The certain bounds on the frequency of each of the sample's `keys`, and of a key that it lacks."""
    return sample._bounds


def design_of(sample: Sample) -> Design | None:
    """How the sample was drawn, if it is an ℓq sample."""
    return sample._design


def spare_total(total: float, counted: Floats) -> float:
    """The most of `total` that the `counted` frequencies leave, allowing for rounding."""
    return max(total - float(counted.sum()), 0.0) + _ROUNDING * total


def largest(
    keys: Keys, scores: Floats, n: int, chosen: Bools | None, above: float = 0.0
) -> list[tuple[str, int]]:
    """The text and row of the `n` chosen keys of highest score over `above`. Ties go by the text."""
    rows = np.flatnonzero(scores > above if chosen is None else chosen & (scores > above))
    if 0 < n < len(rows):
        rows = rows[scores[rows] >= np.partition(scores[rows], -n)[-n]]
    listed = zip((-scores[rows]).tolist(), keys.take(rows).texts(), rows.tolist(), strict=True)
    return [(text, row) for _, text, row in sorted(listed)[:n]]

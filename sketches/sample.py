"""The weighted table that every sketch reduces to, and the estimates made from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Bools, Floats, Ints
from .canonical import canonical
from .errors import ArgumentError, whole_number
from .estimate import Estimate
from .intervals import Bounds, interval, reach
from .keys import Keys
from .statistics import Entropy, StatisticLike, Total, as_statistic

Where = Callable[[str], object] | Bools | None
"""A test of a key's text, or one truth value for each of a sample's `keys`."""

_ROUNDING = 1e-12
"""The share of a total by which sums of the same floats in another order may differ."""


@dataclass(frozen=True)
class Design:
    """The design of an ℓq sample: the `power` q, and the number of keys or draws."""

    power: float
    size: int
    replacement: bool = False


class Sample:
    """Rows of (key, frequency, weight), such that Σ weight · f(frequency) estimates Σ f over all keys.

    It comes from a sketch's `sample()`. A key can have several rows, and weights can be negative.

    Attributes:
        keys: the distinct keys held.
        row_keys, frequencies, weights: the rows; `row_keys` indexes `keys`.
        events, total: the exact number of events and sum of their values.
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
    ) -> None:
        """Without `bounds`, each key has one row, in order, with its true frequency."""
        self.keys, self.row_keys, self.frequencies, self.weights = keys, row_keys, frequencies, weights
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

    @cached_property
    def _bounds(self) -> Bounds:
        return self._bounds_of_true_frequencies(self.frequencies, self.weights - 1)

    def estimate(self, statistic: StatisticLike, where: Where = None) -> Estimate:
        """The sum of a statistic over all keys, or over those whose text passes `where`."""
        f = as_statistic(statistic)
        if where is None and isinstance(f, Total):
            return Estimate.known(self.total)
        chosen = self.select(where)
        with np.errstate(all="ignore"):
            if isinstance(f, Entropy):
                return self._entropy(chosen)
            return self._sum(f, f.monotone, chosen)

    def top(self, n: int = 10, where: Where = None) -> list[tuple[str, Estimate]]:
        """The `n` heaviest keys held, with certain bounds."""
        n = whole_number("n", n, 0, 2**63 - 1)
        chosen, lower = self.select(where), self._bounds.lower
        rows = np.flatnonzero(lower > 0 if chosen is None else chosen & (lower > 0))
        if 0 < n < len(rows):
            rows = rows[lower[rows] >= np.partition(lower[rows], -n)[-n]]
        listed = zip((-lower[rows]).tolist(), self.keys.take(rows).texts(), rows.tolist(), strict=True)
        return [(text, self._held(row)) for _, text, row in sorted(listed)[:n]]

    def frequency(self, key: object) -> Estimate:
        """One key's frequency, with certain bounds. The value is what was counted, 0 for an absent key."""
        row = self._rows_by_key.get(canonical(key))
        if row is not None:
            return self._held(row)
        return Estimate(0.0, 0.0, self._bounds.ceiling, self._bounds.ceiling == 0)

    def select(self, where: Where) -> Bools | None:
        """Which of `keys` pass a filter. The result is itself a filter, which spares testing them again."""
        if where is None:
            return None
        if callable(where):
            return np.fromiter(map(bool, map(where, self._texts)), np.bool_, len(self.keys))
        if isinstance(where, np.ndarray) and where.dtype == np.bool_ and where.shape == (len(self.keys),):
            return where
        raise ArgumentError(f"`where` must be a function of a key's text, not {where!r:.40}")

    def to_arrow(self) -> Any:
        """The rows as a `pyarrow.Table` of key, frequency and weight."""
        import pyarrow as pa

        keys = pa.array(self._texts, pa.string()).take(self.row_keys)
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

    @cached_property
    def _texts(self) -> list[str]:
        return self.keys.texts()

    @cached_property
    def _rows_by_key(self) -> dict[bytes, int]:
        return {key: row for row, key in enumerate(self.keys.as_bytes())}

    def _held(self, row: int) -> Estimate:
        lower, upper = float(self._bounds.lower[row]), float(self._bounds.upper[row])
        return Estimate(lower, lower, upper, lower == upper)

    def _bounds_of_true_frequencies(self, floors: Floats, floor_leaps: Floats) -> Bounds:
        known = self.frequencies
        spare = 0.0 if self.exact else spare_total(self.total, known)
        none = np.zeros(len(known))
        return Bounds(known, known, none, none, floors, floor_leaps, spare, spare, self.events)

    def _sum(self, f: Callable[[Floats], Floats], monotone: bool, chosen: Bools | None) -> Estimate:
        rows = slice(None) if chosen is None else chosen[self.row_keys]
        values, weights = f(self.frequencies[rows]), self.weights[rows]
        value = float((values * weights).sum())
        if not math.isfinite(value):
            overflow = -math.inf if values.max() < -values.min() else math.inf
            return Estimate(overflow, overflow, overflow, False)
        if self.exact:
            return Estimate.known(value)
        limits = reach(f, monotone, self._bounds, chosen)
        if monotone and limits.least == limits.most:
            return Estimate.known(limits.least)
        return Estimate(
            value, *interval(value, _deviation(self.row_keys[rows], values, weights), limits), False
        )

    def _entropy(self, chosen: Bools | None) -> Estimate:
        """Of the chosen keys' shares of their own total."""
        rows = slice(None) if chosen is None else chosen[self.row_keys]
        frequencies, weights = self.frequencies[rows], self.weights[rows]
        total = self.total if chosen is None else float((frequencies * weights).sum())
        if not 0 < total < math.inf:
            unknown = not self.exact and self.total > 0
            return Estimate(0.0, 0.0, math.log2(self.events) if unknown else 0.0, not unknown)

        def bits(of: Floats, centre: float = 0.0) -> Floats:
            shares = of / total
            return np.where(shares > 0, shares * (-np.log2(shares) - centre), 0.0)

        plain = float((bits(frequencies) * weights).sum())
        if self.exact:
            return Estimate.known(plain if plain > 0 else 0.0)
        # The shares add up to 1, so any multiple of them may be taken out of f and added back. Unfiltered,
        # it spares keys of one average event any variance; filtered, it is the ratio's derivative.
        centre = math.log2(self.events) if chosen is None else plain + 1 / math.log(2)
        part = self._sum(lambda of: bits(of, centre), False, chosen)
        value, lower, upper = (max(0.0, centre + end) for end in part[:3])
        return Estimate(value, lower, max(value, min(upper, math.log2(self.events))), False)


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


def _deviation(row_keys: Ints, values: Floats, weights: Floats) -> float:
    """The root of Σ_keys (Σ weight · f)² − Σ_rows weight · f², scaled so that no square overflows."""
    scale = float(np.abs(values).max(initial=0))
    if scale == 0:
        return 0.0
    scaled = values / scale
    terms = scaled * weights
    by_key = np.square(np.bincount(row_keys, terms)) - np.bincount(row_keys, terms * scaled)
    return scale * math.sqrt(max(float(by_key.sum()), 0.0))

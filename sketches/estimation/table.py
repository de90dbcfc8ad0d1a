"""An inexact sample's rows with its keys' bounds, and the estimate of a sum over them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..estimate import Estimate
from ..statistics import Statistic, Total
from .intervals import Bounds, extent_of, interval, overflowed, reach
from .table_kernels import fold
from .weights import Weights

_WORTH_FOLDING = 2048


@dataclass(frozen=True)
class Table:
    """The rows of a `Sample`, without their keys' texts.

    Attributes:
        plain: the weights from the sampling rates alone.
        total: the exact sum of the frequencies, if it is known.
        is_calibrated: whether the weights are to be calibrated to that total.
    """

    row_keys: Ints
    frequencies: Floats
    plain: Floats
    bounds: Bounds
    total: float | None
    is_calibrated: bool

    @cached_property
    def weights(self) -> Weights:
        """An answer that is certain needs none."""
        known = [(self.frequencies, self.total)] if self.is_calibrated and self.total is not None else []
        copies = self.bounds.copies
        return Weights(self.row_keys, self.plain, known, 1.0 if copies is None else copies[self.row_keys])

    def folded(self) -> "Table":
        """A table with the same sums over all keys, in which one key stands for all that are like it.

        Keys of one row are alike if all their numbers are equal. Most light keys of counted events are.
        """
        bounds = self.bounds
        if len(bounds.lower) < _WORTH_FOLDING or (self.row_keys[1:] < self.row_keys[:-1]).any():
            return self
        own = {name: getattr(bounds, name) for name in ("lower", "upper", "leaps", "likely")}
        columns = map(np.ascontiguousarray, (self.frequencies, self.plain, *own.values()))
        keys, copies, rows, row_keys = fold(self.row_keys, *columns)
        bounds = replace(bounds, **{name: column[keys] for name, column in own.items()}, copies=copies)
        return Table(
            row_keys, self.frequencies[rows], self.plain[rows], bounds, self.total, self.is_calibrated
        )

    def sum(self, f: Callable[[Floats], Floats], chosen: Bools | None) -> Estimate:
        bounds, monotone = self.bounds, isinstance(f, Statistic) and f.monotone
        limits = reach(f, monotone, bounds, chosen) if monotone else None
        if limits and limits.least == limits.most < math.inf:
            return Estimate.known(limits.least)
        values = row_values(f, self.row_keys, self.frequencies, chosen)
        if not math.isfinite(value := self.weights.sum(values)):
            return overflowed(values)
        limits = limits or reach(f, monotone, bounds, chosen)
        total = bounds.sum(bounds.lower) + bounds.spare if self.total is None else self.total
        if isinstance(f, Statistic) and (extent := extent_of(bounds, total, chosen)).keys:
            has_all = chosen is None and self.total is not None
            least = max(limits.least, f._least(extent)) if has_all else limits.least
            limits = limits._replace(least=least, most=max(least, min(limits.most, f._most(extent))))
        deviation, slopes = self.weights.spread(values)
        for slope in slopes.tolist():
            # Calibration makes up for any missed term of the total, as if it were like the sampled ones.
            leap = slope * self._leap_of_total
            limits = limits._replace(fall=max(limits.fall, leap), rise=max(limits.rise, -leap))
        return interval(value, deviation, limits)

    @cached_property
    def _leap_of_total(self) -> float:
        return reach(Total(), True, self.bounds, None).rise


def row_values(
    f: Callable[[Floats], Floats], row_keys: Ints, frequencies: Floats, chosen: Bools | None
) -> Floats:
    """f of each row, and 0 for a key that is not chosen."""
    rows = slice(None) if chosen is None else chosen[row_keys]
    values = np.zeros(len(row_keys))
    values[rows] = f(frequencies[rows])
    return values

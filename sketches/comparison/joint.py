"""`joint`: any function of a key's frequencies in several sketches."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Bools, Floats
from ..errors import ArgumentError
from ..estimate import Estimate
from ..estimation.filters import KeyFilter, Where
from ..estimation.intervals import Reach, interval, overflowed
from ..estimation.weights import Weights
from ..key_table import distinct_keys
from ..keys import Keys
from ..sketch import Sketch, require_alike
from ..statistics import Named
from ..universal.sketch import UniversalSketch, form_and_sample
from .ladder import JointLadder
from .limits import Boxes, JointFunction, Misses
from .statistics import CustomJoint, JointStatistic

MOST_SKETCHES = 64
_MOST_CALIBRATED = 4
"""Of more sides only the sum is calibrated, since a regression on many totals fits the sample's noise."""


def joint(*sketches: Sketch) -> "Joint":
    """Up to 64 sketches of one kind and seed, key by key. Their sizes may differ, and any be empty.

    The result's `estimate(function, where=None)` is the sum over the keys of a function that takes an array
    of frequencies for each sketch. It also has their `samples`, the `keys` that any holds, and `exact`.

    >>> from freqsketch.sketches import UniversalSketch
    >>> web, app, shop = UniversalSketch(), UniversalSketch(), UniversalSketch()
    >>> web.update(["ann", "bob", "cy"]); app.update(["ann", "bob"]); shop.update(["bob"])
    >>> print(joint(web, app, shop).estimate(lambda a, b, c: (a > 0) & (b > 0) & (c == 0)))
    1 (exact)
    """
    if not 1 <= len(sketches) <= MOST_SKETCHES:
        hint = "; across takes any number" if sketches else ""
        raise ArgumentError(f"joint takes 1 to {MOST_SKETCHES} sketches, not {len(sketches):,}{hint}")
    if isinstance(sketches[0], list | tuple):
        raise ArgumentError("joint takes each sketch as an argument: write joint(*sketches)")
    return Joint(sketches)


class Joint:
    """Sketches side by side, from `joint`. It stays as it is when they are updated.

    Attributes:
        samples: those of the sketches.
        keys: the distinct keys that any holds.
        exact: whether all sides are exact, and so every answer.
    """

    def __init__(self, sketches: Sequence[Sketch]) -> None:
        require_alike(sketches, "compare")
        sides = [
            form_and_sample(one) if isinstance(one, UniversalSketch) else (None, one.sample())
            for one in sketches
        ]
        self._forms = [form for form, _ in sides if form]
        self.samples = tuple(sample for _, sample in sides)
        self._kind, self.exact = sketches[0].kind, all(one.exact for one in self.samples)
        held = Keys.concat([one.keys for one in self.samples])
        firsts, places = distinct_keys(held)
        self.keys = held.take(firsts)
        self._places = np.split(places, np.cumsum([len(one.keys) for one in self.samples]))[:-1]
        self._filter = KeyFilter(self.keys)
        self._boxes = Boxes(self.samples, self._places, len(self.keys))

    def estimate(self, statistic: Callable[..., Any], where: Where = None) -> Estimate:
        """The sum of a function over all keys, or over those whose text passes `where`."""
        if not isinstance(statistic, JointStatistic):
            if isinstance(statistic, Named) or not callable(statistic):
                raise ArgumentError(f"give a function of an array for each sketch, not {statistic!r:.40}")
            statistic = CustomJoint(statistic)
        with np.errstate(all="ignore"):
            return self._sum(statistic, self.select(where))

    def select(self, where: Where) -> Bools | None:
        """Which of `keys` pass a filter. The result is itself a filter, which spares testing them again."""
        return self._filter.select(where)

    def __repr__(self) -> str:
        exact = "; exact" if self.exact else ""
        return f"<Joint of {len(self.samples)} sketches, holding {len(self.keys):,} keys{exact}>"

    @cached_property
    def _ladder(self) -> JointLadder:
        if not self._forms:
            raise ArgumentError(
                f"{self._kind} sketches that have dropped keys compare only by their largest changes: "
                "they cannot tell an absent key from one that was not sampled, as universal sketches can"
            )
        return JointLadder(self._forms, self._places, [one.total for one in self.samples])

    @cached_property
    def _weights(self) -> Weights:
        known = list(zip(self._ladder.frequencies, (one.total for one in self.samples), strict=True))
        if len(known) > _MOST_CALIBRATED:
            known = [(self._ladder.frequencies.sum(axis=0), sum(total for _, total in known))]
        return Weights(self._ladder.row_keys, self._ladder.weights, known)

    @cached_property
    def _misses(self) -> Misses:
        return Misses(self._ladder, self._boxes)

    def _values(self, g: JointFunction, chosen: Bools | None) -> Floats:
        """g of each row, and 0 for a key that is not chosen."""
        rows = slice(None) if chosen is None else chosen[self._ladder.row_keys]
        values = np.zeros(len(self._ladder.row_keys))
        values[rows] = g(*self._ladder.frequencies[:, rows])
        return values

    def _sum(self, g: JointStatistic, chosen: Bools | None) -> Estimate:
        if self.exact:
            values = g(*self._boxes.lower[:, slice(None) if chosen is None else chosen])
            value = float(values.sum())
            return Estimate.known(value) if math.isfinite(value) else overflowed(values)
        values = self._values(g, chosen)
        if not math.isfinite(value := self._weights.sum(values)):
            return overflowed(values)
        if g.bounded:
            least, most = self._boxes.limits(g, chosen)
            if least == most:
                return Estimate.known(least)
        else:  # Of a user's function only the sign is trusted, if it has but one at every point in sight.
            in_sight = np.append(values, g(*self._misses.points()))
            least, most = -math.inf if in_sight.min(initial=0) < 0 else 0.0, math.inf
        deviation, fall, rise = self._doubt(g, values, chosen)
        return interval(value, deviation, Reach(least, most, fall, rise, False))

    def _doubt(self, g: JointFunction, values: Floats, chosen: Bools | None) -> tuple[float, float, float]:
        """A sum's standard error, and the largest terms that it could have missed, downward and upward."""
        deviation, slopes = self._weights.spread(values)
        return deviation, *self._misses.leaps(g, np.broadcast_to(slopes, len(self.samples)), chosen)

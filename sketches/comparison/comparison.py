"""`compare`, and the answers that it gives."""

from typing import Literal

import numpy as np

from ..arrays import Bools, Floats
from ..errors import ArgumentError, whole_number
from ..estimate import Estimate
from ..estimation.filters import Where
from ..estimation.intervals import Reach, interval
from ..sample import largest
from ..sketch import Sketch
from .joint import Joint
from .statistics import Both, Gone, PairStatisticLike, Retention, as_pair_statistic


def compare(before: Sketch, after: Sketch) -> "Comparison":
    """Compares two sketches of one kind and seed, key by key. Their sizes may differ, and either be empty.

    >>> from freqsketch.sketches import UniversalSketch
    >>> monday, tuesday = UniversalSketch(), UniversalSketch()
    >>> monday.update(["ann", "bob"], [700, 16])
    >>> tuesday.update(["ann", "cy"], [124, 9])
    >>> both = compare(monday, tuesday)
    >>> print(both.estimate("retention"))
    0.5 (exact)
    >>> [(key, change.value) for key, change in both.changes(2)]
    [('ann', -576.0), ('bob', -16.0)]
    """
    return Comparison(before, after)


class Comparison(Joint):
    """Two sketches side by side, from `compare`. It stays as it is when they are updated.

    Attributes:
        before, after: the two sketches' samples.
        keys: the distinct keys that either holds.
        exact: whether both sides are exact, and so every answer.
    """

    def __init__(self, before: Sketch, after: Sketch) -> None:
        super().__init__((before, after))
        self.before, self.after = self.samples

    def estimate(self, statistic: PairStatisticLike, where: Where = None) -> Estimate:
        """The sum of a statistic over all keys, or over those whose text passes `where`.

        It is `both`, `new`, `gone`, `retention`, `new-weight`, `change`, `join-size` or `crossed:T`, or a
        function from two arrays of frequencies, before and after, to an array of numbers. One of a key's two
        may be 0. Beyond exact counts, only universal sketches give estimates.
        """
        g, chosen = as_pair_statistic(statistic), self.select(where)
        with np.errstate(all="ignore"):
            return self._retention(chosen) if isinstance(g, Retention) else self._sum(g, chosen)

    def changes(
        self, n: int = 10, where: Where = None, *, only: Literal["rises", "falls"] | None = None
    ) -> list[tuple[str, Estimate]]:
        """The `n` keys proven to have changed most, each with after − before and its certain bounds.

        They are ranked by the least change that the bounds allow. A key that may be unchanged is left out.
        """
        n = whole_number("n", n, 0, 2**63 - 1)
        if only not in (None, "rises", "falls"):
            raise ArgumentError(f"`only` must be 'rises' or 'falls', not {only!r:.40}")
        lower, upper = self._boxes.lower, self._boxes.upper
        counted, least, most = lower[1] - lower[0], lower[1] - upper[0], upper[1] - lower[0]
        proven = {"rises": least, "falls": -most, None: np.maximum(least, -most)}[only]
        changed = largest(self.keys, proven, n, self.select(where))
        ends = [(text, float(counted[at]), float(least[at]), float(most[at])) for text, at in changed]
        return [(text, Estimate(value, low, high, low == high)) for text, value, low, high in ends]

    def __repr__(self) -> str:
        return (
            f"<Comparison of {self.before.events:,} events with {self.after.events:,}, "
            f"holding {len(self.keys):,} keys{'; exact' if self.exact else ''}>"
        )

    def _retention(self, chosen: Bools | None) -> Estimate:
        kept, lost = Both(), Gone()
        least_kept, most_kept = self._boxes.limits(kept, chosen)
        least_lost, most_lost = self._boxes.limits(lost, chosen)
        least = least_kept / (least_kept + most_lost) if least_kept else 0.0
        most = most_kept / (most_kept + least_lost) if most_kept else 0.0
        if least == most:
            return Estimate.known(least)
        both, gone = (
            max(self._weights.sum(self._values(g, chosen)), certain)
            for g, certain in ((kept, least_kept), (lost, least_lost))
        )
        if not (keys := both + gone):
            return Estimate(least, least, most, False)
        share = both / keys

        def linearised(before: Floats, after: Floats) -> Floats:
            return ((1 - share) * kept(before, after) - share * lost(before, after)) / keys

        deviation, fall, rise = self._doubt(linearised, self._values(linearised, chosen), chosen)
        return interval(share, deviation, Reach(least, most, fall, rise, False))

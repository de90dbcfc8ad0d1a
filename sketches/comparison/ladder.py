"""Several compact forms as one ladder, whose rows have a key's frequency on every side.

Sketches of one seed sample the same keys. The joint ladder has the levels of all, in order of rate, and at
each a side knows what its own deepest level so far does. The rows telescope as those of one sketch do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..estimation.weights import telescoping
from ..universal.compact_form import CompactForm
from ..universal.ladder import ALL
from ..universal.level_kernels import RANK_BITS

_STEADY = 0.6
"""A level guesses only if a side holds this share of the keys that it would hold had nothing changed."""
_SHARE_OF_FLOOR = 0.5
_BURST = 8.0
"""A key whose share has grown more than this many times is more likely new than not."""


class JointLadder:
    """The levels of universal sketches together, over the keys that any holds.

    An array of all sides has a row for each.

    Attributes:
        rates: each level's inverse sampling rate.
        floors: on each side, the most that a key can have which a level sees and does not hold.
        depths: the deepest level that sees each key.
        row_keys, frequencies, weights: the rows.
    """

    def __init__(self, forms: Sequence[CompactForm], places: Sequence[Ints], totals: Sequence[float]) -> None:
        """`places` has, for each side, where its keys stand among the keys of all."""
        # The bottoms between the highest and the lowest would each add many rows, and little knowledge.
        levels, bottoms = [cut for form in forms for cut in form.cuts[:-1]], [form.cut for form in forms]
        cuts = np.unique([*levels, min(bottoms), max(bottoms)])[::-1]
        self.rates: Floats = np.array([ALL / cut for cut in cuts.tolist()])
        starts = [np.searchsorted(-cuts, -np.array(form.cuts)) for form in forms]
        own_levels = [start.searchsorted(np.arange(len(cuts)), "right") - 1 for start in starts]
        self.floors: Floats = np.array(
            [form.floors[own] for form, own in zip(forms, own_levels, strict=True)]
        )
        self._totals = np.array(totals)[:, None]
        self._divisors = np.where(self._totals > 0, self._totals, np.inf)
        hashes: Hashes = np.zeros(max(int(place.max(initial=-1)) for place in places) + 1, np.uint64)
        steps = []
        for form, place, start in zip(forms, places, starts, strict=True):
            hashes[place] = form.hashes
            steps.append(_Steps(place[form.steps.keys], start[form.steps.levels], form.steps.counted))
        ranks = (hashes >> np.uint64(64 - RANK_BITS)).view(np.int64)
        self.depths: Ints = np.searchsorted(-cuts, -ranks) - 1
        self._steady = np.zeros(self.floors.shape, np.bool_)
        self.row_keys, self.frequencies, self.weights = self._rows(steps)

    def guess(self, counted: Floats, level: int) -> Floats:
        """The frequencies that a level takes for keys of these counts. A guess cannot bias the estimates.

        A key that one side lacks may only be too light for it. Where the keys in sight are mostly steady, it
        is taken to have the same share of the total there, as far as the floor allows. Otherwise, and after a
        burst, it is taken to be absent. Nothing here looks deeper, and a floor of 0 leaves no guess.
        """
        floors, alike = self.floors[:, level, None], self._second_least_share(counted) * self._totals
        light = self._steady[:, level, None] & (alike <= _BURST * self.floors[:, :1])
        return np.where(counted > 0, counted, np.minimum(alike, _SHARE_OF_FLOOR * floors) * light)

    def _shares(self, counted: Floats) -> Floats:
        shares: Floats = np.minimum(counted / self._divisors, 1)
        return shares

    def _second_least_share(self, counted: Floats) -> Floats:
        """For a side that lacks a key, this is the key's least share of the total on the others."""
        least, *others = self._shares(counted)
        second = np.full(len(least), 1.0 if others else 0.0)
        for shares in others:
            least, second = np.minimum(least, shares), np.minimum(second, np.maximum(least, shares))
        return second

    def _usual(self, counted: Floats) -> Floats:
        """On each side, the frequencies with the key's mean share of the total on the others."""
        others = (1 - np.eye(len(counted))) / max(len(counted) - 1, 1)
        usual: Floats = (others @ self._shares(counted)) * self._totals
        return usual

    def _rows(self, steps: list["_Steps"]) -> tuple[Ints, Floats, Floats]:
        counted, taken = np.zeros((2, len(steps), len(self.depths)))
        seen, keys, columns, rates = np.arange(len(self.depths)), [], [], []
        for level, rate in enumerate(self.rates):
            for side, step in enumerate(steps):
                here = np.flatnonzero(step.levels == level)
                counted[side, step.keys[here]] = step.counted[here]
            still = np.flatnonzero(self.depths[seen] >= level)
            seen, taken = seen[still], taken.take(still, axis=1)
            known = counted.take(seen, axis=1)
            expected = self._usual(known) > self.floors[:, level, None]
            self._steady[:, level] = (expected & (known > 0)).sum(axis=1) > _STEADY * expected.sum(axis=1)
            guessed = self.guess(known, level)
            news, taken = np.flatnonzero((guessed != taken).any(axis=0)), guessed
            keys.append(seen[news])
            columns.append(guessed.take(news, axis=1))
            rates.append(np.full(len(keys[-1]), rate))
        order, weights = telescoping(row_keys := np.concatenate(keys), np.concatenate(rates))
        return row_keys[order], np.concatenate(columns, axis=1).take(order, axis=1), weights


class _Steps(NamedTuple):
    """One side's steps, with the joint ladder's numbers for keys and levels."""

    keys: Ints
    levels: Ints
    counted: Floats

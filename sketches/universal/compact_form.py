"""A ladder rearranged key by key: the form that is sampled and stored."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..estimation.intervals import Bounds
from ..keys import Keys
from ..sample import Sample, spare_total
from .compact_form_kernels import depths_of, entries_at, likely_shares, telescoped
from .ladder import ALL, Ladder, level_cut
from .level import Level


class Steps(NamedTuple):
    """The columns of a compact form's counts, one row a step.

    Each step says what a level knows of a key, which holds for deeper levels until the key's next step.

    They are ordered by key and then by level, every key has one, and a key's count never falls.
    """

    keys: Ints
    levels: Ints
    counted: Floats
    slack: Floats

    def informative(self, floors: Floats) -> "Steps":
        """Without the steps that say no more than the one before and their level's floor."""
        keys, levels, counted, slack = self
        news = np.ones(len(keys), np.bool_)
        news[1:] = (keys[1:] != keys[:-1]) | (counted[1:] > counted[:-1])
        news[1:] |= slack[1:] < np.minimum(slack[:-1], floors[levels[1:]])
        rows = np.flatnonzero(news)
        return Steps(keys[rows], levels[rows], counted[rows], slack[rows])


@dataclass(frozen=True)
class CompactForm:
    """A ladder's content key by key, as it is sampled and stored.

    The bottom counts as the last level here. Its floor is 0, and no slack exceeds its level's floor.
    """

    keys: Keys
    hashes: Hashes
    steps: Steps
    floors: Floats
    cut: int

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.hashes.nbytes + sum(column.nbytes for column in self.steps)

    @property
    def cuts(self) -> list[int]:
        """Each level sees the ranks below its cut."""
        return [*map(level_cut, range(len(self.floors) - 1)), self.cut]

    def depths(self) -> Ints:
        """The deepest level that sees each key."""
        return depths_of(self.hashes, self.cut, len(self.floors) - 1)

    def ladder(self) -> Ladder:
        columns = (self.keys.starts, self.keys.ends, self.hashes, self.depths(), *self.steps)
        entries, cuts = entries_at(*columns, self.floors)
        *levels, bottom = (
            Level(entries[cuts[depth] : cuts[depth + 1]], self.keys.data, floor)
            for depth, floor in enumerate(self.floors.tolist())
        )
        return Ladder(levels, bottom, self.cut)

    def sample(self, events: int, total: float) -> Sample:
        """The rows telescope: each step adds its count at its level's rate, and takes back the one before."""
        weights, depths = np.array([ALL / cut for cut in self.cuts]), self.depths()
        leaps = np.diff(weights, append=weights[-1])
        row_weights, lower, slack, last_levels = telescoped(*self.steps, depths, self.floors, weights)
        spare = spare_total(total, lower)
        upper, ceiling = lower + np.minimum(slack, spare), min(float(self.floors[0]), spare)
        likely = likely_shares(*self.steps, depths, self.floors, lower)[last_levels]
        bounds = Bounds(lower, upper, leaps[depths], likely, self.floors, leaps, ceiling, spare, events)
        rows = self.steps.keys, self.steps.counted.copy(), row_weights
        return Sample(
            self.keys, *rows, events=events, total=total, exact=False, bounds=bounds, calibrate=True
        )

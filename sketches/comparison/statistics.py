"""The statistics of several sketches: each is a function g of a key's frequencies, which is 0 if all are."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..arrays import Floats
from ..errors import ArgumentError
from ..statistics import Extent, Named, checked_values, parse


@dataclass(frozen=True)
class JointStatistic(Named):
    """A sum over keys of a function g of their frequencies on every side. Methods take an argument a side."""

    bounded: ClassVar[bool] = True
    """Whether g is never negative, and over a box is extreme at a corner or nearest to all sides alike."""

    @np.errstate(all="ignore")
    def __call__(self, *sides: Floats) -> Floats:
        return np.asarray(self._of(*sides), np.float64)

    @abstractmethod
    def _of(self, *sides: Any, **_: Any) -> Any: ...

    def least(self, *totals: Any, **_: Any) -> float:
        """The least that the sum can be over keys with exactly these totals."""
        return 0.0

    def most(self, *extents: Any, **_: Any) -> float:
        """The most that the sum can be over any keys within these limits."""
        return math.inf


@dataclass(frozen=True)
class Cohort(JointStatistic):
    """How many keys there are on every side; or if it `has_earlier`, on every side but the first."""

    name = "cohort"
    has_earlier: bool

    def _of(self, *sides: Floats) -> Any:
        return np.all([(side > 0) != (self.has_earlier and not at) for at, side in enumerate(sides)], axis=0)

    def most(self, *extents: Extent) -> float:
        return min(extent.keys for extent in extents[self.has_earlier :])


@dataclass(frozen=True)
class Both(JointStatistic):
    """How many keys there are on both sides."""

    name = "both"

    def _of(self, before: Floats, after: Floats) -> Any:
        return (before > 0) & (after > 0)

    def most(self, before: Extent, after: Extent) -> float:
        return min(before.keys, after.keys)


@dataclass(frozen=True)
class New(JointStatistic):
    """How many keys there are after, and not before."""

    name = "new"

    def _of(self, before: Floats, after: Floats) -> Any:
        return (before == 0) & (after > 0)

    def most(self, before: Extent, after: Extent) -> float:
        return after.keys


@dataclass(frozen=True)
class Gone(JointStatistic):
    """How many keys there are before, and not after."""

    name = "gone"

    def _of(self, before: Floats, after: Floats) -> Any:
        return (before > 0) & (after == 0)

    def most(self, before: Extent, after: Extent) -> float:
        return before.keys


@dataclass(frozen=True)
class Retention(JointStatistic):
    """The share of the keys before that are there after too: both ÷ (both + gone). It has no g."""

    name = "retention"

    def _of(self, before: Floats, after: Floats) -> Any:
        raise ArgumentError("retention is a ratio of two sums, not a sum")


@dataclass(frozen=True)
class NewWeight(JointStatistic):
    """The total of the new keys."""

    name = "new-weight"

    def _of(self, before: Floats, after: Floats) -> Floats:
        return np.where(before == 0, after, 0.0)

    def least(self, before: float, after: float) -> float:
        return 0.0 if before else after

    def most(self, before: Extent, after: Extent) -> float:
        return after.total


@dataclass(frozen=True)
class Change(JointStatistic):
    """The sum of the absolute differences."""

    name = "change"

    def _of(self, before: Floats, after: Floats) -> Floats:
        return np.abs(after - before)

    def least(self, before: float, after: float) -> float:
        return abs(after - before)

    def most(self, before: Extent, after: Extent) -> float:
        return before.total + after.total


@dataclass(frozen=True)
class JoinSize(JointStatistic):
    """The sum of before × after: of counts, the rows in a join of the two sides on the key."""

    name = "join-size"

    def _of(self, before: Floats, after: Floats) -> Floats:
        return before * after

    def most(self, before: Extent, after: Extent) -> float:
        return min(before.total * after.heaviest, after.total * before.heaviest)


@dataclass(frozen=True)
class Crossed(JointStatistic):
    """How many keys were under `level` (T) before, and are at or over it after."""

    name = "crossed"
    level: float

    def __post_init__(self) -> None:
        self._require(self.level)

    def _of(self, before: Floats, after: Floats) -> Any:
        return (before < self.level) & (after >= self.level)

    def most(self, before: Extent, after: Extent) -> float:
        return after.keys_reaching(self.level)


@dataclass(frozen=True)
class Changes(JointStatistic):
    """The `count` largest proven rises and falls. It is a list and not a sum, so it has no g."""

    name = "changes"
    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", self._whole(self.count))

    def _of(self, before: Floats, after: Floats) -> Any:
        raise ArgumentError(
            f"{self} is a list of keys, not a sum over them: use Comparison.changes({self.count})"
        )


@dataclass(frozen=True)
class CustomJoint(JointStatistic):
    """A user's function over an array of frequencies for each side. It is never called with 0 on all."""

    name = "custom"
    bounded = False
    function: Callable[..., Any]

    def __str__(self) -> str:
        return str(getattr(self.function, "__name__", self.name))

    def _of(self, *sides: Floats) -> Floats:
        exists, result = np.any([side > 0 for side in sides], axis=0), np.zeros(sides[0].shape)
        result[exists] = checked_values(self, self.function, *(side[exists] for side in sides))
        return result


PairStatisticLike = JointStatistic | str | Callable[[Floats, Floats], Any]

_BY_NAME: dict[str, type[JointStatistic]] = {
    kind.name: kind for kind in (Both, New, Gone, Retention, NewWeight, Change, JoinSize, Crossed, Changes)
}


def as_pair_statistic(statistic: PairStatisticLike) -> JointStatistic:
    """A statistic from a text such as `crossed:100`, or from a function over two arrays of frequencies."""
    if isinstance(statistic, JointStatistic):
        return statistic
    if isinstance(statistic, str):
        return parse(statistic, _BY_NAME)
    if isinstance(statistic, Named):
        raise ArgumentError(f"{statistic} is a statistic of one sketch; two have {', '.join(_BY_NAME)}")
    if callable(statistic):
        return CustomJoint(statistic)
    raise ArgumentError(f"a statistic is a text or a function of (before, after), not {statistic!r:.40}")

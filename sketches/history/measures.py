"""What `across` makes of a key's frequencies in many sketches."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..arrays import Floats
from ..errors import ArgumentError
from ..statistics import Custom, Named, parse


@dataclass(frozen=True)
class Measure(Named):
    """A function f that never falls, with f(0) = 0. It is applied in every sketch, and its values added."""

    is_peak: ClassVar[bool] = False
    """Whether the largest value is taken, in place of the sum."""

    def __call__(self, frequencies: Floats) -> Floats:
        return frequencies

    def most(self, events: int, total: float) -> float:
        """The most that the keys of so many events can have together."""
        return total


@dataclass(frozen=True)
class Sum(Measure):
    """A key's frequency in all the sketches together, as a merge gives it."""

    name = "sum"


@dataclass(frozen=True)
class Peak(Measure):
    """A key's largest frequency."""

    name = "peak"
    is_peak = True


@dataclass(frozen=True)
class Count(Measure):
    """The number of sketches that have the key."""

    name = "count"

    def __call__(self, frequencies: Floats) -> Floats:
        return (frequencies > 0).astype(np.float64)

    def most(self, events: int, total: float) -> float:
        return events


@dataclass(frozen=True)
class CountReaching(Measure):
    """The number of sketches in which the key has `level` (T) or more."""

    name = "count"
    level: float

    def __post_init__(self) -> None:
        self._require(self.level)

    def __call__(self, frequencies: Floats) -> Floats:
        return (frequencies >= self.level).astype(np.float64)

    def most(self, events: int, total: float) -> float:
        return min(events, total / self.level)


@dataclass(frozen=True)
class Excess(Measure):
    """All that the key has above `limit` (L), sketch by sketch."""

    name = "excess"
    limit: float

    def __post_init__(self) -> None:
        self._require(self.limit, zero=True)

    def __call__(self, frequencies: Floats) -> Floats:
        return np.maximum(frequencies - self.limit, 0.0)


@dataclass(frozen=True)
class CustomMeasure(Measure):
    """A user's function, which is checked at every frequency that it is given."""

    name = "custom"
    function: Custom

    def __str__(self) -> str:
        return str(self.function)

    def __call__(self, frequencies: Floats) -> Floats:
        points, places = np.unique(np.append(0.0, frequencies), return_inverse=True)
        values = self.function(points)
        if len(wrong := np.flatnonzero((values[1:] < values[:-1]) | np.isinf(values[1:]))):
            before, at = (f"{values[row]:g} at {points[row]:g}" for row in (wrong[0], wrong[0] + 1))
            raise ArgumentError(
                f"`across` needs a finite function that never falls, and {self} gives {before} and {at}; "
                "joint takes any function"
            )
        return values[places[1:]]

    def most(self, events: int, total: float) -> float:
        return math.inf


MeasureLike = Measure | str | Callable[[Floats], Any]


def as_measure(measure: MeasureLike) -> Measure:
    if isinstance(measure, Measure):
        return measure
    if isinstance(measure, str):
        kinds = Sum, Peak, CountReaching if ":" in measure else Count, Excess
        return parse(measure, {kind.name: kind for kind in kinds}, "`across`")
    if callable(measure):
        return CustomMeasure(Custom(measure))
    raise ArgumentError(f"`across` is a text, such as 'peak', or a function, not {measure!r:.40}")

"""The statistics: each is a function f of a key's frequency, summed over keys, with f(0) = 0."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from .arrays import Floats
from .errors import ArgumentError, suggest


@dataclass(frozen=True)
class Statistic(ABC):
    """A sum over keys of a function f of their frequencies.

    Calling a statistic gives f of each frequency; `str` gives the text that `as_statistic` reads.
    """

    name: ClassVar[str]
    monotone: ClassVar[bool] = True
    """Whether f is known never to fall as the frequency grows."""

    @np.errstate(all="ignore")
    def __call__(self, frequencies: Any) -> Floats:
        frequencies = np.asarray(frequencies, np.float64)
        return np.where(frequencies > 0, self._of(frequencies), 0.0)

    def __str__(self) -> str:
        return ":".join((self.name, *(repr(float(n)).removesuffix(".0") for n in vars(self).values())))

    @abstractmethod
    def _of(self, frequencies: Floats) -> Any:
        """f of the positive frequencies; what it gives for 0 is ignored."""

    def _require(self, number: object, *, zero: bool = False) -> None:
        if not (
            isinstance(number, Real)
            and math.isfinite(number)
            and (float(number) > 0 or (zero and number == 0))
        ):
            least = "0 or more" if zero else "above 0"
            raise ArgumentError(f"{self.name} takes a finite number {least}, not {number!r}")


@dataclass(frozen=True)
class Distinct(Statistic):
    """How many keys there are."""

    name = "distinct"

    def _of(self, frequencies: Floats) -> float:
        return 1.0


@dataclass(frozen=True)
class Total(Statistic):
    """The sum of all frequencies."""

    name = "total"

    def _of(self, frequencies: Floats) -> Floats:
        return frequencies


@dataclass(frozen=True)
class Moment(Statistic):
    """The sum of each frequency to this power (p)."""

    name = "moment"
    power: float

    def __post_init__(self) -> None:
        self._require(self.power, zero=True)

    def _of(self, frequencies: Floats) -> Floats:
        return frequencies**self.power


@dataclass(frozen=True)
class _AtLevel(Statistic):
    """A statistic whose f has a `level` (T) as its parameter."""

    level: float

    def __post_init__(self) -> None:
        self._require(self.level)


@dataclass(frozen=True)
class Threshold(_AtLevel):
    """How many keys have a frequency of `level` (T) or more."""

    name = "threshold"

    def _of(self, frequencies: Floats) -> Any:
        return frequencies >= self.level


@dataclass(frozen=True)
class ThresholdWeight(_AtLevel):
    """The total of the keys that have a frequency of `level` (T) or more."""

    name = "threshold-weight"

    def _of(self, frequencies: Floats) -> Floats:
        return np.where(frequencies >= self.level, frequencies, 0.0)


@dataclass(frozen=True)
class Cap(_AtLevel):
    """The total, when no key counts for more than `level` (T)."""

    name = "cap"

    def _of(self, frequencies: Floats) -> Floats:
        return np.minimum(frequencies, self.level)


@dataclass(frozen=True)
class Log(Statistic):
    """The sum of ln(1 + frequency)."""

    name = "log"

    def _of(self, frequencies: Floats) -> Floats:
        return np.log1p(frequencies)


@dataclass(frozen=True)
class Entropy(Statistic):
    """The entropy of the keys' shares, in bits: log2(W) − Σ f(w) / W, with f(w) = w·log2(w) and total W."""

    name = "entropy"
    monotone = False

    def _of(self, frequencies: Floats) -> Floats:
        return frequencies * np.log2(frequencies)


@dataclass(frozen=True)
class Top(Statistic):
    """The `count` heaviest keys. It is a list and not a sum, so it has no f."""

    name = "top"
    count: int

    def __post_init__(self) -> None:
        self._require(self.count)
        if self.count != int(self.count):
            raise ArgumentError(f"top takes a whole number, not {self.count!r}")
        object.__setattr__(self, "count", int(self.count))

    def _of(self, frequencies: Floats) -> Floats:
        raise ArgumentError(f"{self} is a list of keys, not a sum over them: use Sample.top({self.count})")


@dataclass(frozen=True)
class Custom(Statistic):
    """A user's function over an array of frequencies. It is never called with 0."""

    name = "custom"
    monotone = False
    function: Callable[[Floats], Any]

    def __str__(self) -> str:
        return str(getattr(self.function, "__name__", self.name))

    def _of(self, frequencies: Floats) -> Floats:
        positive = frequencies > 0
        given = frequencies[positive]
        try:
            values = np.asarray(self.function(given), np.float64)
        except (TypeError, ValueError) as error:
            error.add_note("A statistic gets an array: wrap a function of one number in np.vectorize.")
            raise
        if values.shape != given.shape:
            raise ArgumentError(
                f"the statistic {self} must return one number for each frequency in its array"
            )
        if np.isnan(values).any():
            raise ArgumentError(f"the statistic {self} gave NaN at frequency {given[np.isnan(values)][0]:g}")
        result = np.zeros(frequencies.shape)
        result[positive] = values
        return result


StatisticLike = Statistic | str | Callable[[Floats], Any]

_BY_NAME: dict[str, type[Statistic]] = {
    kind.name: kind for kind in (Distinct, Total, Moment, Threshold, ThresholdWeight, Cap, Log, Entropy, Top)
}


def as_statistic(statistic: StatisticLike) -> Statistic:
    """A statistic from an object, a text such as `moment:2`, or a function over an array of frequencies."""
    if isinstance(statistic, Statistic):
        return statistic
    if isinstance(statistic, str):
        return _parse(statistic)
    if isinstance(statistic, type) and issubclass(statistic, Statistic):
        raise ArgumentError(f"pass a {statistic.__name__}(...) object, not its class")
    if callable(statistic):
        return Custom(statistic)
    raise ArgumentError(f"a statistic is a text, an object or a function, not {statistic!r:.40}")


@lru_cache(256)
def _parse(text: str) -> Statistic:
    name, colon, argument = text.strip().partition(":")
    if name not in _BY_NAME:
        hint = suggest(name, _BY_NAME) or f"; there are {', '.join(_BY_NAME)}"
        raise ArgumentError(f"unknown statistic {name!r}{hint}")
    kind: Any = _BY_NAME[name]
    if not fields(kind):
        if colon:
            raise ArgumentError(f"{name} takes no number: write {name!r}, not {text!r}")
        numbers = []
    else:
        try:
            numbers = [float(argument)]
        except ValueError:
            raise ArgumentError(f"{name} needs a number, as in '{name}:3'; got {text!r}") from None
    statistic: Statistic = kind(*numbers)
    return statistic

"""The statistics: each is a function f of a key's frequency, summed over keys, with f(0) = 0."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from .arrays import Floats
from .errors import ArgumentError, suggest


class Extent(NamedTuple):
    """Limits on a set of keys: how many they are, their total, and the frequency of the heaviest."""

    keys: int
    total: float
    heaviest: float

    def keys_reaching(self, level: float) -> float:
        """The most of them that can have a frequency of `level` or more."""
        if self.heaviest < level:
            return 0.0
        return float(math.floor(min(self.keys, self.total / level * (1 + 1e-12))))


@dataclass(frozen=True)
class Named(ABC):
    """A statistic of one sketch or of two, which has a name and at most one number."""

    name: ClassVar[str]

    def __str__(self) -> str:
        return ":".join((self.name, *(repr(float(n)).removesuffix(".0") for n in vars(self).values())))

    def _require(self, number: object, *, zero: bool = False) -> None:
        if not (
            isinstance(number, Real)
            and math.isfinite(number)
            and (float(number) > 0 or (zero and number == 0))
        ):
            least = "0 or more" if zero else "above 0"
            raise ArgumentError(f"{self.name} takes a finite number {least}, not {number!r}")

    def _whole(self, number: float) -> int:
        self._require(number)
        if number != int(number):
            raise ArgumentError(f"{self.name} takes a whole number, not {number!r}")
        return int(number)


@dataclass(frozen=True)
class Statistic(Named):
    """A sum over keys of a function f of their frequencies.

    Calling a statistic gives f of each frequency; `str` gives the text that `as_statistic` reads.
    """

    monotone: ClassVar[bool] = True
    """Whether f is known never to fall as the frequency grows."""
    is_sum: ClassVar[bool] = True
    """False for those that are ratios, ranks or lists."""

    @np.errstate(all="ignore")
    def __call__(self, frequencies: Any) -> Floats:
        frequencies = np.asarray(frequencies, np.float64)
        return np.where(frequencies > 0, self._of(frequencies), 0.0)

    @abstractmethod
    def _of(self, frequencies: Floats) -> Any:
        """f of the positive frequencies; what it gives for 0 is ignored."""

    def _most(self, extent: Extent) -> float:
        """The most that the sum can be over any keys within these limits."""
        return math.inf

    def _least(self, extent: Extent) -> float:
        """The least that it can be, if the keys have all of that total."""
        return -math.inf


@dataclass(frozen=True)
class Distinct(Statistic):
    """How many keys there are."""

    name = "distinct"

    def _of(self, frequencies: Floats) -> float:
        return 1.0

    def _most(self, extent: Extent) -> float:
        return extent.keys


@dataclass(frozen=True)
class Total(Statistic):
    """The sum of all frequencies."""

    name = "total"

    def _of(self, frequencies: Floats) -> Floats:
        return frequencies

    def _most(self, extent: Extent) -> float:
        return extent.total


@dataclass(frozen=True)
class Moment(Statistic):
    """The sum of each frequency to this power (p)."""

    name = "moment"
    power: float

    def __post_init__(self) -> None:
        self._require(self.power, zero=True)

    def _of(self, frequencies: Floats) -> Floats:
        return frequencies**self.power

    def _most(self, extent: Extent) -> float:
        """Below the first power the keys are best all alike, and above it all the heaviest."""
        each = extent.total / extent.keys if self.power < 1 else extent.heaviest
        return extent.keys if self.power == 0 else float(extent.total * np.float64(each) ** (self.power - 1))

    def _least(self, extent: Extent) -> float:
        """From the first power on, that is when the keys are as many as can be, and all alike."""
        each = np.float64(extent.total / extent.keys)
        return float(extent.total * each ** (self.power - 1)) if self.power >= 1 else 0.0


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

    def _most(self, extent: Extent) -> float:
        return extent.keys_reaching(self.level)


@dataclass(frozen=True)
class ThresholdWeight(_AtLevel):
    """The total of the keys that have a frequency of `level` (T) or more."""

    name = "threshold-weight"

    def _of(self, frequencies: Floats) -> Floats:
        return np.where(frequencies >= self.level, frequencies, 0.0)

    def _most(self, extent: Extent) -> float:
        return extent.total


@dataclass(frozen=True)
class Cap(_AtLevel):
    """The total, when no key counts for more than `level` (T).

    That is over all the time in the sketch. For a limit in each window, see `across` and its `excess`.
    """

    name = "cap"

    def _of(self, frequencies: Floats) -> Floats:
        return np.minimum(frequencies, self.level)

    def _most(self, extent: Extent) -> float:
        return min(extent.total, extent.keys * self.level)


@dataclass(frozen=True)
class Log(Statistic):
    """The sum of ln(1 + frequency)."""

    name = "log"

    def _of(self, frequencies: Floats) -> Floats:
        return np.log1p(frequencies)

    def _most(self, extent: Extent) -> float:
        return extent.keys * math.log1p(extent.total / extent.keys)


@dataclass(frozen=True)
class Entropy(Statistic):
    """The entropy of the keys' shares, in bits: log2(W) − Σ f(w) / W, with f(w) = w·log2(w) and total W."""

    name = "entropy"
    monotone = is_sum = False

    def _of(self, frequencies: Floats) -> Floats:
        return frequencies * np.log2(frequencies)


@dataclass(frozen=True)
class Shape(Statistic):
    """A statistic of the whole curve of frequency by rank. It has no f, and is 0 without keys."""

    monotone = is_sum = False

    def _of(self, frequencies: Floats) -> Floats:
        raise ArgumentError(f"{self} is not a sum over keys, which is needed here")

    def _require_share(self, share: float, *, zero: bool) -> None:
        if not (isinstance(share, Real) and 0 <= share <= 1 and (zero or share)):
            least = "from 0 to" if zero else "above 0 and up to"
            raise ArgumentError(f"{self.name} takes a share {least} 1, such as 0.1, not {share!r}")


@dataclass(frozen=True)
class Quantile(Shape):
    """The least frequency that this `share` (Q) of the keys do not exceed."""

    name = "quantile"
    share: float

    def __post_init__(self) -> None:
        self._require_share(self.share, zero=True)


@dataclass(frozen=True)
class Gini(Shape):
    """Gini's coefficient: 0 if all keys are alike, and near 1 if one of many has everything."""

    name = "gini"


@dataclass(frozen=True)
class TopShare(Shape):
    """The share of the total that the heaviest `share` (S) of the keys has. The last may count in part."""

    name = "top-share"
    share: float

    def __post_init__(self) -> None:
        self._require_share(self.share, zero=False)


@dataclass(frozen=True)
class Over(_AtLevel):
    """The keys that reach `level` (T), or may. It is a list and not a sum, so it has no f."""

    name = "over"
    is_sum = False

    def _of(self, frequencies: Floats) -> Floats:
        raise ArgumentError(f"{self} is a list of keys, not a sum over them: use Sample.over({self.level:g})")


@dataclass(frozen=True)
class Top(Statistic):
    """The `count` heaviest keys. It is a list and not a sum, so it has no f."""

    name = "top"
    is_sum = False
    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", self._whole(self.count))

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
        positive, result = frequencies > 0, np.zeros(frequencies.shape)
        result[positive] = checked_values(self, self.function, frequencies[positive])
        return result


def checked_values(statistic: Named, function: Callable[..., Any], *given: Floats) -> Floats:
    """What a user's function makes of arrays of frequencies."""
    try:
        values = np.asarray(function(*given), np.float64)
    except (TypeError, ValueError) as error:
        arrays = "an array" if len(given) == 1 else "an array for each sketch"
        error.add_note(f"A statistic gets {arrays}: wrap a function of single numbers in np.vectorize.")
        raise
    if values.shape != given[0].shape:
        raise ArgumentError(
            f"the statistic {statistic} must return one number for each frequency in its array"
        )
    if np.isnan(values).any():
        place = " and ".join(f"{column[np.isnan(values)][0]:g}" for column in given)
        raise ArgumentError(f"the statistic {statistic} gave NaN at frequency {place}")
    return values


_Kind = TypeVar("_Kind", bound=Named)
StatisticLike = Statistic | str | Callable[[Floats], Any]

_BY_NAME: dict[str, type[Statistic]] = {
    kind.name: kind
    for kinds in (
        (Distinct, Total, Moment, Threshold, ThresholdWeight, Cap, Log),
        (Entropy, Quantile, Gini, TopShare, Top, Over),
    )
    for kind in kinds
}


def as_number(statistic: Statistic) -> Statistic:
    """Where a list cannot be shown, the number of keys that `over` would list stands for it."""
    return Threshold(statistic.level) if isinstance(statistic, Over) else statistic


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
    return parse(text, _BY_NAME)


def parse(text: str, kinds: Mapping[str, type[_Kind]], noun: str = "statistic") -> _Kind:
    name, colon, argument = text.strip().partition(":")
    if name not in kinds:
        hint = suggest(name, kinds) or f"; there are {', '.join(kinds)}"
        raise ArgumentError(f"unknown {noun} {name!r}{hint}")
    kind: Any = kinds[name]
    if not fields(kind):
        if colon:
            raise ArgumentError(f"{name} takes no number: write {name!r}, not {text!r}")
        numbers = []
    else:
        try:
            numbers = [float(argument)]
        except ValueError:
            example = 0.1 if issubclass(kind, Shape) else 3
            raise ArgumentError(f"{name} needs a number, as in '{name}:{example}'; got {text!r}") from None
    statistic: _Kind = kind(*numbers)
    return statistic

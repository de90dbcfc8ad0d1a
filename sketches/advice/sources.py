"""Where predicted frequencies come from: a table, or a user's function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Hashes
from ..canonical import as_keys, as_values
from ..errors import ArgumentError
from ..hashing import hash_keys
from ..key_table import distinct_keys
from ..keys import Keys
from ..samplers.draw_kernels import checksum
from ..statistics import Statistic
from .lookup import Lookup

_MOST_WEIGHT = 1e290  # keeps the scores of keys apart where f(advice) overflows


class Advice(ABC):
    """A predictor of frequencies (a). A key that it knows nothing of gets 0.

    Attributes:
        identity: a short text that is stored with a sketch; sketches merge only where it is the same.
    """

    identity: str

    @abstractmethod
    def advise(self, keys: Keys, hashes: Hashes, seed: int, f: Statistic) -> tuple[Floats, Floats]:
        """The prediction a and the sampling weight f(a) of each key, whose `hashes` are under `seed`."""

    def __deepcopy__(self, memo: object) -> Self:
        return self  # nothing changes it


class AdviceTable(Advice):
    """Advice from columns of keys and predicted frequencies. Build it once to share it between sketches."""

    def __init__(self, keys: Any, frequencies: Any) -> None:
        column = as_keys(keys)
        predicted = _checked(frequencies, column, "the advice table")
        first, codes = distinct_keys(column)
        if len(clash := np.flatnonzero(predicted != predicted[first][codes])):
            row = int(clash[0])
            raise ArgumentError(
                f"the advice table gives the key {shown_key(column, row)} twice: "
                f"{predicted[first[codes[row]]]:g} and {predicted[row]:g}"
            )
        rows = first[predicted[first] > 0]
        self._keys = column.take(rows).packed()
        self._predicted = predicted[rows]
        self._last: tuple[int, Statistic, Lookup] | None = None
        self.identity = f"table {checksum(hash_keys(self._keys, 0), self._predicted):016x}"

    def __len__(self) -> int:
        return len(self._keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return AdviceTable, (self._keys, self._predicted)

    def advise(self, keys: Keys, hashes: Hashes, seed: int, f: Statistic) -> tuple[Floats, Floats]:
        return self.lookup(seed, f).advise(keys, hashes)

    def lookup(self, seed: int, f: Statistic) -> Lookup:
        """A job has one seed and one statistic, so the last one made is kept."""
        last = self._last
        if last is None or last[:2] != (seed, f):
            last = self._last = (
                seed,
                f,
                Lookup(self._keys, self._predicted, _weights(self._predicted, f), seed),
            )
        return last[2]


class AdviceFunction(Advice):
    """Advice from a function that takes a list of keys as text, and returns a number for each."""

    def __init__(self, function: Callable[[list[str]], Any]) -> None:
        self._function = named = function
        while isinstance(named, partial):
            named = named.func
        name = getattr(named, "__name__", type(named).__name__)
        self.identity = f"function {name}"[:100]

    def advise(self, keys: Keys, hashes: Hashes, seed: int, f: Statistic) -> tuple[Floats, Floats]:
        predicted = self._predict(keys) if len(keys) else np.empty(0)
        return predicted, _weights(predicted, f)

    def _predict(self, keys: Keys) -> Floats:
        try:
            answer = self._function(keys.texts())
        except Exception as error:
            raise ArgumentError(
                f"the advice {self.identity} raised {type(error).__name__}: {error}"
            ) from error
        predicted = _checked(answer, keys, f"the advice {self.identity}")
        # A model's last digits often depend on the batch. Keeping 24 bits gives each key one answer.
        with np.errstate(over="ignore"):
            fractions, exponents = np.frexp(predicted)
            rounded: Floats = np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
        return np.minimum(rounded, np.finfo(np.float64).max)


AdviceLike = Advice | Mapping[Any, float] | Callable[[list[str]], Any]


def as_advice(advice: AdviceLike) -> Advice:
    """Advice from a mapping (or pandas Series) of key to predicted frequency, or from a function of keys."""
    if isinstance(advice, Advice):
        return advice
    if getattr(advice, "ndim", 1) > 1:  # a DataFrame has items too, but they are its columns
        raise ArgumentError("advice from a table must be a mapping, such as dict(zip(keys, frequencies))")
    if isinstance(advice, Mapping) or hasattr(advice, "items"):
        pairs = list(advice.items())
        return AdviceTable([key for key, _ in pairs], [predicted for _, predicted in pairs])
    if callable(advice):
        return AdviceFunction(advice)
    raise ArgumentError(
        f"advice is a mapping from key to predicted frequency or a function of keys, not {advice!r:.40}"
    )


def _weights(predicted: Floats, f: Statistic) -> Floats:
    weights = np.minimum(f(predicted), _MOST_WEIGHT) + 0.0
    if weights.min(initial=0) < 0:
        raise ArgumentError(f"cannot sample by {f}: it is negative at {predicted[weights.argmin()]:g}")
    return weights


def _checked(predictions: Any, keys: Keys, source: str) -> Floats:
    try:
        column = as_values(predictions, len(keys))
    except ArgumentError:
        column = None
    if column is not None:
        return column + 0.0  # a copy, and without negative zeros
    try:
        listed = list(predictions)
    except TypeError:
        raise ArgumentError(f"{source} must give a number for each key, not {predictions!r:.40}") from None
    if len(listed) == len(keys):
        for row, value in enumerate(listed):
            try:
                as_values([value], 1)
            except ArgumentError:
                shown = value.item() if isinstance(value, np.generic) else value
                raise ArgumentError(
                    f"{source} gives {shown!r:.40} for the key {shown_key(keys, row)}; advice must be a "
                    "finite number, 0 or more (0 when there is none)"
                ) from None
    raise ArgumentError(
        f"{source} gives {len(listed):,} results for {len(keys):,} keys; it must give one each"
    )


def shown_key(keys: Keys, row: int) -> str:
    """One key, for a message."""
    return f"{keys.take(slice(row, row + 1)).texts()[0]!r:.60}"

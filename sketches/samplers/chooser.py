"""What a sampling method supplies to the two passes, and the hashed events that they hand it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ..arrays import Bools, Floats, Hashes, Ints
from ..canonical import as_keys, as_values
from ..envelope import State
from ..errors import ArgumentError
from ..hashing import hash_keys
from ..key_table import KeyIndex, sum_by_key
from ..keys import Keys
from .body import Body

_PIECE = 1 << 16


class Weighted(NamedTuple):
    """Keys with their hashes and a positive number each: the values of events, or frequencies."""

    keys: Keys
    hashes: Hashes
    values: Floats

    def take(self, rows: Ints | Bools | slice) -> "Weighted":
        return Weighted(self.keys.take(rows), self.hashes[rows], self.values[rows])

    def packed(self) -> "Weighted":
        return self._replace(keys=self.keys.packed())

    def summed(self) -> "Weighted":
        """One row for each distinct key, in order of appearance."""
        first, sums = sum_by_key(*self)
        return Weighted(self.keys.take(first), self.hashes[first], sums)

    def rows_of(self, asked: "Weighted") -> Ints:
        """Where each asked key is among these distinct keys, or -1."""
        return KeyIndex(self.keys, self.hashes).find(asked.keys, asked.hashes)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.hashes.nbytes + self.values.nbytes

    @classmethod
    def concat(cls, parts: "list[Weighted]") -> "Weighted":
        return cls(
            Keys.concat([part.keys for part in parts]),
            np.concatenate([np.empty(0, np.uint64), *(part.hashes for part in parts)]),
            np.concatenate([np.empty(0), *(part.values for part in parts)]),
        )


class Inclusion(NamedTuple):
    """Whether each key is in the sample, and the chance of that given the randomness of all other keys."""

    included: Bools
    probabilities: Floats


class Counts(Protocol):
    """The second pass's exact sums for the keys that may be sampled."""

    def add(self, events: Weighted) -> None: ...

    def table(self) -> Weighted:
        """The keys seen so far with their sums. Adding it to other counts merges them."""
        ...

    @property
    def nbytes(self) -> int: ...


class Chooser(ABC):
    """The state of a first pass, which narrows all keys down to those worth counting."""

    uses_draws: ClassVar[bool]
    """Whether events get random draws of their own, beyond the hash of their key."""

    size: int

    @abstractmethod
    def add(self, events: Weighted, entropy: int) -> None:
        """`entropy` is 63 random bits, from which the events' draws follow."""

    @abstractmethod
    def merge(self, other: Self) -> None:
        """Leaves the smaller of the two sizes. It checks before it changes anything."""

    @abstractmethod
    def shrink(self, size: int) -> None: ...

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def load(self, body: Body) -> None:
        """Fills an empty chooser from `state`."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def counts(self) -> Counts:
        """Empty counts for a second pass. The chooser must not change from now on."""

    @abstractmethod
    def inclusion(self, counted: Weighted, asked: Weighted) -> Inclusion:
        """The fate of any keys with any frequencies, given the whole second pass's table."""

    def least_chances(self, counted: Weighted, frequencies: Floats) -> Floats:
        """The inclusion probabilities that keys outside the sample had, were these their frequencies."""
        nobody = Keys.of_bytes([b""] * len(frequencies))  # under a hash that is not that key's
        asked = Weighted(nobody, np.zeros(len(frequencies), np.uint64), frequencies)
        return self.inclusion(counted, asked).probabilities

    def holds_all(self, counted: Weighted) -> bool:
        """Whether the data has at most `size` keys. No random draw decides this, so they can all be kept."""
        return len(counted.keys) <= self.size


def pieces(keys: Keys, values: Floats | None, seed: int) -> Iterator[Weighted]:
    """The events of positive value, hashed, in pieces small enough to stay in the cache."""
    for start in range(0, len(keys), _PIECE):
        rows = slice(start, start + _PIECE)
        piece = keys.take(rows)
        events = Weighted(
            piece, hash_keys(piece, seed), np.ones(len(piece)) if values is None else values[rows]
        )
        yield events if values is None or events.values.all() else events.take(events.values > 0)


def asked_keys(keys: Any, frequencies: Any, seed: int) -> Weighted:
    """A user's columns of keys and their frequencies."""
    column = as_keys(keys)
    values = as_values(frequencies, len(column))
    if values is None or not values.all():
        raise ArgumentError("each key needs a frequency above 0")
    return Weighted(column, hash_keys(column, seed), values)


def joined(checksum: int, more: int) -> int:
    """The checksum of two collections of events together."""
    return (checksum + more) % 2**63

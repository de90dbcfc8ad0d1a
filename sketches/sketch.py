"""What every kind of sketch can do, and the checks that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from .arrays import Floats
from .canonical import as_keys, as_values
from .envelope import Header, State, decode_state, encode, encode_state
from .errors import ArgumentError, MergeError, whole_number
from .estimate import Estimate
from .keys import Keys
from .notebook import summary_html
from .sample import Sample, Where
from .seeds import seeds_differ
from .statistics import StatisticLike

__all__ = ["MAX_SIZE", "Sketch", "require_alike", "whole_number"]

MAX_SIZE = 1 << 22


class Sketch(ABC):
    """A small summary of events (key, value ≥ 0) that merges with others of its kind.

    A kind fills in the abstract methods, and is named in `registry.py` so that its bytes can be read.

    Attributes:
        size: the most keys in the stored form.
        seed: the hash seed; only sketches with one seed merge.
        events: how many events were added, exactly.
        total: the sum of their values, exactly.
    """

    kind: ClassVar[str]
    passes: ClassVar[int] = 1

    def __init__(self, size: int, seed: int) -> None:
        self.size = whole_number("size", size, 1, MAX_SIZE)
        self.seed = whole_number("seed", seed, 0, 2**63 - 1)
        self.events = 0
        self.total = 0.0

    def update(self, keys: Any, values: Any = None) -> None:
        """Adds a batch of events: columns as lists, NumPy, Arrow or pandas. Values default to 1."""
        column = as_keys(keys)
        weights = as_values(values, len(column))
        if weights is None:
            total = self._grown_total(len(column))
        else:
            with np.errstate(over="ignore"):
                total = self._grown_total(float(weights.sum()))
        if len(column):
            self._update(column, weights)
        self.events += len(column)
        self.total = total

    def merge(self, other: "Sketch") -> None:
        """Adds the events that `other` summarises, in place. `other` is left as it was."""
        if not isinstance(other, Sketch):
            hint = ": read it with from_bytes first" if isinstance(other, bytes) else ""
            raise MergeError(f"only a sketch can be merged, not {type(other).__name__}{hint}")
        self._require_same("kind", self.kind, other.kind)
        if difference := seeds_differ(self.seed, other.seed):
            raise MergeError(f"cannot merge {difference}")
        assert isinstance(other, type(self))
        events, total = self.events + other.events, self._grown_total(other.total)
        self._merge(other.copy() if other is self else other)
        self.events, self.total = events, total

    @abstractmethod
    def sample(self) -> Sample:
        """The weighted sample from which every statistic is estimated."""

    def estimate(self, statistic: StatisticLike, where: Where = None) -> Estimate:
        """That of `sample()`. For several questions, take the sample once."""
        return self.sample().estimate(statistic, where)

    def __add__(self, other: "Sketch") -> Self:
        """A new sketch of the events of both."""
        if not isinstance(other, Sketch):
            return NotImplemented
        (both := self.copy()).merge(other)
        return both

    def __radd__(self, other: int) -> Self:
        """`sum` starts from 0."""
        return self.copy() if type(other) is int and other == 0 else NotImplemented

    def _repr_html_(self) -> str | None:
        return summary_html(repr(self), self.sample())

    def compact(self, size: int | None = None) -> Self:
        """A copy that holds at most `size` keys; by default, as many as the stored form does."""
        wanted = self.size if size is None else whole_number("size", size, 1, MAX_SIZE)
        return self._compact(min(wanted, self.size))

    def to_bytes(self) -> bytes:
        """The stored form, which `from_bytes` of this and every later release reads."""
        return encode(self._header(), self._body())

    def copy(self) -> Self:
        return self._restore(*decode_state(self._snapshot()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), self._snapshot())

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.events:,} events, total {self.total:,.10g}; "
            f"size={self.size}, seed={self.seed}>"
        )

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """About how much memory the sketch holds now."""

    # In `_update` and `_merge`, `events` and `total` are still the old ones. Both check before they change.

    @abstractmethod
    def _update(self, keys: Keys, values: Floats | None) -> None:
        """Adds at least one event. The columns are valid, and values may be 0."""

    @abstractmethod
    def _merge(self, other: Self) -> None:
        """Adds a sketch of the same kind and seed."""

    @abstractmethod
    def _compact(self, size: int) -> Self:
        """A copy with this `size`, holding no more keys than that."""

    @abstractmethod
    def _body(self) -> bytes:
        """The kind's own part of the stored form, with at most `size` keys."""

    @classmethod
    @abstractmethod
    def _from_body(cls, header: Header, body: bytes) -> Self:
        """Reads `_body`, trusting none of it. The caller sets `events` and `total`."""

    @abstractmethod
    def _state(self) -> State:
        """All the working state beyond the header, without loss."""

    @classmethod
    @abstractmethod
    def _from_state(cls, header: Header, state: Mapping[str, Any]) -> Self:
        """Reads `_state`; the arrays are the sketch's own to keep. The caller sets `events` and `total`."""

    def _shrink(self) -> bool:
        """From now on keeps fewer keys in memory, at some cost in accuracy. False if it cannot."""
        return False

    def _header(self) -> Header:
        return Header(self.kind, self.seed, self.size, self.events, float(self.total))

    def _snapshot(self) -> bytes:
        return encode_state(self._header(), self._state())

    @classmethod
    def _restore(cls, header: Header, state: State) -> Self:
        sketch = cls._from_state(header, state)
        sketch.events, sketch.total = header.events, header.total
        return sketch

    def _grown_total(self, more: float) -> float:
        if not math.isfinite(total := self.total + more):
            raise ArgumentError("the values add up to more than a 64-bit float holds")
        return total

    @staticmethod
    def _require_same(field: str, ours: object, theirs: object) -> None:
        if ours != theirs:
            raise MergeError(f"cannot merge sketches whose {field} differs: {ours!r} and {theirs!r}")


def require_alike(sketches: Sequence[Any], verb: str) -> None:
    """Only sketches of one kind and seed sample the same keys."""
    for one in sketches:
        if not isinstance(one, Sketch):
            hints = {bytes: ": read it with from_bytes first", Sample: ": pass the sketch that it came from"}
            hint = hints.get(type(one), ": pass its `sketch`" if hasattr(one, "sketch") else "")
            raise ArgumentError(f"only sketches can be {verb}d, not {type(one).__name__}{hint}")
        if (kind := sketches[0].kind) != one.kind:
            raise ArgumentError(f"cannot {verb} sketches whose kind differs: {kind!r} and {one.kind!r}")
        if difference := seeds_differ(sketches[0].seed, one.seed):
            raise ArgumentError(f"cannot {verb} {difference}")


def _unpickle(sketch_class: type[Sketch], snapshot: bytes) -> Sketch:
    return sketch_class._restore(*decode_state(snapshot))

"""The records that were read and not sketched."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np

from ...sketches.arrays import Bools, Ints

IN_THE_FUTURE = "the time is more than an hour in the future"
INVALID, LATE, EARLY = range(3)
"""The kinds of reject. An early one's cause is `IN_THE_FUTURE`."""


@dataclass(frozen=True, slots=True)
class Reason:
    """Why a record is rejected, in parts. Code reads the parts, and only users read the sentence.

    >>> print(Reason("is negative", "the `value` field 'bytes'", detail="-1", advice="filter it out"))
    the `value` field 'bytes' is negative: -1; filter it out
    """

    cause: str
    """What is wrong, in words that never quote the record."""
    field: str = ""
    """What it is wrong with, as the sentence names it."""
    detail: str = ""
    """What the record has. This may quote it, and then so may the advice."""
    advice: str = ""
    place: str = ""
    """Which record it is, of several at one position."""

    @property
    def headline(self) -> str:
        """What the rejects of one kind have in common."""
        return f"{self.field} {self.cause}" if self.field else self.cause

    def discreet(self) -> "Reason":
        """Without what may quote the record. Any field of a damaged one may hold its key, or be named so."""
        return replace(self, detail="", advice="") if self.detail else self

    def __str__(self) -> str:
        parts = (": ", self.detail), ("; ", self.advice), (": ", self.place)
        return self.headline + "".join(mark + part for mark, part in parts if part)


@dataclass(frozen=True, slots=True)
class Reject:
    """A record that was read and not sketched."""

    origin: str
    """The topic or file."""
    partition: int | None
    position: int
    reason: str
    late: bool = False
    passed: bool = False
    """Whether it had passed a filter, and was rejected for something else."""
    view: str | None = None
    _parts: Reason | None = field(default=None, repr=False, compare=False)


def rejection(
    origin: str,
    partition: int | None,
    position: int,
    reason: Reason,
    late: bool = False,
    passed: bool = False,
) -> Reject:
    return Reject(origin, partition, position, str(reason), late, passed, None, reason)


def why(reject: Reject) -> Reason:
    """The parts of its reason. One that a user's own code made has only a cause."""
    return reject._parts or Reason(reject.reason)


def amended(reject: Reject, **parts: str) -> Reject:
    """The reject, with these parts in its reason."""
    reason = replace(why(reject), **parts)
    return replace(reject, reason=str(reason), _parts=reason)


class Rejects(Sequence[Reject]):
    """Rejects in columns. Most are only counted, so `make` builds each from its row when it is read."""

    __slots__ = ("_make", "kinds", "positions")

    def __init__(self, positions: Ints, kinds: Ints | int, make: Callable[[int], Reject]) -> None:
        self.positions, self._make = positions, make
        self.kinds = np.full(len(positions), kinds) if isinstance(kinds, int) else kinds

    @staticmethod
    def of(rejects: Sequence[Reject]) -> "Rejects":
        if isinstance(rejects, Rejects):
            return rejects
        if not rejects:
            return _NONE
        kinds = [LATE if r.late else EARLY if why(r).cause == IN_THE_FUTURE else INVALID for r in rejects]
        return Rejects(
            np.array([reject.position for reject in rejects]), np.array(kinds), rejects.__getitem__
        )

    @staticmethod
    def concat(parts: Iterable[Sequence[Reject]]) -> "Rejects":
        filled = [Rejects.of(part) for part in parts if part]
        if len(filled) < 2:
            return filled[0] if filled else _NONE
        firsts = np.cumsum([0, *map(len, filled)])

        def make(row: int) -> Reject:
            part = int(firsts.searchsorted(row, "right")) - 1
            return filled[part][row - int(firsts[part])]

        positions, kinds = zip(*((part.positions, part.kinds) for part in filled), strict=True)
        return Rejects(np.concatenate(positions), np.concatenate(kinds), make)

    def take(self, rows: Ints | Bools | slice) -> "Rejects":
        places = np.arange(len(self))[rows]
        return Rejects(self.positions[rows], self.kinds[rows], lambda row: self._make(int(places[row])))

    def in_order(self) -> "Rejects":
        return self.take(self.positions.argsort(kind="stable"))

    def changed(self, change: Callable[[Reject], Reject], positions: Ints | None = None) -> "Rejects":
        """`positions` are those that `change` gives, if it moves them."""
        return Rejects(
            self.positions if positions is None else positions,
            self.kinds,
            lambda row: change(self._make(row)),
        )

    def __len__(self) -> int:
        return len(self.positions)

    @overload
    def __getitem__(self, row: int) -> Reject: ...
    @overload
    def __getitem__(self, row: slice) -> "Rejects": ...
    def __getitem__(self, row: int | slice) -> "Reject | Rejects":
        return self.take(row) if isinstance(row, slice) else self._make(range(len(self))[row])

    def __iter__(self) -> Iterator[Reject]:
        return map(self._make, range(len(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return Rejects.of, (list(self),)


_NONE = Rejects(np.zeros(0, np.int64), INVALID, list[Reject]().__getitem__)

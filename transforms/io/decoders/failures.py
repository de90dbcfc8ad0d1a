"""The rejected rows of a batch, and why."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping
from functools import partial
from typing import Any

import numpy as np

from ....sketches.arrays import Bools, Ints
from ...model.rejects import Reason
from .failure_kernels import fill, mark, rows_by_fate, unmarked

Lazy = Reason | Callable[[int], Reason]
"""A reason, or a function of the row that gives it. That is called only for those who ask."""

_NONE = np.zeros(0, np.int64)


class Failures(MutableMapping[int, Reason]):
    """The reason for each rejected row, in the order of rows. Many rows cost no more than one."""

    def __init__(self, given: Mapping[int, Reason] | None = None) -> None:
        self._codes: Ints = _NONE
        """For each row, 0 or the place of its reason, counted from 1."""
        self._reasons: list[Lazy] = []
        self._count = 0
        if given:
            self.update(given)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        yield from np.flatnonzero(self._codes).tolist()

    def __contains__(self, row: Any) -> bool:
        return bool(0 <= row < len(self._codes) and self._codes[row])

    def __getitem__(self, row: int) -> Reason:
        if row not in self:
            raise KeyError(row)
        reason = self._reasons[int(self._codes[row]) - 1]
        return reason if isinstance(reason, Reason) else reason(row)

    def __setitem__(self, row: int, reason: Reason) -> None:
        self._count += row not in self
        self._reasons.append(reason)
        self._codes_of(row + 1)[row] = len(self._reasons)

    def __delitem__(self, row: int) -> None:
        if row not in self:
            raise KeyError(row)
        self._codes[row], self._count = 0, self._count - 1

    def __or__(self, other: Mapping[int, Reason]) -> "Failures":
        both = Failures(self)
        both.update(other)
        return both

    def add(self, rows: Bools, reason: Lazy) -> None:
        """Rejects those of `rows` that are not rejected yet: the first reason stands."""
        if rows.any():
            self._reasons.append(reason)
            self._count += mark(self._codes_of(len(rows)), rows, len(self._reasons))

    def include(self, other: "Failures") -> None:
        """Takes over the reasons of the rows that are not rejected yet."""
        if other and not self:
            self._codes, self._reasons, self._count = other._codes.copy(), list(other._reasons), len(other)
        elif other:
            self._count += fill(self._codes_of(len(other._codes)), other._codes, len(self._reasons))
            self._reasons += other._reasons

    def update(self, other: Any = (), /) -> None:
        if not isinstance(other, Failures):
            super().update(other)
        elif other:
            both = Failures()
            both.include(other)
            both.include(self)
            self._codes, self._reasons, self._count = both._codes, both._reasons, both._count

    def divide(self, rows: int) -> tuple[Ints, Ints]:
        """Of so many rows, those that are rejected and the others."""
        return rows_by_fate(self._codes_of(rows), rows)

    def mask(self, rows: int) -> Bools:
        """Which of so many rows are rejected."""
        mask: Bools = self._codes_of(rows) != 0 if self else np.zeros(rows, np.bool_)
        return mask

    def take(self, rows: Ints) -> "Failures":
        """The reasons of these rows, by their places among them."""
        taken = Failures()
        if self and len(rows):
            taken._codes = self._codes_of(int(rows.max()) + 1)[rows]
            taken._count = int(np.count_nonzero(taken._codes))
            taken._reasons = [
                reason if isinstance(reason, Reason) else partial(_at, reason, rows)
                for reason in self._reasons
            ]
        return taken

    def covers(self, rows: Bools) -> bool:
        """Whether all of `rows` are rejected already."""
        return not len(unmarked(self._codes_of(len(rows)), rows))

    def untouched(self, rows: Bools) -> Iterator[int]:
        """Those of `rows` that are not rejected yet."""
        found = unmarked(self._codes_of(len(rows)), rows) if self else np.flatnonzero(rows)
        return map(int, found.tolist())

    def _codes_of(self, rows: int) -> Ints:
        if rows > len(self._codes):
            earlier, self._codes = self._codes, np.zeros(max(rows, 2 * len(self._codes)), np.int64)
            self._codes[: len(earlier)] = earlier
        return self._codes[:rows]


def _at(reason: Callable[[int], Reason], rows: Ints, place: int) -> Reason:
    return reason(int(rows[place]))

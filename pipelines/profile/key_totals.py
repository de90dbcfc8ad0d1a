"""Every key's exact total, with enough of the events' order kept to try sketches on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...sketches.arrays import Floats
from ...sketches.errors import ArgumentError
from ...sketches.hashing import hash_keys
from ...sketches.keys import Keys
from ...transforms.model.errors import LimitError

MAX_KEYS = 20_000_000
_STRETCHES = 32
_SHORTEST_STRETCH = 1 << 14
_ROOM = 2_000_000
"""Rows beyond this are saved by joining stretches, for as long as there are two to join."""


class Stretch(NamedTuple):
    """Consecutive events, summed by key. A key is known by its 64-bit hash, whatever its length."""

    hashes: NDArray[np.uint64]
    totals: Floats

    @property
    def keys(self) -> Keys:
        return Keys.of_offsets(self.hashes.view(np.uint8), np.arange(len(self.hashes) + 1) * 8)


class KeyTotals:
    """Exact totals by key, in a few stretches of about equal length. Memory grows only with the keys."""

    def __init__(self) -> None:
        self.events = 0
        self._closed: list[Stretch] = []
        self._open: list[Stretch] = []
        self._open_events = 0
        self._stretch_events = _SHORTEST_STRETCH

    def add(self, keys: Keys, values: Floats | None) -> None:
        hashes = hash_keys(keys, 0)
        totals = np.ones(len(keys)) if values is None else values
        for start in range(0, len(keys), _SHORTEST_STRETCH):
            rows = slice(start, start + _SHORTEST_STRETCH)
            self._add(Stretch(hashes[rows], totals[rows]))

    def stretches(self) -> list[Stretch]:
        """All the events so far, in order."""
        return [*self._closed, _summed(self._open)] if self._open else list(self._closed)

    def whole(self) -> Stretch:
        """Each key with a total above 0, heaviest first."""
        hashes, totals = _summed(self.stretches())
        with np.errstate(over="ignore"):
            if not np.isfinite(totals.sum()):
                raise ArgumentError("the values add up to more than a 64-bit float holds")
        order = np.argsort(-totals, kind="stable")
        return Stretch(hashes[order], totals[order])

    def _add(self, piece: Stretch) -> None:
        self._open.append(piece)
        self.events += len(piece.hashes)
        self._open_events += len(piece.hashes)
        if self._open_events >= self._stretch_events:
            self._closed.append(_summed(self._open))
            self._open, self._open_events = [], 0
            self._make_room()
        elif _rows(self._open[1:]) > max(_ROOM, len(self._open[0].hashes)):
            self._open = [_summed(self._open)]

    def _make_room(self) -> None:
        closed = self._closed
        if len(closed) >= _STRETCHES or (len(closed) > 1 and _rows(closed) > _ROOM):
            self._closed = [_summed(closed[start : start + 2]) for start in range(0, len(closed), 2)]
            self._stretch_events *= 2


def _rows(stretches: Sequence[Stretch]) -> int:
    return sum(len(stretch.hashes) for stretch in stretches)


def _summed(stretches: Sequence[Stretch]) -> Stretch:
    if not _rows(stretches):
        return Stretch(np.zeros(0, np.uint64), np.zeros(0))
    hashes, places = np.unique(np.concatenate([each.hashes for each in stretches]), return_inverse=True)
    if len(hashes) > MAX_KEYS:
        raise LimitError(
            f"a profile counts every key exactly, and this input has over {MAX_KEYS:,}; "
            "give it a part, such as one window's worth"
        )
    totals = np.bincount(places, np.concatenate([each.totals for each in stretches])).astype(np.float64)
    return Stretch(hashes[totals > 0], totals[totals > 0])

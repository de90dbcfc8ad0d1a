"""The memory that a worker's open sketches may take."""

import logging
import re
import time
from collections.abc import Hashable

from ....sketches.errors import ArgumentError
from ..accumulators import SketchAccumulator

_UNITS = {"KB": 10**3, "MB": 10**6, "GB": 10**9, "KIB": 2**10, "MIB": 2**20, "GIB": 2**30}
LEAST_BYTES = 10**6
_AIM = 0.9
"""A cut goes down to this share of the budget, so that the next is not due at once."""
_SECONDS_BETWEEN_WARNINGS = 600
_log = logging.getLogger(__name__)


def as_bytes(memory: int | str) -> int:
    """A number of bytes, or a text such as "500MB"."""
    found = re.fullmatch(rf"(\d+\.?\d*) ?({'|'.join(_UNITS)})", str(memory).upper())
    size = int(float(found[1]) * _UNITS[found[2]]) if found else memory
    if not isinstance(size, int) or size < LEAST_BYTES:
        raise ArgumentError(f"`memory` must be 1MB or more, as in 500MB or 2GB, not {memory!r}")
    return size


class MemoryBudget:
    """One thread's account of its accumulators. When they pass `limit` bytes, it cuts the largest down."""

    def __init__(self, limit: int) -> None:
        self.used = 0
        self._limit = self._cut_at = limit
        self._held: dict[Hashable, tuple[SketchAccumulator, int]] = {}
        self._warn_at = 0.0

    def note(self, key: Hashable, accumulator: SketchAccumulator | None) -> None:
        """Call after each change, and with None once the accumulator is handed on."""
        self._record(key, accumulator)
        if self.used > self._cut_at:
            self._cut()
        elif self.used < _AIM * self._limit:
            self._cut_at = self._limit

    def _record(self, key: Hashable, accumulator: SketchAccumulator | None) -> None:
        self.used -= self._held.pop(key)[1] if key in self._held else 0
        if accumulator:
            self._held[key] = accumulator, (size := accumulator.nbytes)
            self.used += size

    def _cut(self) -> None:
        keys = list(self._held)
        while keys and self.used > _AIM * self._limit:
            keys.sort(key=lambda key: self._held[key][1])
            large = self._held[keys[-1]][1] * 0.75
            done = []
            while keys and self._held[keys[-1]][1] >= large and self.used > _AIM * self._limit:
                accumulator = self._held[key := keys.pop()][0]
                if accumulator.shrink():
                    done.append(key)
                self._record(key, accumulator)
            keys += done
        self._cut_at = max(self._limit, int(self.used / _AIM))
        if time.monotonic() >= self._warn_at:
            self._warn_at = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            _log.warning(
                "%s open sketches have outgrown `memory`, %s", f"{len(self._held):,}", self._outcome()
            )

    def _outcome(self) -> str:
        if self.used > self._limit:
            return "and cannot be cut down any further; choose a smaller `size` or fewer groups"
        return "so the largest keep fewer keys: their intervals still hold, but are wider"

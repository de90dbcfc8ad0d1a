"""Stop a job whose first records are mostly rejected: that is a wrong setting, not bad data."""

from collections import Counter

import numpy as np

from ....sketches.errors import ArgumentError
from ...model.events import Decoded, Reject

TOMBSTONE = "the message is a tombstone: it has no value"

_WATCHED = 1000
_ENOUGH = 100
_FEW = 20


class RejectGuard:
    """A check that most of the first 1,000 records are usable. Tombstones and late ones do not count."""

    def __init__(self) -> None:
        self._seen = 0
        self._rejects: list[Reject] = []
        self._units: dict[str, str] = {}

    @property
    def done(self) -> bool:
        return self._seen >= _WATCHED

    def observe(self, decoded: Decoded, unit: str = "record") -> None:
        """Raises `ArgumentError` once 100 or more records are seen and most are rejected.

        `unit` is what the positions count, unless they are a partition's offsets.
        """
        if self.done:
            return
        room = _WATCHED - self._seen
        rejects = [reject for reject in decoded.rejects if not reject.late and reject.reason != TOMBSTONE]
        rejects = sorted(rejects, key=lambda reject: reject.position)[:room]
        positions = [reject.position for reject in rejects] + decoded.events.positions[:room].tolist()
        first = np.argsort(positions, kind="stable")[:room]
        self._seen += len(first)
        self._rejects += rejects[: np.count_nonzero(first < len(rejects))]
        self._units |= {reject.origin: unit for reject in rejects}
        if self._seen >= _ENOUGH:
            self.finish()

    def finish(self) -> None:
        """Judges an input that ended early. Fewer than 20 records stop the job only if all are rejected."""
        rejected = len(self._rejects)
        if rejected * 2 <= self._seen or (rejected < self._seen < _FEW):
            return
        commonest = Counter(map(_cause, self._rejects)).most_common(1)[0][0]
        alike = [reject for reject in self._rejects if _cause(reject) == commonest]
        advice = Counter(map(_advice, alike)).most_common(1)[0][0]
        example = next(reject for reject in alike if _advice(reject) == advice)
        place = f"{self._units[example.origin]} {example.position}"
        if example.partition is not None:
            place = f"partition {example.partition}, offset {example.position}"
        share = (
            f"{rejected:,} of the first {self._seen:,} records are" if rejected > 1 else "the only record is"
        )
        hopeless = rejected == self._seen < _ENOUGH
        way_out = "" if hopeless else " (if not, give `allow_rejects`)"
        raise ArgumentError(
            f"{share} rejected, so a setting is probably wrong{way_out}; "
            f"in {example.origin}, {place}, {example.reason}"
        )


def _cause(reject: Reject) -> str:
    """A reason without its details, which follow a colon."""
    return reject.reason.partition(": ")[0]


def _advice(reject: Reject) -> str:
    """What follows a reason's semicolon, if it has one."""
    return reject.reason.partition("; ")[2]

"""Stop a job whose first records are mostly rejected: that is a wrong setting, not bad data."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain, islice, takewhile

import numpy as np

from ....sketches.errors import ArgumentError
from ...model.events import Decoded, Reject
from ...model.rejects import Reason, Rejects, why
from ...model.views import View, naming
from .lines.delimited import NO_RECORD

TOMBSTONE = Reason("the message is a tombstone", detail="it has no value")
NO_RECORDS = Reason("its array of records is empty")
HARMLESS = (TOMBSTONE.cause, NO_RECORDS.cause, NO_RECORD.cause)
"""Causes that do not suggest a wrong setting."""

_WATCHED = 1000
_ENOUGH = 100
_FEW = 20


class RejectGuard:
    """A check that most of the first 1,000 records are usable, and that some have each expression's fields.

    Tombstones, empty arrays, headers and late records do not count, nor do filtered ones towards the first
    check. Records that share a position count together.
    """

    def __init__(self) -> None:
        self._seen = 0
        self._rejects: list[Reject] = []
        self._units: dict[str, str] = {}
        self._filtered = 0
        self._absent: dict[str, str] | None = None

    @property
    def done(self) -> bool:
        return self._seen >= _WATCHED

    def observe(self, decoded: Decoded, unit: str = "record") -> None:
        """Raises `ArgumentError` once 100 or more records are seen and most are rejected.

        `unit` is what the positions count, unless they are a partition's offsets.
        """
        if self.done:
            return
        self._filtered += len(decoded.filtered or ())
        if decoded.absent is not None:
            earlier = decoded.absent if self._absent is None else self._absent
            self._absent = {field: hint for field, hint in earlier.items() if field in decoded.absent}
        room = _WATCHED - self._seen
        counting = (
            r for r in Rejects.of(decoded.rejects).in_order() if not r.late and why(r).cause not in HARMLESS
        )
        rejects = list(islice(counting, room))
        events = decoded.events.positions
        first = sorted([reject.position for reject in rejects] + events[:room].tolist())[:room]
        last = first[-1] if first else -1
        rejects = list(takewhile(lambda reject: reject.position <= last, chain(rejects, counting)))
        self._seen += len(rejects) + int(np.count_nonzero(events <= last))
        self._rejects += rejects
        self._units |= {reject.origin: unit for reject in rejects}
        if self._seen + self._filtered >= _WATCHED:
            self._refuse_absent()
        if self._seen >= _ENOUGH:
            self._refuse_rejects()

    def finish(self) -> None:
        """Judges an input that ended early. Fewer than 20 records stop the job only if all are rejected."""
        self._refuse_absent()
        self._refuse_rejects()

    def _refuse_absent(self) -> None:
        for field, hint in (self._absent or {}).items():
            raise ArgumentError(
                f"{field} is in none of the first {self._seen + self._filtered:,} records, so it is probably "
                f"misspelt (if it is only rare, give `allow_rejects`): {hint}"
            )

    def _refuse_rejects(self) -> None:
        """A record that never passed the filter is weighed against the filtered too, and others are not."""
        passed = [reject for reject in self._rejects if reject.passed]
        self._judge(self._rejects, self._seen + self._filtered, "")
        if self._filtered:
            self._judge(passed, self._seen - len(self._rejects) + len(passed), " to pass `where`")

    def _judge(self, rejects: list[Reject], seen: int, which: str) -> None:
        rejected = len(rejects)
        none_usable = rejected == self._seen  # so the job would end with no result
        if rejected * 2 <= seen or (rejected < seen < _FEW and not none_usable):
            return
        self._refuse_absent()
        commonest = Counter(why(reject).headline for reject in rejects).most_common(1)[0][0]
        alike = [reject for reject in rejects if why(reject).headline == commonest]
        advice = Counter(why(reject).advice for reject in alike).most_common(1)[0][0]
        example = next(reject for reject in alike if why(reject).advice == advice)
        place = f"{self._units[example.origin]} {example.position}"
        if example.partition is not None:
            place = f"partition {example.partition}, offset {example.position}"
        share = f"{rejected:,} of the first {seen:,} records" if rejected > 1 else "the only record"
        share += which + (" are" if rejected > 1 else " is")
        hopeless = rejected == seen < _ENOUGH and not self._filtered
        way_out = "" if hopeless else " (if not, give `allow_rejects`)"
        raise ArgumentError(
            f"{share} rejected, so a setting is probably wrong{way_out}; "
            f"in {example.origin}, {place}, {example.reason}"
        )


class ViewGuards:
    """A `RejectGuard` for each view."""

    def __init__(self, views: Iterable[View]) -> None:
        self._guards = {view: RejectGuard() for view in views}

    @property
    def done(self) -> bool:
        return all(guard.done for guard in self._guards.values())

    def observe(self, decoded: Decoded) -> None:
        for (view, guard), own in zip(self._guards.items(), decoded.views, strict=True):
            with naming(view):
                guard.observe(own)

    def finish(self) -> None:
        for view, guard in self._guards.items():
            with naming(view):
                guard.finish()

"""The series of one closed window, held to their limits."""

import heapq
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...sketches.analysis.first_fields import first_field
from ...sketches.sample import Sample
from ..model.estimates import Record
from ..model.windows import Window
from .labels import is_ambiguous, label_of
from .settings import SeriesLimits

_OF_FREQUENCIES = ("top:", "changes:")
_OF_KEYS = (*_OF_FREQUENCIES, "over:")
_RANKED = (*_OF_KEYS, "first-fields:")
_LOOKUPS = ("frequency", "rank")


@dataclass(frozen=True)
class Answers:
    """One group's estimate records, and what they were made from."""

    records: list[Record]
    sample: Sample
    before: Sample | None = None
    """That of the span before, if some records compare the two."""
    lookups: Mapping[str, bytes] = field(default_factory=dict)
    """The keys that were looked up, each in the form that the sketch holds, which may be a hash."""


class Series(NamedTuple):
    """One estimate with its labels."""

    statistic: str
    group: str
    key: str | None
    value: float
    lower: float
    upper: float
    share: float | None = None
    """A top key's share of its group's total."""


@dataclass
class Exported:
    """All that is exported of one window."""

    series: list[Series] = field(default_factory=list)
    events: dict[str, int] = field(default_factory=dict)
    """By the group's label."""
    groups_left_out: int = 0
    keys_left_out: Counter[str] = field(default_factory=Counter)
    """By reason: "limit" or "floor"."""


class WindowSeries:
    """The groups of one window that have most events. It is filled by one thread, and then read by any.

    Their estimates are made by the first reader, so a window that nobody scrapes costs the job nothing.
    """

    def __init__(self, window: Window, limits: SeriesLimits) -> None:
        self.window, self._limits = window, limits
        self._fullest: list[tuple[int, str, Callable[[], Answers]]] = []
        self.groups = 0
        self._exported: Exported | None = None
        self._lock = threading.Lock()

    def add(self, group: str | None, events: int, answer: Callable[[], Answers]) -> None:
        """Call it once for each group."""
        self.groups += 1
        push = heapq.heappush if len(self._fullest) < self._limits.groups else heapq.heappushpop
        push(self._fullest, (events, label_of(group), answer))

    def exported(self) -> Exported:
        with self._lock:
            if self._exported is None:
                exported = Exported(groups_left_out=self.groups - len(self._fullest))
                for events, group, answer in sorted(self._fullest, key=lambda entry: entry[1]):
                    exported.events[group] = events
                    exported.series += self._series(group, answer(), exported.keys_left_out)
                self._exported, self._fullest = exported, []
            return self._exported

    def _series(self, group: str, answers: Answers, left_out: Counter[str]) -> Iterator[Series]:
        total = float(answers.sample.estimate("total"))
        taken: dict[str, set[str | None]] = {}
        for record in answers.records:
            statistic, value = record["statistic"], record["value"]
            keys = taken.setdefault(statistic, set())
            if statistic.startswith(_OF_FREQUENCIES) and abs(value) < self._limits.floor * total:
                left_out["floor"] += 1
            elif statistic.startswith(_RANKED) and len(keys) >= self._limits.keys:
                left_out["limit"] += 1
            elif (key := _key_label(record, answers, keys)) not in keys:  # as a key looked up twice is
                keys.add(key)
                share = value / total if statistic.startswith("top:") and total else None
                yield Series(statistic, group, key, value, record["lower"], record["upper"], share)


def _key_label(record: Record, answers: Answers, taken: set[str | None]) -> str | None:
    if (text := record.get("key")) is None:
        return None
    if record["statistic"] in _LOOKUPS:
        return label_of(answers.lookups[text])
    if not is_ambiguous(text):
        return label_of(text)
    labels = map(label_of, _keys_shown_as(text, record, answers))
    return next((label for label in labels if label not in taken), label_of(text))


def _keys_shown_as(text: str, record: Record, answers: Answers) -> list[bytes]:
    """The keys, or first fields, that a record shows as this text, starting with the one that it is about."""
    before = answers.before if record["statistic"].startswith("changes:") else None
    held = {key for one in (answers.sample, before) if one is not None for key in one.keys.as_bytes()}
    weights: dict[bytes, float] = {}
    for key in sorted(held):
        name = key if record["statistic"].startswith(_OF_KEYS) else first_field(key)
        if name.decode(errors="backslashreplace") == text:
            earlier = 0.0 if before is None else before.frequency(key).value
            weights[name] = weights.get(name, 0.0) + answers.sample.frequency(key).value - earlier
    return sorted(weights, key=lambda name: abs(weights[name] - record["value"]))

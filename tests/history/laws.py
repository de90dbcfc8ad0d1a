"""The three laws, held against a plain count of the events.

Every event has a key of its own, so an exact sketch tells which events it holds. An entry is one event in one
of its windows: its key, and the window's start.
"""

from collections import Counter
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from freqsketch.sketches import from_bytes
from tests.history import consumer
from tests.history.driver import Count

ORIGIN = int(datetime(2026, 1, 31, 22, 57, tzinfo=UTC).timestamp())
"""An episode's second 0. An hour ends soon after it, and a day an hour later."""
WINDOWS = {"minutes": None, "hours": "1h", "days": "day"}
LOST, DOUBLED, GUESSED = "law 1, nothing is lost", "law 2, nothing is doubled", "law 3, nothing is guessed"


class BrokenLawError(AssertionError):
    def __init__(self, law, detail):
        super().__init__(f"{law}: {detail}")
        self.law = law


class Event(NamedTuple):
    key: str
    time: int
    group: str | None


class Laws:
    """What each tier's reader has counted, and the checks on what it counts next."""

    def __init__(self, driver, setup, places):
        self._driver, self._setup, self._places = driver, setup, places
        self._events = {}
        self._logs = dict.fromkeys(places, ())
        self._ledgers = {}
        self._stored = {tier: Counter() for tier in places}
        """By tier, what a plain consumer counts."""
        self.counted = {tier: set() for tier in places}
        self.said = dict.fromkeys(places, "")
        """By tier, its reader's warnings."""
        self.forgotten = set()
        """The keys that may be missing anywhere."""
        self.is_compacted = False
        """Whether the minutes may be, so that no plain consumer can read them."""

    def new_event(self, second, group):
        event = Event(f"e{len(self._events)}", ORIGIN + second, group)
        self._events[event.key] = event
        return event

    def entries(self, keys):
        backs = (0, 60, 120) if self._setup.sliding else (0,)
        return {(key, self._events[key].time // 60 * 60 - back) for key in keys for back in backs}

    def held_in(self, logs):
        """The entries of the records that stand, as often as they are held."""
        return self._tally(
            Count(record.start // 10**6, record.end // 10**6, record.group, key, times)
            for record in consumer.standing(logs)
            for key, times in _frequencies(record.sketch)
        )

    def check(self, deleted, unsettled):
        """Reads whatever has changed.

        Args:
            deleted: by tier, the entries of the sketches that the operator has just deleted.
            unsettled: the tiers in which a writer has been cut short.
        """
        changed = [tier for tier in self._places if self._refresh(tier)]
        for tier in changed:
            self._check_tier(tier, deleted.get(tier, set()))
        for tier in self._places.keys() - unsettled - ({"minutes"} if self.is_compacted else set()):
            self._check_consumer(tier)
        tiers = [tier for tier in self._places if self._stored[tier]]
        if changed and len(tiers) > 1:
            self._check_together(tiers)

    def lacking(self, entries, counted):
        return {entry for entry in entries - counted if entry[0] not in self.forgotten}

    def require_gone(self, key):
        """From every file, hidden or superseded."""
        for file in Path(self._places["minutes"]).iterdir():
            records = consumer.records_in(file.read_bytes()) if not file.name.startswith("_") else ()
            if any(key in dict(_frequencies(record.sketch)) for record in records):
                raise BrokenLawError("a key is forgotten", f"{file.name} has {key}")

    def require(self, tier, entries, why):
        if missing := self.lacking(entries, self.counted[tier]):
            raise BrokenLawError(LOST, f"the {tier} lack {_listed(missing)}, which {why}")

    def _refresh(self, tier):
        place = self._places[tier]
        if place.startswith("kafka:"):
            logs = consumer.logs_of_messages(self._driver.messages(place))
        else:
            logs = consumer.logs_of_files(consumer.files_at(place))
        logs = tuple(filter(None, logs))
        ledgers = [file.read_bytes() for file in Path(place).glob("_*.json")]
        if is_changed := (logs, ledgers) != (self._logs[tier], self._ledgers.get(tier, [])):
            self._logs[tier], self._ledgers[tier], self._stored[tier] = logs, ledgers, self.held_in(logs)
        return is_changed

    def _check_tier(self, tier, deleted):
        before, self.counted[tier] = self.counted[tier], set()
        if self._logs[tier]:
            answer = self._driver.query([self._places[tier]], WINDOWS[tier], False)
            if answer.counts is None:
                raise BrokenLawError(LOST, f"the {tier} cannot be read: {answer.said}")
            self.counted[tier], self.said[tier] = self._counted_once(answer, [tier]), answer.said
            if tier == "minutes" and self.is_compacted and not self._setup.sliding:
                self._check_tiers()
        self.require(tier, before - deleted, "counted before")

    def _check_tiers(self):
        """A question about hours takes other records than one about each stored window."""
        answer = self._driver.query([self._places["minutes"]], "1h", False)
        if answer.counts is None:
            raise BrokenLawError(LOST, f"the minutes cannot be read by the hour: {answer.said}")
        self._counted_once(answer, ["minutes"])

    def _check_consumer(self, tier):
        stored = self._stored[tier]
        if wrong := {entry for entry, times in stored.items() if times != 1}:
            raise BrokenLawError(DOUBLED, f"a plain consumer of the {tier} counts {_listed(wrong)} twice")
        if wrong := stored.keys() ^ self.counted[tier]:
            raise BrokenLawError(DOUBLED, f"a plain consumer of the {tier} disagrees on {_listed(wrong)}")

    def _check_together(self, tiers):
        places = [self._places[tier] for tier in tiers]
        answer = self._driver.query(places, WINDOWS[tiers[-1]], self._setup.merge_groups)
        if answer.counts is not None:
            self._counted_once(answer, tiers)

    def _counted_once(self, answer, tiers):
        counts, reader = self._tally(answer.counts), f"a reader of the {' and '.join(tiers)}"
        if doubled := {entry for entry, times in counts.items() if times != 1}:
            raise BrokenLawError(DOUBLED, f"{reader} counts {_listed(doubled)} twice")
        missing = self.lacking({entry for tier in tiers for entry in self._stored[tier]}, counts.keys())
        if missing and not answer.said:
            raise BrokenLawError(GUESSED, f"{reader} leaves out {_listed(missing)}, and does not say so")
        return set(counts)

    def _tally(self, counts):
        tally = Counter()
        for start, end, group, key, times in counts:
            event = self._events.get(key)
            if not event or not start <= event.time < end or group not in (event.group, None):
                raise BrokenLawError(GUESSED, f"{key} is counted at second {start - ORIGIN} in group {group}")
            tally[key, start if self._setup.sliding else event.time // 60 * 60] += times
        return tally


@lru_cache(4096)
def _frequencies(sketch):
    sample = from_bytes(sketch).sample()
    assert sample.exact
    keys = sample.keys.texts()
    return [
        (keys[row], times) for row, times in zip(sample.row_keys, sample.frequencies.tolist(), strict=True)
    ]


def _listed(entries):
    named = [f"{key} (window at {start - ORIGIN})" for key, start in sorted(entries)]
    return ", ".join(named[:4]) + (f" and {len(named) - 4} more" if len(named) > 4 else "")

"""What a run on files may replace among the stored sketches, and reading its files again."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..io.files.split import Split
from ..model.batches import by_group
from ..model.coverage import Holding
from ..model.events import NO_TIME
from ..model.ranges import HEAD, Ranges, longest_names, sizes
from ..model.views import View
from ..model.windows import Window
from .contents import StagedRecord
from .exchanges import is_exchange, moves_on
from .replay import Replay, Reread, Verdict, in_window

_ALL = 1 << 62


@dataclass(frozen=True, kw_only=True)
class FileReplay(Replay):
    """One view of a run on files, which reads them whole and has all of a window's groups at once."""

    splits: Sequence[Split]
    view: View
    files: Sequence[bytes]

    def reads_any(self, ranges: Ranges) -> bool:
        return any(map(self._number_of, ranges))

    def is_of_input(self, holding: Holding) -> bool:
        is_same_place = bool(self.windows and holding.places) and holding.places == self.holding.places
        return is_same_place or super().is_of_input(holding)

    def judge(
        self, window: Window | None, stored: Sequence[StagedRecord], new: Sequence[StagedRecord]
    ) -> Verdict:
        uncovered = [one for one in stored if not one.holdings[0].question]
        is_full = sum(one.labels["events"] for one in new) >= sum(one.labels["events"] for one in uncovered)
        outdated, doubt = [one for one in uncovered if is_full or self.is_refiltered(one)], ""
        fresh = self._counts(new)
        unseen = fresh.keys() - self._counts(stored).keys()
        for source in {one.holdings[0].source for one in stored}:
            records = [one for one in stored if one.holdings[0].source == source and one.holdings[0].question]
            if not records:
                continue
            held = self._counts(records)
            gone = {log for log in held if not self._number_of(log)}
            is_same_question = all(one.holdings[0].question == self.holding.question for one in records)
            is_named = source == self.holding.source
            if not gone:
                # A shorter copy of a file has fewer of the same records. Other sources may have other files.
                is_kin = is_named or any(held[log] for log in fresh)
                if is_kin and (not is_same_question or all(fresh[log] >= held[log] for log in held)):
                    outdated += records
                elif is_kin:
                    doubt = "it has more records of a file than the file has now"
            elif is_named and not is_same_question:
                outdated += records
            elif unseen:
                sides = ([one.holdings[0] for one in side] for side in (records, new))
                is_later = moves_on(*sides)
                if is_named and is_exchange(held.keys(), gone, unseen, is_later):
                    outdated += records
                elif not is_later and (is_named or gone != held.keys()):
                    doubt = "it has records of files that are no longer in the input, and new files add to it"
        return Verdict(outdated, doubt=doubt)

    def is_refiltered(self, record: StagedRecord) -> bool:
        is_earlier = self.holding.source in record.sources and not record.holdings[0].question
        return is_earlier and "where" in (self.holding.question or ())

    def emptied(self) -> list[Window]:
        if (windows := self.windows) is None:
            return []
        passed, filtered = set[int](), set[int]()
        for decoded in (one for split in self.splits for one in split.only(self.view).read()):
            for numbers, some in ((passed, decoded.events), (filtered, decoded.filtered)):
                if some is not None and some.times is not None:
                    for last in np.unique(windows.slices_of(some.times[some.times != NO_TIME])).tolist():
                        numbers.update(range(last - windows.overlap + 1, last + 1))
        return [windows.window(number) for number in sorted(filtered - passed)]

    def would_replace(
        self, window: Window | None, fixed: Sequence[StagedRecord], new: Sequence[StagedRecord]
    ) -> bool:
        known = [one for one in self.judge(window, fixed, new).outdated if one.holdings[0].question]
        is_other = any(one.holdings[0].question != self.holding.question for one in known)
        return is_other or not all(map(self._number_of, self._counts(known)))

    def presumed(self, record: StagedRecord) -> tuple[Ranges, bool]:
        return {log: [(0, _ALL)] for log in self.files}, False

    def wanted_for(self, outdated: StagedRecord) -> Ranges:
        return {}

    def read(self, window: Window | None, ranges: Ranges) -> Iterator[Reread]:
        logs = {numbers[0]: log for log in ranges if (numbers := self._number_of(log))}
        counts: Counter[tuple[int, str | None]] = Counter()
        for split in (split for split in self.splits if split.number in logs):
            for decoded in split.only(self.view).read():
                for group, events in by_group(in_window(decoded.events, window)):
                    positions = np.arange(len(events)) + counts[split.number, group]
                    counts[split.number, group] += len(events)
                    yield Reread(logs[split.number], group, replace(events, positions=positions))

    def _counts(self, records: Sequence[StagedRecord]) -> Counter[bytes]:
        """The events from each file, under its present name if it is in the input."""
        counts: Counter[bytes] = Counter()
        for log, count in sizes(record.holdings[0].ranges for record in records).items():
            counts[self.files[numbers[0]] if (numbers := self._number_of(log)) else log] += count
        return counts

    def _number_of(self, log: bytes) -> list[int]:
        """That of the file in the input that is this log, if one is."""
        names = longest_names([log, *(self.files[number] for number in self._by_head.get(log[:HEAD], ()))])
        return [
            number for number in self._by_head.get(log[:HEAD], ()) if names[self.files[number]] == names[log]
        ]

    @cached_property
    def _by_head(self) -> dict[bytes, list[int]]:
        numbers: dict[bytes, list[int]] = {}
        for number, log in enumerate(self.files):
            numbers.setdefault(log[:HEAD], []).append(number)
        return numbers

"""`query --follow`: answers for stored sketches as they arrive."""

import contextlib
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from ....sketches.comparison.statistics import JointStatistic
from ....sketches.errors import ArgumentError
from ...io.filesystem import is_pipe
from ...io.sinks.contents import CONTENTS, ContentName, Entry, digest
from ...io.sinks.destination import Destination
from ...io.sinks.writer import Writer
from ...io.storage.topics import open_tails
from ...metrics.exporter import Exporter, Health
from ...metrics.server import serving
from ...metrics.settings import MetricsSettings
from ...metrics.window import Answers, WindowSeries
from ...model.estimates import Record, comparison_records
from ...model.records import WindowSketch
from ...model.views import View, in_view, view_of
from ...model.windows import Window
from ..merge_settings import name_of
from ..questions import Questions
from ..selection import Rollup, Selection
from ..staging import Result, open_staging
from .folders import FolderIntake
from .intake import Admission, in_rounds
from .latest import LatestWindow, StoredTally
from .rolling import Marks, Pace, RollingRollup
from .spans import Trailing
from .topics import TopicIntake


@dataclass(frozen=True, kw_only=True)
class LiveQuery:
    """The settings of a query that follows its sketches."""

    locations: tuple[str, ...]
    rollup: Rollup
    selection: Selection
    kafka_config: str | None = None
    questions: Questions
    destination: Destination
    pace: Pace
    trailing: int | None = None
    """The length of the span to answer for, in place of each window."""
    comparisons: tuple[JointStatistic, ...] = ()
    """Statistics of that span and the one before."""
    metrics: MetricsSettings | None = None

    def __post_init__(self) -> None:
        if pipe := next(filter(is_pipe, self.locations), None):
            raise ArgumentError(f"`follow` reads topics, folders and files, and {pipe} is a pipe")
        if len({place.startswith("kafka:") for place in self.locations}) > 1:
            raise ArgumentError("`follow` reads topics or files, and not both at once")
        if self.rollup.across:
            raise ArgumentError("`follow` takes no `across`; `stat` over:T names the keys over a limit now")
        if self.rollup.overlap > 1:
            raise ArgumentError(
                "`follow` takes no `slide`: give `trailing`, the span to answer for as it moves"
            )
        if self.selection.until is not None:
            raise ArgumentError("`follow` has no end, and takes no `until`")
        if self.comparisons and self.trailing is None:
            raise ArgumentError("`compare` needs `trailing`, the span to compare with the one before")
        if self.trailing == 0:
            raise ArgumentError("`trailing` must be longer than 0")
        if self.trailing and self.rollup.calendar:
            raise ArgumentError("`trailing` has one length, and calendar windows do not: leave out `window`")
        if self.comparisons and self.questions and self.destination.kind == "file":
            raise ArgumentError(
                "comparisons have more columns than estimates, so one file cannot hold both: "
                "give `estimates` a folder or a topic"
            )


def follow_query(query: LiveQuery, stop: threading.Event) -> None:
    """Runs until `stop` is set. It keeps no state: started again, it gives the same answers again."""
    with contextlib.ExitStack() as stack:
        exporter = stack.enter_context(serving(query.metrics)) if query.metrics else None
        rollup = replace(query.rollup, each=query.rollup.window is None)
        rolling = RollingRollup(
            stack.enter_context(open_staging()), rollup, query.pace, Marks(), query.selection
        )
        admission = Admission(query.selection, stop)
        intake: TopicIntake | FolderIntake
        if query.locations[0].startswith("kafka:"):
            tails = stack.enter_context(open_tails(query.locations, query.kafka_config))
            intake = TopicIntake(tails, query.kafka_config, admission, rolling)
        else:
            intake = FolderIntake(query.locations, rollup, query.selection, admission, rolling)
        query.destination.check("estimates", endless=True)
        output = stack.enter_context(contextlib.closing(_Output(query)))
        follower = _Follower(query, rolling, output, exporter)
        is_first = True

        def step(last: bool) -> None:
            nonlocal is_first
            intake.catch_up()
            if is_first:
                admission.selector.require_view()
            if query.trailing:
                intake.stale.clear()  # All the windows that a span reaches are at hand.
            intake.rebuild_when_due(last=last)
            follower.step(time.time(), last=last)
            is_first = False

        in_rounds(step, stop)


class _Output:
    """The writers of estimates and comparisons. Each is opened at its first records, which tell the view."""

    def __init__(self, query: LiveQuery) -> None:
        self._destination = query.destination
        name = name_of(query.locations, query.rollup, query.selection, query.questions.choice.pattern)
        self._source = digest((name, query.trailing)) if query.trailing else name
        self._writers: dict[ContentName, Writer] = {}

    def write(self, content: ContentName, lists: Iterable[list[Record]]) -> None:
        entries = (self._entry(content, records) for records in lists if records)
        for view, some in groupby(entries, lambda entry: entry.rows[0].get("view")):
            if content not in self._writers:
                source = in_view(self._source, view)
                self._destination.clear(content, source)
                self._writers[content] = self._destination.writer(content, source=source, live=True)
            self._writers[content].write(some)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    @staticmethod
    def _entry(content: ContentName, records: list[Record]) -> Entry:
        """A writer leaves out a revision that it has, and other events may have replaced as many.

        As with a merge's results, a fuller interim answer may follow a final one.
        """
        entry = CONTENTS[content].entry(records)
        checksum = zlib.crc32(ascii(records).encode()) if entry.revision.final else 0
        return entry._replace(revision=entry.revision._replace(closed=False, checksum=checksum))


class _Follower:
    """The answers of a live query, round by round. `now` is in epoch seconds."""

    def __init__(
        self, query: LiveQuery, rolling: RollingRollup, output: _Output, exporter: Exporter | None
    ) -> None:
        self._query, self._rolling, self._output, self._exporter = query, rolling, output, exporter
        reach = (query.trailing or 0) * (2 if query.comparisons else 1)
        self._latest = LatestWindow(reach)
        self._trailing = Trailing(rolling, query.trailing) if query.trailing else None
        self._tally = StoredTally()
        self._of_view: View = query.selection.view or None
        self._lookups = query.questions.lookups()
        self._is_first, self._has_changed, self._open_results = True, False, 0
        rolling.kept_after = self._latest.needed_after

    def step(self, now: float, *, last: bool) -> None:
        """Call it only after reading every record there is."""
        self._output.write("estimates", self._changed_answers(now, last))
        if window := self._latest.settled(now, at_once=last):
            if self._trailing:
                self._answer_span(self._trailing, window.end)
            else:
                self._export_window(window)
            self._rolling.kept_after = self._latest.needed_after
        self._is_first = False
        if self._exporter:
            if self._rolling.is_silent:
                self._exporter.clear(self._of_view)
            if self._has_changed:
                self._open_results, self._has_changed = self._rolling.open_results, False
            views = [self._of_view] if self._tally.tally.read else []  # The first sketch tells the view.
            health = Health(
                tallies=dict.fromkeys(views, self._tally.tally),
                open_sketches=dict.fromkeys(views, self._open_results),
                watermark=self._rolling.watermark,
                stopping=last,
            )
            self._exporter.health = lambda: health
            self._exporter.beat()

    def _changed_answers(self, now: float, last: bool) -> Iterator[list[Record]]:
        for result in self._rolling.due(now, last=last):
            labels, self._has_changed = self._rolling.labels(result), True
            if labels:
                self._of_view = view_of(labels[0]["sources"])
            if self._exporter:
                self._tally.count(result, labels)
            assert result.window is not None
            if result.window.end <= self._rolling.marks.closed:
                self._latest.note(result.window, now)
            if self._trailing:
                self._trailing.note(result, labels)
                continue
            merged = self._merged(result)
            # What a retraction takes back may have been written, so its zeros are written too.
            if merged.sketch.events or not (self._is_first or merged.rejected or merged.late):
                yield self._answers(merged).records

    def _export_window(self, window: Window) -> None:
        if not self._exporter:
            return
        series = WindowSeries(self._query.selection.clip(window) or window, self._exporter.limits)
        results = [result for result in self._rolling.results_within(window) if result.window == window]
        for merged in map(self._merged, results):
            # A stored window may be left unfinished. In a roll-up it is one part of many.
            if merged.sketch.events and (merged.final or self._query.rollup.window):
                series.add(merged.group, merged.sketch.events, partial(self._answers, merged))
        self._show(series)

    def _answer_span(self, trailing: Trailing, end: int) -> None:
        query = self._query
        series = WindowSeries(trailing.span(end), self._exporter.limits) if self._exporter else None
        estimates, comparisons = [], []
        for before, after in trailing.pairs(end, compared=bool(query.comparisons)):
            answers = self._answers(after)
            estimates.append(answers.records)
            if before:
                compared = comparison_records(before, after, query.comparisons, query.questions.choice.where)
                comparisons.append(compared)
                answers = replace(answers, records=answers.records + compared, before=before.sketch.sample())
            if series and answers.records:
                series.add(after.group, after.sketch.events, partial(_itself, answers))
        self._output.write("estimates", estimates)
        self._output.write("comparisons", comparisons)
        if series:
            self._show(series)

    def _show(self, series: WindowSeries) -> None:
        assert self._exporter is not None
        if series.groups:
            self._exporter.show(self._of_view, series, is_current=not self._rolling.is_silent)
        else:
            self._exporter.clear(self._of_view)

    def _merged(self, result: Result) -> WindowSketch:
        merged = self._rolling.merged(result)
        return replace(merged, window=self._query.selection.clip(merged.window))

    def _answers(self, result: WindowSketch) -> Answers:
        questions = self._query.questions
        if result.sketch.events:
            questions.check(result.sketch)
        sample = result.sketch.sample()
        records = questions.answers(result, sample, questions.chosen(sample))
        return Answers(records, sample, lookups=self._lookups)


def _itself(answers: Answers) -> Answers:
    return answers

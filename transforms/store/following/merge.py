"""The second-stage job: merging sketch topics for as long as they grow."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import replace

from ....sketches.errors import ArgumentError
from ...io.sinks.contents import digest
from ...io.storage.topics import open_tails
from ...model.records import WindowSketch
from ..earlier_results import EarlierResults
from ..merge_settings import Merge
from ..staging import StagingStore, open_staging
from .checkpoints import Checkpoints
from .history import History
from .intake import Admission, in_rounds
from .rolling import Marks, Pace, RollingRollup
from .topics import TopicIntake


def follow_topics(merge: Merge, pace: Pace, consumer_group: str | None, stop: threading.Event) -> None:
    """Runs until `stop` is set. Without a consumer group it starts over, and rewrites the same results."""
    if other := [place for place in merge.locations if not place.startswith("kafka:")]:
        raise ArgumentError(f"`follow` reads topics, and {other[0]} is not one")
    if merge.selection.since is not None or merge.selection.until is not None:
        raise ArgumentError("`follow` takes no `since` or `until`")
    rollup = replace(merge.rollup, each=merge.rollup.window is None)
    with contextlib.ExitStack() as stack:
        tails = stack.enter_context(open_tails(merge.locations, merge.kafka_config, consumer_group))
        merge.check(endless=True)
        checkpoints = Checkpoints(tails, _settings(merge)) if consumer_group else None
        if not (checkpoints and checkpoints.resumed):
            merge.destination.clear("sketches")
        staging = stack.enter_context(open_staging())
        rolling = RollingRollup(staging, rollup, pace, checkpoints.marks if checkpoints else Marks())
        writer = stack.enter_context(contextlib.closing(merge.destination.writer("sketches", live=True)))
        intake = TopicIntake(
            tails, merge.kafka_config, Admission(merge.selection, stop), rolling, checkpoints
        )
        starts = {tail.url: dict(tail.positions) for tail in tails}
        earlier: EarlierResults | None = None

        def updates(earlier: EarlierResults, last: bool) -> Iterator[WindowSketch]:
            for result in rolling.due(time.time(), last=last):
                earlier.standing(result)
                yield rolling.merged(result, covered=True)

        def step(last: bool) -> None:
            nonlocal earlier
            # A result made from part of a backlog would replace a fuller one that an earlier run wrote.
            intake.catch_up()
            earlier = earlier or _read_earlier(staging, replace(merge, rollup=rollup), intake.history, starts)
            intake.rebuild_when_due(last=last)
            writer.write_elements(merge.named(updates(earlier, last)))
            if checkpoints and not intake.stale:  # or a restart would take their records for counted
                checkpoints.advance(rolling.latest_end, rolling.marks, intake.history.early)

        in_rounds(step, stop)


def _read_earlier(
    staging: StagingStore, merge: Merge, history: History, starts: dict[str, dict[int, int]]
) -> EarlierResults:
    """Those of the windows whose parts the topics may have dropped."""
    earlier = EarlierResults(staging, merge)
    if (dropped := history.dropped_until(starts)) is not None:
        earlier.read(lambda window: not history.is_whole(window, dropped))
    return earlier


def _settings(merge: Merge) -> str:
    calendar = merge.rollup.calendar
    window = f"{calendar} in {calendar.zone}" if calendar else merge.rollup.windows or "as stored"
    return f"windows {window}, name {merge.name}, destination {digest(str(merge.destination))}"

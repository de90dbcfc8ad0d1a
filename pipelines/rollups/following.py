"""The second-stage job: merging sketch topics for as long as they grow."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...sketches.errors import ArgumentError, FormatError
from ...sketches.stored import decode
from ...transforms.io.sinks.contents import digest
from ...transforms.io.storage.locations import Found, read_message, reading
from ...transforms.io.storage.record import Row, window_of
from ...transforms.io.storage.staging import open_staging
from ...transforms.io.storage.topics import Message, TopicTail, UnreachableError, open_tails
from ...transforms.model.clock import format_duration
from .checkpoints import Checkpoints
from .merging import Merge
from .view import Marks, Pace, RollingView

_POLL_SECONDS = 0.25
_STOP_SECONDS = 2.0
_log = logging.getLogger(__name__)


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
        view = RollingView(
            stack.enter_context(open_staging()), rollup, pace, checkpoints.marks if checkpoints else Marks()
        )
        writer = stack.enter_context(contextlib.closing(merge.destination.writer("sketches", live=True)))
        last = is_away = False
        while not last:
            last = stop.is_set()
            try:
                # A result made from part of a backlog would replace a fuller one that an earlier run wrote.
                if not _catch_up(merge, tails, view, checkpoints, stop):
                    return
                writer.write_elements(merge.named(view.updates(time.time(), last=last)))
                if checkpoints:
                    checkpoints.advance(view.latest_end, view.marks)
                is_away = False
            except UnreachableError as error:
                if stop.is_set():
                    return
                if not is_away:
                    _log.warning("%s; waiting for it", error)
                is_away = True
            time.sleep(_POLL_SECONDS)  # `stop.wait` holds a lock that a signal handler would need


def _catch_up(
    merge: Merge,
    tails: Sequence[TopicTail],
    view: RollingView,
    checkpoints: Checkpoints | None,
    stop: threading.Event,
) -> bool:
    """False if it was told to stop, and a backlog would make that slow."""
    running = time.monotonic()
    for tail in tails:
        late, first_late = 0, None
        for message in tail.catch_up():
            if not stop.is_set():
                running = time.monotonic()
            elif time.monotonic() - running > _STOP_SECONDS:
                return False
            for row in _rows(tail, message):
                if not merge.selection.has_group(row["group"]):
                    continue
                taken = view.add(Found(tail.url, row), min(message.written, time.time()))
                if not taken and not (checkpoints and checkpoints.is_replay(tail, message)):
                    late, first_late = late + 1, first_late or window_of(row)
        if late:
            _log.warning(
                f"sketches in {tail.url} came after `lateness` had passed, and are left out: {late:,}, "
                f"the first for {first_late}; if they are new, the same merge without `follow` adds them"
            )
    return True


def _rows(tail: TopicTail, message: Message) -> Iterator[Row]:
    """A bad message cannot be taken out of a topic, so it must not stop the job for good."""
    if message.value is None:
        return
    try:
        for row in read_message(message.value, tail.place(message)):
            with reading(tail.place(message)):
                decode(row["sketch"])
            yield row
    except FormatError as error:
        _log.warning("%s; it is left out", error)


def _settings(merge: Merge) -> str:
    window = "as stored" if merge.rollup.window is None else format_duration(merge.rollup.window)
    return f"windows {window}, name {merge.name}, destination {digest(str(merge.destination))}"

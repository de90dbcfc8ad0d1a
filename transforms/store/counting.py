"""The check that no event would be counted twice."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby

from ...sketches.errors import MergeError
from ..io.storage.record import sources_of, window_of
from .staging import StagedRecord


def refuse_overlaps(records: Iterable[StagedRecord]) -> None:
    """Raises if two of one result's records, given in order of start, share a source, a time and a group.

    A record that has events and no group covers every group.
    """
    latest: dict[tuple[object, ...], StagedRecord] = {}
    for record in _without_amendments(records):
        group = record.labels["group"]
        covers_all = group is None and record.labels["events"] > 0
        for source in sources_of(record.labels) or [""]:
            rivals = [(source, "any")] if covers_all else [(source, "all"), (source, "group", group)]
            for scope in rivals:
                if scope in latest and _end(latest[scope]) > _start(record):
                    raise MergeError(_describe(latest[scope], record, source))
            for scope in [(source, "any"), (source, "all") if covers_all else (source, "group", group)]:
                if scope not in latest or _end(record) > _end(latest[scope]):
                    latest[scope] = record


def _without_amendments(records: Iterable[StagedRecord]) -> Iterator[StagedRecord]:
    """A run's record and its amendments cover the same ground, so the fullest stands for them all."""
    for _, same_start in groupby(records, _start):
        fullest: dict[tuple[object, ...], StagedRecord] = {}
        for record in same_start:
            labels = record.labels
            ground = (labels["merged_by"], sources_of(labels), labels["window_end"], labels["group"])
            if ground not in fullest or labels["events"] > fullest[ground].labels["events"]:
                fullest[ground] = record
        yield from fullest.values()


def _start(record: StagedRecord) -> float:
    return -math.inf if record.labels["window_start"] is None else float(record.labels["window_start"])


def _end(record: StagedRecord) -> float:
    return math.inf if record.labels["window_end"] is None else float(record.labels["window_end"])


def _describe(first: StagedRecord, second: StagedRecord, source: str) -> str:
    one, other = (
        f"{window_of(record.labels) or 'the whole input'} in {record.origin}" for record in (first, second)
    )
    if first.labels["merged_by"] != second.labels["merged_by"]:
        advice = "give a roll-up or its inputs, not both"
    elif _end(first) - _start(first) == _end(second) - _start(second):
        advice = "sliding windows can only be taken one by one, with `each`, and so can days of two zones"
    else:
        advice = "give the sketches of one window length only"
    return f"sketches of source {source!r} overlap, so events would count twice: {one}, and {other}; {advice}"

"""The check that no event would be counted twice."""

import math
from collections.abc import Iterable

from ....sketches.errors import MergeError
from .record import window_of
from .staging import StagedRecord


def refuse_overlaps(parts: Iterable[StagedRecord]) -> None:
    """Raises if two of one result's parts, given in order of start, share a source, a time and a group.

    A part that has events and no group covers every group.
    """
    latest: dict[tuple[object, ...], StagedRecord] = {}
    for part in parts:
        group = part.labels["group"]
        covers_all = group is None and part.labels["events"] > 0
        for source in part.labels["sources"] or [""]:
            rivals = [(source, "any")] if covers_all else [(source, "all"), (source, "group", group)]
            for scope in rivals:
                if scope in latest and _end(latest[scope]) > _start(part):
                    raise MergeError(_describe(latest[scope], part, source))
            for scope in [(source, "any"), (source, "all") if covers_all else (source, "group", group)]:
                if scope not in latest or _end(part) > _end(latest[scope]):
                    latest[scope] = part


def _start(part: StagedRecord) -> float:
    return -math.inf if part.labels["window_start"] is None else float(part.labels["window_start"])


def _end(part: StagedRecord) -> float:
    return math.inf if part.labels["window_end"] is None else float(part.labels["window_end"])


def _describe(first: StagedRecord, second: StagedRecord, source: str) -> str:
    one, other = (
        f"{window_of(part.labels) or 'the whole input'} in {part.origin}" for part in (first, second)
    )
    if first.labels["merged_by"] != second.labels["merged_by"]:
        advice = "give a roll-up or its parts, not both"
    elif _end(first) - _start(first) == _end(second) - _start(second):
        advice = "sliding windows can only be taken one by one, with `each`"
    else:
        advice = "give the sketches of one window length only"
    return f"sketches of source {source!r} overlap, so events would count twice: {one}, and {other}; {advice}"

"""One reading of a store shared among workers: each takes a stretch of time that no stored window crosses.

Every rule on what counts is about windows that overlap, so each worker can apply them all by itself.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise

from ...sketches.errors import ArgumentError
from ..io.filesystem import is_pipe
from ..io.storage.record import Row, is_retraction, to_row, window_of
from ..model.ranges import ALL_TIME, Range
from ..model.records import WindowHistory, WindowSketch
from ..model.views import View, in_view, view_of
from ..model.windows import Window
from .folders import list_folders
from .gathering import refuse_mixed_views
from .histories import histories, history_of, require_groups, require_one_length
from .locations import Found, GoneError, is_path, read_file, read_stream
from .merge_settings import Merge
from .merging import write_merge
from .rollup import result_for, stage_records
from .selection import PER_GROUP, Rollup, Selection
from .staging import Result, open_staging
from .summing import merge_records
from .tiers import is_sole, tier_of

Seen = set[tuple[Range, View]]
"""The windows that are stored, and their views."""
Key = tuple[int, int, bool, str]
"""A result's window and group, in a form that every runner can group by."""

_FILES_AT_ONCE = 500
_SHARD = "shard"


@dataclass(frozen=True)
class Reading:
    """The settings of a reading, and its steps."""

    locations: tuple[str, ...]
    rollup: Rollup
    selection: Selection
    kafka_config: str | None
    shards: int

    def __post_init__(self) -> None:
        if pipe := next(filter(is_pipe, self.locations), None):
            raise ArgumentError(f"several workers read the sketches, and {pipe} is a pipe")
        self.selection.refuse_keys("a sketch")

    @property
    def is_per_group(self) -> bool:
        return bool(self.rollup.across and self.rollup.across.is_per_group)

    @property
    def parts(self) -> Rollup:
        """What is merged before any history is taken of groups."""
        return self.rollup.across.parts if self.rollup.across else self.rollup

    def listed(self) -> Iterator[list[str]]:
        """The topics and the files in range, a few at a time."""
        for location in self.locations:
            folders = list_folders(location) if is_path(location) else ()
            paths = (one.path_of(name) for one in folders for name in one.named(self.selection.times))
            yield from iter(lambda: list(islice(paths, _FILES_AT_ONCE)), [])  # noqa: B023
            if not is_path(location):
                yield [location]

    def seen_in(self, places: Sequence[str]) -> Seen:
        """A tier that is not sole is used only where it fits, and so may be cut."""
        seen: Seen = set()
        for place in places:
            with contextlib.suppress(GoneError):
                records = read_file(place) if is_path(place) else read_stream(place, self.kafka_config)
                for row in (found.row for found in records if isinstance(found, Found)):
                    if not is_retraction(row) and (is_sole(row) or not tier_of(row)):
                        seen.add((window_of(row) or ALL_TIME, view_of(row["sources"])))
        return seen

    def divided(self, seen: Seen) -> list[Selection]:
        """Each has about as many windows."""
        whole, across = self.selection, self.rollup.across
        seen = {(window, view) for window, view in seen if whole.times.meet(window)}
        if whole.view is None:
            refuse_mixed_views([in_view("", view)] for _, view in seen)
        per = across.parts.windows if across and not across.is_per_group else None
        ends, reach = [], ALL_TIME[0]
        for (_, end), (start, _) in pairwise(sorted({window for window, _ in seen})):
            if (reach := max(reach, end)) <= (cut := per.floor(start) if per else start):
                ends.append(cut)
        cuts = ends[(step := len(ends) // self.shards + 1) - 1 :: step]
        return [
            replace(whole, since=since, until=until, cuts=tuple(cuts))
            for since, until in pairwise([whole.since, *cuts, whole.until])
        ]

    def sums(self, shard: Selection) -> Iterator[tuple[Key, tuple[Row, Window | None]]]:
        """The shard's part of each result as a stored roll-up, with the time that the shard has."""
        with open_staging() as staging:
            stage_records(staging, self.locations, self.parts, shard, self.kafka_config)
            if self.is_per_group:
                require_groups(staging)
            span = staging.span()
            for result in staging.results():
                label = shard.clip(result.window) if result.window else None if self.parts.each else span
                part = merge_records(staging, result, label, covered=True)
                yield key_of(result), (stored_part(part), span)

    def summed(self, key: Key, parts: Iterable[Row], span: Window | None = None) -> WindowSketch:
        with open_staging() as staging:
            result = result_of(key)
            for row in parts:
                staging.put(Found(_SHARD, row), result)
            return merge_records(staging, result, self._label(result, span), covered=True)

    def histories(self, shard: Selection) -> Iterator[tuple[Key, WindowHistory]]:
        for one in histories(self.locations, self.rollup, shard, self.kafka_config):
            window = one.window and (one.window if self.rollup.each else self.rollup.window_for(one.window))
            yield key_of(Result(window, one.group)), one

    def joined(self, key: Key, parts: Iterable[WindowHistory], span: Window | None = None) -> WindowHistory:
        whole = next(rest := iter(parts))
        for part in rest:
            whole.sketch.merge(part.sketch)
            sources = tuple(sorted({*whole.sources, *part.sources}))
            whole = replace(
                whole, sources=sources, final=whole.final and part.final, per=whole.per or part.per
            )
        return replace(whole, window=self._label(result_of(key), span))

    def over_groups(self, groups: Iterable[WindowSketch]) -> WindowHistory:
        assert self.rollup.across is not None
        first = next(rest := iter(groups))
        return history_of(
            chain([first], rest), self.rollup.across.measure, Result(first.window, None), PER_GROUP
        )

    def _label(self, result: Result, span: Window | None) -> Window | None:
        return self.selection.clip(result.window) if result.window else None if self.rollup.each else span


def stored_part(part: WindowSketch) -> Row:
    return to_row(replace(part, merged_by=_SHARD))


def write_parts(rows: Iterable[Row], merge: Merge) -> int:
    with open_staging() as staging:
        for found in (Found(_SHARD, row) for row in rows):
            staging.put(found, result_for(found, merge.rollup, Selection()))
        return write_merge(staging, merge).sketches


def span_over(labels: Iterable[tuple[Window | None, str]]) -> Window | None:
    """The time of all the shards, given each one's with the length of the windows in its histories."""
    spans, lasts = [], {}
    for span, per in sorted(labels, key=lambda label: label[0] or ()):
        spans.append(span)
        if span and per:
            lasts[per] = span
    require_one_length(lasts)
    known = list(filter(None, spans))
    return Window(known[0].start, max(one.end for one in known)) if known and all(spans) else None


def key_of(result: Result) -> Key:
    return *(result.window or (0, 0)), result.group is not None, result.group or ""


def result_of(key: Key) -> Result:
    start, end, has_group, group = key
    return Result(Window(start, end) if start < end else None, group if has_group else None)

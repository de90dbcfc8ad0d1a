"""`open_store`: the commands' questions to stored sketches, asked from Python."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Unpack

import pyarrow as pa

from ...sketches.comparison.statistics import PairStatisticLike, as_pair_statistic
from ...sketches.errors import ArgumentError
from ...sketches.sketch import MAX_SIZE, whole_number
from ...sketches.statistics import StatisticLike
from ..io.sinks.destination import Destination
from ..metrics.settings import MetricsSettings, SeriesLimits, parse_address
from ..model.clock import Duration, as_duration
from ..model.estimates import Record
from ..model.records import WindowSketch
from ..model.views import check_name
from . import keywords, tables
from .compaction.outcome import Outcome
from .compaction.running import compact, keep_compacting
from .compaction.settings import GRACE, Compaction, parse_keeps
from .comparing import Comparison
from .description import description_of
from .following.rolling import Pace
from .keywords import Choice, Historical, Place, Rolling, Slice, parse_choice, several, texts
from .locations import Locations
from .merge_settings import Merge
from .merging import Summary, merge_once
from .querying import Query, content_for, estimates_destination
from .questions import KeySelection, Questions
from .rollup import latest_records, roll_up
from .settings import EVERY, MERGE_LATENESS, QUERY_LATENESS, Range, Split

Follow = bool | threading.Event
"""True follows until the call is interrupted, and an event until it is set."""


@dataclass(frozen=True)
class Store:
    """The sketches in some places, which each call reads as they then are."""

    locations: tuple[str, ...]
    kafka_config: str | None

    def sketches(self, **choice: Unpack[Rolling]) -> Iterator[WindowSketch]:
        """One merged sketch for each window and group, in that order."""
        rollup, selection = parse_choice(choice, Rolling)
        selection.refuse_keys("a sketch")
        return roll_up(self.locations, rollup, selection, self.kafka_config)

    def table(self, **choice: Unpack[Rolling]) -> pa.Table:
        """The same in their stored form, for SQL, with a column for each field of `by`."""
        fields = choice["by"] = texts(choice.get("by"))
        return tables.sketches_table(self.sketches(**choice), fields)

    def query(
        self,
        *,
        stat: StatisticLike | Iterable[StatisticLike] | None = None,
        first_fields: int | None = None,
        quantile: float | Iterable[float] = (),
        histogram: bool = False,
        lookup: str | Iterable[str] = (),
        hash_keys: Place | None = None,
        key_pattern: str | None = None,
        estimates: Place | None = None,
        samples: Place | None = None,
        describe: bool = False,
        follow: Follow = False,
        trailing: Duration | None = None,
        compare: PairStatisticLike | Iterable[PairStatisticLike] = (),
        every: Duration | None = None,
        lateness: Duration | None = None,
        metrics: str | int | None = None,
        metrics_groups: int = SeriesLimits.groups,
        metrics_keys: int = SeriesLimits.keys,
        metrics_floor: float = SeriesLimits.floor,
        **choice: Unpack[Historical],
    ) -> pa.Table | None:
        """The records of `freqsketch query`. With `follow` they go only to `estimates`."""
        (rollup, selection), comparisons = parse_choice(choice, Historical), several(compare)
        live = {"trailing": trailing, "compare": comparisons, "every": every, "lateness": lateness}
        keywords.need_follow(bool(follow), **live, metrics=metrics)
        if follow and (describe or samples):
            raise ArgumentError(
                f"`follow` has no end, and takes no `{'describe' if describe else 'samples'}`"
            )
        if describe:
            asks = stat, first_fields, quantile, histogram, lookup, key_pattern, estimates, samples
            if any(asks) or choice.keys() - {"since", "until", "group", "view", "where", "each"}:
                raise ArgumentError("`describe` lists the sketches as they are stored, and takes no question")
            selection.refuse_keys("a stored sketch")
            found = latest_records(self.locations, selection, self.kafka_config)
            return tables.descriptions_table(map(description_of, found))
        questions = Questions.parse(
            several(stat) if stat is not None else () if comparisons and not first_fields else None,
            several(quantile),
            texts(lookup),
            KeySelection(key_pattern, selection.of_keys),
            keywords.path(hash_keys),
            histogram,
            None if first_fields is None else whole_number("first_fields", first_fields, 1, 2**63 - 1),
        )
        if not (questions or samples or comparisons):
            raise ArgumentError("`stat` is empty, so the query asks nothing")
        reading = self.locations, rollup, self.kafka_config
        if follow:
            from .following.query import LiveQuery, follow_query

            counts = whole_number("metrics_groups", metrics_groups, 1, MAX_SIZE)
            limits = SeriesLimits(
                counts, whole_number("metrics_keys", metrics_keys, 0, MAX_SIZE), metrics_floor
            )
            query = LiveQuery(
                locations=self.locations,
                rollup=rollup,
                selection=selection,
                kafka_config=self.kafka_config,
                questions=questions,
                destination=estimates_destination(os.fspath(estimates or "-"), *reading),
                pace=_pace(every, QUERY_LATENESS if lateness is None else lateness),
                trailing=None if trailing is None else as_duration("trailing", trailing),
                comparisons=tuple(dict.fromkeys(map(as_pair_statistic, comparisons))),
                metrics=None if metrics is None else MetricsSettings(parse_address(str(metrics)), limits),
            )
            with _until(follow) as stop:
                follow_query(query, stop)
            return None
        records: list[Record] = []
        destination = None if estimates is None else estimates_destination(os.fspath(estimates), *reading)
        settings = self.locations, rollup, selection, self.kafka_config, questions, keywords.path(samples)
        Query(*settings).run(destination, records)
        return tables.records_table(content_for(rollup), records, selection.view)

    def compare(
        self,
        *,
        stat: PairStatisticLike | Iterable[PairStatisticLike] | None = None,
        before: str | Range | None = None,
        after: str | Range | None = None,
        before_group: str | None = None,
        after_group: str | None = None,
        key_pattern: str | None = None,
        cohorts: bool = False,
        estimates: Place | None = None,
        **choice: Unpack[Slice],
    ) -> pa.Table:
        """The records of `freqsketch compare`."""
        ranges = keywords.time_range("before", before), keywords.time_range("after", after)
        split = Split(*ranges, before_group, after_group)
        rollup, selection = parse_choice(choice, Slice, lenient=split.before is not None)
        comparison = Comparison(
            locations=self.locations,
            rollup=rollup,
            selection=selection,
            split=split,
            timezone=choice.get("timezone"),
            statistics=None if stat is None else several(stat),
            cohorts=cohorts,
            pattern=key_pattern,
            kafka_config=self.kafka_config,
        )
        lists = list(comparison.records())
        if estimates is not None:
            place = os.fspath(estimates)
            comparison.write(estimates_destination(place, self.locations, rollup, self.kafka_config), lists)
        return tables.records_table("comparisons", list(chain.from_iterable(lists)), selection.view)

    def merge(
        self,
        sketches: Place,
        *,
        source: str | None = None,
        follow: Follow = False,
        every: Duration | None = None,
        lateness: Duration | None = None,
        consumer_group: str | None = None,
        **choice: Unpack[Choice],
    ) -> Summary | None:
        """Does what `freqsketch merge` does. Unless it follows, it counts `sketches` and `events`."""
        keywords.need_follow(bool(follow), every=every, lateness=lateness, consumer_group=consumer_group)
        destination, name = (
            Destination.of(sketches, self.kafka_config),
            None if source is None else check_name(source),
        )
        merge = Merge(self.locations, destination, *parse_choice(choice, Choice), self.kafka_config, name)
        if not follow:
            return merge_once(merge)
        from .following.merge import follow_topics

        with _until(follow) as stop:
            pace = _pace(every, MERGE_LATENESS if lateness is None else lateness)
            follow_topics(merge, pace, consumer_group, stop)
        return None

    def compact(
        self,
        *,
        keep: str | Iterable[str] = (),
        timezone: str | None = None,
        grace: Duration | None = None,
        forget: str | Iterable[str] = (),
        hash_keys: Place | None = None,
        dry_run: bool = False,
        follow: Follow = False,
    ) -> Outcome | None:
        """Does what `freqsketch compact` does. Unless it follows, it gives the counts that that prints."""
        if len(self.locations) != 1:
            raise ArgumentError(
                f"one folder is compacted at a time, and this store has {len(self.locations)}"
            )
        settings = Compaction(
            folder=self.locations[0],
            keeps=parse_keeps(several(keep), timezone),
            grace=GRACE if grace is None else as_duration("grace", grace),
            forget=texts(forget),
            hash_keys=keywords.path(hash_keys),
            dry_run=dry_run,
        )
        if not follow:
            return compact(settings)
        with _until(follow) as stop:
            deque(keep_compacting(settings, stop), 0)
        return None


def open_store(locations: Locations, kafka_config: str | None = None) -> Store:
    """Stored sketches, to be asked as the commands ask them. It loads no Beam.

    Each call reads the places anew. The methods' keywords are the flags' names.

    - `query(...)` and `compare(...)` give a `pyarrow.Table` of those commands' records.
    - `merge(sketches, ...)` and `compact(...)` do what those commands do, and give their counts.
    - `sketches(...)` yields a merged `WindowSketch` for each window and group, and `table(...)` has them as a
      `pyarrow.Table`. They take `window`, `slide`, `timezone`, `each`, `merge_groups`, `since`, `until`,
      `group`, `view`, `by` and `where`.

    Args:
        locations: one or several files, folders, globs or `kafka://host:port/topic`.
        kafka_config: the path of a client properties file.
    """
    return Store(keywords.places(locations), kafka_config)


def _pace(every: Duration | None, lateness: Duration) -> Pace:
    return Pace(as_duration("every", EVERY if every is None else every), as_duration("lateness", lateness))


@contextlib.contextmanager
def _until(follow: Follow) -> Iterator[threading.Event]:
    """An interrupt is the usual end, and every write is whole or repeated."""
    with contextlib.suppress(KeyboardInterrupt):
        yield follow if isinstance(follow, threading.Event) else threading.Event()

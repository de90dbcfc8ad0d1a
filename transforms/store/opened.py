"""`open_store`: the commands' questions to stored sketches, asked from Python."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypedDict, Unpack

import pyarrow as pa
from pyarrow import parquet

from ...sketches.canonical import canonical
from ...sketches.comparison.statistics import PairStatisticLike
from ...sketches.errors import ArgumentError, suggest
from ...sketches.history.measures import MeasureLike
from ...sketches.sketch import whole_number
from ...sketches.statistics import StatisticLike
from ..io.sinks.contents import ContentName, content_of
from ..model.calendar import UNITS, parse_window
from ..model.clock import Duration, as_duration
from ..model.estimates import Record
from ..model.records import WindowSketch
from ..model.views import in_view
from .comparing import Comparison
from .locations import Locations
from .querying import answers, content_for, results_of
from .questions import Questions
from .rollup import roll_up
from .selection import Rollup, Selection
from .settings import (
    Range,
    Split,
    Time,
    parse_per,
    parse_range,
    parse_rollup,
    parse_selection,
    with_across,
)


class Choice(TypedDict, total=False):
    """The keywords that choose and merge stored sketches."""

    window: Duration | None
    timezone: str | None
    each: bool
    merge_groups: bool
    since: Time | None
    until: Time | None
    group: str | Iterable[str] | None
    view: str | None


@dataclass(frozen=True)
class Store:
    """The sketches in some places, which each call reads as they then are."""

    locations: tuple[str, ...]
    kafka_config: str | None

    def sketches(self, **choice: Unpack[Choice]) -> Iterator[WindowSketch]:
        """One merged sketch for each window and group, in that order."""
        return roll_up(self.locations, *_parse(choice), self.kafka_config)

    def query(
        self,
        *,
        stat: StatisticLike | Iterable[StatisticLike] | None = None,
        first_fields: int | None = None,
        quantile: float | Iterable[float] = (),
        histogram: bool = False,
        lookup: str | Iterable[str] = (),
        hash_keys: str | os.PathLike[str] | None = None,
        key_pattern: str | None = None,
        across: MeasureLike = "sum",
        per: Duration | None = None,
        **choice: Unpack[Choice],
    ) -> pa.Table:
        """The records of `freqsketch query`."""
        questions = Questions.parse(
            None if stat is None else _several(stat),
            _several(quantile),
            _texts(lookup),
            key_pattern,
            None if hash_keys is None else os.fspath(hash_keys),
            histogram,
            None if first_fields is None else whole_number("first_fields", first_fields, 1, 2**63 - 1),
        )
        if not questions:
            raise ArgumentError("`stat` is empty, so the query asks nothing")
        rollup, selection = _parse(choice, across=across, per=per)
        results = results_of(self.locations, rollup, selection, self.kafka_config)
        return _table(content_for(rollup), (answers(one, questions) for one in results), choice)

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
        **choice: Unpack[Choice],
    ) -> pa.Table:
        """The records of `freqsketch compare`."""
        split = Split(_range("before", before), _range("after", after), before_group, after_group)
        rollup, selection = _parse(choice, lenient=split.before is not None)
        comparison = Comparison(
            locations=self.locations,
            rollup=rollup,
            selection=selection,
            split=split,
            timezone=choice.get("timezone"),
            statistics=None if stat is None else _several(stat),
            cohorts=cohorts,
            pattern=key_pattern,
            kafka_config=self.kafka_config,
        )
        return _table("comparisons", comparison.records(), choice)


def open_store(locations: Locations, kafka_config: str | None = None) -> Store:
    """Stored sketches, to be asked as the commands ask them. It loads no Beam.

    The result has three methods, whose keywords are the flags' names. Each call reads the places anew.

    - `query(stat=, first_fields=, quantile=, histogram=, lookup=, hash_keys=, key_pattern=, across=, per=)`
      gives a `pyarrow.Table` of estimate records.
    - `compare(stat=, before=, after=, before_group=, after_group=, key_pattern=, cohorts=)` gives one of
      comparisons.
    - `sketches()` yields a merged `WindowSketch` for each window and group.

    All three take `window`, `timezone`, `each`, `merge_groups`, `since`, `until`, `group` and `view`.

    Args:
        locations: one or several files, folders, globs or `kafka://host:port/topic`.
        kafka_config: the path of a client properties file.
    """
    if not (places := tuple(map(os.fspath, _several(locations)))):
        raise ArgumentError("`locations` is empty")
    return Store(places, kafka_config)


def _parse(
    choice: Choice, *, lenient: bool = False, across: MeasureLike = "sum", per: Duration | None = None
) -> tuple[Rollup, Selection]:
    for name in choice.keys() - Choice.__annotations__.keys():
        raise TypeError(f"unexpected keyword {name!r}{suggest(name, list(Choice.__annotations__))}")
    window = choice.get("window")
    if window is not None:
        window = parse_window(window) if isinstance(window, str) else as_duration("window", window)
    flags = choice.get("each", False), choice.get("merge_groups", False)
    unit = None if per is None else parse_per(per) if isinstance(per, str) else as_duration("per", per)
    rollup = parse_rollup(window, choice.get("timezone"), *flags, lenient=lenient or unit in UNITS)
    rollup = with_across(rollup, across, unit, choice.get("timezone"))
    groups = _texts(choice.get("group"))
    return rollup, parse_selection(
        choice.get("since"), choice.get("until"), groups, choice.get("view"), rollup
    )


def _several(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else (given,)


def _texts(given: Any) -> tuple[str, ...]:
    """Keys and groups, spelt as a sketch spells them: the number 7 is the text "7"."""
    values = () if given is None else _several(given)
    return tuple(
        one if isinstance(one, str) else canonical(one).decode(errors="surrogateescape") for one in values
    )


def _range(setting: str, given: str | Range | None) -> Range | None:
    if isinstance(given, str):
        return parse_range(given)
    if given is not None and len(_several(given)) != 2:
        raise ArgumentError(f"`{setting}` is a text START/END or a pair (start, end), not {given!r:.60}")
    return given


def _table(content: ContentName, lists: Iterable[list[Record]], choice: Choice) -> pa.Table:
    """It passes through Parquet, and so has the columns and types of a file of these records."""
    records = chain.from_iterable(lists)
    first = list(islice(records, 1))
    view = first[0].get("view") if first else choice.get("view")
    encoded = content_of(content, in_view("", view)).encodings[".parquet"].encode(chain(first, records))
    return parquet.ParquetFile(pa.BufferReader(encoded)).read()

"""Coverage: which records a sketch holds, and which question it answers. See docs/reference/formats.md."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import orjson

from ...sketches.errors import FormatError
from .ranges import PARTITION, Ranges, partition_log, partition_number, partition_of, union

Question = Mapping[str, str]
"""The settings that say what is counted, by the names users know."""

_MOST_BYTES = 64 << 20


class Part(NamedTuple):
    """A span of time in a roll-up, and how many records its parts there had."""

    start: int
    end: int
    records: int


@dataclass(frozen=True, slots=True)
class Holding:
    """What a sketch holds of one source's answer to one question. A roll-up may have several."""

    source: str
    question: Question | None = None
    """None for the parts of a roll-up that did not say what they held."""
    ranges: Ranges = field(default_factory=dict)
    """A run's sketch holds all the events of its window and group in these, and no others.

    A partition's positions are offsets. A file's count that window and group's events in it, from 0.
    A roll-up's events lie within its partitions' ranges, and `parts` tells which they are.
    """
    times: tuple[int, int] | None = None
    """Of the earliest and the latest event from files."""
    consumer_group: str = ""
    """A digest of the run's group, whose later runs continue this sketch under any settings."""
    parts: Sequence[Part] = ()
    groups: Sequence[int] = ()
    """The checksums of the groups that a roll-up has merged."""
    unit: Sequence[int] | None = None
    """The window of which a roll-up has only a stretch; empty if the roll-up is of all time."""
    places: str = ""
    """A digest of a run's folders, globs or several files, whose history outlasts each of its files."""
    late: bool = False
    """Whether it is of a roll-up's amendments, or of lines that are older than their files' first events."""
    coarse: bool = False
    """Whether a roll-up's ranges have been joined across gaps."""
    folded: Sequence[int] = ()
    """In a tier's sole record, the marks of the loose records that it has taken in."""


def differences(one: Question, other: Question) -> str:
    return ", ".join(
        f"`{name}` {one.get(name, 'unset')} and {other.get(name, 'unset')}"
        for name in {**one, **other}
        if one.get(name) != other.get(name)
    )


def encode(holdings: Iterable[Holding]) -> bytes:
    deflater = zlib.compressobj(strategy=zlib.Z_FILTERED)  # Among digits, short matches do not pay.
    return deflater.compress(orjson.dumps(list(map(_as_json, holdings)))) + deflater.flush()


def of_run(holding: Holding, ranges: Ranges, times: tuple[int, int] | None = None) -> bytes:
    """The coverage of a run's sketch, whose record names its source."""
    return encode([replace(holding, source="", ranges=ranges, times=times)])


def asking(holding: Holding, **settings: object) -> Holding:
    """With these settings too in its question."""
    given = {name: str(setting) for name, setting in settings.items() if setting}
    return replace(holding, question={**(holding.question or {}), **given})


def decode(coverage: bytes) -> list[Holding]:
    try:
        inflater = zlib.decompressobj()
        text = inflater.decompress(coverage, _MOST_BYTES)
        if not inflater.eof:
            raise ValueError
        return list(map(_from_json, orjson.loads(text)))
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError, zlib.error):
        raise FormatError("it is altered: a record's coverage cannot be read") from None


def _as_json(holding: Holding) -> dict[str, Any]:
    topics: dict[str, list[tuple[int, ...]]] = defaultdict(list)
    files = {}
    for log, own in sorted(holding.ranges.items()):
        if log.startswith(PARTITION):
            topic, partition = partition_of(log)
            topics[f"{topic:010x}"] += [(partition, first, stop - first) for first, stop in own]
        else:
            files[log.hex()] = own
    content = {
        "source": holding.source,
        "question": holding.question and dict(holding.question),
        "topics": {topic: _columns(rows, 2) for topic, rows in topics.items()},
        "files": files,
        "times": holding.times,
        "consumer_group": holding.consumer_group,
        "parts": _columns([(start, end - start, records) for start, end, records in holding.parts], 1),
        "groups": holding.groups,
        "places": holding.places,
        "late": holding.late,
        "coarse": holding.coarse,
        "folded": holding.folded,
    }
    unit = {} if holding.unit is None else {"unit": list(holding.unit)}
    return {name: value for name, value in content.items() if value} | unit


def _from_json(content: Mapping[str, Any]) -> Holding:
    ranges = defaultdict(list)
    for topic, columns in content.get("topics", {}).items():
        for partition, first, length in _rows(columns, 2):
            ranges[partition_log(partition_number(int(topic, 16), partition))].append((first, first + length))
    for log, own in content.get("files", {}).items():
        ranges[bytes.fromhex(log)] = [(int(first), int(stop)) for first, stop in own]
    question, times, unit = (content.get(name) for name in ("question", "times", "unit"))
    return Holding(
        str(content.get("source", "")),
        question and {name: str(value) for name, value in question.items()},
        union([ranges]),
        times and (int(times[0]), int(times[1])),
        str(content.get("consumer_group", "")),
        [Part(start, start + length, count) for start, length, count in _rows(content.get("parts", ()), 1)],
        list(map(int, content.get("groups", ()))),
        unit and list(map(int, unit)),
        str(content.get("places", "")),
        bool(content.get("late")),
        bool(content.get("coarse")),
        tuple(map(int, content.get("folded", ()))),
    )


def _columns(rows: Sequence[tuple[int, ...]], stepped: int) -> list[Sequence[int]]:
    """The first `stepped` columns have each number less the one before, which deflates well."""
    columns = list(zip(*rows, strict=True))
    return [*([b - a for a, b in pairwise((0, *column))] for column in columns[:stepped]), *columns[stepped:]]


def _rows(columns: Sequence[Sequence[int]], stepped: int) -> Iterable[tuple[int, ...]]:
    whole = [map(int, column) for column in columns]
    return zip(*map(accumulate, whole[:stepped]), *whole[stepped:], strict=True)

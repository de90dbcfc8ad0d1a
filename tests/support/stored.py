"""Small stored sketches, and the files that hold them."""

import contextlib
import io
import json
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from freqsketch.sketches.universal.sketch import UniversalSketch
from freqsketch.transforms.io.sinks.contents import CONTENTS
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.storage.record import CONTAINER, identity_of, to_row
from freqsketch.transforms.model.amendments import LateRange
from freqsketch.transforms.model.clock import parse_instant
from freqsketch.transforms.model.coverage import Holding, encode
from freqsketch.transforms.model.estimates import estimate_records
from freqsketch.transforms.model.ranges import partition_log, partition_number
from freqsketch.transforms.model.records import WindowSketch
from freqsketch.transforms.model.windows import Window

MINUTE = 60_000_000
MIDNIGHT = parse_instant("2026-01-31")
STYLE = re.compile(r"\x1b\[[0-9;]*m")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def minutes(first, count=1):
    return Window(MIDNIGHT + first * MINUTE, MIDNIGHT + (first + count) * MINUTE)


def part(minute, keys, values=None, *, length=1, group=None, source="a", size=64, seed=0, **labels):
    """The sketch of `keys`, of which a text stands for its letters. Without a minute it has no window."""
    sketch = UniversalSketch(size=size, seed=seed)
    sketch.update(list(keys), values)
    return WindowSketch(
        sketch, None if minute is None else minutes(minute, length), group, (source,), **labels
    )


def amendment(minute, keys, serial=0, *, source="a", **settings):
    """As `part`, for late records of `source`. With no keys it retracts the one of the same serial."""
    return part(minute, keys, source=LateRange(serial, "events", 0, 10, 19).name(source), **settings)


def estimates(minute, keys, statistics=("distinct", "total"), **settings):
    return estimate_records(part(minute, keys, **settings), statistics)


def write(place, elements, content="sketches", **settings):
    """Writes as one run of a job would, and gives the place back."""
    destination = Destination.parse(str(place))
    destination.check(content)
    entries = [CONTENTS[content].entry(CONTENTS[content].rows(element)) for element in elements]
    with contextlib.closing(destination.writer(content, **settings)) as writer:
        writer.write(sorted(entries, key=lambda entry: entry.identity))
    return str(place)


def delete(broker, topic, *sketches):
    """Sends a tombstone for each."""
    broker.produce(topic, [None] * len(sketches), keys=[identity_of(to_row(one)) for one in sketches])


def strict_json(text):
    """Python's reader would let NaN and Infinity pass."""

    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return [json.loads(line, parse_constant=refuse) for line in text.splitlines()]


def covered(record, first, stop, partitions=1):
    """The same, as the sketch of these offsets of each partition."""
    ranges = {partition_log(partition_number(1, number)): [(first, stop)] for number in range(partitions)}
    return replace(record, coverage=encode([Holding("", {"key": "client"}, ranges)]))


def write_record(folder, record):
    """Quickly, as the only record of the file that a live job gives it."""
    row = to_row(record)
    path = Path(folder, CONTENTS["sketches"].file_stem(row, "", live=True) + ".avro")
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:
        CONTAINER.write_whole(file, [row])


def write_live(folder, minute, sketch, partitions=1):
    """As one minute of a job on a steady topic."""
    record = WindowSketch(sketch, minutes(minute), None, ("kafka:events:0123456789ab",))
    write_record(folder, covered(record, minute * sketch.events, (minute + 1) * sketch.events, partitions))


def simulate_days(folder, compact, days, step):
    """Minutes and a few late records, and `compact(minute)` nightly. Gives the totals and the most files."""
    random, truth, most, offset = np.random.default_rng(0), Counter(), 0, 0
    for day in range(days):
        end = (day + 1) * 1440
        arrivals = [(minute, False) for minute in range(day * 1440, end, step)]
        arrivals += [(int(minute), True) for minute in random.integers(0, end, 3)]
        for minute, is_late in arrivals:
            keys = list(map(str, random.integers(0, 50, random.integers(1, 4))))
            record = amendment(minute, keys, serial=offset) if is_late else part(minute, keys)
            write_record(folder, covered(record, offset, offset + len(keys)))
            truth[minute // 1440] += len(keys)
            offset += len(keys)
        most = max(most, len(list(folder.iterdir())))
        compact(end)
    return [truth[day] for day in range(days)], most

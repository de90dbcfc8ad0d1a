"""Every reader of stored sketches is given the same records, and must give the same answer or refusal.

An answer is each key's frequency over all the windows and groups, which lie in one hour.
"""

import base64
import gzip
import json
import os
import re
import threading
import time
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import apache_beam as beam
import pytest

from freqsketch.pipelines.advice import load_advice
from freqsketch.sketches.advice.sources import as_advice
from freqsketch.sketches.errors import FreqsketchError, MergeError
from freqsketch.transforms import CompareSketches, MergeSketches, MergeSketchesFn, open_store, read_sketches
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.sinks.encodings import StoredSketches
from freqsketch.transforms.io.storage.record import identity_of, to_row
from freqsketch.transforms.model.records import WindowSketch
from freqsketch.transforms.store import gathering
from freqsketch.transforms.store.following import intake
from freqsketch.transforms.store.following.merge import follow_topics
from freqsketch.transforms.store.following.query import LiveQuery, follow_query
from freqsketch.transforms.store.following.rolling import Pace
from freqsketch.transforms.store.locations import Found
from freqsketch.transforms.store.merging import Merge
from freqsketch.transforms.store.questions import Questions
from freqsketch.transforms.store.selection import Rollup, Selection
from freqsketch.transforms.store.staging import Result, open_staging
from freqsketch.transforms.store.summing import merge_records
from tests.support.beam import elements, frequencies, pipeline
from tests.support.stored import MINUTE, amendment, covered, minutes, part, strict_json, write

VIEWS, OVERLAP = "different views", "count twice"
HOURS = Rollup(60 * MINUTE, merge_groups=True)
BASELINE = part(-1, "~")


class Tombstone(NamedTuple):
    of: WindowSketch


class Case(NamedTuple):
    """What some files or topics have, in the order written."""

    places: list[list]
    answer: str
    """The events' keys as letters, or the refusal."""
    apart: str | None = None
    """The same for a reader that keeps the windows and views apart, if that changes it."""
    slides: bool = False


def covering(first, stop, sketch):
    return covered(sketch, first, stop)


def rolled_up(window, *parts):
    with open_staging() as staging:
        for one in parts:
            staging.put(Found("parts", to_row(one)), Result(window, None))
        return replace(merge_records(staging, Result(window, None), window, covered=True), merged_by="m")


FIRST, SECOND, THIRD = (
    covering(2 * at, 2 * at + 2, part(at, keys)) for at, keys in enumerate(["ab", "bc", "cd"])
)
CASES = {
    "sources and groups": Case(
        [[part(0, "ab", group="eu"), part(0, "b", group="us")], [part(1, "c", source="b")]], "abbc"
    ),
    "duplicates": Case([[part(0, "ab"), part(0, "ab"), part(1, "c")], [part(0, "ab")]], "abc"),
    "a rewrite": Case([[part(0, "abc"), part(0, "d")]], "d"),
    "interims": Case(
        [[part(0, "ab", final=False), part(0, "a", final=False)], [part(0, "a", final=False)]], "ab"
    ),
    "interim and final": Case(
        [[part(0, "a", final=False), part(0, "ab")], [part(0, "abc", final=False)]], "ab"
    ),
    "amendments": Case([[part(0, "a"), amendment(0, "b"), amendment(1, "c", 1)], [amendment(0, "b")]], "abc"),
    "retractions": Case(
        [[part(0, "a"), part(1, "b"), amendment(0, "c"), part(1, ""), amendment(0, "")]], "a"
    ),
    "a retracted amendment's copy": Case([[part(0, "a"), amendment(0, "")], [amendment(0, "b")]], "a"),
    "written after a retraction": Case([[part(0, "a"), part(0, ""), part(0, "bb")]], "bb"),
    "tombstones": Case(
        [
            [
                part(0, "aaa"),
                part(1, "bb"),
                amendment(0, "c"),
                Tombstone(part(1, "")),
                Tombstone(amendment(0, "")),
            ]
        ],
        "aaa",
    ),
    "an interim after a tombstone": Case(
        [[part(0, "ab"), Tombstone(part(0, "")), part(0, "c", final=False)]], "c"
    ),
    "two views": Case([[part(0, "a", source="s+view:x"), part(0, "ab", source="s+view:y")]], VIEWS, "aab"),
    "a view and none": Case([[part(0, "a")], [part(1, "b", source="a+view:x")]], VIEWS, "ab"),
    "a roll-up beside its parts": Case(
        [[part(0, "a"), part(1, "b")], [part(0, "ab", length=2, merged_by="m")]], OVERLAP, "aabb"
    ),
    "a roll-up of the same window": Case([[part(0, "a")], [part(0, "a", merged_by="m")]], OVERLAP),
    "a roll-up beside an amendment": Case([[amendment(0, "b")], [part(0, "ab", merged_by="m")]], OVERLAP),
    "sliding": Case([[part(0, "ab", length=2), part(1, "bc", length=2)]], OVERLAP, "abbc", slides=True),
    "equal coverage": Case([[FIRST], [replace(FIRST, sources=("b",))]], "ab"),
    "contained coverage": Case(
        [[covering(0, 3, part(0, "abc"))], [covering(1, 3, part(0, "bc", source="b"))]], "abc"
    ),
    "disjoint coverage": Case([[FIRST], [covering(2, 4, part(0, "bc"))]], "abbc"),
    "partly overlapping coverage": Case(
        [[covering(0, 3, part(0, "abc"))], [covering(2, 4, part(0, "cd", source="b"))]], "abc"
    ),
    "a covered roll-up beside its parts": Case(
        [[FIRST, SECOND, THIRD], [rolled_up(minutes(0, 2), FIRST, SECOND)]], "abbccd"
    ),
    "a covered roll-up beside some": Case(
        [[SECOND, THIRD], [rolled_up(minutes(0, 2), FIRST, SECOND)]], "abbccd"
    ),
    "covered views": Case([[replace(FIRST, sources=(f"s+view:{name}",)) for name in "xy"]], VIEWS, "aabb"),
    "covered sliding": Case(
        [[covering(0, 2, part(0, "ab", length=2)), covering(1, 3, part(1, "bc", length=2))]],
        OVERLAP,
        "abbc",
        slides=True,
    ),
}


class Files:
    """Files in one folder, which grow."""

    def __init__(self, folder):
        folder.mkdir()
        self.folder, self.rows, self.locations, self.clock = folder, {}, [str(folder)], time.time() - 100

    def send(self, place, record):
        self.rows.setdefault(place, []).append(to_row(record))
        (path := self.folder / f"{place}.avro").write_bytes(StoredSketches().encode(self.rows[place]))
        self.clock += 1
        os.utime(path, (self.clock, self.clock))


class Topics:
    """Topics of one broker, at one address."""

    def __init__(self, broker, count):
        self.broker, self.topics = broker, [broker.topic() for _ in range(count)]
        self.locations = [broker.url(*self.topics)]

    def send(self, place, record):
        is_deletion = isinstance(record, Tombstone)
        row = to_row(record.of if is_deletion else record)
        value = None if is_deletion else StoredSketches().encode([row])
        self.broker.produce(self.topics[place], [value], keys=[identity_of(row)])


class Readers:
    """Each public method reads one case."""

    def __init__(self, case, new_store, run_cli, tmp_path, monkeypatch):
        self._case, self._new_store, self._run_cli = case, new_store, run_cli
        self._folder, self._monkeypatch = tmp_path, monkeypatch
        self._arrivals = [(place, one) for place, records in enumerate(case.places) for one in records]
        store = new_store()
        for arrival in self._arrivals:
            store.send(*arrival)
        [self._place] = store.locations
        self._baseline = write(tmp_path / "baseline.avro", [BASELINE])

    def query(self):
        return by_key(self._run("query", self._place, "--merge-groups", "--stat=top:9").records)

    def merge(self):
        self._run("merge", self._place, "--window=1h", "--sketches", out := self._folder / "merged")
        return summed(read_sketches(out))

    def compare(self):
        return by_key(
            self._run("compare", self._baseline, self._place, "--merge-groups", "--stat=changes:9").records
        )

    def report(self):
        self._run(
            "report", self._place, "--window=1h", "--merge-groups", "--output", out := self._folder / "r.html"
        )
        group = report_of(out)
        return {group["keys"][key]: value for key, value, *_ in group["periods"][0]["top"]}

    def store_query(self):
        return by_key(open_store(self._place).query(stat="top:9", merge_groups=True).to_pylist())

    def store_compare(self):
        store = open_store([self._baseline, self._place])
        return by_key(store.compare(stat="changes:9", merge_groups=True).to_pylist())

    def store_sketches(self):
        return summed(open_store(self._place).sketches(window="1h"))

    def read_sketches(self):
        return summed(read_sketches(self._place))

    def advice(self):
        """It is a mean over windows, of which a case has at most three."""
        identity, text = load_advice(self._place).identity, self._case.apart or self._case.answer
        means = ({key: count / windows for key, count in Counter(text).items()} for windows in (1, 2, 3))
        return dict(Counter(text)) if identity in [as_advice(mean).identity for mean in means] else "other"

    def query_follow(self):
        out = self._folder / "followed.jsonl"
        settings = {"rollup": HOURS, "selection": Selection(), "questions": Questions(("total", "top:9"))}
        locations, pace, stop = self._arriving()
        follow_query(
            LiveQuery(locations=locations, destination=Destination.parse(str(out)), pace=pace, **settings),
            stop,
        )
        records = [one for one in strict_json(out.read_text()) if one["window_start"].endswith("T00:00:00Z")]
        last = max(row for row, one in enumerate(records) if one["statistic"] == "total")
        return by_key(records[last + 1 :])

    def merge_follow(self):
        locations, pace, stop = self._arriving()
        follow_topics(
            Merge(locations, Destination.parse(out := f"{self._folder}/hours/"), HOURS), pace, None, stop
        )
        return summed(one for one in read_sketches(out) if one.window == minutes(0, 60))

    def merge_sketches_fn(self):
        combine = MergeSketchesFn()
        coder = combine.get_accumulator_coder()
        parts = (combine.add_input(combine.create_accumulator(), one) for one in reversed(self._elements()))
        return frequencies(
            combine.extract_output(
                combine.merge_accumulators(coder.decode(coder.encode(one)) for one in parts)
            )
        )

    def merge_sketches(self):
        [merged] = elements(created(pipeline(), self._elements()) | MergeSketches.Globally(fanout=2))
        return frequencies(merged)

    def compare_sketches(self):
        on, ungrouped = (
            pipeline(),
            [
                replace(one, group=None, sources=(one.group,)) if one.group else one
                for one in self._elements()
            ],
        )
        return by_key(
            elements(
                (created(on, [BASELINE], "Before"), created(on, ungrouped)) | CompareSketches("changes:9")
            )
        )

    def _run(self, *arguments):
        if (outcome := self._run_cli(*arguments)).status:
            raise FreqsketchError(outcome.err)
        return outcome

    def _arriving(self):
        """A new store, which gets one record between each two rounds. A later hour has closed theirs."""
        store, arrivals, stop = self._new_store(), iter(self._arrivals), threading.Event()
        store.send(0, part(119, "~", source=self._case.places[0][0].sources[0]))

        def pause(_):
            if arrival := next(arrivals, None):
                store.send(*arrival)
                time.sleep(0.01)
            else:
                stop.set()

        self._monkeypatch.setattr(intake, "time", SimpleNamespace(sleep=pause, monotonic=time.monotonic))
        # A folder's windows are forgotten at once, and so are rebuilt. A topic's stay at hand.
        return tuple(store.locations), Pace(0, 0 if isinstance(store, Files) else 60 * MINUTE), stop

    def _elements(self):
        """A collection has no order, so it lacks what a later message has replaced in its place."""
        kept = []
        for place, record in self._arrivals:
            one = record.of if isinstance(record, Tombstone) else record
            name = place, identity_of(to_row(one))
            kept = [entry for entry in kept if not (one.final and entry[0] == name)]
            kept += [(name, one)] * (one is record)
        return [one for _, one in kept]


EVERY_READER = [name for name in vars(Readers) if not name.startswith("_")]


def created(on, sketches, label="Create"):
    return on | label >> beam.Create(sketches).with_output_types(WindowSketch)


def report_of(path):
    packed = re.search(r'<script id="data"[^>]*>([^<]*)<', path.read_text())[1]
    [group] = json.loads(gzip.decompress(base64.b64decode(packed)))["groups"]
    return group


def by_key(records):
    return {one["key"]: one["value"] for one in records if one["key"] != "~"}


def summed(results):
    return dict(sum((Counter(frequencies(one.sketch)) for one in results), Counter()))


def outcome_of(read):
    try:
        return read()
    except Exception as error:  # Beam wraps ours.
        if refusal := next((words for words in (VIEWS, OVERLAP) if words in str(error)), None):
            return refusal
        raise


def expected_of(reader, case):
    keeps_apart = reader == "read_sketches" or (reader == "advice" and case.slides)
    answer = (case.apart if keeps_apart else None) or case.answer
    return answer if answer in (VIEWS, OVERLAP) else dict(Counter(answer))


def has_tombstones(case):
    return any(isinstance(one, Tombstone) for records in case.places for one in records)


@pytest.fixture
def agree(run_cli, tmp_path, monkeypatch):
    def check(case, new_store, names):
        readers = Readers(case, new_store, run_cli, tmp_path, monkeypatch)
        found = {name: outcome_of(getattr(readers, name)) for name in names}
        assert found == {name: expected_of(name, case) for name in names}

    return check


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not has_tombstones(case)])
def test_all_readers_agree_on_files(agree, tmp_path, name):
    folders = (tmp_path / f"store{number}" for number in range(9))
    agree(CASES[name], lambda: Files(next(folders)), [one for one in EVERY_READER if one != "merge_follow"])


@pytest.mark.parametrize("name", CASES)
def test_all_readers_agree_on_topics(agree, broker, name):
    """Only tombstones and following differ from files."""
    case = CASES[name]
    names = EVERY_READER if has_tombstones(case) else ["query", "query_follow", "merge_follow"]
    agree(case, lambda: Topics(broker, len(case.places)), names)


@pytest.mark.parametrize(
    "sketches",
    [
        [
            part(0, "ab"),
            part(0, "ab"),
            amendment(0, "c"),
            part(1, "a", final=False),
            part(1, "cd"),
            part(2, ""),
        ],
        [part(0, "a", source="s+view:x"), part(1, "b", source="s+view:y")],
        [part(0, "a"), amendment(1, "b"), part(1, "ab", merged_by="m")],
        [
            *(part(at, keys) for at, keys in enumerate("abbc")),
            part(0, "ab", length=2, merged_by="m"),
            part(2, "bc", length=2, merged_by="m"),
        ],
        [FIRST, SECOND, rolled_up(minutes(1), SECOND)],
    ],
)
def test_each_window_is_compared_with_the_one_before_as_the_command_compares_it(tmp_path, sketches):
    def in_order(records):
        return sorted(
            (one["window_start"], one["window_end"], one["before_start"], one["value"]) for one in records
        )

    store = Files(tmp_path / "store")
    for one in sketches:
        store.send(0, one)

    def command():
        table = open_store(store.locations).compare(each=True, stat="change").to_pylist()
        return in_order(
            {
                name: f"{value:%FT%TZ}" if name.endswith(("start", "end")) else value
                for name, value in one.items()
            }
            for one in table
        )

    assert outcome_of(
        lambda: in_order(elements(created(pipeline(), sketches) | CompareSketches("change")))
    ) == outcome_of(command)


def test_a_full_accumulator_merges_what_it_has_and_never_counts_twice(monkeypatch):
    monkeypatch.setattr(gathering, "MOST_BYTES", 3 * len(FIRST.sketch.to_bytes()))
    combine, stored = MergeSketchesFn(), [part(minute, "ab") for minute in range(10)]
    merging = combine.add_inputs(None, [*stored, stored[0], part(None, "c").sketch])
    assert len(merging.gathered.waiting) <= 3
    for _ in range(2):
        assert frequencies(combine.extract_output(merging)) == {"a": 10, "b": 10, "c": 1}
    with pytest.raises(MergeError, match="was merged before another came"):
        combine.extract_output(combine.add_input(merging, part(1, "abc")))


def test_the_reports_whole_is_the_sketch_that_query_answers_from(run_cli, tmp_path):
    keys = ([(minute * 37 + step * step) % 1500 for step in range(900)] for minute in range(90))
    place = write(tmp_path / "stored", [part(minute, some, size=128) for minute, some in enumerate(keys)])
    assert run_cli("report", place, "--output", out := tmp_path / "r.html").status == 0
    [record] = run_cli("query", place, "--stat=distinct").records
    assert not record["exact"]
    assert report_of(out)["periods"][0]["distinct"] == pytest.approx(
        [record[end] for end in ("value", "lower", "upper")], rel=1e-7
    )

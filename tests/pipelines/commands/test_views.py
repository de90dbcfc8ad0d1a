"""Views, against plain counts and against a job of its own for each."""

import json
import random
import subprocess
import time
from collections import Counter
from pathlib import Path

import apache_beam as beam
import fastavro
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from pyarrow import csv, parquet

from freqsketch import transforms as fs
from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.identity import binding_settings
from freqsketch.transforms.io.decoders.messages import Messages
from freqsketch.transforms.io.kafka.checkpoint import Checkpoint, Header, encode
from freqsketch.transforms.model.clock import parse_instant
from tests.support.command import COMMAND
from tests.support.decoders import make_decoder

START = 1_700_000_040
VIEWS = {
    "errors": {"where": "status >= 500", "let": "page=split_part(url, '?', 1)", "key": "page"},
    "volume": {"value": "bytes", "by": "region"},
    "twice": {"where": "region = 'eu'", "sketch": "lp", "size": 64},
}
ASKED = ("--time", "time", "--window", "1m", "--stat", "total", "--stat", "moment:2")


def rows_of(seconds):
    rng = random.Random(len(seconds))
    return [
        {
            "time": START + second,
            "user": f"u{rng.randrange(9)}",
            "status": rng.choice([200, 200, 503]),
            "url": f"/{rng.randrange(4)}?{second}",
            "region": rng.choice(["eu", "us"]),
            **({"bytes": rng.randrange(1, 99)} if number % 17 else {}),
        }
        for number, second in enumerate(seconds)
    ]


def event_of(view, row):
    """Its group, key and value, or None."""
    if view == "errors":
        return (None, row["url"].split("?")[0], 1) if row["status"] >= 500 else None
    if view == "volume":
        return (row["region"], row["user"], row["bytes"]) if "bytes" in row else None
    return (None, row["user"], 1) if row["region"] == "eu" else None


def counted(view, rows):
    totals, answers = Counter(), Counter()
    for row in rows:
        if event := event_of(view, row):
            totals[row["time"] // 60, *event[:2]] += event[2]
    for (minute, group, _), total in totals.items():
        answers[minute, group, "total"] += total
        answers[minute, group, "moment:2"] += total**2
    return answers


def answers(records, view):
    return {
        (parse_instant(r["window_start"]) // 60_000_000, r["group"], r["statistic"]): r["value"]
        for r in records
        if r["view"] == view
    }


def configure(views=VIEWS):
    sections = [
        f"[run.views.{name}]\n"
        + "".join(f"{setting} = {json.dumps(value)}\n" for setting, value in own.items())
        for name, own in views.items()
    ]
    Path("views.toml").write_text('[run]\nkey = "user"\n' + "".join(sections))
    return "--config", "views.toml"


def flags_of(view):
    return [f"--{name}={value}" for name, value in ({"key": "user"} | VIEWS[view]).items()]


def lines_in(folder):
    return [
        json.loads(line) for file in Path(folder).glob("*.jsonl") for line in file.read_text().splitlines()
    ]


def stored(run_cli, place, view):
    return answers(run_cli("query", place, "--view", view, *ASKED[2:]).records, view)


ROWS = rows_of(range(180))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS) + "{\n")
    table = pa.Table.from_pylist([{"bytes": None} | row for row in ROWS])
    csv.write_csv(table, "in.csv")
    parquet.write_table(table, "in.parquet")


@pytest.mark.parametrize("file", ["in.jsonl", "in.csv", "in.parquet"])
def test_each_view_of_a_file_is_the_job_of_its_own(run_cli, file):
    together = run_cli("run", file, *configure(), *ASKED, "--rejects", "rejects/")
    for view in VIEWS:
        assert answers(together.records, view) == counted(view, ROWS)
        alone = run_cli("run", file, *flags_of(view), *ASKED, "--rejects", f"{view}/")
        assert [r for r in together.records if r["view"] == view] == [
            {"view": view} | r for r in alone.records
        ]
        assert f"{view}: {alone.err.splitlines()[-1]}" in together.err.splitlines()
        rejects = [r for r in lines_in("rejects") if r["view"] == view]
        assert rejects == [{"view": view} | r for r in lines_in(view)]
    assert lines_in("volume")


def test_every_format_has_the_view(run_cli):
    places = {"a": "a.csv", "b": "b.parquet", "c": "c.avro"}
    views = {name: {"value": "bytes", "estimates": to, "rejects": f"r{to}"} for name, to in places.items()}
    assert run_cli("run", "in.csv", *configure(views)).records == []
    for prefix in ("", "r"):
        assert set(csv.read_csv(f"{prefix}a.csv")["view"].to_pylist()) == {"a"}
        assert set(parquet.read_table(f"{prefix}b.parquet")["view"].to_pylist()) == {"b"}
        with Path(f"{prefix}c.avro").open("rb") as file:
            assert {row["view"] for row in fastavro.reader(file)} == {"c"}


def test_stored_views_are_never_added_up(run_cli):
    two = {name: VIEWS[name] for name in ("errors", "volume")}
    for views in ({"errors": VIEWS["errors"]}, two):  # a further view does not rename the first
        assert run_cli("run", "in.csv", *configure(views), *ASKED, "--sketches", "s/").status == 0
    for command, *more in (["query"], ["merge", "--sketches", "m/"], ["report", "--output", "r.html"]):
        refused = run_cli(command, "s/", *more)
        assert refused.status == 2
        assert "choose errors or volume with --view" in refused.err
    assert "did you mean 'errors'" in run_cli("query", "s/", "--view", "erors").err
    for view in two:
        merged = run_cli("merge", "s/", "--view", view, "--window", "1m", "--source", "n", "--sketches", "m/")
        assert merged.status == 0
    for view in two:
        assert stored(run_cli, "s/", view) == stored(run_cli, "m/", view) == counted(view, ROWS)
    assert run_cli("query", "m/", "--view", "errors", "--estimates", "q.csv").status == 0
    assert set(csv.read_csv("q.csv")["view"].to_pylist()) == {"errors"}
    assert len(run_cli("query", "s/", "--describe").records) >= 9


def test_a_view_replaces_unsets_and_hashes_for_itself(run_cli):
    Path("secret").write_text("ab" * 16)
    views = {"plain": {"value": "", "where": "status > 0"}, "hidden": {"hash-keys": "secret", "let": "b=a"}}
    flags = ("--let", "a=status", "--value", "a", "--where", "status = 503", "--stat", "top:9")
    outcome = run_cli("run", "in.csv", *configure(views), *flags)
    plain, hidden = ({r["key"]: r["value"] for r in outcome.records if r["view"] == view} for view in views)
    assert plain == Counter(row["user"] for row in ROWS)
    assert sum(hidden.values()) == sum(row["status"] for row in ROWS if row["status"] == 503)
    assert {len(key) for key in hidden} == {16}
    assert "the view plain has its own --where" in outcome.err


@pytest.mark.parametrize(
    ("own", "flags", "complaint"),
    [
        ({"window": "1h"}, (), "window is the same for all views: move it from [run.views.b]"),
        ({"wher": "a"}, (), "did you mean 'where'"),
        ({"size": "many"}, (), "size in [run.views.b] of views.toml is wrong"),
        ({"where": "status >"}, (), "in the view b: --where is wrong"),
        ({"key": "usr"}, (), "in the view b: "),
        ({"let": "time=status"}, ("--time", "time"), "define time outside them"),
        ({}, ("--estimates", "out.csv"), "out/*.csv"),
        ({}, ("--sketches", "-"), "several views cannot write --sketches"),
    ],
)
def test_wrong_views_are_refused(run_cli, own, flags, complaint):
    outcome = run_cli("run", "in.jsonl", *configure({"a": {}, "b": own}), *flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert complaint in outcome.err


def test_a_bad_message_key_concerns_only_the_views_that_read_it():
    decoder = make_decoder(Fields(views={"a": {"key": "a"}, "id": {"key": "@key.id"}}))
    pairs = [(b'{"id": 1}', b'{"a": 1}'), (b"{", b'{"a": 2}'), (None, b'{"a": 3}'), (b'{"id": 4}', b"{}")]
    views = decoder.decode(Messages.from_pairs(pairs)).views
    assert [view.events.keys.texts() for view in views] == [["1", "2", "3"], ["1", "4"]]


def test_many_long_views_fit_a_commit():
    views = {f"{n:x>40}": {"key": "k" * (n + 60), "by": "é" * (n // 4) or None} for n in range(50)}
    shared = dict.fromkeys(["topics", "`window`", "`slide`", "`lateness`", "settings"], "x" * 98)
    header = Header(2**62, binding_settings(Fields(views=views)) | shared)
    floors = ((10**12, START * 10**6),) * 99
    assert len(encode(Checkpoint(0, *[START * 10**6] * 4, floors, 10**9), header)) <= 1024
    changed = views | {max(views): {"key": "other"}}
    assert binding_settings(Fields(views=changed)) != binding_settings(Fields(views=views))


def test_the_library_gives_each_view_its_output():
    views = {"all": {}, "eu": {"where": "region = 'eu'"}}
    with beam.Pipeline("FnApiRunner") as pipeline:
        pairs = pipeline | beam.Create([(None, json.dumps(row).encode()) for row in ROWS])
        outputs = pairs | fs.DecodeMessages(key="user", views=views)
        for view, events in {"all": 180, "eu": sum(row["region"] == "eu" for row in ROWS)}.items():
            results = outputs[view] | view >> fs.SketchWindows()
            found = results | f"{view} events" >> beam.Map(lambda result: result.sketch.events)
            assert_that(found, equal_to([events]), label=f"{view} check")
    with pytest.raises(ArgumentError, match="the views all, eu must not be added up"):
        _ = tuple(outputs.values()) | beam.Flatten() | fs.SketchWindows()
    with pytest.raises(ArgumentError, match="in the view a: a view cannot have a `time` of its own"):
        fs.ReadFiles("in.csv", views={"a": {"time": "time"}})


def test_a_topic_read_as_a_file(run_cli, broker):
    topic, out = broker.topic(partitions=2), broker.topic()
    broker.produce(topic, ROWS)
    outcome = run_cli(
        "run", broker.url(topic), "--until-end", *configure(), *ASKED, "--estimates", broker.url(out)
    )
    assert outcome.status == 0, outcome.err
    latest = {key: json.loads(value) for key, value in broker.messages(out)}
    assert all(f"+view:{record['view']}".encode() in key for key, record in latest.items())
    for view in VIEWS:
        assert answers(latest.values(), view) == counted(view, ROWS)


def test_views_of_a_topic_with_late_records_and_a_resume(run_cli, broker):
    topic, late = broker.topic(), [*range(3, 50, 4), *range(61, 100, 3)]
    rows = rows_of([*range(100), *late[:12], *range(100, 200), *late[12:], *range(200, 260)])
    on_time = rows[:100] + rows[112:212] + rows[225:]
    command = ("run", broker.url(topic), "--until-end", *ASKED)
    together = (*command, "--consumer-group", topic, "--sketches", "s/", "--estimates", "e/")
    for part in (rows[:150], rows[150:]):
        broker.produce(topic, part)
        outcome = run_cli(*together, *configure(), "--rejects", "r/")
        assert outcome.status == 0, outcome.err
    assert "in the view volume: " in outcome.err
    assert int(outcome.err.split("volume: read ")[1].split()[0]) < len(rows) - 50
    for view in VIEWS:
        assert answers(lines_in("e"), view) == counted(view, on_time)
        assert stored(run_cli, "s/", view) == counted(view, on_time if view == "twice" else rows)
        alone = run_cli(*command, *flags_of(view), "--lateness", "5s", "--rejects", f"{view}/")
        assert answers([{"view": view} | r for r in alone.records], view) == counted(view, on_time)
        assert [r for r in lines_in("r") if r["view"] == view] == [{"view": view} | r for r in lines_in(view)]
    for changed in (
        {"errors": VIEWS["errors"]},
        VIEWS | {"volume": {}},
        VIEWS | {"twice": VIEWS["twice"] | {"seed": 1}},
    ):
        refused = run_cli(*together, *configure(changed))
        assert refused.status == 2
        assert "was last run with" in refused.err


def test_live_views_go_on_after_a_kill(run_cli, broker):
    topic, rows = broker.topic(), rows_of([*range(150), *range(5, 50, 2), *range(150, 300)])
    broker.produce(topic, rows[:200])
    command = ["run", broker.url(topic), *configure(), *ASKED, "--consumer-group", topic]
    command += ["--sketches", "s/", "--estimates", "e/"]
    with subprocess.Popen([*COMMAND, *command]) as job:
        try:
            while {record["view"] for record in lines_in("e")} != set(VIEWS):
                assert job.poll() is None
                time.sleep(0.05)
        finally:
            job.kill()
    broker.produce(topic, rows[200:])
    assert run_cli(*command, "--until-end").status == 0
    for view in VIEWS:
        assert stored(run_cli, "s/", view) == counted(
            view, rows[:150] + rows[173:] if view == "twice" else rows
        )


def test_offsets_are_committed_only_behind_all_views(broker):
    topic = broker.topic()
    read = fs.ReadKafka(broker.url(topic), key="user", consumer_group=topic, views={"a": {}, "b": {}})
    written = (beam.Pipeline(fs.LiveRunner()) | read)["a"] | fs.SketchWindows() | fs.WriteSketches("s/")
    with pytest.raises(ArgumentError, match="it lacks those of b"):
        _ = written | fs.CommitOffsets()

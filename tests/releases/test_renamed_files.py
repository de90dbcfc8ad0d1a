"""A rerun on files that a212a39 read otherwise replaces that release's sketches, or is refused."""

import hashlib
import os
import re
from datetime import UTC, datetime

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from freqsketch.transforms import read_sketches
from freqsketch.transforms.model.clock import SECOND
from tests.support.stored import MIDNIGHT, MINUTE, part, write

NINE = MIDNIGHT + 9 * 3600 * SECOND
LINE = '{} - - [31/Jan/2026:09:00:00 +0000] "GET / HTTP/1.1" 200 1 "-" "{}"\n'
COMBINED = ("--format=combined", "--key=remote_addr")
ZONE = "America/New_York"


def name_of(path, key, first, *expressions, time=None):
    """The default source name, as a212a39 made it from the first event that it read."""
    settings = ascii(([os.path.realpath(path)], (key,), None, time, None, *expressions, first))
    return f"files-{hashlib.sha256(settings.encode()).hexdigest()[:16]}"


def total(run_cli, place):
    return sum(record["value"] for record in run_cli("query", place, "--stat=total").records)


@pytest.mark.parametrize("where", [None, "status < 400"])
@pytest.mark.parametrize(
    "start",
    [LINE.format("a", 'bot "x" 1"'), "\0" * 4096 + LINE.format("a", "curl"), LINE.format("a", 'x"y') * 40],
    ids=["quotes", "hole", "many"],
)
def test_first_lines_that_were_rejected(run_cli, tmp_path, start, where):
    (log := tmp_path / "access.log").write_text(start + LINE.format("b", "curl") * 50)
    name = name_of(log, "remote_addr", (b"b",), *[(where, (), None)] * bool(where))
    out = write(f"{tmp_path}/out/", [part(None, "b" * 50, source=name)])
    for _ in range(2):
        outcome = run_cli("run", log, *COMBINED, *["--where", where] * bool(where), "--sketches", out)
        assert (outcome.status, "warning" in outcome.err) == (0, False), outcome.err
        assert total(run_cli, out) == 50 + start.count("\n")


def test_another_machines_log_is_still_added(run_cli, tmp_path):
    (log := tmp_path / "access.log").write_text(LINE.format("b", "curl") * 5)
    out = write(f"{tmp_path}/out/", [part(None, "ab", source=name_of(log, "remote_addr", (b"a",)))])
    assert run_cli("run", log, *COMBINED, "--sketches", out).status == 0
    assert total(run_cli, out) == 7


def test_a_filter_that_passed_too_much(run_cli, tmp_path):
    (log := tmp_path / "sent.jsonl").write_text("".join(f'{{"k": "a", "n": {n}}}\n' for n in (9, 50, 200)))
    name = name_of(log, "k", (b"a",), ("n > '100'", (), None))
    out = write(f"{tmp_path}/out/", [part(None, "aaa", source=name)])
    assert run_cli("run", log, "--key=k", "--where=n > '100'", "--sketches", out).status == 0
    assert total(run_cli, out) == 1


@pytest.mark.parametrize("length", [1, 2])
def test_windows_that_such_a_filter_now_leaves_empty(run_cli, tmp_path, length):
    sizes = dict(enumerate([9, 200, 9, 9, 9, 200, 9]))
    rows = (f'{{"k": "a", "n": {n}, "t": {MIDNIGHT // SECOND + 60 * at}}}\n' for at, n in sizes.items())
    (log := tmp_path / "sent.jsonl").write_text("".join(rows))
    name = name_of(log, "k", (b"a", [MIDNIGHT]), ("n > '100'", (), None), time="t")
    starts = [*range(1 - length, len(sizes)), 30]
    out = write(f"{tmp_path}/out/", [part(at, "aa", length=length, source=name) for at in starts])
    flags = ["--key=k", "--where=n > '100'", "--time=t", f"--window={length}m", "--slide=1m"]
    assert run_cli("run", log, *flags, "--sketches", out).status == 0
    stored = {(one.window.start - MIDNIGHT) // MINUTE: one.sketch.events for one in read_sketches(out)}
    expected = {at - back: 1 for at in (1, 5) for back in range(length)} | {30: 2}
    assert {at: events for at, events in stored.items() if events} == expected


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("\0" * 8 + "a\nb\n", ["--format=text"]),
        ('k\n"a\\"b"\nc\n', ["--format=csv-escaped", "--key=k"]),
        ('{"n": 9}\n{"n": 200}\n', ["--let=k=n > '100'", "--key=k"]),
    ],
    ids=["hole", "backslash", "expression"],
)
def test_a_first_key_that_may_have_been_another(run_cli, tmp_path, content, flags):
    (log := tmp_path / "events").write_text(content)
    out = write(f"{tmp_path}/out/", [part(None, "xy", source=name_of(log, "k", (b"x",)))])
    outcome = run_cli("run", log, *flags, "--sketches", out)
    assert outcome.status != 0
    assert "could count twice" in outcome.err
    assert total(run_cli, out) == 2
    assert run_cli("run", log, *flags, "--sketches", out, "--source=more").status == 0
    assert total(run_cli, out) == 4


def test_times_that_were_moved_by_the_zone(run_cli, tmp_path):
    (log := tmp_path / "millis.jsonl").write_text(f'{{"k": "a", "ms": {NINE // 1000}}}\n')
    first, let = (b"a", [NINE + 5 * 3600 * SECOND]), (("at", "epoch_ms(ms)"),)
    name = name_of(log, "k", first, (None, let, ZONE), time="at")
    out = write(f"{tmp_path}/out/", [part(14 * 60, "a", length=60, source=name)])
    flags = ["--key=k", "--let=at=epoch_ms(ms)", "--time=at", "--timezone", ZONE, "--window=1h"]
    outcome = run_cli("run", log, *flags, "--sketches", out)
    assert outcome.status != 0
    assert "the same records at other times" in outcome.err
    assert total(run_cli, out) == 1
    assert run_cli("run", log, *flags, "--sketches", f"{tmp_path}/new/").status == 0
    assert total(run_cli, tmp_path / "new") == 1


def test_a_delta_table_whose_local_partition_times_were_taken_for_utc(run_cli, tmp_path):
    table, hour = tmp_path / "table", datetime(2026, 1, 31, 4, tzinfo=UTC)
    write_deltalake(table, pa.table({"k": ["a"], "hour": [hour]}), partition_by=["hour"])
    (log,) = table.glob("_delta_log/*.json")
    log.write_text(re.sub(r'(?<="partitionValues":\{"hour":")[^"]*', "2026-01-31 04:00:00", log.read_text()))
    old, new = f"{tmp_path}/old/", f"{tmp_path}/new/"
    flags = ["run", table, "--key=k", "--time=hour", "--window=1h", "--sketches"]
    assert run_cli(*flags, old).status == 0  # as a212a39 read it under any zone

    refused = run_cli(*flags, old, "--timezone", ZONE)
    assert refused.status and "the same records at other times" in refused.err
    (lost := tmp_path / "old" / "0.avro").symlink_to(tmp_path / "nowhere")
    unread = run_cli(*flags, old, "--timezone", ZONE)
    assert unread.status and "0.avro" in unread.err and "let this run read it" in unread.err
    lost.unlink()
    for _ in range(2):
        assert run_cli(*flags, new, "--timezone", ZONE).status == 0
    assert [total(run_cli, place) for place in (old, new)] == [1, 1]
    assert [one.window.start for one in read_sketches(new)] == [NINE]

import contextlib
import threading
import uuid
from datetime import UTC, datetime, timedelta

import duckdb
import numpy as np
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.calendar import CalendarWindows
from freqsketch.transforms.model.clock import HOUR, MINUTE, parse_instant
from freqsketch.transforms.store.following.merge import follow_topics
from freqsketch.transforms.store.following.rolling import Pace
from freqsketch.transforms.store.merge_settings import Merge
from freqsketch.transforms.store.selection import Rollup
from tests.support.stored import MIDNIGHT, STYLE, Terminal, amendment, part, write
from tests.transforms.store.following.test_merge import following, results, wait_for

NEW_YORK = ["--timezone", "America/New_York"]
DAYS = ["--window", "day", *NEW_YORK]
FIELDS = ["--key", "client", "--time", "time"]
START = parse_instant("2026-03-07T05:00Z")
LOCAL_DAYS = [("2026-03-07T05:00:00Z", 24), ("2026-03-08T05:00:00Z", 23), ("2026-03-09T04:00:00Z", 24)]


def totals(outcome):
    assert outcome.status == 0, outcome.err
    return [
        (r["window_start"], r["value"]) for r in outcome.records if r["statistic"] == "total" and r["final"]
    ]


def hour(number):
    """The minute, as `part` counts them, at which that hour of the three days starts."""
    return (START - MIDNIGHT) // MINUTE + 60 * number


@pytest.fixture
def local_times(tmp_path):
    times = [f"2026-03-0{day} {at:02}:00:00" for day in (7, 8, 9) for at in range(24) if (day, at) != (8, 2)]
    (tmp_path / "local.csv").write_text("time,client\n" + "".join(f"{time},ann\n" for time in times))
    return tmp_path / "local.csv"


@pytest.fixture
def hours(tmp_path):
    return write(tmp_path / "hours", [part(hour(number), "a", length=60) for number in range(71)])


def test_the_days_of_new_york(run_cli, local_times, tmp_path):
    outcome = run_cli("run", local_times, *FIELDS, *DAYS, "--sketches", tmp_path / "days")
    assert totals(outcome) == LOCAL_DAYS and "midnight UTC" not in outcome.err
    assert [path.name[:19] for path in (tmp_path / "days").iterdir()] == ["sketches-1d-202603-"]
    weeks = run_cli("query", tmp_path / "days", "--window", "week", *NEW_YORK)
    assert totals(weeks) == [("2026-03-02T05:00:00Z", 47), ("2026-03-09T04:00:00Z", 24)]
    assert "give --window day, week or month" in run_cli("query", tmp_path / "days", "--window", "1d").err


def test_1d_stays_in_utc_and_mentions_day(run_cli, local_times):
    outcome = run_cli("run", local_times, *FIELDS, "--window", "1d", *NEW_YORK)
    assert [total for _, total in totals(outcome)] == [19, 24, 24, 4] and "--window day" in outcome.err


@pytest.mark.parametrize("zone", ["America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"])
def test_runs_and_roll_ups_agree_with_duckdb(run_cli, tmp_path, zone):
    rng, path = np.random.default_rng(3), tmp_path / "events.csv"
    times = [
        datetime(2025, 3, 20, tzinfo=UTC) + timedelta(minutes=int(n)) for n in rng.integers(0, 36_000, 600)
    ]
    path.write_text("time,client\n" + "".join(f"{time.isoformat()},{rng.integers(9)}\n" for time in times))
    run_cli("run", path, *FIELDS, "--window", "15m", "--sketches", tmp_path / "parts")
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.sql(f"SET TimeZone = '{zone}'")
    for unit in ("day", "week", "month"):
        expected = database.sql(
            f"""SELECT start, sum(n * n) FROM (
                SELECT epoch_us(date_trunc('{unit}', time::TIMESTAMPTZ)) AS start, client, count(*) AS n
                FROM '{path}' GROUP BY ALL
            ) GROUP BY ALL ORDER BY ALL"""
        ).fetchall()
        flags = ["--window", unit, "--timezone", zone]
        run_cli("merge", tmp_path / "parts", *flags, "--sketches", tmp_path / unit)
        for command in (["run", path, *FIELDS, *flags], ["query", tmp_path / unit, "--each"]):
            records = run_cli(*command, "--stat", "moment:2").records
            assert [(parse_instant(r["window_start"]), r["value"]) for r in records] == expected


def test_a_time_range_is_in_the_zone_of_the_calendar(run_cli, hours):
    assert totals(run_cli("query", hours, *DAYS, "--since", "2026-03-08", "--until", "2026-03-09")) == [
        LOCAL_DAYS[1]
    ]


def test_a_terminal_shows_local_dates(run_cli, local_times, hours):
    def headings(*arguments):
        with contextlib.redirect_stdout(Terminal()) as terminal:
            run_cli(*arguments)
        return [line for line in STYLE.sub("", terminal.getvalue()).splitlines() if "events" in line]

    assert headings("run", local_times, *FIELDS, *DAYS)[1] == "2026-03-08 America/New_York · 23 events"
    assert headings("query", hours, *DAYS, "--since", "2026-03-08T12:00") == [
        "2026-03-08 12:00 to 2026-03-09 00:00 America/New_York · 12 events",
        "2026-03-09 America/New_York · 24 events",
    ]


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("run", [*DAYS, "--slide", "1h"], "a day cannot --slide"),
        ("run", [*DAYS, "--every", "1d"], "1d is not shorter than day"),
        ("run", ["--window", "days"], "did you mean 'day'"),
        ("query", ["--window", "1d", *NEW_YORK], "needs --window day"),
        ("query", ["--window", "day", "--timezone", "Europe/Pariss"], "did you mean 'Europe/Paris'"),
        ("query", ["--window", "day", "--timezone", "Asia/Kolkata"], "18:30:00Z; choose the --timezone"),
        ("query", ["--window", "day", "--timezone", "Asia/Kathmandu"], "windows that divide 15m"),
    ],
)
def test_refusals(run_cli, local_times, hours, command, flags, message):
    outcome = run_cli(command, *([local_times, *FIELDS] if command == "run" else [hours]), *flags)
    assert outcome.status and message in outcome.err and not outcome.out


def test_a_zone_in_a_settings_file_leaves_fixed_windows_alone(run_cli, hours, tmp_path):
    (tmp_path / "job.toml").write_text('timezone = "America/New_York"\n')
    outcome = run_cli(
        "query", hours, "--config", tmp_path / "job.toml", "--window", "1d", "--since", "2026-03-09"
    )
    assert totals(outcome) == [("2026-03-09T00:00:00Z", 24), ("2026-03-10T00:00:00Z", 4)]
    assert "--window day" in outcome.err


def test_a_topic_resumes_by_its_timestamps_in_one_zone_only(run_cli, broker, tmp_path):
    topic = broker.topic(partitions=2)
    command = ["run", broker.url(topic), "--until-end", "--consumer-group", uuid.uuid4().hex]
    command += ["--key", "client", "--sketches", tmp_path / "days"]
    for numbers in (range(30), range(30, 50), range(50, 80)):
        times = [(START + number * HOUR) // 1000 for number in numbers]
        broker.produce(
            topic, [{"client": "ann"}] * len(times), times=times, partition=[n % 2 for n in numbers]
        )
        assert run_cli(*command, *DAYS, "--every", "6h").status == 0
    assert totals(run_cli("query", tmp_path / "days", "--each"))[:3] == LOCAL_DAYS
    assert "--timezone" in run_cli(*command, "--window", "day", "--timezone", "Europe/Paris").err
    assert "--window" in run_cli(*command, "--window", "week", *NEW_YORK).err
    assert "--window of day" in run_cli(*command, "--window", "1d", *NEW_YORK).err


def test_a_continuous_merge(broker, tmp_path):
    source, out, group = broker.url(broker.topic()), tmp_path / "days", uuid.uuid4().hex

    def merge(zone):
        return Merge((source,), Destination.parse(str(out)), Rollup(CalendarWindows("day", zone)))

    write(source, [part(hour(number), "a", length=60) for number in range(48)])
    with following(merge("America/New_York"), Pace(0, 0), group):
        wait_for(lambda: results(out), [(24, True), (23, True), (1, False)])
        write(source, [amendment(hour(46), "bb", length=60)])
        wait_for(lambda: results(out), [(24, True), (25, True), (1, False)])
    with pytest.raises(ArgumentError, match="other settings"):
        follow_topics(merge("Europe/Paris"), Pace(0, 0), group, threading.Event())

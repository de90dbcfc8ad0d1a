"""The figures in a report, against counting the same events."""

from collections import Counter

import numpy as np
import pytest

from freqsketch.pipelines.report import contents, writing
from freqsketch.pipelines.report.page import page
from freqsketch.pipelines.report.periods import cut_into_periods, label, span_of
from freqsketch.sketches.samplers.sketches import PpsworSketch
from freqsketch.transforms.model.calendar import CalendarWindows
from freqsketch.transforms.model.clock import parse_instant
from freqsketch.transforms.model.records import WindowSketch
from freqsketch.transforms.model.windows import Window
from tests.support.stored import MIDNIGHT, MINUTE, minutes, part, write


def top(group, period):
    return {group["keys"][key]: value for key, value, _, _ in group["periods"][period]["top"]}


def test_exact_sketches_give_exact_figures(report):
    texts = ["aab", "abbbc", "cccccd", "ad"]
    data = report([part(minute, text) for minute, text in enumerate(texts)], "--stat", "moment:2")
    (group,) = data["groups"]
    assert data["summary"] == "2026-01-31 00:00 to 00:04 UTC · 4 windows of 1m"
    assert group["series"] == [[[value] * 3 for value in (5, 11, 26, 2)]]
    spans = [texts, *([text] for text in texts)]
    assert [top(group, row) for row in range(5)] == [Counter("".join(span)) for span in spans]
    whole = group["periods"][0]
    assert whole["levels"] == [2, 3, 4, 5, 6]
    assert [keys for keys, _, _ in whole["reaching"]] == [4, 3, 3, 1, 1]
    assert [share for share, _, _ in whole["shares"]] == [1, 14 / 16, 14 / 16, 6 / 16, 6 / 16]
    assert whole["curve"] == {"ranks": [1, 2, 3, 4], "frequencies": [6, 4, 4, 2]}


def test_the_bounds_of_top_and_changed_keys_hold(report):
    events = (np.random.default_rng(0).zipf(1.3, (4, 20_000)) + 300 * np.arange(4)[:, None]) % 5000
    (group,) = report([part(row, keys, size=1024) for row, keys in enumerate(events)])["groups"]
    for period, changed, keys in zip(
        group["periods"], [[], *group["bounds"]], [events, *events], strict=True
    ):
        truth = Counter(map(str, keys.ravel()))
        assert len(period["top"]) == 50 and all(group["bounds"])
        for key, *_, lower, upper in period["top"] + changed:
            assert lower <= truth[group["keys"][key]] <= upper


def test_a_change_is_exact_though_the_key_was_far_from_the_top(report):
    crowd = list(range(300)) * 5
    (group,) = report([part(at, crowd + ["new"] * n, size=512) for at, n in enumerate((1, 9))])["groups"]
    key, [pair] = group["keys"].index("new"), group["pairs"][1]
    assert (pair["rose"], pair["fell"]) == ([[key, 8, 8, 8]], [])
    assert group["bounds"] == [[[key, 1, 1]], [[key, 9, 9]]]


def test_a_period_after_a_missing_one_follows_none(report):
    others = [part(minute, "a", group="us") for minute in (0, 2)]
    eu, us = report([*(part(minute, "ab", group="eu") for minute in (0, 1, 2, 4, 5)), *others])["groups"]
    assert [period["follows"] for period in eu["periods"][1:]] == [False, True, True, False, True]
    assert [period["follows"] for period in us["periods"][1:]] == [False, False]


@pytest.mark.parametrize("size", [64, 4096])
def test_the_bounds_of_a_limit_hold_though_windows_are_merged_samples(report, size):
    events = np.random.default_rng(0).zipf(1.3, (3, 4, 2000)) % 3000
    sketches = [part(row, keys, size=size) for row, keys in enumerate(events.reshape(12, -1))]
    (group,) = report(sketches, "--window=4m")["groups"]
    limits = group["periods"][0]["limits"]
    counts = np.array([np.bincount(keys.ravel(), minlength=3000) for keys in events])
    assert len(limits["levels"]) > 10 and (limits["floor"] > 0) == (size == 64)
    for level, keys, lost in zip(limits["levels"], limits["passing"], limits["lost"], strict=True):
        assert keys[1] <= (counts.max(axis=0) > level).sum() <= keys[2]
        assert lost[1] <= np.maximum(counts - level, 0).sum() <= lost[2]
        assert size == 64 or (keys[1], lost[1]) == (keys[2], lost[2])
    for key, _, lower, upper in limits["peaks"]:
        assert lower <= counts[:, int(group["keys"][key])].max() <= upper


def test_large_periods_are_cut_as_merge_stores_them(report, run_cli, tmp_path, monkeypatch):
    monkeypatch.setattr("freqsketch.pipelines.report.charts._ROWS_TO_CUT", 0)
    monkeypatch.setattr("freqsketch.pipelines.report.changes._MOST_WORK", 100)
    events, cut = np.random.default_rng(0).zipf(1.1, (20, 2000)), tmp_path / "merged"
    (group,) = report([part(row, keys) for row, keys in enumerate(events)], "--window=10m")["groups"]
    assert [period["cut_to"] for period in group["periods"]] == [None, 64, 64]
    assert group["cut_to"] == {"steps": 64, "pairs": 64, "cohorts": 64}
    assert run_cli("merge", tmp_path / "stored.avro", "--window=10m", "--sketches", cut).status == 0
    first = group["periods"][1]
    [keys, _] = run_cli("query", cut, "--each", f"--stat=threshold:{first['levels'][4]}").records
    [new] = run_cli("compare", cut, "--each", "--stat=new").records
    for ours, record in (first["reaching"][4], keys), (group["pairs"][1][0]["turnover"][0], new):
        assert ours == pytest.approx([record[end] for end in ("value", "lower", "upper")], rel=0.01)


def test_exact_periods_are_cut_only_for_cohorts(report, monkeypatch):
    monkeypatch.setattr("freqsketch.pipelines.report.changes._MOST_WORK", 100)
    (group,) = report([part(row, range(50 * row, 50 * row + 60)) for row in range(6)])["groups"]
    assert group["cut_to"] == {"cohorts": 64}
    assert group["pairs"][1][0]["turnover"] == [[50] * 3, [10] * 3, [50] * 3]


def test_forks_give_the_page_of_one_core(report, monkeypatch):
    sketches = [part(row, keys) for row, keys in enumerate(np.random.default_rng(0).zipf(1.3, (5, 500)))]
    alone = report(sketches)
    monkeypatch.setattr("freqsketch.pipelines.report.groups._BYTES_OF_A_FORK", 1_000_000)
    monkeypatch.setattr("freqsketch.pipelines.report.changes._WORK_OF_A_FORK", 300)
    assert report(sketches) == alone


def test_the_histogram_counts_keys(report):
    (group,) = report([part(0, "abccdddeeee" + "f" * 9)])["groups"]
    bins = [(up_to, keys[0], or_more[0]) for _, up_to, keys, or_more in group["periods"][0]["bins"]]
    assert bins == [(1, 2, 6), (2, 1, 4), (4, 2, 3), (8, 0, 1), (16, 1, 1)]


def test_a_changed_key_need_not_be_text(report):
    (group,) = report([part(0, [b"\xff"]), part(1, [b"\xff"] * 3)])["groups"]
    assert group["bounds"] == [[[0, 1, 1]], [[0, 3, 3]]]


def test_sketches_of_two_seeds_are_shown_and_not_compared(report):
    (group,) = report([part(0, "a"), part(1, "ab", seed=1)])["groups"]
    assert "What changed is not shown" in group["notes"][1] and "seed" in group["notes"][1]
    assert (len(group["periods"]), group["pairs"]) == (2, [])


def test_retries_count_once_and_sources_add_up(report):
    sketches = [part(0, "aa"), part(0, "aa"), part(0, "a", final=False), part(0, "ab", source="b")]
    (group,) = report([*sketches, part(1, "c", final=False)])["groups"]
    assert top(group, 0) == {"a": 3, "b": 1, "c": 1}
    assert group["open"] == [1]


def test_left_out_records_are_counted_over_all_groups(report):
    data = report([part(0, "ab", group="eu"), part(1, "abc", group="us", late=1), part(1, "", rejected=4)])
    assert data["tally"] == {"sketched": 5, "rejected": 4, "late": 1}
    assert [group["name"] for group in data["groups"]] == ["us", "eu"]


def test_windows_groups_and_range_can_be_chosen(report):
    sketches = [part(minute, "a", group=group) for minute in range(6) for group in "xy"]
    data = report(sketches, "--merge-groups", "--window", "2m", "--since", "2026-01-31T00:01")
    (group,) = data["groups"]
    assert [value for value, _, _ in group["series"][0]] == [2, 4, 4]
    assert group["periods"][1]["label"] == "2026-01-31 00:01 to 00:02 (partial)"
    assert group["partial"] == [0]


def test_sliding_windows_count_each_event_once(report):
    texts = ["", "a", "bb", "ccc", ""]
    data = report([part(minute, texts[minute] + texts[minute + 1], length=2) for minute in range(4)])
    assert top(data["groups"][0], 0) == {"a": 1, "b": 2, "c": 3}
    assert (data["tally"]["sketched"], len(data["groups"][0]["starts"])) == (6, 4)
    assert "slide" in data["notes"][0]


def test_samples_that_do_not_merge_are_shown_window_by_window(report):
    def sampled(minute, keys):
        first = PpsworSketch(size=8, shard=0)
        first.update(keys)
        second = first.second_pass()
        second.update(keys)
        return WindowSketch(second, minutes(minute))

    data = report([sampled(0, list(range(50))), sampled(1, list(range(70)))])
    assert [period["events"] for period in data["groups"][0]["periods"]] == [50, 70]
    assert "single window" in data["groups"][0]["notes"][0]


def test_groups_that_do_not_fit_are_left_out_aloud(report, monkeypatch):
    sketches = [part(0, range(100 + size), group=f"g{size}", size=256) for size in range(30)]
    data = report(sketches)
    assert [group["name"] for group in data["groups"]] == [f"g{size}" for size in range(29, 5, -1)]
    assert "Of 30 groups" in data["notes"][0]
    assert "--group" in report.err
    monkeypatch.setattr(writing, "MOST_BYTES", len(page(None)) + 15_000)
    assert 1 < len(report(sketches)["groups"]) < contents.MOST_GROUPS
    assert report.path.stat().st_size <= writing.MOST_BYTES


@pytest.mark.parametrize(
    ("sketches", "output", "status", "message"),
    [
        ([part(0, "", rejected=3)], "r.html", 1, "nothing to report"),
        ([part(0, "a"), part(None, "a", source="b")], "r.html", 2, "some without"),
        ([part(0, "a"), part(0, "a", length=5, source="b")], "r.html", 2, "one length with --window"),
        ([part(0, "a")], "stored.avro", 2, "must end in .html"),
        ([part(0, "a")], "stored.avro/r.html", 1, "cannot write the report"),
    ],
)
def test_a_report_that_cannot_be_made_says_why(run_cli, tmp_path, sketches, output, status, message):
    outcome = run_cli("report", write(tmp_path / "stored.avro", sketches), "--output", tmp_path / output)
    assert (outcome.status, outcome.err.count("\n")) == (status, 1)
    assert message in outcome.err
    assert not list(tmp_path.glob("*.html"))


def days(count, zone="UTC", unit="day"):
    calendar = CalendarWindows(unit, zone)
    first = calendar.slice_of(parse_instant("2026-01-01T12:00"))
    return [calendar.window(number) for number in range(first, first + count)]


@pytest.mark.parametrize(
    ("windows", "count", "first", "second"),
    [
        ([minutes(row) for row in range(31)], 31, "2026-01-31 00:00 to 00:01", "2026-01-31 00:01 to 00:02"),
        (
            [minutes(row) for row in range(1, 1440)],
            12,
            "2026-01-31 00:01 to 02:00 (partial)",
            "02:00 to 04:00",
        ),
        ([minutes(row * 11, 11) for row in range(160)], 16, "2026-01-31 00:00 to 01:50", "01:50 to 03:40"),
        (days(60), 9, "2026-01-01 to 2026-01-05 (partial)", "2026-01-05 to 2026-01-12"),
        (days(365), 12, "January 2026", "February 2026"),
        (days(365, "America/New_York"), 12, "2026-01-01 05:00 to 2026-02-01 05:00", "2026-03-01 05:00"),
        (days(48, unit="month"), 16, "2026-01-01 to 2026-04-01", "2026-04-01 to 2026-07-01"),
        (days(52, unit="week"), 13, "2025-12-29 to 2026-01-26", "2026-01-26 to 2026-02-23"),
    ],
)
def test_periods_follow_the_calendar_and_hold_every_window_once(windows, count, first, second):
    periods = cut_into_periods(windows, span_of(windows))
    assert [window for period in periods for window in period.windows] == windows
    assert (len(periods), periods[0].name) == (count, first) and periods[1].name.endswith(second)
    assert all(period.follows and not period.is_partial for period in periods[1:-1])


@pytest.mark.parametrize(
    ("span", "text"),
    [
        (minutes(0, 1440), "2026-01-31"),
        (minutes(0, 2880), "2026-01-31 to 2026-02-02"),
        (minutes(720, 720), "2026-01-31 12:00 to 24:00"),
        (minutes(720, 721), "2026-01-31 12:00 to 2026-02-01 00:01"),
        (Window(MIDNIGHT, MIDNIGHT + 10_000_000), "2026-01-31 00:00:00 to 00:00:10"),
    ],
)
def test_a_period_has_a_short_name(span, text):
    assert label(span) == text


def test_calendar_windows_are_shown_by_their_local_dates(report):
    first = (parse_instant("2026-03-07T05:00Z") - MIDNIGHT) // MINUTE
    hours = [part(first + 60 * hour, "a", length=60) for hour in range(71)]
    data = report(hours, "--window", "day", "--timezone", "America/New_York", "--stat", "total")
    (group,) = data["groups"]
    assert data["summary"] == "2026-03-07 to 2026-03-10 America/New_York · 3 days"
    assert [period["label"] for period in group["periods"][1:]] == ["2026-03-07", "2026-03-08", "2026-03-09"]
    assert [value for value, *_ in group["series"][0]] == [24, 23, 24]
    assert group["starts"][0] * 1000 == parse_instant("2026-03-07")


def test_too_many_windows_are_merged(report, monkeypatch):
    monkeypatch.setattr("freqsketch.pipelines.report.writing.MOST_WINDOWS", 30)
    data = report([part(minute, "ab") for minute in range(100)], "--stat=total")
    assert [point[0] for point in data["groups"][0]["series"][0]] == [10] * 20
    assert data["notes"] == ["The 100 windows are merged into those of 5m."]


def test_tiers_are_drawn_in_the_longest_windows_that_are_needed(report, run_cli, tmp_path):
    folder = write(tmp_path / "tiers", [part(minute, "ab") for minute in (0, 1, 1440)])
    assert run_cli("compact", folder, "--keep=1m:1d", "--keep=day", "--grace=0s").status == 0
    data = report([part(2880, "c"), part(2881, "c")], folder, "--stat=total")
    assert [point[0] for point in data["groups"][0]["series"][0]] == [4, 2, 2]
    assert "give --since 2026-02-02T00:00:00Z" in data["notes"][0] and "coarser tier" in data["notes"][1]

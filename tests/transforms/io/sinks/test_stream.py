import contextlib
import math
import os
import re
import sys

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.sinks.stream import ClosedPipeError
from freqsketch.transforms.io.sinks.terminal import format_number, format_window
from tests.support.stored import STYLE, Terminal, estimates, part, strict_json, write


def on_terminal(*windows):
    writer = Destination.parse("-").writer("estimates", live=True)
    with contextlib.redirect_stdout(Terminal()) as terminal:
        for records in windows:
            writer.write_elements([records])
    return STYLE.sub("", terminal.getvalue())


def test_a_pipe_gets_flat_records_and_no_repeats(capsys):
    writer = Destination.parse("-").writer("estimates", live=True)
    for _ in range(2):
        writer.write_elements([estimates(0, "aab", ["moment:2", "top:1"], group="eu"), []])
    writer.write_elements([estimates(0, "a", group="eu", final=False)])
    shared = {"window_start": "2026-01-31T00:00:00Z", "window_end": "2026-01-31T00:01:00Z", "group": "eu"}
    shared |= {"exact": True, "final": True, "events": 3}
    assert strict_json(capsys.readouterr().out) == [
        {**shared, "statistic": "moment:2", "value": 5, "lower": 5, "upper": 5},
        {**shared, "statistic": "top:1", "key": "a", "value": 2, "lower": 2, "upper": 2},
    ]


def test_windows_that_come_one_by_one_make_one_table():
    first, second = estimates(0, "aab", final=False), estimates(1, "a", group="eu")
    second[0].update(value=12345.6, lower=12000.2, upper=12700.0, exact=False)
    first[0].update(value=2.0, lower=1.5, upper=2.5, exact=False)
    assert on_terminal(first, second) == (
        "2026-01-31 00:00 to 00:01 UTC · 3 events · interim\n"
        "  statistic     estimate  95% interval                ±\n"
        "  ─────────  ───────────  ─────────────────────  ──────\n"
        "  distinct             2  1.5 to 2.5                25%\n"
        "  total                3  exact\n"
        "\n"
        "2026-01-31 00:01 to 00:02 UTC · eu · 1 event\n"
        "  distinct        12,346  12,000 to 12,700         2.9%\n"
        "  total                1  exact\n"
    )


def test_keys_and_groups_cannot_drive_the_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    keys = ["\x1b[2Jx", "[bold]b[/]", "a\nb", "\u202eflip", ":smile:", "start" + "x" * 300 + "end"]
    shown = on_terminal(estimates(0, keys, ["top:9"], group="\x1b]0;title\x07"))
    for text in [r"\x1b[2Jx", "[bold]b[/]", r"a\nb", r"\u202eflip", ":smile:", r"\x1b]0;title\x07"]:
        assert text in shown
    assert re.search("startx+…x+end", shown)
    assert all(line.isprintable() and len(line) <= 80 for line in shown.split("\n"))


def test_sketches_are_not_written_to_a_terminal():
    with contextlib.redirect_stdout(Terminal()), pytest.raises(ArgumentError, match="binary"):
        write("-", [part(0, "a")])


@pytest.fixture
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        yield pipe


def test_a_closed_pipe_is_quiet(closed_pipe, capsys):
    with contextlib.redirect_stdout(closed_pipe):
        write("-", [estimates(0, "a")], "estimates")
        sys.stdout.flush()
    assert capsys.readouterr().err == ""


def test_a_closed_pipe_stops_a_live_job_also_when_the_write_is_retried(closed_pipe):
    writer = Destination.parse("-").writer("estimates", live=True)
    for _ in range(2):
        with contextlib.redirect_stdout(closed_pipe), pytest.raises(ClosedPipeError):
            writer.write_elements([estimates(0, "a")])


@pytest.mark.parametrize(
    ("number", "exact", "text"),
    [
        (0.0, True, "0"),
        (1234567.0, True, "1,234,567"),
        (1234.567, True, "1,234.57"),
        (1234.567, False, "1,235"),
        (7.12345, False, "7.123"),
        (3.21e18, False, "3.21e18"),
        (0.00001234, True, "1.234e-05"),
        (math.inf, False, "overflow"),
    ],
)
def test_numbers(number, exact, text):
    assert format_number(number, exact) == text


@pytest.mark.parametrize(
    ("start", "end", "text"),
    [
        (None, None, "whole input"),
        ("2026-01-31T00:00:00Z", "2026-02-01T00:00:00Z", "2026-01-31 to 2026-02-01"),
        ("2026-01-31T23:00:00Z", "2026-02-01T00:00:00Z", "2026-01-31 23:00 to 2026-02-01 00:00"),
        ("2026-01-31T09:00:00Z", "2026-01-31T09:00:00.500Z", "2026-01-31 09:00:00 to 09:00:00.500"),
    ],
)
def test_windows(start, end, text):
    assert format_window(start, end) == text

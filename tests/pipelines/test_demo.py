import re

import pytest

from freqsketch.pipelines.demo import traffic


def numbers(line):
    return [int(word.replace(",", "")) for word in line.split() if re.fullmatch(r"[\d,]+", word)]


def test_the_demo_shows_a_burst_and_estimates_near_the_truth(run_cli, tmp_path):
    outcome = run_cli("demo", "--sketches", tmp_path / "kept")
    assert outcome.status == 0, outcome.err
    minutes = [numbers(line) for line in outcome.out.splitlines() if re.match(r"\d\d:\d\d ", line)]
    assert len(minutes) == traffic.MINUTES
    for number, minute in enumerate(minutes):
        assert minute[1] == len(set(traffic.minute(number).clients))
        assert minute[::2] == pytest.approx(minute[1::2], rel=0.15)
    heavy = [minute[2] for minute in minutes]
    assert min(heavy[3:5]) > 2 * max(heavy[:3] + heavy[5:])
    clocks = re.findall(r"^\d\d:\d\d", outcome.out, re.MULTILINE)
    assert f"A burst began at {clocks[3]}." in outcome.out
    (new,) = (numbers(line) for line in outcome.out.splitlines() if line.startswith("new clients"))
    assert new[3] == len(set(traffic.minute(3).clients) - set(traffic.minute(2).clients))
    assert new[0] == pytest.approx(new[3], rel=0.15)
    rises = [numbers(line) for line in outcome.out.splitlines() if line.startswith("rise of bot-")]
    assert len(rises) == 3 and all(lower <= truth <= upper for _, lower, upper, truth in rises)
    assert re.search(r"requests from bot-\*", outcome.out)
    limit, over, refused = (numbers(line) for line in outcome.out.splitlines()[-5:-2])
    assert limit[0] == pytest.approx(limit[-1], rel=0.2)
    assert over[0] == limit[0] and over[1] == over[-1] > 80
    assert refused[0] == refused[-1] > 10_000

    sent = sum(len(traffic.minute(number).clients) for number in range(traffic.MINUTES))
    assert f"read {sent:,} = sketched {sent:,}" in outcome.out
    assert run_cli("query", tmp_path / "kept", "--stat", "total").records[0]["value"] == sent

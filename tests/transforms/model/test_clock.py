import pytest

from freqsketch.sketches import ArgumentError
from freqsketch.transforms.model.clock import format_duration, format_instant, parse_duration, parse_instant


@pytest.mark.parametrize(
    ("text", "seconds", "shortest"),
    [
        ("0", 0, "0s"),
        ("500ms", 0.5, "500ms"),
        ("1.5m", 90, "90s"),
        ("1h30m", 5400, "90m"),
        ("1w", 604_800, "7d"),
    ],
)
def test_durations(text, seconds, shortest):
    assert parse_duration(text) == seconds * 1_000_000
    assert format_duration(parse_duration(text)) == shortest


@pytest.mark.parametrize("text", ["", "5", "-1s", "1 s", "1y", "1M", "0.5ms", "s", "99999d"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(ArgumentError, match="duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("text", "instant", "written"),
    [
        ("1970-01-02", 86_400_000_000, "1970-01-02T00:00:00Z"),
        ("1970-01-01T01:00:00.25+01:00", 250_000, "1970-01-01T00:00:00.250Z"),
        ("1969-12-31 23:59:59.999999Z", -1, "1969-12-31T23:59:59.999999Z"),
    ],
)
def test_instants(text, instant, written):
    assert parse_instant(text) == instant
    assert format_instant(instant) == written

import re
import socket
import threading
import time
from functools import partial
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.metrics import exporter as exporting
from freqsketch.transforms.metrics.labels import label_of
from freqsketch.transforms.metrics.server import serving
from freqsketch.transforms.metrics.settings import Address, MetricsSettings, SeriesLimits, parse_address
from freqsketch.transforms.metrics.window import Answers, WindowSeries
from freqsketch.transforms.store.questions import Questions
from tests.support.broker import free_ports
from tests.support.prometheus import Page, get
from tests.support.stored import minutes, part

TOP = Questions(("total", "top:20"))


@pytest.fixture
def port():
    return free_ports(1)[0]


@pytest.fixture
def exporter(port):
    with serving(MetricsSettings(parse_address(str(port)))) as served:
        yield served


def answers(result, questions=TOP):
    sample = result.sketch.sample()
    return Answers(questions.answers(result, sample, None), sample)


def series_of(*results, questions=TOP, **limits):
    series = WindowSeries(results[0].window, SeriesLimits(**limits))
    for result in results:
        series.add(result.group, result.sketch.events, partial(answers, result, questions))
    return series


def read_back(label):
    """The rule that the manual gives."""
    if label == '""':
        return b""
    return re.sub(rb"\\x([0-9a-f]{2})", lambda found: bytes([int(found[1], 16)]), label.encode())


PIECES = [b"\\", b"x", b"ff", b"5c", b"0a", b'"', b"\xff", b"\n", b"\0", "é".encode(), b"\xc3", b"a"]


@given(st.lists(st.sampled_from(PIECES), max_size=8).map(b"".join) | st.binary(max_size=40))
def test_a_label_gives_back_its_bytes(key):
    assert read_back(label_of(key)) == key
    assert label_of(key)


def test_texts_stay_as_they_are_and_apart():
    for plain in ("10.0.0.7", "CORP\\ann", 'say "no"', "東京", "\\xff"):
        assert label_of(plain) == plain
    names = [None, "", '""', "\n", "\\x0a", "a" * 10**6, "a" * 10**6 + "b"]
    labels = list(map(label_of, names))
    assert len(set(labels)) == len(names) and max(map(len, labels)) < 400


def test_keys_of_any_bytes_are_series_of_their_own(exporter, port):
    keys = [b"\xff", b"\\xff", b"", b'""', b'a"} 1\nup{b="', b"\0", b"\\", "é".encode(), b"\\xfe"]
    weights = [3.0, 7.0, *range(10, 17)]
    exporter.show(None, series_of(part(0, keys, weights, group='"\n\\'), keys=20))
    page = Page(port)
    found = page.values("key_estimate", "key")
    assert {read_back(label): value for label, value in found.items()} == dict(
        zip(keys, weights, strict=True)
    )
    assert list(map(read_back, page.values("window_events", "group"))) == [b'"\n\\']
    page.lint()


def test_first_fields_that_print_alike_stay_apart(exporter, port):
    result = part(0, [(b"\xff", "a"), (b"\\xff", "a"), (b"\\xff", "b")])
    exporter.show(None, series_of(result, questions=Questions(("distinct",), first_fields=5)))
    assert Page(port).values("key_estimate", "key") == {"\\xff": 1, "\\x5cxff": 2}


def test_the_limits_hold_and_what_they_leave_out_is_counted(exporter, port):
    skewed = part(0, "abcdef", [50, 30, 15, 3, 1, 1], group="full")
    others = [part(0, "z" * count, group=f"g{count}") for count in (1, 4, 2, 3)]
    exporter.show("view", series_of(*others, skewed, groups=2, keys=2, floor=0.03))
    page = Page(port)
    assert page.values("window_events", "group", view="view") == {"full": 6, "g4": 4}
    assert page.values("key_share_ratio", "key", group="full") == {"a": 0.5, "b": 0.3}
    assert page.value("groups_left_out") == 3
    assert page.values("keys_left_out", "reason") == {"limit": 2, "floor": 2}


def test_an_estimate_has_its_bounds(exporter, port):
    result = part(0, map(str, range(5000)))
    exporter.show(None, series_of(result, questions=Questions(("distinct",))))
    value, lower, upper, _ = result.sketch.sample().estimate("distinct")
    page = Page(port)
    assert [page.value(f"estimate{end}") for end in ("_lower", "", "_upper")] == [lower, value, upper]
    assert lower < value < upper


def test_a_window_replaces_all_of_its_view_and_none_of_another(exporter, port):
    exporter.show("a", series_of(part(0, "x", group="eu"), part(0, "y", group="us")))
    exporter.show("b", series_of(part(0, "x", group="eu")))
    exporter.show("a", series_of(part(1, "z", group="eu")))
    assert set(Page(port).values("key_estimate", "view", "group", "key")) == {
        ("a", "eu", "z"),
        ("b", "eu", "x"),
    }
    exporter.clear("a")
    page = Page(port)
    assert set(page.values("estimate", "view")) == {"b"}
    assert page.value("window_end_timestamp_seconds", view="a") == minutes(1).end / 1e6


def test_a_slow_scrape_holds_up_neither_the_job_nor_another_scraper(exporter, port):
    entered, released = threading.Event(), threading.Event()

    def slow():
        entered.set()
        released.wait(60)
        return answers(part(0, "a"))

    series = WindowSeries(minutes(0), exporter.limits)
    series.add(None, 1, slow)
    exporter.show(None, series)
    with (
        socket.create_connection(("127.0.0.1", port)) as mute,
        socket.create_connection(mute.getpeername()) as deaf,
    ):
        deaf.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        assert entered.wait(60)
        exporter.show(None, series_of(part(1, "bb")))
        assert Page(port).value("estimate") == 2
        released.set()


def test_readiness_and_liveness_follow_the_rounds(exporter, port, monkeypatch):
    def routes():
        return get(port, "/healthz")[0], get(port, "/readyz")[0]

    assert routes() == (200, 503)
    exporter.beat()
    assert routes() == (200, 200)
    exporter.health = partial(exporting.Health, stopping=True)
    assert routes() == (200, 503)
    exporter.health = exporting.Health
    monkeypatch.setattr(exporting, "READY_SECONDS", 0)
    assert routes() == (200, 503)
    monkeypatch.setattr(exporting, "ALIVE_SECONDS", 0)
    assert routes() == (503, 503)
    assert get(port, "/")[0] == 404


def test_an_address_is_on_loopback_unless_it_has_a_host():
    assert parse_address("9464") == Address("127.0.0.1", 9464)
    assert parse_address("0.0.0.0:80") == Address("0.0.0.0", 80)
    assert parse_address("[::1]:80") == Address("::1", 80)
    for wrong in ("", ":9464", "0", "65536", "::1:80", "http://a:80", "host"):
        with pytest.raises(ArgumentError, match=r"not \[HOST:\]PORT"):
            parse_address(wrong)


def test_every_key_over_a_limit_is_named_whatever_its_share(exporter, port):
    result = part(0, "abc", [10**6, 61, 60])
    exporter.show(None, series_of(result, questions=Questions(("over:61",)), floor=0.01))
    assert Page(port).values("key_estimate", "key") == {"a": 10**6, "b": 61}
    assert Page(port).values("estimate", "statistic") == {"over:61:unlisted": 0}


def test_without_a_watermark_the_delay_counts_from_the_start(exporter, port, monkeypatch):
    later = time.time() + 900
    monkeypatch.setattr("freqsketch.transforms.metrics.exporter.time", SimpleNamespace(time=lambda: later))
    assert 900 <= Page(port).value("watermark_delay_seconds") < 960

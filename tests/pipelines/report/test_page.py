"""The report in a real browser, with no network."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from freqsketch.transforms.model.coverage import Holding, encode
from tests.support.stored import minutes, part

from .browsing import DESKTOP, PHONE, figures, rows, slide

MARKUP = [
    "</script><script>document.title='run'</script>",
    "<img src=x onerror=alert(1)>",
    "$data &amp; <!--",
]


@pytest.fixture
def show(visit, report):
    def open_report(sketches, *options, device=DESKTOP):
        report(sketches, *options)
        return visit(report.path, device)

    return open_report


def traces(page, selector):
    return page.eval_on_selector(selector, "plot => plot.data.map(({x, y}) => ({x, y}))")


def ranges(page):
    """Those of all the charts over time."""
    found = page.eval_on_selector_all(
        "#series .plot, #turnover-plot", "plots => plots.map(plot => plot.layout.xaxis.range)"
    )
    return {tuple(end.replace("T", " ")[:16] for end in each) for each in found}


@pytest.mark.parametrize("device", [DESKTOP, PHONE], ids=["keyboard", "touch"])
def test_values_and_zoom_need_no_mouse_and_choices_last(show, device):
    def keys(minute):
        return [*range(60), *["heavy"] * (200 if minute < 32 else 18), *["clock"] * (minute % 4)]

    sketches = [part(minute, keys(minute), group="eu") for minute in range(65)]
    sketches += [part(minute, "xxy", group="us") for minute in range(10)]
    page = show([*sketches, part(7, "", rejected=9)], "--stat=total", "--stat=distinct", device=device)

    def press(selector):
        page.tap(selector) if device is PHONE else page.press(selector, "Enter")

    if device is PHONE:
        page.tap("#series .plot .nsewdrag", force=True)
        page.wait_for_function("() => location.hash.includes('cursor')")
    else:
        page.focus("#cursor")
        for key in ["PageDown"] * 5:
            page.keyboard.press(key)
    minute = int(page.input_value("#cursor"))
    assert 25 < minute < 40 and page.text_content("#moment").startswith(f"2026-01-31 00:{minute} to")
    assert page.locator("#series .reading").all_text_contents()[0] == str(len(keys(minute)))
    press("#zoom-in")
    zoomed = {(f"2026-01-31 00:{minute - 16}", f"2026-01-31 00:{minute + 16}")}
    assert ranges(page) == zoomed
    press("#histogram-card summary")
    assert page.is_visible("#bins") and rows(page, "bins")[-1] == ["4,097 to 8,192", "1", "1"]

    slide(page, "threshold", 100)
    page.eval_on_selector("#top", "table => table.parentNode.scrollTop = 300")
    page.select_option("#period", label="2026-01-31 00:40 to 00:45")
    assert page.eval_on_selector("#top", "table => table.parentNode.scrollTop") == 0
    for _ in "before", "after a reload":
        assert rows(page, "top")[0][1:3] == ["heavy", "90"]
        assert (page.text_content("#level"), figures(page, "answer")) == ("100", ["0", "0%"])
        assert ranges(page) == zoomed
        page.reload()
        page.wait_for_selector("body[data-ready]")
    page.select_option("#group", label="us")
    assert "no sketch in 2026-01-31 00:40 to 00:45" in page.text_content("#notes") and page.is_hidden("#top")
    page.select_option("#group", label="eu")
    assert rows(page, "top")[0][1:3] == ["heavy", "90"] and figures(page, "tiles")[3].startswith("9")
    press("#zoom-reset")
    assert not ranges(page) & zoomed


def test_a_drag_zooms_every_chart_and_the_histogram_stays_readable(show):
    page = show([part(minute, "abcdefghijkl", 2.0 ** np.arange(12)) for minute in range(20)])
    box = page.locator("#series .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 50, steps=3)
    page.mouse.up()
    page.wait_for_function("() => location.hash.includes('from')")
    [(start, end)] = ranges(page)
    assert "2026-01-31 00:01" < start < end < "2026-01-31 00:15"

    page.locator("#histogram").scroll_into_view_if_needed()
    bar = page.locator("#histogram .point path").first.bounding_box()
    page.mouse.move(bar["x"] + bar["width"] / 2, bar["y"] + 10, steps=3)
    page.wait_for_selector("#histogram .hovertext")
    assert page.text_content("#histogram .hoverlayer").startswith("frequency up to 32: 1 exact")
    assert not page.locator("#histogram .axistext").count()
    page.set_viewport_size(PHONE["viewport"])
    page.wait_for_function("() => document.getElementById('histogram').layout.width < 360")
    labels = [label.bounding_box() for label in page.locator("#histogram .xtick text").all()]
    assert labels[2:] and all(one["x"] + one["width"] < other["x"] for one, other in pairwise(labels))


def test_a_partial_month_is_marked_and_stands_apart(show):
    page = show(
        [part(day * 1440, "ab", length=1440) for day in range(1, 61)], "--window=month", "--stat=total"
    )
    _, line, *_, hollow = traces(page, "#series .plot")
    assert (line["y"], hollow["y"]) == ([56, 62, None, 2, None], [2])
    assert page.text_content("#moment") == "2026-04-01 to 2026-04-02 (partial)"
    assert page.locator("#period option").all_text_contents()[2:] == ["March 2026", "2026-04-01 (partial)"]
    assert page.locator("#after option:checked").text_content() == "March 2026"


def test_the_page_names_its_fields_and_prints_whole(show):
    question = {"key": MARKUP[1], "value": "bytes", "by": "region"}
    record = replace(part(0, range(60), [10_100_001] * 60), coverage=encode([Holding("", question)]))
    page = show([record, replace(record, window=minutes(1))])
    assert page.text_content("#questions") == f"Key {MARKUP[1]} · value bytes · groups by region"
    assert figures(page, "tiles")[1] == "1,212,000,120"
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 720, "height": 1000})
    clipped = (
        "nodes => nodes.filter(n => n.scrollHeight > n.clientHeight + 1 || n.scrollWidth > n.clientWidth + 1)"
    )
    assert len(rows(page, "top")) == 50 and page.eval_on_selector_all(".scroll, .card", clipped) == []


def test_keys_stay_text_and_fit_a_phone(show):
    keys = [*MARKUP, "a\u202eb\n", "w" * 5000]
    page = show(
        [part(0, "z", group=MARKUP[0]), part(1, keys, [5, 4, 3, 2, 1], group=MARKUP[0])], device=PHONE
    )
    expected = [*MARKUP, "a\\u202eb\\n", "w" * 160 + "…"]
    assert [row[1] for row in rows(page, "top")][:5] == [row[0] for row in rows(page, "rose")] == expected
    assert page.locator("#group option").all_text_contents() == MARKUP[:1]
    assert (page.title(), page.locator("main img, main script").count()) == ("freqsketch report", 0)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]
    assert (
        page.locator("#series .xtick text").count() and not page.locator(".xtick [transform*=rotate]").count()
    )


def test_estimates_have_bands_and_missing_windows_leave_gaps(show):
    events = np.random.default_rng(0).zipf(1.2, (3, 5000))
    page = show([part(at, keys) for at, keys in zip((0, 1, 5), events, strict=True)], "--stat", "distinct")
    band, line, *_ = traces(page, "#series .plot")
    assert [value is None for value in line["y"]] == [False, False, True, False, True]
    assert band["y"][3] < line["y"][0] < band["y"][0]
    assert " to " in figures(page, "tiles")[2]


def test_one_timeless_window_shows_figures_and_an_overflow(show):
    page = show([part(None, "ab", [1e40, 0.5])], "--stat", "distinct", "--stat", "moment:10")
    assert figures(page, "series") == ["2", "overflow"]
    assert all(page.is_hidden(place) for place in ("#group", "#period", "#changes", "#limits"))


def test_a_report_of_one_group_does_not_claim_that_nothing_was_rejected(show):
    page = show([part(0, "ab", group="eu"), part(0, "", rejected=9)], "--group", "eu")
    assert page.locator("#tiles dt").all_text_contents() == ["Events", "Total", "Distinct keys"]

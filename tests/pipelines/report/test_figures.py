"""The figures that a browser shows, against those of `query` and `compare` for the same choice."""

import re

import numpy as np
import pytest

from freqsketch.pipelines.cli import run
from freqsketch.transforms.model.clock import parse_instant
from tests.support.stored import MIDNIGHT, MINUTE, part, write

from .browsing import DESKTOP, PHONE, figures, rows

JANUARY, MARCH, JULY = (f"2026-{month:02}-01/2026-{month + 1:02}-01" for month in (1, 3, 7))


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    """Seven months of days, whose keys drift, in sketches that hold few of them. `us` lacks February."""
    folder, random = tmp_path_factory.mktemp("year"), np.random.default_rng(0)
    first = (parse_instant("2026-01-01") - MIDNIGHT) // MINUTE

    def day(number, group):
        keys = np.append(random.integers(0, 4000, 3000) + 10 * number, random.zipf(1.5, 1500))
        keys = keys[::-1] if group == "eu" else keys  # Heavy keys that come late are counted only in part.
        return part(first + 1440 * number, keys, length=1440, group=group, size=512)

    sketches = [day(number, "eu") for number in range(212)]
    write(folder / "days", sketches + [day(number, "us") for number in range(212) if not 31 <= number < 59])
    assert run(["report", str(folder / "days"), "--output", str(folder / "report.html")]) == 0
    return folder


def agrees(text, record, divisor=1):
    """Whether the value and the interval are the record's, to the digits shown."""
    found = re.findall(r"[−+]?\d[\d,]*\.?\d*", text)
    ends = [record[end] / divisor * (100 if "%" in text else 1) for end in ("value", "lower", "upper")]
    for shown, end in zip(found * 3 if len(found) == 1 else found, ends, strict=True):
        error = abs(float(shown.replace(",", "").replace("−", "-")) - end)
        assert error <= 0.5001 / 10 ** len(shown.partition(".")[2]), (text, record)
    return True


def move(page, slider, device, share):
    """By a finger or by keys. It gives the level."""
    if device is PHONE:
        box = page.locator(slider).bounding_box()
        page.tap(slider, position={"x": box["width"] * share, "y": box["height"] / 2})
    else:
        for key in ["Home", *["PageUp"] * round(10 * share)]:
            page.press(slider, key)
    assert 0 < int(page.input_value(slider)) < int(page.get_attribute(slider, "max"))
    return int(page.get_attribute(slider, "aria-valuetext").replace(",", ""))


@pytest.mark.parametrize(
    ("device", "choices"),
    [
        (DESKTOP, [("eu", "All", None), ("us", "March 2026", MARCH)]),
        (PHONE, [("us", "All", None), ("eu", "July 2026", JULY)]),
    ],
    ids=["keyboard", "touch"],
)
def test_the_page_has_the_commands_figures(visit, run_cli, year, device, choices):
    page = visit(year / "report.html", device)

    def ask(command, *flags):
        return run_cli(command, year / "days", "--group", group, *flags).records

    for share, (group, period, span) in zip((0.3, 0.6), choices, strict=True):
        page.select_option("#group", label=group)
        page.select_option("#period", **({"label": period} if span else {"index": 0}))
        when = ("--since", span[:10], "--until", span[11:]) if span else ()
        level, limit = move(page, "#threshold", device, share), move(page, "#limit", device, share)
        asked = "total", "distinct", f"threshold:{level}", f"threshold-weight:{level}", "top:50"
        total, distinct, keys, weight, *top = ask("query", *when, *(f"--stat={one}" for one in asked))
        assert not distinct["exact"] and all(map(agrees, figures(page, "tiles")[1:3], (total, distinct)))
        assert all(map(agrees, figures(page, "answer"), (keys, weight), (1, total["value"])))
        assert [row[1] for row in rows(page, "top")] == [record["key"] for record in top]
        assert all(map(agrees, (row[2] for row in rows(page, "top")), top))
        bins = ask("query", *when, "--histogram")
        shown = [row[column] for column in (1, 2) for row in rows(page, "bins")]
        assert len(shown) == len(bins) and all(map(agrees, shown, bins))

        keys, lost = ask("query", *when, f"--across=excess:{limit}", "--stat=distinct", "--stat=total")
        *over, _ = ask("query", *when, "--across=peak", f"--stat=over:{limit + 1}")
        assert [row[1] for row in rows(page, "passed")] == [one["key"] for one in over[:100]] != []
        assert all(map(agrees, (row[2] for row in rows(page, "passed")), over))
        shown = figures(page, "limit-answer")
        assert lost["exact"] == (group == "eu")
        if lost["exact"]:
            assert all(map(agrees, shown, (keys, lost, lost), (1, 1, total["value"])))
        else:
            _, lower, upper = map(int, re.findall(r"\d+", shown[1].replace(",", "")))
            assert lower <= lost["value"] <= upper and "certain bounds" in page.text_content("#limit-note")

        last_day = ask("query", "--since=2026-07-31", "--stat=distinct")
        assert agrees(
            page.locator("#series .reading")
            .nth(1)
            .evaluate("n => n.firstChild.data + ' ' + n.lastChild.textContent"),
            *last_day,
        )

        sides = [("January 2026", JANUARY), ("July 2026", JULY)][:: 1 if span else -1]
        for side, (name, _) in zip(("#before", "#after"), sides, strict=True):
            page.select_option(side, label=name)
        asked = [f"--stat={one}" for one in ("new", "both", "gone", "changes:5000")]
        records = ask("compare", "--before", sides[0][1], "--after", sides[1][1], *asked)
        assert len(figures(page, "pair")) == 3 and all(map(agrees, figures(page, "pair"), records))
        for table, sign in ("rose", 1), ("fell", -1):
            changes = [one for one in records[3:] if one["value"] * sign > 0][:8]
            assert [row[0] for row in rows(page, table)] == [one["key"] for one in changes]
            assert all(map(agrees, (row[3] for row in rows(page, table)), changes))

        steps = ask("compare", "--window=month", *asked[:3])
        shown = [cell for row in rows(page, "steps") for cell in row[1:]]
        assert len(shown) == len(steps) and all(map(agrees, shown, steps))

        cells = sorted(ask("compare", "--window=month", "--cohorts"), key=lambda one: one["before_start"])
        titles = page.eval_on_selector_all("#cohort-table button", "cells => cells.map(cell => cell.title)")
        shown = [re.search(r"2026, (.*\))", title)[1] for title in titles]
        assert len(shown) == len(cells) and all(map(agrees, shown, cells))
        if device is PHONE:
            page.locator("#cohort-table button").nth(2).tap()
        else:
            page.press("#cohort-table [tabindex='0']", "ArrowRight")
        assert page.text_content("#cohort-cell") == titles[2]
        assert float(rows(page, "cohort-table")[0][3].strip("%")) == pytest.approx(
            100 * cells[2]["value"] / cells[0]["value"], abs=0.051
        )
    assert page.evaluate("document.documentElement.scrollWidth") <= device["viewport"]["width"]

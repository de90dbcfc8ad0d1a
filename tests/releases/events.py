"""The input of a release's recordings, and the true answers about it by brute force."""

import csv
import random
from collections import Counter, defaultdict
from datetime import datetime, timedelta

START = datetime.fromisoformat("2026-01-31T09:00:00Z")
SECOND, MINUTE = 10**6, 60 * 10**6
PARTITIONS = 2
CUT = 525
"""A recorded job on a topic stops after this many rows, in the middle of the fourth minute."""
EARLY = 190
"""The first minute has closed after this many rows, and none has been late."""
STATISTICS = ("distinct", "total", "moment:2", "threshold:100")


def generate():
    """Six minutes of requests. Bad and late rows occur in a closed window, an open one and later ones."""
    draw = random.Random(0).random
    rows = []
    for number in range(900):
        delay = 70 if number in (200, 500, 530, 801) else 0
        rows.append(
            {
                "client": f"{'üser' if number % 7 == 0 else 'user'}-{int(200 ** draw())}",
                "bytes": -1 if number in (40, 491, 700) else 1 + int(50 * draw()),
                "time": (START + timedelta(seconds=number * 2 // 5 - delay)).strftime("%Y-%m-%dT%H:%M:%SZ"),
                "region": "eu" if draw() < 0.6 else "us",
            }
        )
    rows[200]["region"] = "ap"  # a group that has only a late row
    return rows


def write_rows(path, rows):
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return [row | {"bytes": int(row["bytes"])} for row in csv.DictReader(stream)]


def micros(time):
    return int((datetime.fromisoformat(time) if isinstance(time, str) else time).timestamp()) * SECOND


def valid(rows):
    return [row for row in rows if row["bytes"] >= 0]


def fates(rows):
    """What a job with minute windows and 5 s of lateness does with each row, dealt in turn to partitions."""
    clocks = [0] * PARTITIONS
    for number, row in enumerate(rows):
        time, partition = micros(row["time"]), number % PARTITIONS
        if row["bytes"] < 0:
            yield "rejected"
        elif clocks[partition] - 5 * SECOND >= time - time % MINUTE + MINUTE:
            yield "late"
        else:
            clocks[partition] = max(clocks[partition], time)
            yield "sketched"


def on_time(rows):
    return [row for row, fate in zip(rows, fates(rows), strict=True) if fate == "sketched"]


def windowed(rows, minutes=None, slide=None, by=None):
    """The rows of each (window's start, group)."""
    cells = defaultdict(list)
    for row in rows:
        starts = [None]
        if minutes:
            time, step = micros(row["time"]), (slide or minutes) * MINUTE
            starts = range(time - time % step, time - minutes * MINUTE, -step)
        for start in starts:
            cells[start, row[by] if by else None].append(row)
    return cells


def in_view(rows, view):
    return [row for row in rows if view != "europe" or row["region"] == "eu"]


def frequencies(rows):
    totals = Counter()
    for row in rows:
        totals[row["client"]] += row["bytes"]
    return totals


def answers(rows):
    totals = frequencies(rows).values()
    values = len(totals), sum(totals), sum(w * w for w in totals), sum(w >= 100 for w in totals)
    return dict(zip(STATISTICS, values, strict=True))

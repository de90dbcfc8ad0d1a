"""The demo from start to end: a live job minute by minute, then new questions to what it stored."""

import json
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from rich.console import Console

from ...sketches.comparison.comparison import compare
from ...sketches.estimate import Estimate
from ...sketches.history.history import across
from ...sketches.sketch import Sketch
from ...sketches.statistics import Distinct, Log, Moment, Statistic, Threshold, ThresholdWeight, Total
from ...sketches.universal.sketch import UniversalSketch
from ...transforms import ReadKafka, SketchWindows
from ...transforms.beam.monitor import Monitor
from ...transforms.io.sinks.destination import Destination
from ...transforms.model.clock import MINUTE, format_instant
from ...transforms.store.rollup import read_sketches
from ..jobs.execution import run_job
from ..jobs.job import Job, JobView
from . import display, traffic
from .broker import TOPIC, EmbeddedBroker

_SIZE = 2048
_SPARED = 0.999
_HEAVY = Threshold(100)
_LIVE: dict[str, Statistic] = {
    "clients": Distinct(),
    "with 100+ requests": _HEAVY,
    "their requests": ThresholdWeight(100),
}
_LATER: dict[str, tuple[Statistic, str]] = {
    "clients": (Distinct(), ""),
    "with 10+ requests": (Threshold(10), ""),
    "with 500+ requests": (Threshold(500), ""),
    "requests from bot-*": (Total(), "bot-"),
    "second moment (skew)": (Moment(2), ""),
    "sum of ln(1 + count)": (Log(), ""),
}


def tell(keep: str | None) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    console.print(
        f"Requests stream through an embedded Kafka broker, a minute's worth every second\n"
        f"or two. Each minute is kept as a sketch of at most {_SIZE:,} clients.\n"
    )
    broker, monitor = EmbeddedBroker(), Monitor()
    start = (time.time_ns() // 1000 // MINUTE - traffic.MINUTES) * MINUTE
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as thread:
        estimates, sketches = Path(scratch, "estimates.jsonl"), keep or f"{scratch}/sketches/"
        source = f"demo-{time.time_ns()}"
        job = _job(broker, estimates, sketches, source)
        feeding = thread.submit(_feed_and_show, broker, start, estimates, monitor, console)
        try:
            run_job(job, monitor)
        finally:
            monitor.request_stop()
        sent, burst = feeding.result()
        console.print(f"\n{monitor.tally}\n", style="dim")
        minutes = [stored.sketch for stored in read_sketches(sketches) if stored.sources == (source,)]
        if burst:
            clock = format_instant(start + burst * MINUTE)[11:16]
            console.print(f"A burst began at {clock}. Its sketch, compared with that of the minute before:\n")
            _compare(minutes[burst - 1 : burst + 1], sent[burst - 1 : burst + 1], console)
        _roll_up(minutes, [client for clients in sent for client in clients], console)
        _choose_a_limit(minutes, sent, console)
    console.print("\nOn your own data: freqsketch run events.csv --key client --stat threshold:100")


def _job(broker: EmbeddedBroker, estimates: Path, sketches: str, source: str) -> Job:
    url = f"kafka://{broker.address}/{TOPIC}"
    view = JobView(
        sketch=SketchWindows(size=_SIZE),
        statistics=tuple(_LIVE.values()),
        estimates=Destination.parse(str(estimates)),
        sketches=Destination.parse(sketches),
    )
    read = ReadKafka(url, key="client", window="1m", lateness="1s", source=source, with_rejects=True)
    return Job(read=read, views={None: view})


def _feed_and_show(
    broker: EmbeddedBroker, start: int, estimates: Path, monitor: Monitor, console: Console
) -> tuple[list[list[str]], int | None]:
    """Sends each minute once the one before has its result, then stops the job.

    Returns each minute's requests, and the first minute whose estimates showed a burst.
    """
    sent: list[list[str]] = []
    usual = first_burst = None
    try:
        for number in range(traffic.MINUTES):
            minute, begins = traffic.minute(number), start + number * MINUTE
            broker.send(minute, begins // 1000)
            sent.append(minute.clients)
            while len(found := _written(estimates, begins)) < len(_LIVE):
                if monitor.stop_requested:
                    return sent, first_burst
                time.sleep(0.05)
            if usual is None:
                display.print_headings(console, _LIVE)
                usual = found[str(_HEAVY)].value
            truth = traffic.exact_frequencies(minute.clients)
            answers = [(found[str(statistic)], statistic(truth).sum()) for statistic in _LIVE.values()]
            burst = found[str(_HEAVY)].value > 2 * usual
            display.print_minute(console, format_instant(begins)[11:16], answers, burst)
            if burst and first_burst is None:
                first_burst = number
    finally:
        monitor.request_stop()
    return sent, first_burst


def _written(estimates: Path, window_start: int) -> dict[str, Estimate]:
    whole_lines = estimates.read_text().split("\n")[:-1] if estimates.exists() else []
    return {
        record["statistic"]: Estimate(*(record[field] for field in Estimate._fields))
        for record in map(json.loads, whole_lines)
        if record["window_start"] == format_instant(window_start)
    }


def _compare(minutes: list[Sketch], requests: list[list[str]], console: Console) -> None:
    both = compare(*minutes)
    before, after = map(Counter, requests)
    new, level = after.keys() - before.keys(), _HEAVY.level
    answers: dict[str, tuple[Estimate, float]] = {
        "new clients": (both.estimate("new"), len(new)),
        "their requests": (both.estimate("new-weight"), sum(after[client] for client in new)),
        "rose to 100+ requests": (
            both.estimate(f"crossed:{level}"),
            sum(before[client] < level <= count for client, count in after.items()),
        ),
    }
    for client, rise in both.changes(3, only="rises"):
        answers[f"rise of {client}"] = rise, after[client] - before[client]
    display.print_answers(console, answers)
    console.print()


def _roll_up(minutes: list[Sketch], clients: list[str], console: Console) -> None:
    whole = UniversalSketch(_SIZE)
    for minute in minutes:
        whole.merge(minute)
    kilobytes = sum(len(minute.to_bytes()) for minute in minutes) / 1000
    console.print(
        f"The {len(minutes)} stored sketches ({kilobytes:.0f} kB in all) merge, and answer new questions:\n"
    )
    sample, answers = whole.sample(), {}
    for question, (statistic, prefix) in _LATER.items():
        truth = traffic.exact_frequencies([client for client in clients if client.startswith(prefix)])
        where = (lambda key, prefix=prefix: key.startswith(prefix)) if prefix else None
        answers[question] = sample.estimate(statistic, where), statistic(truth).sum()
    display.print_answers(console, answers)


def _choose_a_limit(minutes: list[Sketch], requests: list[list[str]], console: Console) -> None:
    counts, true_peaks = list(map(Counter, requests)), Counter[str]()
    for minute in counts:
        true_peaks |= minute
    truth, peaks = np.array(list(true_peaks.values())), across(minutes, "peak")
    quantile = peaks.estimate(f"quantile:{_SPARED}")
    limit = round(quantile.value)
    console.print(f"\nWhich limit a minute would have touched only {1 - _SPARED:.1%} of the clients?\n")
    answers: dict[str, tuple[Estimate, float]] = {
        "the limit": (quantile, np.quantile(truth, _SPARED, method="inverted_cdf")),
        f"clients ever over {limit}": (peaks.estimate(Threshold(limit + 1)), int((truth > limit).sum())),
        "requests refused": (
            across(minutes, f"excess:{limit}").estimate(Total()),
            sum(max(count - limit, 0) for minute in counts for count in minute.values()),
        ),
    }
    display.print_answers(console, answers)

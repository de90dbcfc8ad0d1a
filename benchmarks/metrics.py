"""What `run --metrics` costs a job that reads as fast as it can, while it is scraped."""

import json
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

from tests.support.broker import LocalBroker, free_ports

from .feeds import FEEDS, Layout, fill
from .harness import Options, Table, in_own_process, span

_SCRAPE_SECONDS = 1.0
_CASES = {"small": (20_000_000, []), "wide": (4_000_000, ["--by=site"])}


def run(options: Options) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:
        urls = {
            name: broker.url(
                fill(broker, FEEDS[name], 20_000 if options.quick else count, [lz4 := Layout("lz4")])[0][lz4]
            )
            for name, (count, _) in _CASES.items()
        }
        return [table(urls, rounds=1 if options.quick else 3)]


def table(urls: dict[str, str], rounds: int) -> Table:
    """`urls` are those of filled topics, by the name of their feed."""
    result = Table(
        "The cost of metrics",
        (
            "Topic",
            "Without, s",
            "With, s",
            "With ÷ without",
            "Scrapes",
            "Series",
            "ms a scrape",
            "Share of CPU",
        ),
        method="`run --until-end --lateness 5s` in windows of a minute, with the default statistics and "
        f"limits; the wide topic has 50 groups. Wall time of {rounds} runs each, in turns after a "
        f"warm-up; the ratio is of the medians. A scraper asks every {_SCRAPE_SECONDS:g} s, with gzip. The "
        "share is the CPU time of the exporter's steps in the job and of its answers to scrapes, over that "
        "of the whole process.",
    )
    for name, url in urls.items():
        feed = FEEDS[name]
        flags = [url, f"--key={feed.key}", f"--value={feed.value}", *_CASES[name][1]]
        runs = in_own_process("benchmarks.metrics", {"flags": flags, "rounds": rounds})
        without, served = ([one["seconds"] for one in runs[side]] for side in ("without", "with"))
        total = {key: sum(one[key] for one in runs["with"]) for key in runs["with"][0]}
        result.rows.append(
            (
                name,
                span(without, ".2f"),
                span(served, ".2f"),
                statistics.median(served) / statistics.median(without),
                total["scrapes"],
                max(one["series"] for one in runs["with"]),
                1000 * total["scraping"] / max(total["scrapes"], 1),
                f"steps {total['steps'] / total['cpu']:.2%} + scrapes {total['scraping'] / total['cpu']:.2%}",
            )
        )
    return result


def _timed(owner: Any, name: str, spent: list[float], counts: Callable[[Any], bool] = lambda _: True) -> None:
    """Adds the CPU time of each call of a method to `spent`."""
    method = getattr(owner, name)

    @wraps(method)
    def timed(self: Any, *arguments: Any) -> Any:
        began = time.thread_time()
        try:
            return method(self, *arguments)
        finally:
            if counts(self):
                spent.append(time.thread_time() - began)

    setattr(owner, name, timed)


def _scrape(port: int, ended: threading.Event, sizes: list[int]) -> None:
    import gzip
    import http.client

    while not ended.wait(_SCRAPE_SECONDS):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
        with suppress(OSError, http.client.HTTPException):  # before the job listens, or as it ends
            connection.request("GET", "/metrics", headers={"Accept-Encoding": "gzip"})
            sizes.append(gzip.decompress(connection.getresponse().read()).count(b"\nfreqsketch_"))
        connection.close()


def _measure(flags: list[str], rounds: int) -> dict[str, list[dict[str, float]]]:
    from apache_beam.runners.direct.executor import TransformExecutor

    from freqsketch.pipelines import cli
    from freqsketch.transforms.metrics.server import _Server

    steps: list[float] = []
    scraping: list[float] = []
    # All of the runner's work on a bundle counts, and not only our functions.
    _timed(
        TransformExecutor, "call", steps, lambda one: one._applied_ptransform.full_label.startswith("Export")
    )
    _timed(_Server, "process_request_thread", scraping)

    def once(served: bool) -> dict[str, float]:
        [port], ended, sizes = free_ports(1), threading.Event(), [0]
        arguments = ["run", *flags, "--until-end", "--lateness=5s", "--window=1m", "--estimates=/dev/null"]
        del steps[:], scraping[:]
        if served:
            arguments.append(f"--metrics={port}")
            threading.Thread(target=_scrape, args=(port, ended, sizes), daemon=True).start()
        began, cpu = time.perf_counter(), time.process_time()
        if cli.run(arguments) or served != bool(steps):
            raise SystemExit("the job failed, or the exporter's steps were not found")
        ended.set()
        return {
            "seconds": time.perf_counter() - began,
            "cpu": time.process_time() - cpu,
            "steps": sum(steps),
            "scraping": sum(scraping),
            "scrapes": len(scraping),
            "series": max(sizes),
        }

    once(True)
    runs = [(once(False), once(True)) for _ in range(rounds)]
    return {"without": [one for one, _ in runs], "with": [one for _, one in runs]}


if __name__ == "__main__":
    print(json.dumps(_measure(**json.loads(sys.argv[1]))))

"""Runs the job for 20 minutes on a live feed, and watches its memory."""

import signal
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from tests.support.broker import LocalBroker
from tests.support.faults import Feed, Job

from .harness import Options, Table

_PERIODS = 10


def run(options: Options) -> list[Table]:
    seconds = 2 if options.quick else 120
    rows: list[list[object]] = []
    medians = []
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:
        feed = Feed(broker, window_seconds=5, rate=1000, overflows=True)
        with Job(broker, feed, folder, "--size", "1024") as job:
            with feed:
                job.start()
                job.await_final()
                process = psutil.Process(job.process.pid)
                for period in range(1, _PERIODS + 1):
                    sizes = []
                    for _ in range(seconds):
                        time.sleep(1)
                        job.require_running()
                        sizes.append(process.memory_info().rss / 1e6)
                    medians.append(statistics.median(sizes))
                    held = [process.num_threads(), process.num_fds()]
                    rows.append([period * seconds / 60, feed.sent, f"{medians[-1]:.1f}", max(sizes), *held])
                job.end(signal.SIGTERM)
            found = job.verdict()
    growth = medians[-1] / medians[1]
    method = (
        "About 1,000 events a second, half with keys never seen before, in windows of 5 s with an "
        f"interim result every second. From the second row to the last the median changed by "
        f"{growth - 1:+.1%}. "
        f"Of {found.windows:,} windows, {len(found.missing)} were missing "
        f"and {len(found.wrong)} results were wrong. The sketches overflow, so a second moment may be off "
        "by twice the width of its interval; counts and totals must be exact."
    )
    columns = ["Minutes", "Events", "Median resident MB", "Peak MB", "Threads", "Open files"]
    return [Table("Soak", columns, list(rows), method, [*found.wrong, *found.missing])]

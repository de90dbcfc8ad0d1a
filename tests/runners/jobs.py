"""The jobs that every runner is given, and what their results must be."""

import json
import os
import shlex
import subprocess
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from freqsketch.sketches import AdviceSketch, UniversalSketch
from freqsketch.sketches.statistics import Total, as_statistic
from freqsketch.transforms import Monitor
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.io.kafka.source import KafkaInput
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.clock import SECOND
from freqsketch.transforms.model.windows import Windows
from freqsketch.transforms.store.rollup import read_sketches
from tests.support.beam import TWO_PASS, frequencies
from tests.support.jobs import Job, run_job
from tests.support.windows import containing

ENDPOINT = os.environ.get("FREQSKETCH_TEST_JOB_ENDPOINT")

# Workers have the wheel and not the tests, so a function of ours can only travel as a lambda.
KINDS = TWO_PASS | {
    "universal": partial(UniversalSketch, size=256),
    "advice": partial(AdviceSketch, lambda keys: list(map(len, keys)), heavy=0, weighted=128, uniform=128),
}
STATISTICS = (Total(), as_statistic(lambda totals: totals**0.5))
FIELDS = Fields(("client",), "bytes", "time", "region")
START, HOUR = 1_699_999_200, 3600
HOURS = Windows(HOUR * SECOND)  # so long that no wait in a test closes one

_random = np.random.default_rng(11)
ROWS = [
    # Three and a half hours. The group "many" has more keys in a whole window than a sketch has room for.
    {
        "time": START + 3 * n,
        "client": f"c{_random.integers(5000 if n % 2 else 30)}",
        "region": "many" if n % 2 else "ns"[n // 2 % 2],
        "bytes": int(_random.integers(1, 9)),
    }
    for n in range(4200)
]
CLOSED = ROWS[:3600]


def job_of(source, folder, kind="universal", **settings):
    return Job(
        input=source,
        new_sketch=KINDS[kind],
        windows=HOURS,
        statistics=STATISTICS,
        **places(folder) | settings,
    )


def places(folder):
    return {name: Destination.parse(f"{folder}/{name}/") for name in ("estimates", "sketches", "rejects")}


def file_job(folder, kind="universal", **settings):
    """On the rows in row groups of Parquet and blocks of JSON Lines, with one bad line."""
    (folder / "in").mkdir()
    pq.write_table(pa.Table.from_pylist(ROWS[:2000]), folder / "in" / "a.parquet", row_group_size=500)
    texts = [*map(json.dumps, ROWS[2000:4000]), "{broken", *map(json.dumps, ROWS[4000:])]
    (folder / "in" / "b.jsonl").write_text("\n".join(texts))
    return job_of(FileInput((str(folder / "in"),), FIELDS, split_bytes=40_000), folder, kind, **settings)


def topic_job(broker, topic, folder, kind="universal", *, until_end=False, late="drop", **settings):
    source = KafkaInput(
        broker.cluster, (topic,), FIELDS, windows=HOURS, consumer_group=topic, until_end=until_end, late=late
    )
    return job_of(source, folder, kind, **settings)


def counts(job):
    """All that the job's outputs must have in common with another run's."""
    sketches = {
        (r.window, r.group): (r.final, r.rejected, r.late, r.sketch.events, _known(r))
        for r in read_sketches([job.sketches.name])
    }
    estimates = [
        (
            r["window_start"],
            r["group"],
            r["statistic"],
            r["final"],
            r["events"],
            r["exact"] and round(r["value"], 6),
        )
        for r in lines(job.estimates)
    ]
    return sketches, sorted(estimates), sorted((r["position"], r["reason"]) for r in lines(job.rejects))


def local_counts(job, folder):
    """The tally and counts of the same job on the local runner, which reads a topic to its end."""
    source = job.input
    if isinstance(source, KafkaInput):
        source = replace(source, consumer_group=None, until_end=True)
    local = replace(job, input=source, beam_flags=(), **places(folder / "local"))
    return run_job(local), counts(local)


def written(job):
    """The final sketches with events, in the form of `brute_force`."""
    if not list(Path(job.sketches.name).glob("[!.]*")):
        return {}
    found = [r for r in read_sketches([job.sketches.name]) if r.final and r.sketch.events]
    return {(r.window, r.group): _known(r) for r in found}


def brute_force(rows):
    cells = defaultdict(Counter)
    for row in rows:
        cells[containing(HOURS, row["time"] * SECOND)[0], row["region"]][row["client"]] += row["bytes"]
    return {cell: totals.total() if cell[1] == "many" else totals for cell, totals in cells.items()}


def _known(record):
    sketch = record.sketch
    return sketch.sample().estimate("total").value if record.group == "many" else frequencies(sketch)


def committed_time(job):
    return max(mark.closed for mark in job.input.plan().starts.values())


def lines(destination):
    files = sorted(Path(destination.name).glob("*.jsonl"))
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]


@contextmanager
def running(job, run=run_job):
    """Gives a function that waits until its argument is true of the monitor. Cancels the job afterwards."""
    monitor = Monitor()

    def wait_until(condition):
        deadline = time.monotonic() + 240
        while not condition(monitor):
            assert not result.done(), result.result()
            assert time.monotonic() < deadline, vars(monitor)
            time.sleep(0.1)
        return monitor

    with ThreadPoolExecutor() as threads:
        result = threads.submit(run, job, monitor)
        try:
            yield wait_until
        finally:
            monitor.request_stop()
            if cancel := os.environ.get("FREQSKETCH_TEST_CANCEL"):
                wait([result], timeout=5)
                subprocess.run(shlex.split(cancel), check=True)
        result.result()

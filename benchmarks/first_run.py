"""Whole commands with nothing compiled: `python -m benchmarks first_run --release path/to/freqsketch`."""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import Producer

from examples.traffic import two_hours
from freqsketch.pipelines.demo.broker import TOPIC, EmbeddedBroker

from .harness import Options, Table, take_turns

_OURS = (sys.executable, "-P", "-m", "freqsketch.pipelines")
_ASKED = ("--stat", "distinct", "--stat", "threshold:100", "--stat", "threshold-weight:100")
_FIELDS = ("--key", "client", "--time", "time", "--window", "1h")
_MESSAGES = 40_000  # the embedded broker keeps only so much


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    """With those of its helper processes."""
    estimates: list[tuple]


def run(options: Options) -> list[Table]:
    rounds, programs = 1 if options.quick else 3, [_OURS, *([(options.release,)] if options.release else [])]
    columns = ["Command", "First, s", "CPU s", "Later, s"]
    columns += ["The release's first, s", "Its later, s", "Share of the release's first"] * (
        len(programs) - 1
    )
    faults: list[str] = []
    method = f"Wall times, the best of {rounds} in turns. Each first run has an empty `NUMBA_CACHE_DIR`."
    table, broker = Table("The first run", columns, method=method, faults=faults), EmbeddedBroker()
    with tempfile.TemporaryDirectory() as name:
        for title, arguments in commands(Path(name), broker, programs[-1]).items():
            jobs = [partial(first_and_later, [*program, *arguments], Path(name)) for program in programs]
            turns = take_turns(jobs, rounds)
            (first, later), *others = ([min(runs) for runs in zip(*pairs, strict=True)] for pairs in turns)
            row = [title, first.seconds, first.processor_seconds, later.seconds]
            for their_first, their_later in others:
                row += [their_first.seconds, their_later.seconds, first.seconds / their_first.seconds]
            table.rows.append(row)
            answers = [one.estimates for pairs in turns for pair in pairs for one in pair]
            if not answers[0] or any(answer != answers[0] for answer in answers):
                faults.append(f"{title}: the runs give different estimates, or none")
    return [table]


def commands(folder: Path, broker: EmbeddedBroker, oldest: Sequence[object]) -> dict[str, Sequence[object]]:
    """Makes their inputs too. The `oldest` program stores the sketches, so that all can read them."""
    events = list(two_hours())
    rows = [events[0].keys(), *(event.values() for event in events)]
    (folder / "events.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    (folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    producer = Producer({"bootstrap.servers": broker.address, "compression.type": "lz4", "log_level": 0})
    for event in events[:: len(events) // _MESSAGES]:
        producer.produce(TOPIC, json.dumps(event), partition=0)
    producer.flush(30)
    stored = [*oldest, "run", "events.csv", *_FIELDS, "--sketches", "stored/"]
    subprocess.run(stored, cwd=folder, capture_output=True, check=True)
    flags = (*_FIELDS, "--sketches", "hours/", *_ASKED)
    return {
        "The README's `run`": ("run", "events.csv", *flags),
        "The same on JSON": ("run", "events.jsonl", *flags),
        "The same on a topic": ("run", f"kafka://{broker.address}/{TOPIC}", "--until-end", *flags),
        "`query`": ("query", "stored/", *_ASKED),
    }


def first_and_later(command: Sequence[object], folder: Path) -> tuple[Run, Run]:
    with tempfile.TemporaryDirectory() as cache:
        return timed(command, folder, cache), timed(command, folder, cache)


def timed(command: Sequence[object], folder: Path, cache: str) -> Run:
    def processor_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    shutil.rmtree(folder / "hours", ignore_errors=True)
    variables = os.environ | {"NUMBA_CACHE_DIR": cache}
    started, used = time.perf_counter(), processor_seconds()
    done = subprocess.run(list(map(str, command)), cwd=folder, env=variables, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    records = map(json.loads, done.stdout.splitlines())
    estimates = sorted((one["window_start"], one["statistic"], f"{one['value']:.9g}") for one in records)
    return Run(seconds, processor_seconds() - used, estimates)

"""What a filter and a derived key, hashed keys, or views cost a whole job on a file and on a topic."""

import contextlib
import io
import json
import re
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from tests.support.broker import Broker, LocalBroker

from . import datasets
from .harness import Options, Table, in_own_process, take_turns

_PARTITIONS = 4
_START_MS = 1_767_225_600_000
_PATH = ["--let", "path=split_part(url, '?', 1)", "--key", "path"]
_NETWORK = ["--let", "net=ip_prefix(ip, 24, 48)", "--key", "net"]
_JOBS = {
    "Plain": ["--key", "ip"],
    "10% pass, `ip_prefix`": ["--where", "status >= 500", *_NETWORK],
    "90% pass, `ip_prefix`": ["--where", "status < 500", *_NETWORK],
    "10% pass, `split_part`": ["--where", "status >= 500", *_PATH],
    "90% pass, `split_part`": ["--where", "status < 500", *_PATH],
    "`--hash-keys`": ["--key", "ip", "--hash-keys", "{secret}"],
}
_VIEWS = {
    "One job, without views": "",
    "Four views, two of them with 10% passing": """
        [run.views.clients]
        [run.views.statuses]
        key = "status"
        [run.views.networks]
        where = "status >= 500"
        let = "net=ip_prefix(ip, 24, 48)"
        key = "net"
        [run.views.paths]
        where = "status >= 500"
        let = "path=split_part(url, '?', 1)"
        key = "path"
    """,
    "Four views, each of all records": """
        [run.views.clients]
        [run.views.requests]
        value = ""
        [run.views.urls]
        key = "url"
        [run.views.networks]
        let = "net=ip_prefix(ip, 24, 48)"
        key = "net"
    """,
}


def run(options: Options) -> list[Table]:
    count = 50_000 if options.quick else 6_000_000
    with tempfile.TemporaryDirectory() as name, LocalBroker(Path(name, "broker")) as broker:
        sources = prepare(Path(name), broker, count)
        speeds = [measure(source, count, Path(name), 1 if options.quick else 3) for source in sources]
        costs = [
            measure(source, count, Path(name), 1 if options.quick else 3, views=True) for source in sources
        ]
    table = Table(
        "Filters and derived keys",
        ("Job", "File, M records/s", "× plain", "Topic, M records/s", "× plain"),
        method=f"`run` on {count:,} JSON records of 95 bytes, in a file and in {_PARTITIONS} partitions "
        "(lz4), summing bytes in windows of a minute. Best wall time of three in turns, after start-up.",
    )
    for job in _JOBS:
        table.rows.append((job, *(x for found in speeds for x in (found[job], found[job] / found["Plain"]))))
    views = Table(
        "Views",
        ("Job", "File, CPU seconds", "× one", "Topic, CPU seconds", "× one"),
        method="The same records and the plain job. Least CPU time of the job's process in three turns.",
    )
    one = next(iter(_VIEWS))
    for job in _VIEWS:
        views.rows.append((job, *(x for found in costs for x in (found[job], found[job] / found[one]))))
    return [table, views]


def prepare(folder: Path, broker: Broker, count: int) -> tuple[str, str]:
    """The same records in a file and in a topic. A million addresses are drawn by Zipf 1."""
    (folder / "secret").write_text("0123456789abcdef" * 2)
    topic = broker.topic(partitions=_PARTITIONS)
    producer = broker.producer(
        {"compression.type": "lz4", "linger.ms": 50, "queue.buffering.max.messages": 500_000}
    )
    random = np.random.default_rng(0)
    clients = datasets.zipf_ids(1, count, 1_000_000).astype(np.int64) * 2654435761 % 2**24
    columns = np.stack([clients, random.integers(100, 10_000, count), random.zipf(1.5, count) % 1000], 1)
    with (folder / "requests.jsonl").open("w") as file:
        for first in range(0, count, step := 200_000):
            for number, (client, size, page) in enumerate(columns[first : first + step].tolist(), first):
                ip = f"10.{client >> 16}.{client >> 8 & 255}.{client & 255}"
                line = (
                    f'{{"time":{_START_MS + number // 20},"ip":"{ip}",'
                    f'"status":{200 if size % 10 else 503},"url":"/items/{page}?ref={size}","bytes":{size}}}'
                )
                print(line, file=file)
                producer.produce(topic, line, partition=number % _PARTITIONS)
            producer.flush()
    return str(folder / "requests.jsonl"), broker.url(topic)


def measure(source: str, count: int, folder: Path, rounds: int, *, views: bool = False) -> dict[str, float]:
    """Each job's speed, in millions of records a second; or with `views`, the CPU seconds of those jobs."""
    return in_own_process(
        __name__, {"source": source, "count": count, "folder": str(folder), "rounds": rounds, "views": views}
    )


def _seconds(source: str, count: int, folder: str, flags: list[str], clock=time.perf_counter) -> float:
    from freqsketch.pipelines.cli import run

    arguments = ["run", source, *(["--until-end"] if source.startswith("kafka:") else [])]
    arguments += ["--value", "bytes", "--time", "time", "--window", "1m", "--stat", "moment:2"]
    arguments += [flag.format(secret=f"{folder}/secret") for flag in flags]
    began = clock()
    with contextlib.redirect_stderr(said := io.StringIO()):
        run([*arguments, "--estimates", f"{folder}/estimates/"])
    seconds = clock() - began
    if not re.search(rf"read {count:,} = sketched [1-9].* rejected 0 \+ late 0", said.getvalue()):
        sys.exit(said.getvalue())
    return seconds


def _costs_of_views(source: str, count: int, folder: str, rounds: int) -> dict[str, float]:
    jobs = []
    for number, settings in enumerate(_VIEWS.values()):
        (config := Path(folder, f"views-{number}.toml")).write_text(f'key = "ip"\n{settings}')
        jobs.append(partial(_seconds, source, count, folder, ["--config", str(config)], time.process_time))
    return {job: min(seconds[1:]) for job, seconds in zip(_VIEWS, take_turns(jobs, 1 + rounds), strict=True)}


def _main(source: str, count: int, folder: str, rounds: int, views: bool) -> dict[str, float]:
    if views:
        return _costs_of_views(source, count, folder, rounds)
    jobs = [partial(_seconds, source, count, folder, flags) for flags in _JOBS.values()]
    times = take_turns(jobs, 1 + rounds)  # the first round has the start-up
    return {job: count / min(seconds[1:]) / 1e6 for job, seconds in zip(_JOBS, times, strict=True)}


if __name__ == "__main__":
    print(json.dumps(_main(**json.loads(sys.argv[1]))))

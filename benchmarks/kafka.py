"""From a real broker to estimates: speed beside a hand-written loop, memory, and the delay of a result."""

import json
import signal
import statistics
import subprocess
import tempfile
import threading
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from freqsketch.transforms.model.clock import parse_instant
from tests.support.broker import Broker, LocalBroker
from tests.support.command import COMMAND

from .harness import Options, Table, take_turns
from .kafka_readers import Work, measure
from .kafka_topics import PARTITIONS, fill

_COUNTS = {"JSON": 12_000_000, "Avro": 12_000_000, "Protobuf": 6_000_000}
_WINDOWS = {"1s": 1, "1m": 60, "1d": 86_400}
_WARM_UP = 2000


def run(options: Options) -> list[Table]:
    counts = {name: count // (100 if options.quick else 1) for name, count in _COUNTS.items()}
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:
        sizes = dict(_work(broker, name, count) for name, count in counts.items())
        usual = next(iter(sizes))
        measure(replace(usual, reader="bare"))  # the broker's own warm-up
        speed = _speed(sizes, 1 if options.quick else 3)
        (tenth, _), (thrice, _) = (
            _work(broker, "JSON", n) for n in (usual.messages // 10, 3 * usual.messages)
        )
        return [speed, _memory(tenth, usual, thrice), _delay(broker, 3 if options.quick else 15)]


def _work(broker: Broker, format: str, count: int) -> tuple[Work, float]:
    """On a new topic, and the mean size of its messages."""
    (topic, size), (warm_up, _) = fill(broker, format, count), fill(broker, format, _WARM_UP)
    return Work(broker.bootstrap, topic, count, warm_up, _WARM_UP, format), size


def _speed(sizes: dict[Work, float], rounds: int) -> Table:
    table = Table(
        "Kafka to estimates",
        (
            "Format",
            "Messages",
            "Bytes",
            "M messages/s",
            "Loop",
            "× loop",
            "By CPU time",
            "Bare fetch",
            "Start-up, s",
        ),
        method=f"Messages (lz4; {PARTITIONS} partitions) on Apache Kafka on the same machine, summed by "
        "client in windows of a minute. Protobuf's have three nested messages, a map, a packed list, an enum "
        f"and a oneof. Wall time of `run --until-end --lateness 5s`, best of {rounds} in turns, once imports "
        "and kernels are loaded: the start-up. The loop is confluent-kafka, orjson, fastavro or Google's "
        "library, and DataSketches' frequent items and tuple sketches, on the first quarter of the messages. "
        "Bare fetch is Fetch requests on a plain socket, whose batches are checked, decompressed and split "
        "into messages, and not decoded.",
    )
    for work, size in sizes.items():
        readers = (
            work,
            replace(work, reader="loop", messages=work.messages // 4),
            replace(work, reader="bare"),
        )
        runs = take_turns([partial(measure, reader) for reader in readers], rounds)
        best = [min(own, key=lambda found: found.seconds) for own in runs]
        ours, loop, bare = (
            one.messages / found.seconds / 1e6 for one, found in zip(readers, best, strict=True)
        )
        ratios = ours / loop, 4 * best[1].cpu_seconds / best[0].cpu_seconds
        table.rows.append(
            (work.format, work.messages, round(size), ours, loop, *ratios, bare, best[0].start_seconds)
        )
    return table


def _memory(*works: Work) -> Table:
    table = Table(
        "Memory on a topic",
        ("Messages", *(f"Peak MB, windows of {name}" for name in _WINDOWS)),
        method="Peak resident memory of the whole process, on JSON topics like the one above.",
    )
    for work in works:
        peaks = [measure(replace(work, window_seconds=seconds)).megabytes for seconds in _WINDOWS.values()]
        table.rows.append((work.messages, *peaks))
    return table


def _delay(broker: Broker, windows: int) -> Table:
    topic, done = broker.topic(partitions=PARTITIONS), threading.Event()
    feeder = threading.Thread(target=_feed, args=(broker, topic, done))
    command = [
        *COMMAND,
        "run",
        broker.url(topic),
        *["--key", "client", "--window", "2s", "--lateness", "1s", "--stat", "moment:2"],
    ]
    delays, settling = [], 3
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        feeder.start()
        try:
            for _, line in zip(range(settling + windows), job.stdout, strict=False):
                delays.append(time.time() - parse_instant(json.loads(line)["window_end"]) / 1e6 - 1)
        finally:
            done.set()
            feeder.join()
            job.send_signal(signal.SIGTERM)
            job.communicate()
    delays = delays[settling:]
    return Table(
        "From a window's close to its result",
        ("Windows", "Median, s", "Longest, s"),
        [(len(delays), statistics.median(delays), max(delays))],
        "A live feed of about 50,000 messages a second in windows of 2 s. The time runs from the "
        "window's end plus the lateness until its estimate is read from the job's output. The first "
        f"{settling} windows cover the job's start, and are left out.",
    )


def _feed(broker: Broker, topic: str, done: threading.Event) -> None:
    producer, random = broker.producer({"compression.type": "lz4"}), np.random.default_rng(0)
    while not done.wait(0.02 - time.time() % 0.02):
        for client in random.zipf(1.1, 1000).tolist():
            producer.produce(topic, f'{{"client":"client-{client}"}}', partition=client % PARTITIONS)
        producer.poll(0)
    producer.flush()

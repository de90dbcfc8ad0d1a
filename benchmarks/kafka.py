"""From a real broker to estimates: speed beside a hand-written loop, memory, and the delay of a result."""

import io
import json
import signal
import statistics
import subprocess
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import fastavro
import numpy as np

from freqsketch.transforms.model.clock import parse_instant
from tests.support.broker import Broker, LocalBroker
from tests.support.command import COMMAND

from . import datasets
from .harness import Options, Table
from .kafka_readers import PARTITIONS, SCHEMA, Measure, Work, measure

_WINDOWS = {"1s": 1, "1m": 60, "1d": 86_400}
_WARM_UP = 2000
_START_MS = 1_767_225_600_000
_MESSAGES_A_MS = 20
_PRODUCER = {"compression.type": "lz4", "linger.ms": 50, "queue.buffering.max.messages": 500_000}


def run(options: Options) -> list[Table]:
    messages = 100_000 if options.quick else 12_000_000
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:
        works = [
            Work(
                broker.bootstrap,
                _fill(broker, name, messages),
                messages,
                _fill(broker, name, _WARM_UP),
                _WARM_UP,
                name,
            )
            for name in ("JSON", "Avro")
        ]
        measure(replace(works[0], reader="bare"))  # the broker's own warm-up
        tenth = replace(works[0], topic=_fill(broker, "JSON", messages // 10), messages=messages // 10)
        thrice = replace(works[0], topic=_fill(broker, "JSON", 3 * messages), messages=3 * messages)
        return [_speed(works), _memory(tenth, works[0], thrice), _delay(broker, 3 if options.quick else 15)]


def _fill(broker: Broker, format: str, count: int) -> str:
    """Each message has a time, one of a million clients drawn by Zipf 1, a size and a region."""
    topic, producer = broker.topic(partitions=PARTITIONS), broker.producer(_PRODUCER)
    clients = datasets.text_keys(datasets.zipf_ids(1, count, 1_000_000))
    sizes, schema = np.random.default_rng(0).integers(100, 10_000, count), fastavro.parse_schema(SCHEMA)
    for first in range(0, count, step := 200_000):
        rows = zip(
            clients[first : first + step].to_pylist(), sizes[first : first + step].tolist(), strict=True
        )
        for number, (client, size) in enumerate(rows, first):
            at = _START_MS + number // _MESSAGES_A_MS
            if format == "JSON":
                value = f'{{"time":{at},"client":"{client}","bytes":{size},"region":"eu"}}'.encode()
            else:
                record = {"time": at, "client": client, "bytes": size, "region": "eu"}
                fastavro.schemaless_writer(out := io.BytesIO(), schema, record)
                value = out.getvalue()
            producer.produce(topic, value, partition=number % PARTITIONS, timestamp=at)
        producer.flush()
    return topic


def _best(work: Work, repeats: int) -> Measure:
    return min((measure(work) for _ in range(repeats)), key=lambda found: found.seconds)


def _speed(works: list[Work]) -> Table:
    table = Table(
        "Kafka to estimates",
        ("Format", "M messages/s", "Loop", "× loop", "By CPU time", "Bare fetch", "Start-up, s"),
        method=f"{works[0].messages:,} messages (JSON of about 74 bytes, or its Avro form; lz4; {PARTITIONS} "
        "partitions) on Apache Kafka on the same machine, summed by client in windows of a minute. Wall "
        "time of `run --until-end --lateness 5s`, best of three, once imports and kernels are loaded: the "
        "start-up. The loop is confluent-kafka, orjson or fastavro, and DataSketches' frequent items and "
        "tuple sketches, on the first quarter of the messages, best of two. "
        "Bare fetch is Fetch requests on a plain socket, whose batches are checked, decompressed and split "
        "into messages, and not decoded.",
    )
    for work in works:
        peer = replace(work, reader="loop", messages=work.messages // 4)
        ours, loop, bare = _best(work, 3), _best(peer, 2), _best(replace(work, reader="bare"), 2)
        rate, loop_rate, bare_rate = (
            messages / found.seconds / 1e6
            for messages, found in ((work.messages, ours), (peer.messages, loop), (work.messages, bare))
        )
        ratios = rate / loop_rate, 4 * loop.cpu_seconds / ours.cpu_seconds
        table.rows.append((work.format, rate, loop_rate, *ratios, bare_rate, ours.start_seconds))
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

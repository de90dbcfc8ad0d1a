"""Many large groups open at once, and topics that inflate greatly, under the default memory budgets."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.support.broker import Broker, LocalBroker
from tests.support.command import COMMAND

from .harness import Options, Table

_GROUPS = 1000


def run(options: Options) -> list[Table]:
    keys = 1000 if options.quick else 100_000
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:
        return [measure(fill(broker, keys), keys), inflating(broker, 100 if options.quick else 1)]


def inflating(broker: Broker, shrink: int) -> Table:
    table = Table("Topics that inflate greatly", ("In each partition", "Partitions", "Records", "Peak MB"))
    wide = [b'{"k":"u%d","pad":"%s"}' % (row % 50, b"x" * 620) for row in range(100_000 // shrink)]
    array = json.dumps([{"k": f"u{row % 50}"} for row in range(120_000 // shrink)])
    one_batch = {
        "batch.size": 2**27,
        "message.max.bytes": 2**27,
        "batch.num.messages": 10**6,
        "linger.ms": 60_000,
    }
    producer = broker.producer(
        {"compression.type": "zstd", "queue.buffering.max.messages": 10**6} | one_batch
    )
    for name, partitions, values, records in (
        ("One zstd batch of 64 MB", 24, wide, len(wide)),
        ("Two messages of 120,000 records", 150, [array] * 2, 240_000 // shrink),
    ):
        topic = broker.topic(partitions=partitions, config={"max.message.bytes": 2**27})
        for partition in range(partitions):
            for row, value in enumerate(values):  # over ten minutes, from a start of its own
                at = 1_767_225_600_000 + partition % 3 * 200_000 + row * 600_000 // len(values)
                producer.produce(topic, value, partition=partition, timestamp=at)
            producer.flush()
        flags = ["--key", "k", "--window", "1m", "--until-end", "--lateness", "1h", "--stat", "total"]
        results, megabytes = _run([*COMMAND, "run", broker.url(topic), *flags])
        if sum(result["value"] for result in results) != partitions * records:
            raise RuntimeError(f"{name}: the total is wrong")
        table.rows.append((name, partitions, partitions * records, megabytes))
    return table


def _run(command: list[str]) -> tuple[list[dict], float]:
    """A job's estimates, and its peak memory in MB."""
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        records = [json.loads(line) for line in process.stdout]
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"the job gave the status {status}")
    return records, usage.ru_maxrss * 1024 / 1e6


def _value(key: int) -> int:
    """Values differ, or the exact total would give the number of keys away."""
    return 1 + key % 10 * (key % 7) ** 2


def fill(broker: Broker, keys: int) -> str:
    """Each message has a new key for every group, and all lie in one window."""
    topic, producer = broker.topic(partitions=4), broker.producer({"compression.type": "zstd"})
    lines = "\n".join(f'{{"site":{group},"client":"client-{group}-#","n":$}}' for group in range(_GROUPS))
    for key in range(keys):
        message = lines.replace("#", str(key)).replace("$", str(_value(key)))
        producer.produce(topic, message, partition=key % 4, timestamp=1_767_225_600_000)
        if key % 1000 == 0:
            producer.flush()
    producer.flush()
    return broker.url(topic)


def measure(url: str, keys: int) -> Table:
    table = Table(
        "Many large groups",
        ("Job", "Peak MB", "RMS error of `distinct`, %", "Coverage, %"),
        method=f"{_GROUPS:,} groups of {keys:,} different keys each, interleaved in one window of a topic.",
    )
    arguments = [
        "run",
        url,
        "--until-end",
        "--window",
        "1h",
        "--key",
        "client",
        "--by",
        "site",
        "--value",
        "n",
    ]
    for job, flags in (("Live", ["--lateness", "5s"]), ("Bounded", [])):
        records, megabytes = _run([*COMMAND, *arguments, *flags, "--stat", "distinct"])
        if len(records) != _GROUPS:
            raise RuntimeError(f"the job gave {len(records)} results")
        error = np.sqrt(np.mean([(record["value"] / keys - 1) ** 2 for record in records]))
        covered = np.mean([record["lower"] <= keys <= record["upper"] for record in records])
        table.rows.append((job, megabytes, 100 * float(error), 100 * float(covered)))
    return table

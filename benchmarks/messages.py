"""JSON messages as real producers write them, from a broker to each minute's second moment.

It has Flink as a peer, jobs that reject or filter, and a second core's gain. `topics` has the other codecs.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from tests.support.broker import LocalBroker
from tests.support.command import COMMAND

from .feeds import FEEDS, Feed, Layout, fill
from .harness import Options, Table, in_own_process, race, second_moments, take_turns

_COUNTS = {"wide": 3_000_000, "escaped": 1_000_000, "deep": 1_000_000, "small": 12_000_000}
_ROUNDS = 5
_VARIANTS = {
    "With an ISO time and 50 groups": ["--time", "time", "--by", "site"],
    "Three quarters rejected": ["--value", "error.code", "--allow-rejects"],
    "Three quarters filtered out": ["--where", "error.code IS NOT NULL"],
}


@dataclass(frozen=True)
class Topic:
    shape: str
    codec: str
    bootstrap: str
    name: str
    messages: int
    size: int
    rounds: int
    partitions: int | None = None

    @property
    def partition_count(self) -> int:
        return self.partitions or self.feed.partitions

    @property
    def feed(self) -> Feed:
        return FEEDS[self.shape]

    @property
    def has_variants(self) -> bool:
        return self.shape == "wide"


def run(options: Options) -> list[Table]:
    from .flink_peer import exact_seconds

    results = {}
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:
        for shape, count in _COUNTS.items():
            count //= 100 if options.quick else 1
            names, size = fill(broker, FEEDS[shape], count, [Layout("lz4")])
            (name,), rounds = names.values(), 1 if options.quick else _ROUNDS
            topic = Topic(shape, "lz4", broker.bootstrap, name, count, size, rounds)
            results[topic], fields = measure(topic), (topic.feed.key, topic.feed.value)
            results[topic]["flink"], _ = exact_seconds(broker.bootstrap, name, count, *fields)
    return [*tables(results), start_up(1 if options.quick else 7)]


def measure(topic: Topic) -> dict[str, float]:
    """Each reader's least seconds."""
    return in_own_process(__name__, asdict(topic))


def tables(results: dict[Topic, dict[str, float]]) -> list[Table]:
    shapes = Table(
        "Beside Flink",
        ("Shape", "Bytes", "M messages/s", "× Flink SQL"),
        method="`run --until-end --lateness 5s`, best wall time in turns, after start-up, on lz4 topics.",
    )
    variants = Table("Wide messages, lz4", ("Job", "M messages/s", "× loop", "× the plain job"))
    cores = Table(
        "A second core",
        ("Shape", "One core, M messages/s", "One job on two gains", "Two jobs at once gain"),
        method="The broker may use both cores throughout. Two jobs are separate processes with a core each.",
    )
    for topic, seconds in results.items():
        own, millions = seconds["ours"], topic.messages / 1e6
        shapes.rows.append(
            (topic.shape, round(topic.size / topic.messages), millions / own, seconds["flink"] / own)
        )
        for job in _VARIANTS if topic.has_variants else ():
            variants.rows.append(
                (job, millions / seconds[job], seconds["exact"] / seconds[job], own / seconds[job])
            )
        one = seconds["one core"]
        cores.rows.append((topic.shape, millions / one, one / own, 2 * one / seconds["two jobs"]))
    return [shapes, variants, cores]


def start_up(rounds: int) -> Table:
    def seconds(command: list[str]) -> float:
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        (rows := Path(folder, "six.csv")).write_text("client,bytes\n" + "ann,1\nbob,2\n" * 3)
        commands = (
            [*COMMAND, "run", str(rows), "--key", "client"],
            [sys.executable, "-c", "import apache_beam, numba"],
        )
        job, imports = map(min, take_turns([partial(seconds, command) for command in commands], 1 + rounds))
    return Table(
        "Start-up",
        ("A job on six rows, s", "`import apache_beam, numba`, s", "Ratio"),
        [(job, imports, job / imports)],
    )


def ours(topic: Topic, flags: list[str]) -> float:
    own = ["--until-end", "--lateness", "5s", "--key", topic.feed.key]
    own += [] if "--value" in flags else ["--value", topic.feed.value]
    return second_moments(f"kafka://{topic.bootstrap}/{topic.name}", topic.messages, [*own, *flags])


def _on_one_core(topic: Topic, place: int = 0) -> float:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [sorted(cores)[place]])  # the threads that the job starts inherit it
    try:
        return ours(topic, [])
    finally:
        os.sched_setaffinity(0, cores)


def _two_jobs(topic: Topic, other: Executor) -> float:
    """What the machine gains from its second core, with nothing shared but the broker."""
    theirs = other.submit(_on_one_core, topic, -1)
    return max(_on_one_core(topic), theirs.result())


def loop(topic: Topic) -> float:
    """confluent-kafka in batches, Arrow's JSON reader on the wanted fields, and DuckDB's exact sums."""
    import duckdb
    import pyarrow as pa
    import pyarrow.json
    from confluent_kafka import Consumer, TopicPartition

    wanted: dict = {}
    for path, kind in ((topic.feed.key, pa.string()), (topic.feed.value, pa.int64())):
        *parents, leaf = path.split(".")
        place = wanted
        for parent in parents:
            place = place.setdefault(parent, {})
        place[leaf] = kind

    def typed(members: dict) -> dict:
        return {
            name: pa.struct(typed(kind)) if isinstance(kind, dict) else kind for name, kind in members.items()
        }

    parsing = pa.json.ParseOptions(pa.schema(typed(wanted)), unexpected_field_behavior="ignore")
    settings = {"group.id": "peer", "enable.auto.commit": False, "enable.auto.offset.store": False}
    settings |= {"fetch.queue.backoff.ms": 5, "queued.min.messages": 300_000, "fetch.wait.max.ms": 10}
    consumer, left = Consumer({"bootstrap.servers": topic.bootstrap, **settings}), topic.messages
    consumer.assign([TopicPartition(topic.name, number, 0) for number in range(topic.partition_count)])
    with duckdb.connect() as database, contextlib.closing(consumer):
        database.execute("CREATE TABLE sums (minute BIGINT, key TEXT, total DOUBLE)")
        while left:
            left -= len(messages := consumer.consume(min(100_000, left), 5))
            lines = pa.BufferReader(b"\n".join([message.value() for message in messages]))
            minutes = pa.array([message.timestamp()[1] // 60_000 for message in messages])
            database.register(
                "t", pa.json.read_json(lines, parse_options=parsing).append_column("minute", minutes)
            )
            sums = f"minute, t.{topic.feed.key}, sum(t.{topic.feed.value})"
            database.execute(f"INSERT INTO sums SELECT {sums} FROM t GROUP BY ALL")
        totals = "SELECT sum(total) AS total FROM sums GROUP BY minute, key"
        return database.execute(f"SELECT sum(total * total) FROM ({totals})").fetchall()[0][0]


def _main(topic: Topic, other: Executor) -> dict[str, float]:
    readers: dict[str, Callable[[], float]] = {
        "ours": partial(ours, topic, []),
        "one core": partial(_on_one_core, topic),
        "two jobs": partial(_two_jobs, topic, other),
        **{job: partial(ours, topic, flags) for job, flags in _VARIANTS.items() if topic.has_variants},
        "exact": partial(loop, topic),
    }
    readers["two jobs"]()  # imports, and loads the kernels
    return race(readers, topic.rounds, once=["exact"])


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        print(json.dumps(_main(Topic(**json.loads(sys.argv[1])), process)))

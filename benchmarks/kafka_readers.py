"""One measured reader of a topic, ours or a peer, in a process of its own."""

import io
import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from .harness import in_own_process, peak_megabytes
from .kafka_topics import PARSED_AVRO, PARTITIONS, SCHEMAS, request_class


@dataclass(frozen=True)
class Work:
    """Sketch the bytes of each client, in windows of the field `time`."""

    bootstrap: str
    topic: str
    messages: int
    warm_up: str
    """A topic of `warm_up_messages`, read first so that imports and kernels are loaded."""
    warm_up_messages: int
    format: str
    reader: str = "ours"
    window_seconds: int = 60


@dataclass(frozen=True)
class Measure:
    seconds: float
    cpu_seconds: float
    start_seconds: float
    megabytes: float


def measure(work: Work) -> Measure:
    return Measure(**in_own_process(__name__, asdict(work)))


def _ours(work: Work, topic: str, _: int) -> int:
    from freqsketch.pipelines.cli import run

    with tempfile.TemporaryDirectory() as folder:
        estimates = Path(folder, "estimates.jsonl")
        key, value = ("client.id", "response.bytes") if work.format == "Protobuf" else ("client", "bytes")
        arguments = ["run", f"kafka://{work.bootstrap}/{topic}", "--estimates", str(estimates)]
        arguments += ["--until-end", "--lateness", "5s"]  # windows then close as a live job's do
        arguments += ["--key", key, "--value", value, "--time", "time", "--window", f"{work.window_seconds}s"]
        arguments += ["--stat", "moment:2"]
        if work.format in SCHEMAS:
            name, text = SCHEMAS[work.format]
            (schema := Path(folder, name)).write_text(text)
            arguments += ["--format", work.format.lower(), "--schema", str(schema)]
        if status := run(arguments):
            sys.exit(status)
        return sum(json.loads(line)["events"] for line in estimates.read_text().splitlines())


def _loop(work: Work, topic: str, messages: int) -> int:
    """What a user would write, tuned: large fetches, batched calls, and nothing done twice."""
    import datasketches
    import fastavro
    import orjson
    from confluent_kafka import Consumer, TopicPartition

    decode: Callable = orjson.loads
    if work.format == "Avro":
        decode = lambda value: fastavro.schemaless_reader(io.BytesIO(value), PARSED_AVRO)  # noqa: E731
    if nested := work.format == "Protobuf":
        decode = request_class().FromString
    settings = {"group.id": "peer", "enable.auto.commit": False, "enable.auto.offset.store": False}
    settings |= {"fetch.queue.backoff.ms": 5, "queued.min.messages": 300_000, "fetch.wait.max.ms": 10}
    consumer = Consumer({"bootstrap.servers": work.bootstrap, **settings})
    consumer.assign([TopicPartition(topic, partition, 0) for partition in range(PARTITIONS)])
    windows, read, length = {}, 0, work.window_seconds * (1 if nested else 1000)
    while read < messages:
        batch = consumer.consume(min(2000, messages - read), 10)
        for message in batch:
            record = decode(message.value())
            if nested:
                at, client, size = record.time.seconds, record.client.id, record.response.bytes
            else:
                at, client, size = record["time"], record["client"], record["bytes"]
            if (updates := windows.get(window := at // length)) is None:
                updates = windows[window] = (
                    datasketches.frequent_strings_sketch(12).update,
                    datasketches.update_tuple_sketch(datasketches.AccumulatorPolicy(), 11).update,
                )
            updates[0](client, size)
            updates[1](client, size)
        read += len(batch)
    consumer.close()
    return read


def _bare(work: Work, topic: str, _: int) -> int:
    from .kafka_bare import count_messages

    return count_messages(work.bootstrap, topic, PARTITIONS)


def _main(work: Work) -> Measure:
    reader = {"ours": _ours, "loop": _loop, "bare": _bare}[work.reader]
    began = time.perf_counter()
    reader(work, work.warm_up, work.warm_up_messages)
    started, cpu = time.perf_counter(), time.process_time()
    read = reader(work, work.topic, work.messages)
    ended, cpu = time.perf_counter(), time.process_time() - cpu
    if read != work.messages:
        sys.exit(f"read {read:,} of {work.messages:,} messages")
    return Measure(ended - started, cpu, started - began, peak_megabytes())


if __name__ == "__main__":
    print(json.dumps(asdict(_main(Work(**json.loads(sys.argv[1]))))))

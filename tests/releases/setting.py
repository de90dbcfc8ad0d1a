"""The place in which a release is recorded and replayed.

The names of sources and merges are hashes of absolute paths and of the cluster's id, so both are fixed.
"""

import base64
import contextlib
import fcntl
import json
import shlex
import shutil
import time
from pathlib import Path

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition

from tests.support.broker import LocalBroker

from .events import PARTITIONS, micros

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/commands.json"))
FOLDER = Path("/tmp/freqsketch-releases")
CLUSTER_ID = "ZnJlcXNrZXRjaC1waW5zAA"
INPUTS = ("events.csv", "advice.csv", "views.toml", "secret")
DROP_LATE = ("--late", "drop")
"""The flags under which `run` leaves late records out of its sketches, as 8c84d89 always did."""


@contextlib.contextmanager
def working_folder(release, *contents):
    """Enters the fixed folder, which holds the release's inputs and these folders of its output."""
    with FOLDER.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        shutil.rmtree(FOLDER, ignore_errors=True)
        FOLDER.mkdir()
        try:
            for name in INPUTS:
                if (release / name).exists():
                    shutil.copy(release / name, FOLDER)
            for name in contents:
                shutil.copytree(release / name, FOLDER / name)
            with contextlib.chdir(FOLDER):
                yield FOLDER
        finally:
            shutil.rmtree(FOLDER)


def new_broker(folder):
    broker = LocalBroker(folder)
    broker.cluster_id = CLUSTER_ID
    return broker


def words(command, broker=None):
    return shlex.split(command.replace("BROKER", broker.bootstrap) if broker else command)


def send_rows(broker, rows, start, end):
    partitions = [number % PARTITIONS for number in range(len(rows))]
    times = [micros(row["time"]) // 1000 for row in rows]
    broker.produce("requests", rows[start:end], partition=partitions[start:end], times=times[start:end])


def save_messages(path, messages):
    lines = [
        json.dumps({"key": key.decode(), "value": base64.b64encode(value).decode()})
        for key, value in messages
    ]
    path.write_text("\n".join(lines) + "\n")


def load_messages(path):
    lines = map(json.loads, path.read_text().splitlines())
    return [(line["key"].encode(), base64.b64decode(line["value"])) for line in lines]


def send_messages(broker, topic, messages):
    broker.produce(topic, [value for _, value in messages], keys=[key for key, _ in messages])


def _consumer(broker, group):
    """Not confluent-kafka's, which adds a NUL to the metadata that it commits."""
    consumer = KafkaConsumer(bootstrap_servers=broker.bootstrap, group_id=group, enable_auto_commit=False)
    return contextlib.closing(consumer)


def commits(broker, group, topic, partitions=1):
    """The topic, partition, offset and metadata of each of the group's commits."""
    with _consumer(broker, group) as consumer:
        found = [consumer.committed(TopicPartition(topic, number), True) for number in range(partitions)]
    return [[topic, number, one.offset, one.metadata] for number, one in enumerate(found) if one]


def restore_commits(broker, group, recorded):
    with _consumer(broker, group) as consumer:
        consumer.commit({TopicPartition(*one[:2]): OffsetAndMetadata(*one[2:]) for one in recorded})


def seen_by(broker, group, topic):
    """The offset up to which a following merge has read a topic of one partition, and written its results."""
    return sum(json.loads(metadata)["seen"] for *_, metadata in commits(broker, group, topic))


def wait_until(condition, job):
    deadline = time.monotonic() + 120
    while not condition():
        assert job.poll() is None and time.monotonic() < deadline
        time.sleep(0.2)

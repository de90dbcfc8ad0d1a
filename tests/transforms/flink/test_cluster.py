"""The example, on a job manager and two task managers in separate processes, one of which is killed."""

import base64
import gzip
import json
import re
import time
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil
import pytest

from freqsketch.transforms import read_sketches
from tests.support.flink import LocalFlink

EXAMPLE = Path(__file__).parents[3] / "examples/flink_sql.py"
START = 1_769_850_000  # a whole minute
REGIONS = ["eu", "us", "asia"]
BAD = [{"bytes": 1}, {"client": "a"}, {"client": "a", "bytes": -1}, {"client": "a", "bytes": "many"}]


class Producer:
    """A writer of requests that keeps its own counts, by minute and region."""

    def __init__(self, broker):
        self._broker, self._random = broker, np.random.default_rng(18)
        self.topic = broker.topic(partitions=2)
        self.totals, self.events, self.rejected = defaultdict(Counter), Counter(), Counter()

    def write(self, first, last):
        messages, times = [], []
        for second in range(first, last):
            minute = START + second // 60 * 60
            for number, client in enumerate(self._random.zipf(1.3, 150) % 5000):
                region, size = REGIONS[number % 3], int(self._random.integers(1, 1000))
                messages.append({"client": f"user-{client}", "bytes": size, "region": region})
                self.totals[minute, region][f"user-{client}"] += size
                self.events[minute, region] += 1
            messages += [bad | {"region": "eu"} for bad in BAD]
            self.rejected[minute, "eu"] += len(BAD)
            times += [(START + second) * 1000] * (len(messages) - len(times))
        self._broker.produce(self.topic, messages, times=times, partition=np.arange(len(messages)) % 2)


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.fixture
def flink(tmp_path):
    settings = {
        "heartbeat.interval": "1s",
        "restart-strategy.type": "fixed-delay",
        "restart-strategy.fixed-delay.attempts": "4",
        "restart-strategy.fixed-delay.delay": "3s",
        "taskmanager.load-balance.mode": "SLOTS",
    }
    with LocalFlink(tmp_path / "flink", settings) as running:
        yield running


def test_no_event_is_lost_or_doubled_when_a_task_manager_dies_in_mid_window(flink, broker, run_cli):
    producer, estimates, sketches = Producer(broker), broker.topic(), broker.topic()
    aborted = broker.producer({"transactional.id": producer.topic})
    aborted.init_transactions(60)
    aborted.begin_transaction()
    aborted.produce(
        producer.topic, '{"client": "aborted", "bytes": 9, "region": "eu"}', timestamp=START * 1000
    )
    assert aborted.flush(60) == 0
    aborted.abort_transaction(60)
    producer.write(0, 100)
    submitted = flink.script("run", EXAMPLE, broker.bootstrap, producer.topic, estimates, sketches)
    job = re.search(r"JobID (\w+)", submitted)[1]

    def windows_in(topic):
        return len({key for key, _ in broker.messages(topic)})

    def checkpoints():
        return flink.get(f"jobs/{job}/checkpoints")["latest"]

    # The first minute is out, and a later checkpoint holds the second one's first 40 seconds.
    flink.until(job, lambda: windows_in(sketches) == 3)
    now = time.time() * 1000
    flink.until(job, lambda: (checkpoints()["completed"] or {}).get("trigger_timestamp", 0) > now)
    assert [manager["freeSlots"] for manager in flink.get("taskmanagers")["taskmanagers"]] == [1, 1]
    addresses = flink.listening()
    assert len(addresses) > 10
    assert {address.ip for address in addresses} == {"127.0.0.1"}

    producer.write(100, 110)
    assert (windows_in(sketches), checkpoints()["restored"]) == (3, None)
    victim = flink.process("taskmanager-1")
    workers = victim.children(recursive=True)
    for process in (victim, *workers):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    producer.write(110, 190)
    flink.until(job, lambda: windows_in(sketches) == windows_in(estimates) == 9)
    assert checkpoints()["restored"]

    closed = {place: totals for place, totals in producer.totals.items() if place[0] < START + 180}
    # Whether or not the restart has sent a record again, let each be there twice.
    keys, values = zip(*broker.messages(sketches), strict=True)
    broker.produce(sketches, values, keys=keys)
    asked = run_cli("query", broker.url(sketches), "--each", "--stat", "top:5000")
    assert asked.status == 0, asked.err
    totals, events = defaultdict(dict), {}
    for record in asked.records:
        place = seconds(record["window_start"]), record["group"]
        totals[place][record["key"]], events[place] = record["value"], record["events"]
    assert totals == closed
    assert events == {place: producer.events[place] for place in closed}
    rejected = {
        (one.window.start / 1e6, one.group): one.rejected for one in read_sketches(broker.url(sketches))
    }
    assert rejected == {place: producer.rejected[place] for place in closed}

    for _, value in broker.messages(estimates):
        found = json.loads(value)
        true = closed[seconds(found["window_start"]), found["region"]]
        assert found["clients"] == {"value": len(true), "lower": len(true), "upper": len(true), "exact": True}
        assert found["second_moment"]["value"] == sum(total**2 for total in true.values())
        assert [(one["key"], one["value"]) for one in found["heaviest"]] == true.most_common(3)

    whole = sum(closed.values(), Counter())
    assert (
        run_cli(
            "merge", broker.url(sketches), "--merge-groups", "--sketches", flink.folder / "all.avro"
        ).status
        == 0
    )
    [record] = run_cli("query", flink.folder / "all.avro", "--stat", "moment:2").records
    assert record["value"] == sum(total**2 for total in whole.values())
    assert run_cli("report", broker.url(sketches), "--output", flink.folder / "report.html").status == 0
    packed = re.search(r">\s*(H4sI[\w+/=]+)", (flink.folder / "report.html").read_text())[1]
    assert b'"user-1"' in gzip.decompress(base64.b64decode(packed))

"""The driver of the real command line, on Apache Kafka and files."""

import json
import os
import re
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import NewPartitions

from tests.history import kafka_admin
from tests.history.driver import LATENESS, SIZE, Answer, Count, Driver, Ending, Job

ROOT = Path(__file__).parents[2]
_WARNING = re.compile(r"^freqsketch: (?!compiling kernels).*", re.MULTILINE)


class CommandDriver(Driver):
    """It keeps a few processes, since starting one takes far longer than a command does.

    A live run is played as one that ends with the topic, and a job's turn is a poll with the writes after it.

    Args:
        program: another release's `freqsketch`, which has its Python beside it.
    """

    def __init__(self, broker, program=None):
        self._broker, self._idle, self._workers = broker, [], ExitStack()
        self._python = Path(program).with_name("python") if program else sys.executable

    def close(self):
        self._workers.close()

    def begin(self, setup):
        self._setup = setup
        if setup.feed == "topic":
            self._topic, self._partitions = self._broker.topic(partitions=setup.partitions), setup.partitions
            self._groups = set()

    def produce(self, partition, values):
        self._broker.produce(self._topic, values, partition=partition)

    def add_partition(self):
        self._partitions += 1
        self._broker.admin.create_partitions([NewPartitions(self._topic, self._partitions)])[
            self._topic
        ].result(60)
        self._settle()

    def renew_topic(self, partitions):
        self._broker.admin.delete_topics([self._topic])[self._topic].result(60)
        _await(lambda: self._topic not in self._broker.admin.list_topics(timeout=60).topics)
        _await(lambda: not any(map(self.committed, self._groups)))
        self._broker.topic(self._topic, partitions)
        self._partitions = partitions
        self._settle()

    def drop(self, partition, before):
        kafka_admin.drop_records(self._broker, self._topic, partition, before)

    def committed(self, group):
        return kafka_admin.committed(self._broker, self._topic, self._group(group))

    def set_offsets(self, group, offsets):
        kafka_admin.set_offsets(self._broker, self._topic, self._group(group), offsets)

    def new_topic(self):
        return self._broker.url(self._broker.topic(f"sketches-{uuid.uuid4().hex[:12]}"))

    def messages(self, address):
        return self._broker.messages(address.rpartition("/")[2])

    def start(self, run, destination):
        flags = ["--until-end", *(("--lateness", LATENESS) if run.mode != "bounded" else ())]
        flags += ("--consumer-group", self._group(run.group)) if run.group else ()
        command = self._command(self._run(self._broker.url(self._topic), destination, *flags))
        command.advance(1)
        return command

    def start_on_files(self, folder, destination):
        return self._command(self._run(folder, destination, "--format", self._setup.feed))

    def merge(self, place, window, destination, effects):
        groups = ["--merge-groups"] * self._setup.merge_groups
        command = self._command(["merge", place, "--window", window, *groups, "--sketches", destination])
        return command.advance(1) if effects is None else command.kill(effects)

    def compact(self, place, keeps, grace, forget, effects):
        flags = [*(f"--keep={keep}" for keep in keeps), *(f"--forget={key}" for key in forget)]
        command = self._command(["compact", place, "--grace", grace, *flags])
        return command.advance(1) if effects is None else command.kill(effects)

    def query(self, places, window, merge_groups):
        flags = [*(("--window", window) if window else ("--each",)), *["--merge-groups"] * merge_groups]
        command = self._command(["query", *places, *flags, "--stat", f"top:{SIZE}"])
        ending = command.advance(1)
        if ending.how != "done":
            assert "--verbose shows where" not in ending.said, ending.said
            return Answer(None, ending.said)
        return Answer([_count(json.loads(line)) for line in command.out.splitlines()], ending.said)

    def _group(self, group):
        self._groups.add(group)
        return f"{group}-{self._topic}"

    def _settle(self):
        def is_known():
            try:
                known = self._broker.admin.list_topics(timeout=60).topics[self._topic].partitions
            except (KafkaException, KeyError):
                return False
            return len(known) == self._partitions

        _await(is_known)
        self._broker.ends(self._topic, self._partitions)
        self._broker.forget_clients()

    def _run(self, source, destination, *flags):
        fields = [word for name, value in self._setup.fields.items() for word in (f"--{name}", value)]
        return ["run", source, *fields, "--size", str(SIZE), "--sketches", destination, *flags]

    def _command(self, arguments):
        return _Command(self._idle.pop() if self._idle else self._new_worker(), arguments, self._idle.append)

    def _new_worker(self):
        # Another release keeps its own kernels, which are not those that the tests compile.
        is_ours = self._python == sys.executable
        settings = {name: value for name, value in os.environ.items() if is_ours or "NUMBA" not in name}
        command, pipe = [self._python, "-m", "tests.history.worker"], subprocess.PIPE
        worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=ROOT, env=settings)
        self._workers.enter_context(worker)
        self._workers.callback(worker.kill)
        return worker


class _Command(Job):
    """A command in a worker, which is handed to `release` when the command ends."""

    def __init__(self, worker, arguments, release):
        self._worker, self._arguments, self._release = worker, arguments, release
        self._ending, self.out = None, ""

    def advance(self, turns):
        for _ in range(turns):
            if self._order("go"):
                break
        return self._ending

    def stop(self):
        return self._order("stop")

    def kill(self, effects):
        return self._order(effects)

    def _order(self, order):
        if self._ending:
            return self._ending
        if self._arguments:
            order, self._arguments = [self._arguments, None if order == "go" else order], None
        print(json.dumps(order), file=self._worker.stdin, flush=True)
        if outcome := json.loads(self._worker.stdout.readline()):
            self._ending = Ending(outcome["how"], "\n".join(_WARNING.findall(outcome["err"])))
            self.out = outcome["out"]
            self._release(self._worker)
        return self._ending


def _count(record):
    assert record["exact"]
    start, end = (
        int(datetime.fromisoformat(record[f"window_{side}"]).timestamp()) for side in ("start", "end")
    )
    return Count(start, end, record["group"], record["key"], record["value"])


def _await(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the broker has not caught up"
        time.sleep(0.05)

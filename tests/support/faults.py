"""A steady feed, a job to kill, and the comparison of what the two counted."""

import json
import random
import signal
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path

from .command import COMMAND
from .prism import WorkerPool, portable_flags, prism_process

EXAMPLE = Path(__file__).parents[2] / "examples" / "live_job.py"
PARTITIONS = 3
PATIENCE_SECONDS = 240


class Feed:
    """Within a `with` block, writes about `rate` events a second, each stamped up to 1.5 s ago.

    An `unruly` feed also has bursts, records that are hours late, and a fast and a slow clock. Each of those
    has a thin group of its own, so that whole results move between windows and amendments.

    Results must be exact, unless it `overflows` the job's sketches.
    """

    def __init__(self, broker, window_seconds, rate, unruly=False, overflows=False):
        self.topic, self.window_seconds = broker.topic(partitions=PARTITIONS), window_seconds
        self.events, self.totals, self.sent, self.unruly = Counter(), defaultdict(Counter), 0, unruly
        # Not librdkafka's producer, which did not come back to a lone broker that had shut down cleanly.
        self._producer = broker.cluster.producer(
            delivery_timeout_ms=3_600_000, linger_ms=20, compression_type="lz4"
        )
        self._rate, self._stored, self._overflows = rate, 0, overflows
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)
        self._failures, self._counting = [], threading.Lock()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, kind, *_):
        self._stop.set()
        self._thread.join()
        self._producer.close(timeout=1 if kind else PATIENCE_SECONDS)
        assert kind or self._stored == self.sent, self._failures[:1]

    def await_delivery(self):
        """Waits until the producer has caught up, so that its failure is not taken for the job's."""
        deadline = time.monotonic() + PATIENCE_SECONDS / 4
        while self.sent - self._stored > self._rate:
            assert time.monotonic() < deadline, f"the feed is stuck: {self._failures[:1]}"
            time.sleep(0.1)

    def _run(self):
        rng = random.Random(0)
        while not self._stop.wait(0.05):
            burst = 50 if self.unruly and rng.random() < 0.005 else 1
            for _ in range(burst * self._rate // 20):
                stamp, size = int(time.time() * 1000) - rng.randrange(1500), rng.randint(1, 1000)
                client = rng.getrandbits(rng.choice([8, 48]))  # half of the keys never come again
                event = {"client": client, "bytes": size, "region": rng.choice(["eu", "us"])}
                if self.unruly and rng.random() < 0.06:
                    skews = {"fast": 50_000, "slow": -9000, "old": -rng.randrange(5 * 3_600_000)}
                    name = rng.choice(list(skews))
                    stamp, event["region"] = stamp + skews[name], rng.choice([name, "eu"])
                value, partition = json.dumps(event).encode(), rng.randrange(PARTITIONS)
                sending = self._producer.send(self.topic, value, partition=partition, timestamp_ms=stamp)
                sending.add_callback(self._count_stored).add_errback(self._failures.append)
                cell = (stamp // 1000 // self.window_seconds * self.window_seconds, event["region"])
                self.events[cell] += 1
                self.totals[cell][client] += size
                self.sent += 1

    def _count_stored(self, _):
        with self._counting:  # a message that is already stored calls back in the sender's thread
            self._stored += 1

    def wrong(self, records, in_part=False):
        """Those estimates that differ from what was written. `in_part` ones may have fewer events."""
        return [record for record in records if not self._fits(record, in_part)]

    def _fits(self, record, in_part):
        events, totals = self.events[cell_of(record)], self.totals[cell_of(record)].values()
        value = {"total": sum(totals), "moment:2": sum(total**2 for total in totals)}[record["statistic"]]
        short = in_part and record["events"] < events and record["value"] < value
        # An exact result has no margin. A sketch that overflowed misses its 95% interval now and then.
        margin = 2 * (record["upper"] - record["lower"]) if self._overflows else 0
        return short or (record["events"] == events and abs(record["value"] - value) <= margin)


def cell_of(record):
    return int(datetime.fromisoformat(record["window_start"]).timestamp()), record["group"]


class Job:
    """`freqsketch run` on a feed, in its own process. Estimates go to a folder, sketches to a topic."""

    def __init__(self, broker, feed, folder, *flags):
        self.folder, self.process, self._feed = Path(folder), None, feed
        self._sketches = broker.url(broker.topic())
        self._command = [
            *(
                *COMMAND,
                "run",
                broker.url(feed.topic),
                "--key",
                "client",
                "--value",
                "bytes",
                "--by",
                "region",
            ),
            *("--window", f"{feed.window_seconds}s", "--every", "1s", "--stat", "total"),
            *("--consumer-group", feed.topic, "--sketches", self._sketches),
            *("--estimates", f"{self.folder}/estimates/", "--rejects", f"{self.folder}/rejects/", *flags),
        ]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process and self.process.poll() is None:
            self.end(signal.SIGKILL)

    @property
    def log(self):
        return (self.folder / "job.log").read_text()

    def start(self, *flags):
        with (self.folder / "job.log").open("a") as log:
            self.process = subprocess.Popen([*self._command, *flags], stdout=log, stderr=log)

    def end(self, how):
        self.require_running()
        self.process.send_signal(how)
        status = self.process.wait(PATIENCE_SECONDS)
        assert status == (-how if how == signal.SIGKILL else 0), self.log[-3000:]

    def require_running(self):
        assert self.process.poll() is None, self.log[-3000:]

    def await_final(self, seconds=None):
        """Waits until a later window has a final estimate, and says whether one did within `seconds`."""

        def latest():
            finals = (record for record in self.records("estimates", newest=60) if record["final"])
            return max((cell_of(record)[0] for record in finals), default=0)

        before, began = latest(), time.monotonic()
        while latest() <= before:
            self.require_running()
            if seconds and time.monotonic() > began + seconds:
                return False
            assert time.monotonic() < began + PATIENCE_SECONDS, f"nothing is written\n{self.log[-3000:]}"
            time.sleep(0.2)
        return True

    def records(self, name, newest=0):
        texts = [path.read_text() for path in sorted((self.folder / name).glob("*.jsonl"))[-newest:]]
        records = [json.loads(line) for text in texts for line in text.split("\n")[:-1]]
        return [record for record in records if record.get("statistic", "total") == "total"]

    def read_the_rest(self):
        self.start("--until-end")
        assert self.process.wait(PATIENCE_SECONDS) == 0, self.log[-3000:]

    def verdict(self):
        """Reads what is left, and compares all that was ever written with the feed, which must have ended."""
        self.read_the_rest()
        window = f"--window={self._feed.window_seconds}s"
        query = [*COMMAND, "query", self._sketches, window, "--stat=total", "--stat=moment:2"]
        answer = subprocess.run(query, capture_output=True, text=True, check=False)
        assert answer.returncode == 0, answer.stderr
        stored = [json.loads(line) for line in answer.stdout.splitlines()]
        estimates = self.records("estimates")
        finals = [record for record in estimates if record["final"]]
        last = max(map(cell_of, finals))[0]
        closed = {cell for cell in self._feed.events if cell[0] <= last and not self._feed.unruly}
        missing = (self._feed.events.keys() - map(cell_of, stored)) | (closed - set(map(cell_of, finals)))
        turned_away = self.records("rejects")
        return Verdict(
            windows=len(self._feed.events),
            events=self._feed.sent,
            repeated=len(finals) - len(set(map(cell_of, finals))),
            wrong=self._feed.wrong(stored) + self._feed.wrong(finals, in_part=self._feed.unruly),
            missing=sorted(missing),
            rejected=[record for record in turned_away if not record["late"]],
            late=sum(record["late"] for record in turned_away),
        )


class ExampleJob(Job):
    """The same job as examples/live_job.py makes it of public names. Its sketches go to a folder."""

    def __init__(self, broker, feed, folder, *flags):
        super().__init__(broker, feed, folder)
        self._sketches = f"{self.folder}/sketches/"
        self._command = [sys.executable, "-P", EXAMPLE, broker.url(feed.topic), self.folder, *flags]

    def read_the_rest(self):
        """It has no end, so it is stopped once the silence has closed the last window."""
        self.start()
        last, deadline = max(self._feed.events)[0], time.monotonic() + PATIENCE_SECONDS
        while not any(r["final"] and cell_of(r)[0] == last for r in self.records("estimates")):
            self.require_running()
            assert time.monotonic() < deadline, self.log[-3000:]
            time.sleep(0.2)
        self.end(signal.SIGTERM)


class PrismJob(Job):
    """The job as a cluster's graph. Each run has its own Prism and workers, which a kill takes with it."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._cluster = ExitStack()

    def __exit__(self, *_):
        with self._cluster:
            super().__exit__()

    def start(self, *flags):
        endpoint, self._prism = self._cluster.enter_context(prism_process())
        self._pool = self._cluster.enter_context(WorkerPool(sys.executable))
        super().start(*flags, *portable_flags(endpoint, self._pool.address))

    def end(self, _):
        """A cluster's job has no gentler end."""
        with self._cluster:
            super().end(signal.SIGKILL)
            self._pool.kill()
            self._prism.kill()


@dataclass(frozen=True)
class Verdict:
    windows: int
    events: int
    repeated: int
    """Final estimates that were written a second time."""
    wrong: list = field(default_factory=list)
    missing: list = field(default_factory=list)
    rejected: list = field(default_factory=list)
    late: int = 0


def run_faults(broker, folder, faults, *flags, kind=Job, unruly=False):
    """Puts a job through `faults`: signals, each followed by a new run, and the names in `BROKER_FAULTS`."""
    rng, feed = random.Random(1), Feed(broker, window_seconds=2, rate=200, unruly=unruly)
    with kind(broker, feed, folder, *flags) as job:
        with feed:
            job.start()
            job.await_final()
            for number, fault in enumerate(faults, 1):
                # Most kills come while windows are being written; the others, as the job starts or replays.
                writing = (fault != signal.SIGKILL or rng.random() < 0.8) and job.await_final(
                    None if fault in (signal.SIGINT, signal.SIGTERM) else 10
                )
                state = "writing" if writing else "starting or waiting"
                print(
                    f"fault {number} of {len(faults)}: {getattr(fault, 'name', fault)}, {state}",
                    file=sys.stderr,
                )
                time.sleep(rng.choice([0, rng.uniform(0, 2)]))
                if isinstance(fault, str):
                    BROKER_FAULTS[fault](list(getattr(broker, "brokers", {1: broker}).values()), rng)
                    getattr(broker, "await_in_sync", lambda _: None)(feed.topic)
                    feed.await_delivery()
                else:
                    job.end(fault)
                    job.start()
            job.await_final()
            job.end(signal.SIGTERM)
        return job.verdict()


def _restart(brokers, rng, how):
    broker = rng.choice(brokers)
    broker.control(how)
    broker.restart()


def _freeze(brokers, rng):
    broker = rng.choice(brokers[1:])
    broker.freeze()
    time.sleep(rng.uniform(3, 10))
    broker.thaw()


def _too_few_replicas(brokers, rng):
    """The first is the controller, and goes on serving reads."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda broker: broker.control("stop"), brokers[1:]))
        time.sleep(rng.uniform(0, 5))
        list(pool.map(lambda broker: broker.restart(), brokers[1:]))


BROKER_FAULTS = {
    "restart": partial(_restart, how="stop"),
    "kill": partial(_restart, how="kill"),
    "freeze": _freeze,
    "too few replicas": _too_few_replicas,
}

"""An operator's actions on a topic or on log files, and what each obliges the store to hold."""

import gzip
import json
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from tests.history import consumer
from tests.history.driver import Job, Run
from tests.history.laws import ORIGIN, WINDOWS, BrokenLawError, Laws

_MOST_JOBS = 2
_MOST_PARTITIONS = 4
_LIVE_TURNS = 30
_ALL_TURNS = 10_000


@dataclass
class _Partition:
    keys: list[str] = field(default_factory=list)
    """By offset."""
    first: int = 0

    def keys_from(self, offset):
        return self.keys[max(offset, self.first) :]

    def offset_at(self, share):
        return self.first + round(share * (len(self.keys) - self.first))


@dataclass(eq=False)
class _Running:
    job: Job
    run: Run
    ahead: set[str]
    """The keys that lay before it when it began."""
    excused: set
    """The entries that it need not store, since they were stored and then deleted."""
    mends: list[set[str]]
    """What the runs that were cut short before it began have left undone."""
    has_lost_records: bool = False


class Operator:
    """One episode. Shares are from 0 to 1, and numbers of partitions and jobs wrap around."""

    def __init__(self, driver, setup, folder):
        driver.begin(setup)
        self._driver, self._setup, self._logs = driver, setup, folder / "logs"
        kinds = {"minutes": setup.minutes, "hours": setup.rollups, "days": setup.rollups}
        self._places = {
            tier: driver.new_topic() if kind == "topic" else f"{folder / tier}{'.avro' * (kind == 'file')}"
            for tier, kind in kinds.items()
        }
        self._laws = Laws(driver, setup, self._places)
        self._partitions = [_Partition() for _ in range(setup.partitions)]
        self._log_keys = [[]]
        """Those of each log file, the newest first."""
        self._running = []
        self._undone = []
        """For each run that is left killed, the keys that another must read in its place."""
        self._killed_merges = set()
        self._has_expired = False
        self._misled_groups = set()
        """Those to which a run may have committed the offsets of a topic that is no more."""
        self._deleted = {tier: set() for tier in kinds}
        self._just_deleted, self._due = {}, []
        self.tally = Counter()
        """How runs and merges have ended, and what else has really happened."""

    def take(self, step):
        """Takes a step, and checks the laws."""
        getattr(self, step.action)(*step.arguments)
        is_cut_short = self._undone or any(one.job.is_amid_writes for one in self._running)
        self._laws.check(self._just_deleted, self._killed_merges | ({"minutes"} if is_cut_short else set()))
        for tier, entries, why, is_told in self._due:
            # An expired window cannot be split, which its reader may be left to say.
            is_told |= self._has_expired and tier == "minutes" and bool(self._laws.said[tier])
            if is_told and self._laws.lacking(entries, self._laws.counted[tier]):
                self.tally["told of a shortfall"] += 1
            else:
                self._laws.require(tier, entries, why)
        self._just_deleted, self._due = {}, []

    def close(self):
        for running in self._running:
            with suppress(Exception):  # or it would hide the failure that has ended the episode
                running.job.kill(0)

    def produce(self, *events):
        values = [[] for _ in self._partitions]
        for second, group, partition in events:
            event, number = self._laws.new_event(second, group), partition % len(values)
            self._partitions[number].keys.append(event.key)
            values[number].append(json.dumps(event._asdict()).encode())
        for number, some in enumerate(values):
            if some:
                self._driver.produce(number, some)

    def add_partition(self):
        if len(self._partitions) < _MOST_PARTITIONS:
            self._driver.add_partition()
            self._partitions.append(_Partition())

    def renew_topic(self, partitions):
        self._driver.renew_topic(partitions)
        self._partitions = [_Partition() for _ in range(partitions)]
        self._note_loss()
        self._misled_groups |= {running.run.group for running in self._running}

    def drop_records(self, partition, share):
        for number, one in self._chosen(partition):
            if (first := one.offset_at(share)) > one.first:
                one.first = first
                self._driver.drop(number, first)
                self._note_loss()

    def move_offsets(self, group, partition, share):
        self._driver.set_offsets(group, {at: one.offset_at(share) for at, one in self._chosen(partition)})

    def run(self, run, effects=None):
        """A whole run, beside those that have begun; or one that is killed after so many effects."""
        running = self._begin(run)
        if effects is not None:
            self._end(running, running.job.kill(effects))
        else:
            ending = running.job.advance(_LIVE_TURNS if run.mode == "live" else _ALL_TURNS)
            self._end(running, ending or running.job.stop())

    def start(self, run, turns):
        if len(self._running) < _MOST_JOBS:
            self._begin(run)
            self.advance(-1, turns)

    def advance(self, job, turns):
        self._tell(job, lambda job: job.advance(turns))

    def stop(self, job):
        self._tell(job, lambda job: job.stop())

    def kill(self, job, effects):
        self._tell(job, lambda job: job.kill(effects))

    def append(self, *events):
        self._logs.mkdir(exist_ok=True)
        with self._log(0).open("a") as log:
            if self._setup.feed == "csv" and not self._log_keys[0]:
                log.write("key,time,group\n")
            for event in (self._laws.new_event(*event) for event in events):
                self._log_keys[0].append(event.key)
                is_csv = self._setup.feed == "csv"
                print(",".join(map(str, event)) if is_csv else json.dumps(event._asdict()), file=log)

    def rotate(self):
        if self._log_keys[0]:
            for age in reversed(range(len(self._log_keys))):
                log = self._log(age)
                log.rename(self._logs / f"access.log.{age + 1}{'.gz' * (log.suffix == '.gz')}")
            self._log_keys.insert(0, [])
            self._log(0).touch()

    def compress(self):
        """The oldest rotated log that is not compressed yet."""
        plain = [log for log in map(self._log, range(1, len(self._log_keys))) if log.suffix != ".gz"]
        for log in plain[-1:]:
            log.with_name(f"{log.name}.gz").write_bytes(gzip.compress(log.read_bytes()))
            log.unlink()

    def delete_log(self):
        if len(self._log_keys) > 1:
            self._log(len(self._log_keys) - 1).unlink()
            self._log_keys.pop()

    def run_on_logs(self, effects=None):
        if keys := {key for some in self._log_keys for key in some}:
            job = self._driver.start_on_files(str(self._logs), self._places["minutes"])
            self._running.append(running := _Running(job, Run(), keys, set(), list(self._undone)))
            self._end(running, job.advance(_ALL_TURNS) if effects is None else job.kill(effects))

    def merge(self, tier, effects=None):
        source = "minutes" if tier == "hours" else self._setup.days_from
        if not (parts := self._laws.counted[source]):
            return
        ending = self._driver.merge(self._places[source], WINDOWS[tier], self._places[tier], effects)
        self.tally[f"merges {ending.how}"] += 1
        if ending.how == "failed":
            raise BrokenLawError("a merge failed", ending.said)
        if ending.how == "killed":
            self._killed_merges.add(tier)
            return
        self._killed_merges.discard(tier)
        # A part may share some events with a roll-up that alone has others. No sum of the two is then right.
        is_told = bool(
            ending.said and (self._deleted[source] or self._deleted["minutes"] or self._has_expired)
        )
        self._due.append((tier, parts, f"the {source} held at a merge", is_told))

    def compact(self, minutes_from, thirds_from, grace, effects=None):
        """Keeps minutes and windows of three from these seconds on, and hours for ever."""
        ages = [f"{int(time.time()) - ORIGIN - second}s" for second in (minutes_from, thirds_from)]
        keeps = ["3m"] if self._setup.sliding else [f"1m:{ages[0]}", f"3m:{ages[1]}", "1h"]
        if self._compact("compactions", keeps, grace, [], effects):
            files = consumer.files_at(self._places["minutes"])
            records = (one for file in files for one in consumer.records_in(file.read_bytes()))
            is_sole = any(str(record.name).startswith("+sole") for record in records)
            self.tally["episodes in which windows expired"] += is_sole and not self._has_expired
            self._has_expired |= is_sole

    def forget(self, share, effects=None):
        if keys := sorted({key for key, _ in self._laws.counted["minutes"]}):
            self._laws.forgotten.add(key := keys[round(share * (len(keys) - 1))])
            if self._compact("erasures", [], "0s", [key], effects).how == "done":
                self._laws.require_gone(key)

    def _compact(self, what, keeps, *settings):
        if not consumer.files_at(self._places["minutes"]):
            return None
        self._laws.is_compacted |= bool(keeps)
        ending = self._driver.compact(self._places["minutes"], keeps, *settings)
        self.tally[f"{what} {ending.how}"] += 1
        if ending.how == "failed":
            raise BrokenLawError("a compaction failed", ending.said)
        return ending

    def delete_merged(self, tier, share, amendments):
        """Deletes the oldest share of a folder's files, as far as a later tier counts all their events."""
        if tier == "minutes" and self._laws.is_compacted:
            return
        later = self._laws.counted["days"] | (self._laws.counted["hours"] if tier == "minutes" else set())
        files = [file for file in consumer.files_at(self._places[tier]) if file.name.startswith("sketches-")]
        held = {file: set(self._laws.held_in(consumer.logs_of_files([file]))) for file in files}
        starts = sorted({start for entries in held.values() for _, start in entries})
        old = set(starts[: round(share * len(starts))])
        gone = set()
        for file, entries in held.items():
            is_old = entries and entries <= later and {start for _, start in entries} <= old
            if is_old and (amendments or not file.name.startswith("sketches-late")):
                file.unlink()
                gone |= entries
                self.tally["files deleted"] += 1
        self._just_deleted[tier] = gone
        self._deleted[tier] |= gone
        for running in self._running if tier == "minutes" else ():
            running.excused |= gone

    def _log(self, age):
        plain = self._logs / f"access.log{f'.{age}' * bool(age)}"
        compressed = plain.with_name(f"{plain.name}.gz")
        return compressed if compressed.exists() else plain

    def _chosen(self, partition):
        numbered = list(enumerate(self._partitions))
        return numbered if partition is None else [numbered[partition % len(numbered)]]

    def _note_loss(self):
        for running in self._running:
            running.has_lost_records = True

    def _keys_from(self, offsets):
        return {key for at, one in enumerate(self._partitions) for key in one.keys_from(offsets.get(at, 0))}

    def _committed(self, run):
        return self._driver.committed(run.group) if run.group else {}

    def _begin(self, run):
        offsets = self._committed(run)
        job = self._driver.start(run, self._places["minutes"])
        # A group passes over what it has stored before.
        excused = set(self._deleted["minutes"] if offsets else ())
        self._running.append(_Running(job, run, self._keys_from(offsets), excused, list(self._undone)))
        return self._running[-1]

    def _tell(self, number, order):
        if self._running and (ending := order((running := self._running[number % len(self._running)]).job)):
            self._end(running, ending)

    def _end(self, running, ending):
        self._running.remove(running)
        self.tally[f"runs {ending.how}"] += 1
        fair_causes = {
            "has taken over": True,
            "made anew": running.has_lost_records,
            "but it ends at": running.run.group in self._misled_groups,
        }
        if ending.how == "failed" and not any(
            fair_causes[cause] for cause in fair_causes if cause in ending.said
        ):
            raise BrokenLawError("a run failed", ending.said)
        if ending.how in ("killed", "failed"):
            committed = self._keys_from({}) - self._keys_from(self._committed(running.run))
            self._undone.append((running.ahead | ending.read) - committed)
            return
        read = set(ending.read)
        if ending.how == "done":
            read |= running.ahead & self._keys_from({}) if running.has_lost_records else running.ahead
        self._undone = [keys for keys in self._undone if not (keys in running.mends and keys <= read)]
        # A run may have to read records a second time, and cannot if they are gone by then.
        is_told = (running.has_lost_records or self._has_expired) and bool(ending.said)
        self._due.append(("minutes", self._laws.entries(read) - running.excused, "a run has read", is_told))

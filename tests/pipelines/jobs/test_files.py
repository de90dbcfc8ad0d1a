"""Whole jobs on files, against a loop over the rows."""

import json
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.sketches.statistics import Distinct
from freqsketch.transforms import Monitor
from freqsketch.transforms.beam.windows import table
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.io.files.split import Split
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.batches import Limits
from freqsketch.transforms.model.clock import SECOND
from freqsketch.transforms.model.errors import LimitError, SourceError
from freqsketch.transforms.model.events import Tally
from freqsketch.transforms.model.windows import Windows
from freqsketch.transforms.store.rollup import read_sketches
from tests.support.beam import KINDS, frequencies
from tests.support.jobs import Job, run_job
from tests.support.windows import containing

_random = np.random.default_rng(5)
ROWS = [
    (
        1_700_000_000 + int(second),
        f"c{_random.integers(40)}",
        "nsw"[_random.integers(3)],
        int(_random.integers(1, 9)),
    )
    for second in _random.integers(0, 50, 900)
]
FIELDS = Fields(("client",), "bytes", "time", "region")
FIXED, SLIDING = Windows(20 * SECOND), Windows(30 * SECOND, 10 * SECOND)


@pytest.fixture
def job(tmp_path):
    """A file of several splits, with one bad row."""
    lines = [",".join(map(str, row)) for row in ROWS]
    lines.insert(500, "1700000000,c1,n,many")
    (tmp_path / "events.csv").write_text("\n".join(["time,client,region,bytes", *lines]))
    return Job(
        input=FileInput((str(tmp_path / "events.csv"),), FIELDS, split_bytes=4000),
        new_sketch=KINDS["universal"],
        windows=FIXED,
        sketches=Destination.parse(str(tmp_path / "sketches.avro")),
    )


def expected(windows):
    cells = defaultdict(Counter)
    for second, client, region, size in ROWS:
        for window in containing(windows, second * SECOND) if windows else [None]:
            cells[window, region][client] += size
    return cells


def stored(job):
    records = list(read_sketches([job.sketches.name]))
    assert all(record.final for record in records)
    assert sum(record.rejected for record in records) == 1
    cells = {(r.window, r.group): frequencies(r.sketch) for r in records if r.sketch.events}
    assert len(cells) == len(records) - 1
    return cells


@pytest.mark.parametrize("windows", [None, FIXED, SLIDING])
def test_windows_groups_and_counts(job, windows, tmp_path):
    monitor = Monitor()
    job = replace(
        job,
        windows=windows,
        statistics=(Distinct(),),
        estimates=Destination.parse(str(tmp_path / "estimates.jsonl")),
        rejects=Destination.parse(str(tmp_path / "rejects.jsonl")),
    )
    assert run_job(job, monitor) == monitor.tally == Tally(900, 1)
    assert stored(job) == expected(windows)
    estimates = [json.loads(line) for line in (tmp_path / "estimates.jsonl").read_text().splitlines()]
    assert [record["value"] for record in estimates] == [
        len(keys) for _, keys in sorted(expected(windows).items())
    ]
    assert "502" in (tmp_path / "rejects.jsonl").read_text()
    assert monitor.bytes_done == monitor.bytes_total > 0


@pytest.mark.usefixtures("either_graph")
def test_beams_type_check_accepts_the_side_outputs(job, tmp_path):
    rejects = Destination.parse(str(tmp_path / "rejects.jsonl"))
    job = replace(job, new_sketch=KINDS["ppswor"], rejects=rejects, beam_flags=("--runtime_type_check",))
    assert run_job(job) == Tally(900, 1)
    assert stored(job) == expected(FIXED)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_reads_each_split_once_a_pass(job, kind, monkeypatch):
    reads, read = Counter(), Split.read
    monkeypatch.setattr(Split, "read", lambda split: reads.update([split.index]) or read(split))
    job = replace(job, new_sketch=KINDS[kind], windows=SLIDING, beam_flags=("--direct_num_workers=2",))
    assert run_job(job) == Tally(900, 1)
    assert stored(job) == expected(SLIDING)
    assert len(reads) > 3
    assert set(reads.values()) == {job.new_sketch().passes}


@pytest.mark.usefixtures("either_graph")
@pytest.mark.parametrize("kind", ["universal", "advice", "ppswor"])
def test_nothing_is_lost_when_sketches_overflow_memory(job, kind, monkeypatch):
    monkeypatch.setattr(table, "_TABLE_BYTES", 1)
    monkeypatch.setattr(table, "_STALE_AFTER_EVENTS", 30)
    job = replace(job, new_sketch=KINDS[kind])
    run_job(job)
    assert stored(job) == expected(FIXED)


def test_a_file_that_changes_between_the_passes_is_refused(job, tmp_path, monkeypatch):
    reads, read, path = Counter(), Split.read, tmp_path / "events.csv"

    def read_changed(split):
        reads[split.index] += 1
        if reads[split.index] == 2:
            path.write_text(path.read_text().replace(",c1,", ",c2,"))
        return read(split)

    monkeypatch.setattr(Split, "read", read_changed)
    with pytest.raises(SourceError, match="changed between the two passes"):
        run_job(replace(job, new_sketch=KINDS["ppswor"]))


@pytest.mark.parametrize(
    ("limits", "ending"),
    [(Limits(max_groups=2), "`max_groups`"), (Limits(max_open_windows=5), "`max_open_windows`")],
)
def test_a_limit_raises_its_own_plain_error_and_nothing_is_written(job, limits, ending, tmp_path):
    with pytest.raises(LimitError, match=f"raise {ending}$"):
        run_job(replace(job, limits=limits))
    assert not (tmp_path / "sketches.avro").exists()


def test_a_stopped_job_writes_nothing(job, tmp_path):
    monitor = Monitor()
    monitor.request_stop()
    with pytest.raises(SourceError, match="stopped"):
        run_job(job, monitor)
    assert not (tmp_path / "sketches.avro").exists()


@pytest.mark.parametrize("kind", ["universal", "ppswor"])
def test_an_empty_file_gives_no_sketch(job, kind, tmp_path):
    (tmp_path / "events.csv").write_text("")
    assert run_job(replace(job, new_sketch=KINDS[kind])) == Tally()
    assert list(read_sketches([job.sketches.name])) == []


def test_settings_that_contradict_each_other_are_refused(job):
    with pytest.raises(ArgumentError, match="`window` needs each record's time"):
        run_job(replace(job, input=replace(job.input, fields=Fields(("client",)))))
    with pytest.raises(ArgumentError, match="20s is not shorter than 20s"):
        run_job(replace(job, every=20 * SECOND))
    with pytest.raises(ArgumentError, match="`sketches` and `rejects` both go to"):
        run_job(replace(job, rejects=job.sketches))

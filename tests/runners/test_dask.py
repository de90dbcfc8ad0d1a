"""Jobs on files, on a Dask cluster of two worker processes."""

import json
import os
import socket
import time
from contextlib import nullcontext, suppress
from dataclasses import replace

import psutil
import pytest

from freqsketch.pipelines.jobs import dask_cluster
from freqsketch.sketches import UniversalSketch
from freqsketch.sketches.errors import ArgumentError
from freqsketch.sketches.statistics import as_statistic
from freqsketch.transforms import Monitor
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.batches import Limits
from freqsketch.transforms.model.clock import SECOND
from freqsketch.transforms.model.errors import LimitError
from freqsketch.transforms.model.events import Tally
from freqsketch.transforms.model.windows import Windows
from freqsketch.transforms.store.rollup import read_sketches
from tests.support.jobs import run_job

from .jobs import HOUR, KINDS, ROWS, brute_force, counts, file_job, lines, local_counts, written


@pytest.fixture(scope="module")
def cluster():
    with dask_cluster.local_cluster(2) as started:
        yield started


@pytest.fixture
def flags(cluster):
    return "--runner=DaskRunner", f"--dask_client_address={cluster.scheduler_address}"


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_local_counts(flags, tmp_path, kind):
    job, monitor = file_job(tmp_path, kind, beam_flags=flags), Monitor()
    assert (run_job(job, monitor), counts(job)) == local_counts(job, tmp_path)
    assert written(job) == brute_force(ROWS)
    assert monitor.tally == Tally(len(ROWS), 1)
    assert monitor.bytes_done == monitor.bytes_total > 0


@pytest.mark.parametrize("windows", [None, Windows(2 * HOUR * SECOND, HOUR * SECOND)])
def test_other_windows_into_single_files(flags, tmp_path, windows):
    job = replace(file_job(tmp_path, beam_flags=(*flags, "--dask_npartitions=3")), windows=windows)
    single = replace(job, sketches=Destination.parse(str(tmp_path / "sketches.avro")))
    assert (run_job(single), counts(single)) == local_counts(job, tmp_path)


@pytest.mark.parametrize("kind", ["universal", "ppswor"])
def test_an_empty_input_gives_an_empty_file(flags, tmp_path, kind):
    job = file_job(tmp_path, kind, beam_flags=flags, sketches=Destination.parse(str(tmp_path / "none.avro")))
    (tmp_path / "in" / "a.parquet").unlink()
    (tmp_path / "in" / "b.jsonl").write_text("")
    assert run_job(job) == Tally()
    assert list(read_sketches([job.sketches.name])) == []


def test_two_processes_sketch_at_once_and_only_this_machine_reaches_them(cluster, flags, tmp_path):
    arrivals, client_id = tmp_path / "arrivals", os.getpid()
    arrivals.mkdir()

    def once_both_are_here():
        deadline = time.monotonic() + 60
        if os.getpid() != client_id:
            (arrivals / str(os.getpid())).touch()
            while len(list(arrivals.iterdir())) < 2:
                assert time.monotonic() < deadline
                time.sleep(0.02)
        return UniversalSketch(size=256)

    run_job(replace(file_job(tmp_path, beam_flags=flags), new_sketch=once_both_are_here))
    processes = [psutil.Process(int(file.name)) for file in arrivals.iterdir()]
    assert len(processes) == 2
    listening = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"}
    listening |= {s.getsockname()[0] for s in cluster.scheduler.http_server._sockets.values()}
    assert listening == {"127.0.0.1"}


def test_a_worker_s_error_comes_back_as_it_was_raised(flags, tmp_path):
    with pytest.raises(LimitError, match=r"raise `max_groups`$"):
        run_job(file_job(tmp_path, beam_flags=flags, limits=Limits(max_groups=2)))
    assert not (tmp_path / "sketches").exists()


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs a path that differs between processes")  # noqa: PTH112
def test_a_folder_that_the_workers_do_not_share_is_refused(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ArgumentError, match="does not share /proc/self/cwd/out with this process"):
        run_job(file_job(tmp_path, beam_flags=flags, sketches=Destination.parse("/proc/self/cwd/out/")))
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_scheduler_that_is_not_there(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"--dask_client_address=127.0.0.1:{closed.getsockname()[1]}"
        job = file_job(tmp_path, beam_flags=("--runner=DaskRunner", address, "--dask_connection_timeout=1"))
        with pytest.raises(ArgumentError, match="no Dask scheduler answers at 127"):
            run_job(job)


def test_without_an_address_the_command_starts_its_own_cluster(cluster, tmp_path, run_cli, monkeypatch):
    monkeypatch.setattr(dask_cluster, "local_cluster", lambda: nullcontext(cluster))
    job = file_job(tmp_path)
    ran = run_cli(
        "run", tmp_path / "in", "--key=client", "--runner", "DaskRunner", "--estimates", job.estimates.name
    )
    assert (ran.status, ran.err) == (0, "read 4,201 = sketched 4,200 + rejected 1 + late 0\n")
    assert {line["events"] for line in lines(job.estimates)} == {len(ROWS)}


def test_a_worker_that_dies_doubles_nothing(flags, tmp_path):
    """It dies after the files are read, and takes the sketches and counters that it held along."""
    fuse = tmp_path / "fuse"
    fuse.mkdir()

    def dies_once(totals):
        with suppress(FileNotFoundError):
            fuse.rmdir()
            os._exit(1)
        return totals

    job = replace(file_job(tmp_path, beam_flags=flags), statistics=(as_statistic(dies_once),))
    found = run_job(job), counts(job)
    assert not fuse.exists()
    assert found == local_counts(job, tmp_path)


def test_views_are_kept_apart(cluster, tmp_path, run_cli, monkeypatch):
    monkeypatch.setattr(dask_cluster, "local_cluster", lambda: nullcontext(cluster))
    (events := tmp_path / "views.csv").write_text("a,n\nx,1\ny,2\nx,3\n")
    (config := tmp_path / "views.toml").write_text('[run.views.all]\n[run.views.some]\nwhere = "n > 1"\n')
    flags = ("--key=a", "--value=n", "--stat=total", "--config", config, "--runner=DaskRunner")
    ran = run_cli("run", events, *flags, "--estimates", f"{tmp_path}/views/")
    assert "some: read 3 = sketched 2 + rejected 0 + late 0 + filtered 1" in ran.err
    records = [json.loads(file.read_text()) for file in (tmp_path / "views").glob("*.jsonl")]
    assert {record["view"]: record["value"] for record in records} == {"all": 6, "some": 5}

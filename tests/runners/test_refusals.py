"""What a runner would get wrong is refused before anything starts, is downloaded or is written."""

import shutil
import socket
from dataclasses import replace

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.dask.dask_runner import DaskRunner

from freqsketch.pipelines.jobs.access import Workers, check_access
from freqsketch.pipelines.jobs.runners import launch
from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms import BuildSketch, ReadFiles
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.io.kafka.client.connection import Cluster
from freqsketch.transforms.io.kafka.source import KafkaInput
from freqsketch.transforms.io.sinks.destination import Destination
from tests.support import prism
from tests.support.jobs import run_job

from .jobs import FIELDS, HOURS, KINDS, file_job, job_of

POOL = "--runner=PortableRunner --job_endpoint={0} --environment_type=EXTERNAL --environment_config={0}"
IMAGE = "--runner=PortableRunner --job_endpoint={0} --environment_type=DOCKER --environment_config=worker"
DASK = "--runner=DaskRunner --dask_client_address={0}"


@pytest.fixture
def nobody():
    """An address at which nothing listens."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--runner=PrismRunner --prism_location=folder://prism.zip", "would download"),
        ("--runner=FlinkRunner", "needs --flink_job_server_jar .* would download"),
        ("--runner=SparkRunner", "cannot be used"),
        ("--runner=TestDirectRunner", "cannot be used"),
        ("--runner=PortableRunner", "needs --job_endpoint"),
        ("--runner=PortableRunner --job_endpoint={0}", "where workers that have freqsketch run"),
        ("--runner=PortableRunner --job_endpoint={0} --environment_type=EXTERNAL", "--environment_config"),
        ("--runner=DataflowRunner", "--sdk_container_image"),
        ("--job_endpoint={0}", "needs --runner=PortableRunner"),
        ("--dask_client_address={0}", "needs --runner=DaskRunner"),
        ("--runner=DaskRunner --dask_npartitions=0", "1 or more"),
        ("--no_wait_until_finish", "without this process"),
        (f"{POOL} --environment_type=LOOPBACK --no_wait_until_finish", "outlive this process"),
    ],
)
def test_flags(flags, message, nobody):
    with pytest.raises(ArgumentError, match=message):
        launch(flags.format(nobody).split(), live=False)


@pytest.mark.parametrize(
    ("flags", "source", "estimates", "message"),
    [
        (DASK, "topic", "out/", "cannot read a topic"),
        (DASK, "-", "out/", "cannot read a pipe or standard input"),
        (POOL, "-", "out/", "cannot read a pipe or standard input"),
        (DASK, "in.csv", "-", "cannot write to standard output: give `estimates`"),
        (POOL, "topic", "-", "cannot write to standard output: give `estimates`"),
        (POOL, "topic", "out.csv", r"cannot safely add to one file: .*/out/\*\.csv$"),
        (IMAGE, "in.csv", "out/", "cannot see in.csv"),
        (IMAGE, "topic", "out/", "would be lost on a worker's own disk"),
    ],
)
def test_places(flags, source, estimates, message, nobody, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    topic = KafkaInput(Cluster(nobody), ("topic",), FIELDS, windows=HOURS)
    job = job_of(
        topic if source == "topic" else FileInput((source,), FIELDS),
        tmp_path,
        estimates=Destination.parse(estimates),
        beam_flags=flags.format(nobody).split(),
    )
    with pytest.raises(ArgumentError, match=message):
        run_job(job)
    assert not list(tmp_path.iterdir())


def test_any_worker_can_discard_estimates(tmp_path):
    job = job_of(
        FileInput(("folder://in",), FIELDS), "folder://out", estimates=Destination.parse("/dev/null")
    )
    check_access(job.built(), Workers.ISOLATED)
    with pytest.raises(ArgumentError, match="cannot write to /dev/zero"):
        check_access(replace(job, estimates=Destination.parse("/dev/zero")).built(), Workers.ISOLATED)


def test_the_public_transforms_refuse_beam_s_own_dask_runner(tmp_path):
    def begin():
        return beam.Pipeline(DaskRunner(), PipelineOptions([]))

    with pytest.raises(ArgumentError, match="drops windows"):
        begin() | beam.Create(["a"]) | beam.WindowInto(beam.window.FixedWindows(1)) | BuildSketch.Globally()
    with pytest.raises(ArgumentError, match="repeats a first pass"):
        begin() | beam.Create(["a"]) | BuildSketch.Globally(KINDS["ppswor"])
    with pytest.raises(ArgumentError, match="mixes rejects"):
        begin() | ReadFiles(file_job(tmp_path).input.paths, key="client")


def test_a_job_server_that_is_not_there(nobody, tmp_path):
    flags = [*POOL.format(nobody).split(), "--job_server_timeout=1"]
    with pytest.raises(ArgumentError, match=f"no job server answers at --job_endpoint {nobody}"):
        run_job(file_job(tmp_path, beam_flags=flags))


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip.Exception), ("true", pytest.fail.Exception)])
def test_without_go_the_tests_skip_except_in_ci(ci, outcome, tmp_path, monkeypatch):
    (tmp_path / "bash").symlink_to(shutil.which("bash"))
    for name, value in {"PATH": tmp_path, "XDG_CACHE_HOME": tmp_path, "CI": ci}.items():
        monkeypatch.setenv(name, str(value))
    with pytest.raises(outcome, match="needs Go"):
        prism.prism_program()

"""Prism and its workers for tests and benchmarks, started through infra/prism."""

import json
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import grpc
import pytest
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc

from .broker import free_ports

SCRIPT = Path(__file__).parents[2] / "infra" / "prism"


def prism_program(command="build"):
    """The path of Prism, or with "boot" of Beam's program that starts a worker."""
    built = subprocess.run([SCRIPT, command], capture_output=True, text=True, check=False)
    if built.returncode and not shutil.which("go"):
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up("this test runs Prism, which needs Go to be built")
    assert built.returncode == 0, built.stderr
    return built.stdout.strip()


@contextmanager
def prism():
    """Gives its job endpoint. It listens on every interface, so keep the block short."""
    with prism_process() as (endpoint, _):
        yield endpoint


@contextmanager
def prism_process():
    prism_program()
    [port] = free_ports(1)
    with subprocess.Popen([SCRIPT, "serve", str(port)]) as process:
        try:
            yield f"127.0.0.1:{port}", process
        finally:
            process.kill()


def portable_flags(endpoint, pool):
    return (
        "--runner=PortableRunner",
        f"--job_endpoint={endpoint}",
        "--environment_type=EXTERNAL",
        f"--environment_config={pool}",
        "--experiments=disable_logging_submission_environment",  # it runs `pip freeze`
    )


def cancel_jobs(flags):
    """Cancels every job of the job server that these flags name."""
    [endpoint] = [flag.partition("=")[2] for flag in flags if flag.startswith("--job_endpoint=")]
    with grpc.insecure_channel(endpoint) as channel:
        server = beam_job_api_pb2_grpc.JobServiceStub(channel)
        for job in server.GetJobs(beam_job_api_pb2.GetJobsRequest()).job_info:
            server.Cancel(beam_job_api_pb2.CancelJobRequest(job_id=job.job_id))


class WorkerPool:
    """One process of `python` that runs Beam workers, within a `with` block.

    With `boot`, that program starts each worker, as in the image. `prefix` goes before `python`.
    """

    def __init__(self, python, environment=None, *, boot=None, folder=None, prefix=()):
        self._process = subprocess.Popen(
            [*prefix, python, "-P", Path(__file__).with_name("worker_pool.py"), *filter(None, [boot])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder or tempfile.gettempdir(),
            env=environment,
        )

    def __enter__(self):
        self.address = self._process.stdout.readline().strip()
        assert self.address, "the worker pool did not start"
        return self

    def __exit__(self, *_):
        try:
            self._process.communicate(timeout=30)  # at the end of its input it stops its workers
        finally:
            self._process.kill()

    def kill(self):
        self._process.kill()

    def usage(self):
        """What its workers have sent, stored and spent since the last call, and where their code is."""
        print(file=self._process.stdin, flush=True)
        return SimpleNamespace(**json.loads(self._process.stdout.readline()))

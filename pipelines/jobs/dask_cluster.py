"""Connects to a Dask cluster, or starts one, and checks that its workers can do the job."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import distributed

from ...sketches.errors import ArgumentError
from ...transforms.io import filesystem
from .access import local_destinations, local_inputs
from .job import Job


@contextmanager
def dask_client(job: Job, address: str | None, scheduler_file: str | None, seconds: int) -> Iterator[None]:
    """Makes a client Dask's current one. With no cluster named, each core gets a worker process."""
    if not (address or scheduler_file):
        with local_cluster() as cluster, distributed.Client(cluster):
            yield
        return
    where = address or scheduler_file
    if scheduler_file and not Path(scheduler_file).is_file():  # Dask would wait for it without end
        raise ArgumentError(f"there is no --dask_scheduler_file {scheduler_file}")
    try:
        client = distributed.Client(address, scheduler_file=scheduler_file, timeout=seconds)
    except (OSError, ValueError) as error:
        raise ArgumentError(f"no Dask scheduler answers at {where}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, seconds)
        except TimeoutError:
            raise ArgumentError(f"the Dask cluster at {where} has had no worker for {seconds} s") from None
        _check_version(client)
        _check_paths(client, job)
        yield


def local_cluster(workers: int | None = None) -> Any:
    """Worker processes of one thread each, which only this machine can reach."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health pages cannot be turned off
    )


def _check_version(client: Any) -> None:
    ours = metadata.version("freqsketch")
    for worker, theirs in client.run(metadata.version, "freqsketch", on_error="return").items():
        if theirs != ours:
            found = theirs if isinstance(theirs, str) else "none"
            raise ArgumentError(f"the Dask worker {worker} needs freqsketch {ours}, and has {found}")


def _check_paths(client: Any, job: Job) -> None:
    """A folder of the same name on a worker's own disk would take the results without a word."""
    with ExitStack() as markers:
        names = {
            os.path.realpath(file.path): path
            for path in local_inputs(job)
            for file in filesystem.match(path)[:1]
        }
        for path in (place.name for _, place in local_destinations(job)):
            folder = next(folder for folder in (Path(path), *Path(path).parents) if folder.is_dir())
            names[markers.enter_context(tempfile.NamedTemporaryFile(dir=folder, prefix=".")).name] = path
        for worker, unseen in client.run(_unseen, list(names)).items():
            if unseen:
                raise ArgumentError(
                    f"the Dask worker {worker} does not share {names[unseen[0]]} with this process: "
                    "use a folder that all mount at one path, or a URL such as s3://"
                )


def _unseen(paths: list[str]) -> list[str]:
    return [path for path in paths if not Path(path).exists()]

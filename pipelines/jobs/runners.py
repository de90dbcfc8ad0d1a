"""Chooses the Beam runner from Beam's own flags, and refuses what that runner would get wrong."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.options import pipeline_options
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.runner import create_runner

from ...sketches.errors import ArgumentError, suggest
from ...transforms.runners.flags import cluster_flags, parse_flags
from ...transforms.runners.live import LiveRunner
from .access import Workers
from .job import Job

# Left to itself, DirectRunner tries to download Prism, so each of these names means our own choice.
_LOCAL = {"direct", "switchingdirect", "bundlebaseddirect", "fnapi", "live"}
_NAMES = ["DirectRunner", "PortableRunner", "PrismRunner", "FlinkRunner", "DataflowRunner", "DaskRunner"]
# Without a job server to submit to, Beam starts one, which it downloads unless this flag names a file.
_PROGRAMS = {"prism": "prism_location", "flink": "flink_job_server_jar"}
_DASK_SECONDS = 30


@dataclass(frozen=True)
class Launch:
    """An empty pipeline, and what a job must know about the runner that it is on."""

    pipeline: beam.Pipeline
    workers: Workers = Workers.HERE
    detached: bool = False
    """Whether the job is only submitted or translated, and not waited for."""
    connect: Callable[[Job], AbstractContextManager[None]] = lambda _: nullcontext()
    """The pipeline must be run within this."""


def launch(beam_flags: Sequence[str], *, live: bool) -> Launch:
    """A pipeline for files, or with `live` for topics."""
    flags = parse_flags(beam_flags)
    options = pipeline_options.PipelineOptions(
        [flag for flag in beam_flags if not flag.startswith("--dask_")]
    )
    options.view_as(pipeline_options.StandardOptions).streaming = live
    options.view_as(pipeline_options.SetupOptions).save_main_session = False
    name = _short(flags.runner or "direct")
    if name not in {*_LOCAL, *map(_short, _NAMES)}:
        hint = suggest(flags.runner, _NAMES) or f"; there are {', '.join(_NAMES)}"
        raise ArgumentError(f"the runner {flags.runner} cannot be used{hint}")
    _refuse_stray_flags(name, flags)
    if name in (*_LOCAL, "dask"):
        _refuse_cluster_flags(beam_flags)
    if name in _LOCAL:
        return _local(options, flags, live=live)
    if name == "dask":
        return _dask(options, flags, live=live)
    return _dataflow(options, flags) if name == "dataflow" else _portable(name, options, flags)


def _short(runner: str) -> str:
    return runner.rpartition(".")[2].lower().removesuffix("runner")


def _refuse_stray_flags(name: str, flags: Namespace) -> None:
    """Or a job meant for a cluster would quietly run on this machine."""
    for flag, value in vars(flags).items():
        if value and flag.startswith("dask_") and name != "dask":
            raise ArgumentError(f"--{flag} needs --runner=DaskRunner")
    if flags.job_endpoint and name not in ("portable", *_PROGRAMS):
        raise ArgumentError("--job_endpoint needs --runner=PortableRunner")
    if not flags.pipeline_type_check:
        raise ArgumentError("--no_pipeline_type_check cannot be used: the job's types choose its coders")
    if flags.no_wait_until_finish and name in (*_LOCAL, "dask"):
        raise ArgumentError("--no_wait_until_finish needs a runner that goes on without this process")


def _refuse_cluster_flags(beam_flags: Sequence[str]) -> None:
    """Beam would ignore them: --dry_run would run the job, and --region looks as if it chose records."""
    given = [flag.partition("=")[0] for flag in beam_flags]
    if given and (stray := next(filter(cluster_flags().__contains__, given), None)):
        hint = "; on this machine, use --direct_num_workers" if stray == "--num_workers" else ""
        raise ArgumentError(f"{stray} is Beam's flag for a cluster, and needs that cluster's --runner{hint}")


def _local(options: Any, flags: Namespace, *, live: bool) -> Launch:
    if flags.direct_num_workers < 0:
        raise ArgumentError("--direct_num_workers must be 1 or more, or 0 for one on each core")
    if not live:
        # Beam's default mode runs the workers as threads, and our kernels and Arrow release the GIL.
        return Launch(beam.Pipeline(FnApiRunner(), options))
    if flags.direct_num_workers != 1 or flags.direct_running_mode != "in_memory":
        raise ArgumentError(
            "a local topic job has one worker; --direct_num_workers and --direct_running_mode are for files"
        )
    return Launch(beam.Pipeline(LiveRunner(), options))


def _dask(options: Any, flags: Namespace, *, live: bool) -> Launch:
    if live:
        raise ArgumentError("Dask runs jobs on files, and cannot read a topic: use Flink or Dataflow")
    try:
        from ...transforms.runners.dask import DaskRunner
        from .dask_cluster import dask_client
    except ModuleNotFoundError as error:
        raise ArgumentError(
            f"DaskRunner needs {error.name}: install freqsketch with its extra [dask]"
        ) from None
    address, file = flags.dask_client_address, flags.dask_scheduler_file
    seconds = flags.dask_connection_timeout or _DASK_SECONDS
    return Launch(
        beam.Pipeline(DaskRunner(flags.dask_npartitions), options),
        workers=Workers.ELSEWHERE if address or file else Workers.HERE,
        connect=partial(dask_client, address=address, scheduler_file=file, seconds=seconds),
    )


def _dataflow(options: Any, flags: Namespace) -> Launch:
    if not (flags.sdk_container_image or flags.extra_packages or flags.requirements_file or flags.setup_file):
        raise ArgumentError("Dataflow's workers need freqsketch: name their image with --sdk_container_image")
    try:
        runner = create_runner("DataflowRunner")
    except ImportError:
        raise ArgumentError("DataflowRunner needs Google's clients: add the extra [gcp]") from None
    detached = flags.no_wait_until_finish or flags.dry_run or flags.template_location
    return Launch(beam.Pipeline(runner, options), workers=Workers.ISOLATED, detached=bool(detached))


def _portable(name: str, options: Any, flags: Namespace) -> Launch:
    from ...transforms.runners.job_server import check_endpoint, portable_runner

    if not flags.job_endpoint:
        if name not in _PROGRAMS:
            raise ArgumentError("PortableRunner needs --job_endpoint, the host:port of a job server")
        if not Path(getattr(flags, _PROGRAMS[name]) or "").is_file():
            raise ArgumentError(
                f"{name.title()}Runner needs --{_PROGRAMS[name]} with the path of a file, or --job_endpoint; "
                "otherwise Beam would download a program and run it"
            )
    local = name == "prism" or (name == "flink" and flags.flink_master in ("[auto]", "[local]"))
    workers = _portable_workers(flags, flags.environment_type or ("LOOPBACK" if local else "DOCKER"))
    if flags.no_wait_until_finish and (workers is Workers.HERE or (local and not flags.job_endpoint)):
        raise ArgumentError("--no_wait_until_finish needs a job server and workers that outlive this process")
    return Launch(
        beam.Pipeline(portable_runner(name), options),
        workers=workers,
        detached=flags.no_wait_until_finish,
        connect=lambda _: check_endpoint(flags.job_endpoint, flags.job_server_timeout),
    )


def _portable_workers(flags: Namespace, environment: str) -> Workers:
    named = flags.environment_config or flags.environment_options
    if environment == "LOOPBACK":
        return (
            Workers.ELSEWHERE if "use_loopback_process_worker" in (flags.experiments or ()) else Workers.HERE
        )
    if environment in ("EXTERNAL", "PROCESS") and named:
        return Workers.ELSEWHERE
    if environment == "DOCKER" and (named or flags.sdk_container_image):
        return Workers.ISOLATED
    raise ArgumentError(
        "say where workers that have freqsketch run: --environment_type=LOOPBACK for this process, or with "
        "--environment_config, EXTERNAL for a pool's host:port, DOCKER for an image or PROCESS for a command"
    )

"""The runners that submit through Beam's job API: Prism, Flink, and any other job server."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import grpc  # type: ignore[import-untyped]
from apache_beam.runners.portability.flink_runner import FlinkRunner
from apache_beam.runners.portability.portable_runner import JobServiceHandle, PortableRunner
from apache_beam.runners.portability.prism_runner import PrismRunner

from ...sketches.errors import ArgumentError, FreqsketchError

_RUNNERS = {"portable": PortableRunner, "prism": PrismRunner, "flink": FlinkRunner}
_CONNECT_SECONDS = 15


class _Handle(JobServiceHandle):
    """A handle on a job server whose time limit ends once the job is submitted."""

    def run(self, preparation_id: str) -> Any:
        # Beam puts --job_server_timeout on the streams that follow the job, so a longer job seems to fail.
        self.timeout = None
        return super().run(preparation_id)


def portable_runner(name: str) -> Any:
    class Runner(_RUNNERS[name]):  # type: ignore[misc, valid-type]
        """That runner, with our handle."""

        def create_job_service_handle(self, job_service: Any, options: Any) -> _Handle:
            usual = super().create_job_service_handle(job_service, options)
            return _Handle(job_service, options, usual._retain_unknown_options)

    return Runner()


@contextmanager
def check_endpoint(endpoint: str | None, seconds: int) -> Iterator[None]:
    """Beam would wait minutes for a job server that is not there, and then give no reason."""
    if endpoint:
        with grpc.insecure_channel(endpoint) as channel:
            try:
                grpc.channel_ready_future(channel).result(min(seconds, _CONNECT_SECONDS))
            except grpc.FutureTimeoutError:
                raise ArgumentError(f"no job server answers at --job_endpoint {endpoint}") from None
    try:
        yield
    except grpc.RpcError as error:
        raise FreqsketchError(
            f"the job server failed, and its log should say why: {error.code().name}: {error.details()}"
        ) from error

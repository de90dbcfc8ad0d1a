"""Listing and writing on S3, with the client that Beam's options describe.

Beam's own file system lists all that lies below a prefix, cannot write an empty file, and logs tracebacks.
"""

import contextlib
import copy
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

from apache_beam.io.aws.s3filesystem import S3FileSystem
from apache_beam.io.aws.s3io import S3IO
from apache_beam.io.filesystems import FileSystems

from .remote import Remote, as_os_errors
from .tree import Version

_HELD_BYTES = 8 << 20
_CLIENT_SECONDS = 60  # after which a file of credentials is read again


class _Options(S3FileSystem):
    """Beam gives the options that are in force only to the file systems that it makes."""

    def __init__(self, pipeline_options: Any) -> None:
        super().__init__(pipeline_options)
        self.options = pipeline_options

    @classmethod
    def scheme(cls) -> str:
        return "freqsketch-options"


_recent = threading.local()


def _client_now() -> Any:
    """A client costs a tenth of a second, so a thread keeps it for a while, unless its settings change."""
    options = FileSystems.get_filesystem(f"{_Options.scheme()}://").options
    variables = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    circumstances = os.getpid(), options, variables, time.monotonic() // _CLIENT_SECONDS
    if getattr(_recent, "circumstances", None) != circumstances:
        _recent.client, _recent.circumstances = S3IO(options=options).client, circumstances
    return _recent.client


class S3(Remote):
    """Buckets, listed a folder at a time unless every depth is wanted."""

    _lists_by_level = True

    def __init__(self, url: str) -> None:
        super().__init__(url)
        with as_os_errors():
            self._beams_client = _client_now()
        self._client = self._beams_client.client

    def open(self, path: str) -> BinaryIO:
        with as_os_errors():  # Beam's client keeps the state of one download, so each file has a copy.
            return cast(BinaryIO, S3IO(client=copy.copy(self._beams_client)).open(path, "rb"))

    def version(self, path: str) -> Version | None:
        bucket, key = _split(path)
        with as_os_errors():
            try:
                found = self._client.head_object(Bucket=bucket, Key=key)
            except self._client.exceptions.ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                    return None
                raise
        return found["ContentLength"], found["LastModified"].timestamp()

    @contextlib.contextmanager
    def write_whole(self, path: str) -> Iterator[BinaryIO]:
        """An object is replaced only once its upload is complete, so it needs no temporary name."""
        with tempfile.SpooledTemporaryFile(_HELD_BYTES) as held:
            yield cast(BinaryIO, held)
            held.seek(0)
            with as_os_errors():
                self._client.upload_fileobj(held, *_split(path), {"ContentType": "application/octet-stream"})

    def _has_files(self, folder: str) -> bool:
        bucket, prefix = _split(folder)
        with as_os_errors():
            return bool(self._client.list_objects_v2(Bucket=bucket, Prefix=prefix, MaxKeys=1).get("Contents"))

    def _objects(self, start: str, deep: bool) -> Iterator[tuple[str, Version]]:
        bucket, prefix = _split(start)
        level = {} if deep else {"Delimiter": "/"}
        with as_os_errors():
            for page in self._client.get_paginator("list_objects_v2").paginate(
                Bucket=bucket, Prefix=prefix, **level
            ):
                for file in page.get("Contents", ()):
                    yield f"s3://{bucket}/{file['Key']}", (file["Size"], file["LastModified"].timestamp())
                for folder in page.get("CommonPrefixes", ()):
                    yield f"s3://{bucket}/{folder['Prefix']}", (0, 0)


def _split(url: str) -> tuple[str, str]:
    bucket, _, key = url.removeprefix("s3://").partition("/")
    return bucket, key

"""The current version of a Delta table, as its makers' library gives it."""

import json
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from .....sketches.errors import ArgumentError
from ....model.errors import SourceError
from ...extras import require
from ...filesystem import FileInfo, is_local, join
from .delta_times import PartitionTimes
from .folders import place_of

DELTA_LOG = "_delta_log"

_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
"""The features of the protocol that are obeyed, or that do not change how a column is read."""

_EXPORT = "export it to Parquet with the engine that writes it, and read that"


@dataclass(frozen=True)
class DeltaFile:
    """What a table's log says of one live file."""

    info: FileInfo
    table: str
    table_id: str
    """It stays the same through every write to the table."""
    schema: pa.Schema
    """The table's columns. Each field's metadata has its name in the files, if the table maps columns."""
    partition: Mapping[str, pa.Scalar]
    uri: str
    """Its name in the log."""
    times: PartitionTimes
    deleted: bytes = b""
    """A bit for each row, deflated; the rows past the last bit are kept."""


def live_files(root: str) -> dict[str, DeltaFile]:
    """The files of the table's latest version, by their places."""
    deltalake = require("deltalake", "delta", f"{root} is a Delta table, and reading it")
    try:
        table = deltalake.DeltaTable(root, storage_options=_storage_options(root))
        _check_protocol(table, root)
        schema = pa.schema(table.schema().to_arrow())
        files = {file.info.path: file for file in _added(table, root, schema)}
        if "deletionVectors" in (table.protocol().reader_features or ()):
            for place, deleted in _deletions(table, root):
                if place not in files:
                    raise SourceError(
                        f"the Delta table {root} has a deletion vector for {place}, not its file"
                    )
                files[place] = replace(files[place], deleted=deleted)
    except (deltalake.exceptions.DeltaError, OSError, json.JSONDecodeError, pa.ArrowException) as error:
        cause = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split())
        raise ArgumentError(f"cannot read the Delta table {root}: {cause}") from error
    return files


def _storage_options(root: str) -> dict[str, str]:
    """boto3, which reads the files, takes these endpoints as they are."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if not (endpoint and root.startswith("s3://")):
        return {}
    return {"AWS_ENDPOINT_URL": endpoint, "AWS_ALLOW_HTTP": str(endpoint.startswith("http://")).lower()}


def _check_protocol(table: Any, root: str) -> None:
    if unknown := sorted(set(table.protocol().reader_features or ()) - _FEATURES):
        raise ArgumentError(f"the Delta table {root} uses {', '.join(unknown)}, which is not read; {_EXPORT}")
    if table.metadata().configuration.get("delta.columnMapping.mode") == "id":
        raise ArgumentError(f"the Delta table {root} uses column mapping by id, which is not read; {_EXPORT}")


def _added(table: Any, root: str, schema: pa.Schema) -> Iterator[DeltaFile]:
    names, table_id = table.metadata().partition_columns, table.metadata().id
    times = PartitionTimes(join(root, DELTA_LOG))
    for batch in pa.table(table.get_add_actions()).to_batches():
        columns = (batch[name].to_pylist() for name in ("path", "size_bytes", "modification_time"))
        for row, (uri, size, modified) in enumerate(zip(*columns, strict=True)):
            partition = {name: batch["partition"][row][name] for name in names}
            info = FileInfo(_place(uri, root), size, modified / 1000)
            yield DeltaFile(info, root, table_id, schema, partition, uri, times)


def _deletions(table: Any, root: str) -> Iterator[tuple[str, bytes]]:
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            bits = np.packbits(~kept.values.to_numpy(zero_copy_only=False))
            yield _place(uri, root), zlib.compress(bits.tobytes())


def _place(uri: str, root: str) -> str:
    """The log has URIs, which are relative unless the table is a shallow clone."""
    path = re.sub(r"^s3[an]://", "s3://", re.sub(r"^file:(//)?", "", unquote(uri)))
    return place_of(join(root, path) if is_local(path) else path)

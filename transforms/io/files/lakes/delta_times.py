"""The times by which a Delta table is partitioned, where its log has them without a zone."""

import json
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ....model.clock import parse_zone
from ....model.errors import SourceError
from ...decoders.rules.zones import to_instants
from ...filesystem import Search, join, read_whole

# Spark wrote its own clock's time, with no needless digits. Libraries write UTC, with six after the point.
_LOCAL = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d{1,5})?")


class PartitionTimes:
    """The library takes all such times for UTC, and keeps no trace of their spelling, so the log is read."""

    def __init__(self, log: str) -> None:
        self._log = log
        self.has_moved = False
        """Whether a time has been given that differs from the library's."""
        self._texts: dict[str, dict[str, str | None]] = {}

    def instant(self, uri: str, column: str, given: pa.Scalar, timezone: str | None) -> pa.Scalar:
        """A file's partition value, which the library has `given`, if local times are in `timezone`."""
        if not (timezone and given.is_valid and pa.types.is_timestamp(given.type) and given.type.tz):
            return given
        if not _LOCAL.fullmatch(self._of(unquote(uri)).get(column) or ""):
            return given
        instant = int(to_instants(np.array([given.value]), parse_zone(timezone))[0])
        self.has_moved |= instant != given.value
        return pa.scalar(instant, given.type)

    def _of(self, path: str) -> dict[str, str | None]:
        try:
            while path not in self._texts and (add := next(self._additions, None)):
                self._texts.setdefault(unquote(add["path"]), dict(add.get("partitionValues") or {}))
            return self._texts[path]
        except (OSError, ValueError, KeyError) as error:
            raise SourceError(f"cannot read the partition of {path} from {self._log}: {error}") from error

    @cached_property
    def _additions(self) -> Iterator[dict[str, Any]]:
        """Those of the commits and checkpoints, the newest first, and then of the checkpoints' sidecars."""
        search = Search()
        paths = (
            join(folder, name)
            for folder in (self._log, join(self._log, "_sidecars"))
            for name in sorted(search.children(folder).files, reverse=True)
            if not name.startswith(".")
        )
        return (action["add"] for path in paths for action in _actions(path) if action.get("add"))


def _actions(path: str) -> list[dict[str, Any]]:
    if path.endswith(".json"):
        return [json.loads(line) for line in read_whole(path).splitlines() if line.strip()]
    if path.endswith(".parquet"):
        checkpoint = pq.ParquetFile(pa.BufferReader(read_whole(path)))
        return list(checkpoint.read(["add.path", "add.partitionValues"]).to_pylist())
    return []

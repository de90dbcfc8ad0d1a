"""Keep of a job's files those that count, where the metadata of a table around them says which do."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath

from .....sketches.errors import ArgumentError
from ...filesystem import FileInfo, Search, is_local
from . import spark
from .delta import DELTA_LOG, DeltaFile, live_files
from .folders import ancestors, find, place_of

Member = tuple[FileInfo, DeltaFile | None]
"""A file that counts, with what its table's log says of it."""

_DELTA, _STREAM, _COMMITS = "a Delta table", "the output of a Spark stream", "the output of a Databricks job"
_HUDI, _ICEBERG = "a Hudi table", "an Iceberg table"
_MARKERS = {
    _HUDI: ".hoodie/*",
    "a Paimon table": "schema/schema-0",
    _DELTA: f"{DELTA_LOG}/*",  # before Iceberg, whose metadata UniForm adds to a Delta table
    _ICEBERG: "metadata/*.metadata.json*",
    "a Lance table": "_versions/*.manifest",
    _STREAM: "_spark_metadata/*",
}
_HIVE_ACID = re.compile(r"(base|(delete_)?delta_\d{7})_\d{7}(_\d{4})?(_v\d+)?")
_DUCKLAKE = re.compile(r"ducklake-[-0-9a-f]{36}(-delete)?\.parquet")
_DATA_FILE = re.compile(r"\.(parquet|orc|avro)$")
_METADATA = {DELTA_LOG, "_change_data", "_spark_metadata", ".hoodie", "metadata"}

_log = logging.getLogger(__name__)


@dataclass
class _Table:
    """A folder whose metadata says which files count."""

    root: str
    kind: str
    counts: Callable[[str], bool] | None = None
    """Judges a file by its name, for Spark's logs."""

    @cached_property
    def live(self) -> dict[str, DeltaFile]:
        return live_files(self.root)

    def claims(self, place: str) -> bool:
        """Whether this may be one of its data files. Its log, or a note that lies in it, is a plain file."""
        if place.removeprefix(self.root).lstrip("/\\").replace(os.sep, "/").partition("/")[0] in _METADATA:
            return False
        plain = PurePath(place).suffix and not _DATA_FILE.search(place)
        return not (plain and self.kind in (_DELTA, _ICEBERG, _HUDI))


@dataclass
class Lake:
    """The tables that one job's paths lead into. Each is read once, so the job sees one version of it."""

    _search: Search = field(default_factory=Search)
    _tables: dict[str, _Table | None] = field(default_factory=dict)
    _commits: dict[str, _Table] = field(default_factory=dict)
    _left_out: Counter[tuple[str, str]] = field(default_factory=Counter)

    def members(self, path: str, alone: bool) -> list[Member] | None:
        """The files that count of those that `path` names, or None if it names none.

        A file that is named `alone` is read even if its table is not, or no longer has it.
        """
        if not (found := self._search.match(path, also=DELTA_LOG)):
            return None
        one_file = len(found) == 1 and found[0].path in (path, str(PurePath(path)))
        groups: defaultdict[tuple[str, str], list[FileInfo]] = defaultdict(list)
        tables, members = {}, list[Member]()
        for file in found:
            if table := self._table_of(file.path):
                tables[table.root, table.kind] = table
                groups[table.root, table.kind].append(file)
            else:
                members.append((file, None))
        for name, files in groups.items():
            table = tables[name]
            try:
                kept = self._select(table, path, files)
            except ArgumentError:
                if not (alone and one_file):
                    raise
                kept = []
            if alone and one_file and not kept:
                kept = [(files[0], None)]
                _log.warning("%s is read as it is, whatever counts of it in %s, %s", path, *name)
            elif not kept or table.counts:
                self._left_out[name] += len(files) - len(kept)
            members += kept
        return sorted(members, key=lambda member: member[0].path)

    def report(self) -> None:
        for (root, kind), count in (+self._left_out).items():
            _log.warning(
                "%s is %s, by whose log %s of the files named do not count", root, kind, f"{count:,}"
            )

    def _select(self, table: _Table, path: str, files: list[FileInfo]) -> list[Member]:
        places = {place_of(file.path): file for file in files}
        whole = DELTA_LOG not in path and any(DELTA_LOG in PurePath(file.path).parts for file in files)
        if not (whole and table.kind == _DELTA) and not any(map(table.claims, places)):
            return [(file, None) for file in files]
        if table.counts:
            return [(file, None) for file in files if table.counts(PurePath(file.path).name)]
        if table.kind != _DELTA:
            raise ArgumentError(
                f"{table.root} is {table.kind}, which is not read: its files may hold rows since replaced "
                "or deleted; export the table to Parquet with an engine that reads it, and give that folder"
            )
        if len(places) == 1 and not whole and (place := next(iter(places))) == place_of(path):
            return [(files[0], table.live[place])] if place in table.live else []
        # A live file that the folder lacks, or hides, is still one of its files.
        within = place_of(path) + (os.sep if is_local(path) else "/")
        return [
            (places.get(place, entry.info), entry)
            for place, entry in table.live.items()
            if whole or place in places or place.startswith(within)
        ]

    def _table_of(self, path: str) -> _Table | None:
        place = place_of(path)
        folder, name = next(ancestors(place)), PurePath(place).name
        table = self._table_around(folder)
        if table is None and is_local(path):  # a partition may be a link to another disk
            table = self._table_around(os.path.dirname(os.path.abspath(path)))  # noqa: PTH100, PTH120
        if table is None and _DUCKLAKE.fullmatch(name):
            return _Table(folder, "a DuckLake table")
        if table is None and spark.TRANSACTION.match(name):
            if folder not in self._commits:
                logs = (find(self._search, folder, pattern) for pattern in ("_started_*", "_committed_*"))
                self._commits[folder] = _Table(folder, _COMMITS, spark.committed(*logs))
            return self._commits[folder]
        return table

    def _table_around(self, folder: str) -> _Table | None:
        """The nearest table that is this folder, or holds it."""
        if folder not in self._tables:
            above = next(ancestors(folder), None)
            self._tables[folder] = self._table_at(folder, above) or (
                self._table_around(above) if above else None
            )
        return self._tables[folder]

    def _table_at(self, folder: str, above: str | None) -> _Table | None:
        if above and _HIVE_ACID.fullmatch(PurePath(folder).name):
            return _Table(above, "a Hive ACID table")
        for kind, marker in _MARKERS.items():
            if log := find(self._search, folder, marker):
                return _Table(folder, kind, spark.streamed(log) if kind == _STREAM else None)
        return None

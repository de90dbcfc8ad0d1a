"""What was written, as plain values, and how it is compared."""

import csv
import json

import fastavro
import pyarrow.parquet as pq

from .events import STATISTICS, answers, in_view, micros, valid, windowed


def records_in(path):
    """A file's records, read without freqsketch."""
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    if path.suffix == ".avro":
        with path.open("rb") as stream:
            return list(fastavro.reader(stream))
    lines = path.read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(lines) if path.suffix == ".csv" else map(json.loads, lines))


def files_in(folder):
    return {str(path.relative_to(folder)): records_in(path) for path in folder.rglob("*") if path.is_file()}


def assert_same_records(today, released, place):
    """Fields may be added. A sketch may take a newer layout, so its bytes are left to `query`."""
    assert len(today) == len(released) > 0, place
    for new, old in zip(today, released, strict=True):
        fields = [name for name in old if name not in ("version", "checksum", "sketch")]
        assert [name for name in new if name in old] == list(old), place
        assert {name: new[name] for name in fields} == {name: old[name] for name in fields}, place


def by_cell(records):
    """The last value of each statistic, for each (window's start, group) that has events."""
    cells = {}
    for record in records:
        if record["statistic"] in STATISTICS:
            start = record.get("window_start")
            cell = cells.setdefault((micros(start) if start else None, record.get("group") or None), {})
            cell[record["statistic"]] = float(record["value"])
    return cells


def queried(run_cli, *arguments):
    return by_cell(run_cli("query", *arguments, *(f"--stat={name}" for name in STATISTICS)).records)


def true(cells):
    return {cell: answers(rows) for cell, rows in cells.items()}


AMENDED = {
    "amended-folder": ("amended/folder", {"minutes": 1, "by": "region"}),
    "amended-file": ("amended/log.avro", {"minutes": 1, "by": "region"}),
    "amended-topic": ("kafka://BROKER/amended", {"minutes": 1, "by": "region"}),
    "amended-sliding": ("amended/sliding", {"minutes": 2, "slide": 1}),
    "amended-views": ("amended/views", {"minutes": 1}),
}
"""Where each group that keeps late records stores its sketches, and its windows."""


def assert_every_row_counts_once(run_cli, group, place, rows):
    for view in ("europe", "hashed") if group == "amended-views" else ("",):
        cells = windowed(in_view(valid(rows), view), **AMENDED[group][1])
        assert queried(run_cli, place, "--each", f"--view={view}") == true(cells), view


def kinds_among(records):
    """Whether each stored record is of late rows, and whether it is a retraction."""
    return {
        ("+late:" in one["sources"][0], not (one["events"] or one["rejected"] or one["late"]))
        for one in records
    }

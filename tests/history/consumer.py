"""A consumer written from the formats page of release a212a39 alone. It imports nothing of ours.

It knows only that release's fields, so it is right only if writers still retract what they supersede.
"""

import io
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import fastavro

_ENVELOPE = fastavro.parse_schema(
    {
        "type": "record",
        "name": "freqsketch.Sketch",
        "fields": [
            {"name": "magic", "type": {"type": "fixed", "name": "Magic", "size": 4}},
            {"name": "version", "type": "int"},
            {"name": "kind", "type": "string"},
            {"name": "seed", "type": "long"},
            {"name": "size", "type": "long"},
            {"name": "events", "type": "long"},
            {"name": "total", "type": "double"},
        ],
    }
)


class Stored(NamedTuple):
    """One stored record."""

    name: str | tuple[str, ...]
    """That of the merge that made it, or else its sources."""
    start: int | None
    end: int | None
    group: str | None
    final: bool
    events: int
    sketch: bytes

    @property
    def identity(self):
        return self[:4]

    @property
    def total(self):
        return fastavro.schemaless_reader(io.BytesIO(self.sketch), _ENVELOPE)["total"]


@lru_cache(4096)
def records_in(container):
    """The records of a file or message."""
    rows = list(fastavro.reader(io.BytesIO(container))) if container else []
    assert all(row["version"] == 1 for row in rows)
    fields = ("window_start", "window_end", "group", "final", "events", "sketch")
    return [Stored(row["merged_by"] or tuple(row["sources"]), *map(row.get, fields)) for row in rows]


def files_at(place):
    path = Path(place)
    files = sorted(path.iterdir()) if path.is_dir() else [path] if path.exists() else []
    return [file for file in files if not file.name.startswith((".", "_"))]


def logs_of_files(files):
    return tuple((file.read_bytes(),) for file in files)


def logs_of_messages(messages):
    """A topic's (key, value) pairs as one log of each key's last message, as compaction leaves it."""
    return (tuple(filter(None, dict(messages).values())),)


def standing(logs):
    """The records that count. Each log is a file or a topic, as its containers in order of writing.

    In a log the last final record of an identity stands, or without one the fullest. Among logs, the fullest.
    """
    best = {}
    for log in logs:
        latest = {}
        for record in (record for container in log for record in records_in(container)):
            old = latest.get(record.identity)
            if old is None or record.final or (not old.final and record.events >= old.events):
                latest[record.identity] = record
        for identity, record in latest.items():
            best[identity] = max(record, best.get(identity, record), key=lambda one: (one.final, one.events))
    return [record for record in best.values() if record.events]

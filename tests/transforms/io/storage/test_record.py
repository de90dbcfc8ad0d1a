import io
import tracemalloc
from pathlib import Path

import fastavro
import pytest

from freqsketch.sketches.errors import FormatError
from freqsketch.transforms.io.sinks.encodings import StoredSketches
from freqsketch.transforms.io.storage.record import from_row, identity_of, read_rows, to_row
from tests.support.stored import minutes, part

FIXTURE = Path(__file__).parent / "records-v1.avro"


def rows_of(data):
    return list(read_rows(io.BytesIO(data), len(data)))


def test_the_first_format_is_still_read_and_written():
    rows = rows_of(FIXTURE.read_bytes())
    assert [
        (r.window, r.group, r.sources, r.merged_by, r.final, r.rejected, r.late, r.sketch.events)
        for r in map(from_row, rows)
    ] == [
        (None, None, ("a",), None, True, 0, 0, 0),
        (minutes(0), "日本", ("a",), None, False, 2, 3, 0),
        (minutes(60, 60), "", ("a", "b"), "hours", True, 0, 0, 3),
    ]
    first = fastavro.reader(io.BytesIO(FIXTURE.read_bytes()))
    assert list(fastavro.reader(io.BytesIO(StoredSketches().encode(rows)), first.writer_schema)) == list(
        first
    )
    assert (
        identity_of(rows[1]).decode() == '[["run","a"],"2026-01-31T00:00:00Z","2026-01-31T00:01:00Z","日本"]'
    )


def test_no_altered_byte_changes_a_record_unnoticed():
    data = StoredSketches().encode([to_row(part(0, "aab", group="eu"))])
    expected, refused = rows_of(data), 0
    for at in range(len(data)):
        for flip in (1, 128):
            try:
                rows = rows_of(data[:at] + bytes([data[at] ^ flip]) + data[at + 1 :])
                from_row(rows[0])
            except FormatError:
                refused += 1
            else:
                assert [{name: row[name] for name in expected[0]} for row in rows] == expected, at
    assert refused > len(data)


def test_a_file_cut_short_is_refused():
    data, header = StoredSketches().encode([to_row(part(0, "aab"))]), StoredSketches().encode([])
    for length in set(range(len(data))) - {len(header)}:
        with pytest.raises(FormatError):
            rows_of(data[:length])


def test_a_length_of_gigabytes_allocates_nothing(tmp_path):
    claim = io.BytesIO()
    fastavro.schemaless_writer(claim, "long", 8 << 30)
    size = (tmp_path / "f").write_bytes(StoredSketches().encode([]) + b"\x02" + claim.getvalue() + bytes(99))
    tracemalloc.start()
    try:
        with (tmp_path / "f").open("rb") as file, pytest.raises(FormatError, match="cut short"):
            list(read_rows(file, size))
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_a_later_version_is_named():
    with pytest.raises(FormatError, match="version 2; this release reads 1"):
        rows_of(StoredSketches().encode([to_row(part(0, "a")) | {"version": 2}]))


def test_a_compressed_file_is_refused_before_it_is_inflated():
    reader = fastavro.reader(io.BytesIO(Path(__file__).with_name("records-v1.avro").read_bytes()))
    fastavro.writer(compressed := io.BytesIO(), reader.writer_schema, reader, codec="deflate")
    with pytest.raises(FormatError, match="compressed with 'deflate'"):
        rows_of(compressed.getvalue())

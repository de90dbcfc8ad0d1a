"""Parquet and Avro files: splits, positions, damage, and the Avro project's own test files."""

import io
import json
import os
import random

import avro.datafile
import avro.io
import avro.schema
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fastavro.io.binary_decoder import BinaryDecoder
from fastavro.io.binary_encoder import BinaryEncoder

from freqsketch.sketches.errors import ArgumentError, FreqsketchError
from freqsketch.transforms.model.errors import SourceError
from tests.support.files import file_input, read

ROUNDS = int(os.environ.get("FREQSKETCH_FUZZ_ROUNDS", "60"))
RECORDS = [{"key": None if row % 50 == 0 else f"k{row % 13}", "n": row} for row in range(1, 601)]
PAIRS = [(record["key"], record["n"]) for record in RECORDS if record["key"]]
SCHEMA = {
    "type": "record",
    "name": "Event",
    "fields": [{"name": "key", "type": ["null", "string"]}, {"name": "n", "type": "long"}],
}


def write_avro(path, codec="deflate", records=RECORDS):
    if codec == "zstandard":  # fastavro writes this one only with a further package
        schema = avro.schema.parse(json.dumps(SCHEMA))
        with avro.datafile.DataFileWriter(path.open("wb"), avro.io.DatumWriter(), schema, codec) as writer:
            for record in records:
                writer.append(record)
        return
    with path.open("wb") as stream:
        fastavro.writer(stream, SCHEMA, records, codec=codec, sync_interval=200, sync_marker=bytes(range(16)))


def write_parquet(path, **options):
    pq.write_table(pa.Table.from_pylist(RECORDS), path, row_group_size=40, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "no-suffix"


@pytest.mark.parametrize("write", [write_avro, write_parquet])
@pytest.mark.parametrize("split_bytes", [1, 700, 10**9])
def test_splits_keep_every_record_and_its_number(path, write, split_bytes):
    write(path)
    result = read(path, key="key", value="n", split_bytes=split_bytes)
    assert (result.pairs, result.lines) == (PAIRS, list(range(50, 601, 50)))
    assert (result.splits > 3) == (split_bytes < 10**9)
    splits = file_input(path, key="key", split_bytes=split_bytes).plan().splits
    assert sum(split.bytes for split in splits) == path.stat().st_size


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_every_codec_of_the_avro_specification(path, codec):
    write_avro(path, codec)
    assert read(path, key="key", value="n").pairs == PAIRS


def test_files_without_records(path):
    write_avro(path, records=[])
    assert read(path, key="key").keys == []
    pq.write_table(pa.Table.from_pylist(RECORDS)[:0], path)
    assert read(path, key="key").keys == []


@pytest.mark.parametrize("write", [write_avro, write_parquet])
def test_a_cut_file_and_a_wrong_field_are_refused_at_the_start(path, write):
    write(path)
    with pytest.raises(ArgumentError, match=r"no-suffix.*did you mean 'key'"):
        file_input(path, key="kye").plan()
    whole = path.read_bytes()
    for length in (20, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(SourceError, match=r"no-suffix.* cut short"):
            file_input(path, key="key").plan()


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "xz", "zstandard", "parquet"])
def test_altered_bytes_give_our_error_or_every_record(path, codec):
    write_parquet(path) if codec == "parquet" else write_avro(path, codec)
    whole = path.read_bytes()
    refused = 0
    for seed in range(ROUNDS // 2):
        rng = random.Random(seed)
        altered = bytearray(whole)
        altered[rng.randrange(len(whole))] ^= rng.randrange(1, 256)
        path.write_bytes(altered)
        try:
            result = read(path, key="key", value="n", split_bytes=1500)
        except FreqsketchError:
            refused += 1
        else:
            assert len(result.keys) + len(result.rejects) == len(RECORDS), seed
    assert refused


@pytest.mark.parametrize("name", ["", "-deflate", "-snappy", "-sorted", "-zstd"])
def test_the_avro_projects_files(data_folder, name):
    folder = data_folder / "formats/avro"
    expected = [json.loads(line) for line in (folder / "weather.json").read_text().splitlines()]
    result = read(folder / f"weather{name}.avro", key="station", value="temp", time="time", time_unit="ms")
    kept = [(row["station"], row["temp"], row["time"] * 1000) for row in expected if row["temp"] >= 0]
    assert sorted(zip(result.keys, result.values, result.times, strict=True)) == sorted(kept)
    assert len(result.rejects) == 1


@pytest.mark.parametrize("codec", ["deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_an_avro_block_whose_compressed_data_is_cut_short_is_refused(path, codec):
    write_avro(path, codec)
    whole = path.read_bytes()
    header, block, *others = whole.split(sync := whole[-16:])
    reader, out = BinaryDecoder(io.BytesIO(block)), io.BytesIO()
    count, stored = reader.read_long(), reader.read_bytes()
    BinaryEncoder(out).write_long(count)
    BinaryEncoder(out).write_bytes(stored[: len(stored) // 2])
    path.write_bytes(sync.join([header, out.getvalue(), *others]))
    with pytest.raises(SourceError, match="damaged"):
        read(path, key="key")

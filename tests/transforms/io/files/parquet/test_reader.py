"""Parquet's nested fields and page headers, and the Parquet project's own test files."""

import csv
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.files.parquet.pages import pages_of
from freqsketch.transforms.io.files.parquet.reader import ParquetReader
from freqsketch.transforms.io.files.streams import File
from tests.support.files import file_input, read

from ..test_containers import RECORDS


@pytest.fixture
def path(tmp_path):
    return tmp_path / "no-suffix"


def test_parquet_fields_may_be_nested_dotted_or_in_another_case(path):
    users = [{"id": "a", "blob": b"x"}, None, {"id": "b", "blob": b"y"}]
    tags = pa.array([[("zone", "eu")]] * 3, pa.map_(pa.string(), pa.string()))
    pq.write_table(pa.table({"User": users, "a.b": [1, 2, 3], "a": [{"b": 9}] * 3, "tags": tags}), path)
    result = read(path, key="user.id", value="a.b")
    assert (result.pairs, result.lines) == ([("a", 1), ("b", 3)], [2])
    assert read(path, key="tags.zone").keys == ["eu"] * 3
    assert file_input(path, key="user.id").plan().splits[0].reader.selection == ("User.id",)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_page_headers_agree_with_the_footer(path, version):
    pq.write_table(
        pa.Table.from_pylist(RECORDS), path, data_page_version=version, data_page_size=64, write_batch_size=50
    )
    chunk = pq.read_metadata(path).row_group(0).column(1)
    with path.open("rb") as stream:
        pages = list(pages_of(stream, chunk))
    assert len(pages) > 3
    assert (pages[0].size, pages[0].values) == (8 * len(RECORDS), len(RECORDS))
    assert sum(page.values for page in pages[1:]) == len(RECORDS)


def column_as_keys(path, name):
    """Every row's key, or None; read past the guard, since some columns are mostly null."""
    reader = ParquetReader.examine(File(str(path), path.name, path.stat().st_size, 0, None), Fields(name))
    keys = {}
    for decoded in reader.read(*reader.borders(10**9)):
        keys.update(zip(decoded.events.positions.tolist(), decoded.events.keys.texts(), strict=True))
        keys.update((reject.position, None) for reject in decoded.rejects)
    return [keys[row] for row in range(1, len(keys) + 1)]


@pytest.mark.parametrize("name", ["delta_byte_array", "delta_encoding_optional_column"])
def test_the_parquet_projects_expected_values(data_folder, name):
    folder = data_folder / "formats/parquet"
    with (folder / f"{name}_expect.csv").open(newline="") as stream:
        header, *rows = csv.reader(stream)
    for column, cells in zip(header, zip(*rows, strict=True), strict=True):
        assert column_as_keys(folder / f"{name}.parquet", column.strip()) == [cell or None for cell in cells]
    assert read(folder / f"{name}_expect.csv", key="c_customer_id").keys == (
        read(folder / f"{name}.parquet", key="c_customer_id").keys
    )


@pytest.mark.parametrize(
    ("name", "key", "value", "time"),
    [
        ("alltypes_dictionary", "string_col", "double_col", "timestamp_col"),
        ("alltypes_plain", "date_string_col", "float_col", "timestamp_col"),
        ("alltypes_plain.snappy", "bool_col", "bigint_col", "timestamp_col"),
        ("alltypes_tiny_pages", "id", "tinyint_col", "timestamp_col"),
        ("datapage_v2.snappy", "b", "c", None),
        ("lz4_raw_compressed", "c1", "v11", None),
        ("nested_lists.snappy", "b", "b", None),
        ("int64_decimal", "value", "value", None),
        ("byte_stream_split.zstd", "f64", None, None),
    ],
)
def test_the_parquet_projects_files_against_duckdb(data_folder, name, key, value, time):
    path = data_folder / f"formats/parquet/{name}.parquet"
    query = f"select {key}::varchar, {value or 1}::double, epoch_us({time or 'now()'}) from read_parquet(?)"
    keys, values, times = map(list, zip(*duckdb.execute(query, [str(path)]).fetchall(), strict=True))
    result = read(path, key=key, value=value, time=time)
    spell = float if key in ("value", "f64") else str
    assert list(map(spell, result.keys)) == list(map(spell, keys))
    assert result.values == (values if value else [])
    assert result.times == (times if time else [])


def test_the_parquet_projects_odd_files(data_folder):
    folder = data_folder / "formats/parquet"
    assert column_as_keys(folder / "nulls.snappy.parquet", "b_struct.b_c_int") == [None] * 8
    assert column_as_keys(folder / "nested_lists.snappy.parquet", "a") == [None] * 3
    # Read as nanoseconds, the third time would wrap around to 1816; the last is in the year 290,000.
    result = read(folder / "int96_from_spark.parquet", key="a", time="a")
    year_9999 = int(datetime(9999, 12, 31, 3, tzinfo=UTC).timestamp()) * 10**6
    assert result.times == [1704141296123456, 1704070800000000, year_9999, 1735599600000000]
    assert result.lines == [5, 6]

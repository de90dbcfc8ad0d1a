"""Our own reader of Parquet's text columns, and Arrow taking over from it."""

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from freqsketch.transforms.io.files.parquet import reader
from tests.support.files import read

from .fuzzing import own_values, parquet_round


def test_sound_and_altered_chunks_against_pyarrow():
    tried, accepted = map(sum, zip(*map(parquet_round, [*range(60), 1079, 1082]), strict=True))
    assert 60 < accepted < tried


@pytest.mark.parametrize("distinct", [7, 10**6])
def test_chunks_that_duckdb_wrote(tmp_path, distinct):
    path = tmp_path / "duck.parquet"
    duckdb.sql(f"select 'k' || (range % {distinct}) as k from range(5000)").write_parquet(str(path))
    expected = [b"k%d" % (row % distinct) for row in range(5000)]
    assert own_values(path.read_bytes(), pq.read_metadata(path), 999) == expected


@pytest.mark.parametrize("value", [None, "n"])
@pytest.mark.parametrize("null_row", [None, 0, 64, 333, 999])
@pytest.mark.parametrize("codec", ["snappy", "brotli"])
def test_arrow_goes_on_from_wherever_a_chunk_is_declined(tmp_path, monkeypatch, codec, null_row, value):
    monkeypatch.setattr(reader, "PIECE_ROWS", 64)
    keys = [None if row == null_row else f"k{row}" for row in range(1000)]
    options = {"compression": codec, "data_page_size": 1, "write_batch_size": 50, "row_group_size": 600}
    pq.write_table(pa.table({"k": keys, "n": range(1000)}), path := tmp_path / "rows.parquet", **options)
    result = read(path, key="k", value=value)
    assert result.keys == [key for key in keys if key]
    assert result.values == [row for row in range(1000) if value and row != null_row]
    assert result.lines == ([] if null_row is None else [null_row + 1])

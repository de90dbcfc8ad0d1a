"""Our reader of Parquet text beside pyarrow, on sound and on altered files."""

import contextlib
import io
import random

import pyarrow as pa
import pyarrow.parquet as pq

from freqsketch.transforms.io.files.parquet.text import DeclinedError, TextChunk


def own_values(content, metadata, step):
    optional = metadata.schema.column(0).max_definition_level > 0
    chunk = TextChunk(io.BytesIO(content), metadata.row_group(0).column(0), optional=optional)
    rows = metadata.row_group(0).num_rows
    return [value for at in range(0, rows, step) for value in chunk.take(min(step, rows - at)).to_pylist()]


def parquet_round(seed):
    """A sound chunk is never declined. An altered one is, or gives what pyarrow gives."""
    rng = random.Random(seed)
    words = [rng.randbytes(rng.choice([0, 1, 9, 40])) for _ in range(rng.choice([1, 2, 5, 300]))]
    values = [
        word for word in rng.choices(words, k=rng.randrange(1, 400)) for _ in range(rng.choice([1, 1, 20]))
    ]
    schema = pa.schema([pa.field("k", pa.binary(), nullable=rng.random() < 0.7)])
    pq.write_table(
        pa.table([values], schema),
        out := io.BytesIO(),
        compression=rng.choice(["none", "none", "snappy", "gzip", "zstd"]),
        use_dictionary=rng.random() < 0.7,
        dictionary_pagesize_limit=rng.choice([200, 1 << 20]),
        data_page_version=rng.choice(["1.0", "2.0"]),
        version=rng.choice(["1.0", "2.6"]),
        data_page_size=rng.choice([30, 2000]),
        write_batch_size=rng.choice([7, 500]),
        write_page_checksum=rng.random() < 0.2,
        write_statistics=False,
    )
    whole, step = out.getvalue(), rng.choice([13, 10_000])
    metadata = pq.read_metadata(io.BytesIO(whole))
    assert own_values(whole, metadata, step) == values
    accepted = 0
    for _ in range(20):
        altered = bytearray(whole)
        altered[4 + rng.randrange(metadata.row_group(0).column(0).total_compressed_size)] ^= (
            1 << rng.randrange(8)
        )
        with contextlib.suppress(DeclinedError):
            ours = own_values(altered, metadata, step)
            accepted += 1
            try:
                file = pq.ParquetFile(pa.BufferReader(altered), page_checksum_verification=True)
                theirs = file.read(use_threads=False)["k"].to_pylist()
            except (OSError, pa.ArrowException):  # at a byte that no value depends on
                theirs = values
            assert ours == theirs
    return 21, 1 + accepted

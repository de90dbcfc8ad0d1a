"""Small files that unpack to far more than a capped process may hold."""

import gzip
import json
import subprocess
import sys
import zlib
from pathlib import Path

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads and caps memory as Linux does")

MIB = 1 << 20
HEADROOM = 400 * MIB
"""Over what the imports took. Each file below would need more than this if it were held whole."""

# The cap is on resident memory: allocators reserve far more address space than they use.
READER = """
import json, os, sys, threading, time
from freqsketch.sketches.errors import FreqsketchError
from tests.support.files import file_input

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

def enforce(cap):
    while resident() < cap:
        time.sleep(0.005)
    os._exit(9)

def outcome(path):
    events, rejects = 0, []
    try:
        for split in file_input(path, key="k").plan().splits:
            for decoded in split.read():
                events += len(decoded.events)
                rejects += [(reject.position, reject.reason) for reject in decoded.rejects]
    except FreqsketchError as error:
        return f"{type(error).__name__}: {error}"
    return [events, rejects]

threading.Thread(target=enforce, args=(resident() + int(sys.argv[1]),), daemon=True).start()
for path in sys.argv[2:]:
    print(json.dumps([os.path.basename(path), outcome(path)]), flush=True)
"""


def repeated(start, piece, times, end=b""):
    return gzip.compress(start) + gzip.compress(piece) * times + gzip.compress(end)


def avro_long(number):
    number, out = number * 2, b""
    while number > 127:
        number, out = number >> 7, out + bytes([number & 127 | 128])
    return out + bytes([number])


def avro_with_block(path, codec, stored):
    schema = {"type": "record", "name": "E", "fields": [{"name": "k", "type": "string"}]}
    with path.open("wb") as stream:
        fastavro.writer(stream, schema, [], codec=codec, sync_marker=b"s" * 16)
        stream.write(avro_long(1) + avro_long(len(stored)) + stored + b"s" * 16)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    filler = b"x" * MIB
    wide_rows = (b"a," + b"x" * 1021 + b"\n") * 1024
    for name, content in {
        "endless-line": repeated(b"k,v\na,1\n", filler, 4096),
        "long-csv-line": repeated(b"k,v\na,1\nb,", filler, 40, b"\nc,1\n"),
        "long-json-line": repeated(b'{"k":1}\n{"k":2,"v":"', filler, 40, b'"}\n{"k":3}\n'),
        "endless-array-item": repeated(b'[{"k":1},\n{"v":', b"[" * MIB, 4096),
        "deep-json": b'{"k":1}\n{"k":2,"v":' + b"[" * MIB + b"]" * MIB + b"}\n",
        "huge-gzip-with-open-quote": repeated(b'k,v\na,1\nb,"\n', wide_rows, 450),
    }.items():
        (folder / name).write_bytes(content)

    deflater = zlib.compressobj(wbits=-15)
    flushed = deflater.compress(bytes(MIB)) + deflater.flush(zlib.Z_FULL_FLUSH)
    avro_with_block(folder / "deflate-bomb", "deflate", flushed * 2048 + deflater.flush())
    avro_with_block(folder / "zstandard-bomb", "zstandard", pa.compress(filler, "zstd", asbytes=True) * 2048)
    avro_with_block(folder / "snappy-bomb", "snappy", b"\xff\xff\xff\xff\x07" + bytes(20))

    one_text = pa.DictionaryArray.from_arrays(np.zeros(200_000, np.int32), ["x" * 4000])
    pq.write_table(pa.table({"k": one_text}), folder / "dictionary-bomb", store_schema=False)
    plain = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
    wide = pa.chunked_array([pa.array(["x" * 4000] * 1000)] * 130)
    pq.write_table(pa.table({"k": wide}), folder / "huge-row-group", **plain)
    pq.write_table(pa.table({"k": ["x" * 130 * MIB]}), folder / "huge-page", **plain)

    command = [sys.executable, "-c", READER, str(HEADROOM), *sorted(folder.iterdir())]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, cwd=Path(__file__).parents[4])
    assert done.returncode == 0, done.stdout + done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("endless-line", "without a line end"),
        ("endless-array-item", "line 2"),
        ("deflate-bomb", "more than 128 MiB"),
        ("zstandard-bomb", "more than 128 MiB"),
        ("snappy-bomb", "more than 128 MiB"),
        ("huge-page", "more than 128 MiB"),
    ],
)
def test_past_a_limit_the_file_is_refused(outcomes, name, message):
    assert outcomes[name].startswith("LimitError")
    assert message in outcomes[name]
    assert name in outcomes[name]


@pytest.mark.parametrize(
    ("name", "events", "line", "reason"),
    [
        ("long-csv-line", 2, 3, "8 MiB"),
        ("long-json-line", 2, 2, "8 MiB"),
        ("deep-json", 1, 2, "nested"),
        ("huge-gzip-with-open-quote", 1 + 450 * 1024, 3, "quote opens"),
    ],
)
def test_past_a_limit_one_record_is_rejected(outcomes, name, events, line, reason):
    count, [(position, why)] = outcomes[name]
    assert (count, position) == (events, line)
    assert reason in why


def test_wide_parquet_rows_come_in_smaller_pieces(outcomes):
    assert outcomes["dictionary-bomb"] == [200_000, []]
    assert outcomes["huge-row-group"] == [130_000, []]

"""Wide JSON in a file, to each minute's second moment, beside ClickHouse. It needs `pip install chdb`."""

import tempfile
from functools import partial
from pathlib import Path

from .feeds import FEEDS
from .harness import Options, Table, race, second_moments

_QUERY = """
SELECT sum(total * total) FROM (
    SELECT toFloat64(sum(http.bytes)) AS total
    FROM file(
        {path:String}, JSONEachRow, 'time DateTime64(3), client Tuple(ip String), http Tuple(bytes Int64)'
    )
    GROUP BY toStartOfMinute(time), client.ip
) SETTINGS date_time_input_format = 'best_effort'
"""


def run(options: Options) -> list[Table]:
    count = 30_000 if options.quick else 3_000_000
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "wide.jsonl")).open("wb") as file:
            file.writelines(message + b"\n" for message, _ in FEEDS["wide"].messages(count))
        return [measure(path, count, 1 if options.quick else 4)]


def measure(path: Path, count: int, rounds: int) -> Table:
    feed = FEEDS["wide"]
    flags = ["--key", feed.key, "--value", feed.value, "--time", "time", "--direct_num_workers", "0"]
    readers = {"ours": partial(second_moments, str(path), count, flags), "exact": partial(_clickhouse, path)}
    ours, theirs = race(readers, rounds).values()
    return Table(
        "Wide JSON in a file",
        ("M records/s", "ClickHouse", "× ClickHouse"),
        [(count / 1e6 / ours, count / 1e6 / theirs, theirs / ours)],
        f"Both on all cores, in one process: the best wall time of {rounds} in turns. ClickHouse is exact.",
    )


def _clickhouse(path: Path) -> float:
    import chdb

    return float(str(chdb.query(_QUERY, "CSV", params={"path": str(path)})))

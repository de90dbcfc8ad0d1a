"""Wide JSON in a file, to each minute's second moment, beside ClickHouse. It needs `pip install chdb`."""

import contextlib
import io
import json
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from freqsketch.pipelines.cli import run as freqsketch

from .feeds import FEEDS
from .harness import Options, Table, take_turns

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
    runs = take_turns([partial(_timed, reader, path) for reader in (_ours, _clickhouse)], rounds)
    (ours, estimate), (theirs, exact) = map(min, runs)
    return Table(
        "Wide JSON in a file",
        ("M records/s", "ClickHouse", "× ClickHouse"),
        [(count / 1e6 / ours, count / 1e6 / theirs, theirs / ours)],
        f"Both on all cores, in one process: the best wall time of {rounds} in turns. ClickHouse is exact.",
        []
        if math.isclose(estimate, exact, rel_tol=0.01)
        else [f"we give {estimate}, and ClickHouse {exact}"],
    )


def _timed(reader: Callable[[Path], float], path: Path) -> tuple[float, float]:
    began, answer = time.perf_counter(), reader(path)
    return time.perf_counter() - began, answer


def _ours(path: Path) -> float:
    estimates, feed = path.with_name("estimates.jsonl"), FEEDS["wide"]
    estimates.unlink(missing_ok=True)
    arguments = [
        "run",
        str(path),
        "--key",
        feed.key,
        "--value",
        feed.value,
        "--time",
        "time",
        "--window",
        "1m",
    ]
    arguments += ["--direct_num_workers", "0"]
    with contextlib.redirect_stderr(said := io.StringIO()):
        if freqsketch([*arguments, "--stat", "moment:2", "--estimates", str(estimates)]):
            raise RuntimeError(said.getvalue())
    return sum(json.loads(line)["value"] for line in estimates.read_text().splitlines())


def _clickhouse(path: Path) -> float:
    import chdb

    return float(str(chdb.query(_QUERY, "CSV", params={"path": str(path)})))

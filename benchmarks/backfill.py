"""A backfill from files: a week of minutes in 50 groups, in several orders of time."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .harness import Options, Table, peak_megabytes

ORDERS = ("in order", "reversed", "shuffled")
_WEEK, _GROUPS, _EVENTS_A_SKETCH = 7 * 1440, 50, 10
_START_MS = 1_767_571_200_000
_FILES = 7


def run(options: Options) -> list[Table]:
    minutes = 20 if options.quick else _WEEK
    table = Table(
        "Backfill",
        ("Order of time", "Sketches", "Seconds", "Peak MB", "× the time of a tenth", "× its memory"),
        method=f"The whole command, with `--sketches` and `--estimates`, under the default `--memory`. "
        f"Minutes in {_GROUPS} groups, of {_EVENTS_A_SKETCH} events each, from Parquet.",
        faults=(faults := []),
    )
    for order in ORDERS:
        (short, small, _), (seconds, peak, wrong) = (measure(n, order) for n in (minutes // 10, minutes))
        table.rows.append((order, minutes * _GROUPS, seconds, peak, seconds / short, peak / small))
        faults += [f"{order}: {wrong:,} estimates differ from DuckDB's"] if wrong else []
    return [table]


def write_events(folder: Path, minutes: int, order: str) -> None:
    random, count = np.random.default_rng(0), minutes * _GROUPS * _EVENTS_A_SKETCH
    rows = {"in order": np.arange(count), "reversed": np.arange(count)[::-1]}.get(order)
    folder.mkdir()
    for number, some in enumerate(
        np.array_split(random.permutation(count) if rows is None else rows, _FILES)
    ):
        columns = {
            "time": pa.array(_START_MS + some * minutes * 60_000 // count, pa.timestamp("ms", "UTC")),
            "site": pa.array([f"site-{site}" for site in range(_GROUPS)]).take(some % _GROUPS),
            "client": pa.array(random.zipf(1.1, len(some)) % 1_000_000).cast(pa.string()),
            "bytes": random.integers(1, 1000, len(some)),
        }
        pq.write_table(pa.table(columns), folder / f"{number}.parquet")


def arguments(folder: Path) -> list[str]:
    fields = ["--key", "client", "--value", "bytes", "--time", "time", "--by", "site"]
    places = ["--sketches", f"{folder}/sketches/", "--estimates", f"{folder}/estimates.jsonl"]
    return ["run", f"{folder}/events", *fields, "--window", "1m", "--stat", "moment:2", *places]


def measure(minutes: int, order: str) -> tuple[float, float, int]:
    """The command's seconds and peak megabytes, and the number of its wrong or missing estimates."""
    with tempfile.TemporaryDirectory() as name:
        write_events((folder := Path(name)) / "events", minutes, order)
        began, command = time.perf_counter(), [sys.executable, "-m", __name__, *arguments(folder)]
        peak = float(subprocess.check_output(command, cwd=Path(__file__).parent.parent))
        return time.perf_counter() - began, peak, wrong_estimates(folder)


def wrong_estimates(folder: Path) -> int:
    query = """
        WITH totals AS (
            SELECT epoch_ms(time) // 60000 AS minute, site, sum(bytes) AS total
            FROM read_parquet($events) GROUP BY minute, site, client
        ), ours AS (
            SELECT epoch_ms(window_start::TIMESTAMP) // 60000 AS minute, "group" AS site, value
            FROM read_json($estimates)
        )
        SELECT count(*) FILTER (value IS DISTINCT FROM exact) + count(*) - count(DISTINCT (minute, site))
        FROM (SELECT minute, site, sum(total * total) AS exact FROM totals GROUP BY ALL)
        FULL JOIN ours USING (minute, site)
    """
    places = {"events": f"{folder}/events/*.parquet", "estimates": f"{folder}/estimates.jsonl"}
    with duckdb.connect() as database:
        return database.execute(query, places).fetchall()[0][0]


if __name__ == "__main__":
    from freqsketch.pipelines.cli import run as run_command

    status = run_command(sys.argv[1:])
    print(peak_megabytes())
    sys.exit(status)

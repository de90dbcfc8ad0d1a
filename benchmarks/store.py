"""Questions to stored sketches as whole commands, beside DuckDB and an earlier release."""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from freqsketch.sketches import UniversalSketch
from freqsketch.transforms.io.storage.container import Container
from freqsketch.transforms.io.storage.record import SCHEMA
from freqsketch.transforms.model.clock import MINUTE, format_instant
from freqsketch.transforms.store.locations import read_file
from tests.support.command import COMMAND
from tests.support.stored import MIDNIGHT, write_live

from .harness import Options, Table, take_turns

_KEYS, _KEY = 20_000_000, "user-7"
_STATISTICS = ("--stat=distinct", "--stat=moment:2", "--stat=threshold:100")
_SUMS = "count(*), sum(total * total)::DOUBLE, count(*) FILTER (total >= 100)"
_KEEP = ("--keep=1m", "--keep=1h", "--keep=day", "--grace=0s")


class Run(NamedTuple):
    seconds: float
    cpu: float
    out: str


def run(options: Options) -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        generate(Path(name), options.quick)
        return measure(Path(name), options)


def generate(folder: Path, quick: bool) -> None:
    """A file for each window, as a live job writes them."""
    minutes, events, many = (1440, 50, 2000) if quick else (1440, 50_000, 100_000)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        jobs = [pool.submit(_day, folder, day, minutes, events) for day in range(7)]
        jobs += [pool.submit(_small, folder / name, count) for name, count in (("many", many), ("few", 1000))]
        for job in jobs:
            job.result()
    shutil.copytree(folder / "day0", folder / "day", copy_function=os.link)
    for day in range(7):
        shutil.copytree(folder / f"day{day}", folder / "week", copy_function=os.link, dirs_exist_ok=True)


def measure(folder: Path, options: Options) -> list[Table]:
    rounds, many = 1 if options.quick else 3, len(os.listdir(folder / "many"))  # noqa: PTH208

    def best(*commands: Sequence[object], rounds: int = rounds) -> list[Run]:
        return [min(runs) for runs in take_turns([partial(timed, command) for command in commands], rounds)]

    def query(place: str, *flags: str, program: Sequence[object] = COMMAND) -> list[object]:
        return [*program, "query", folder / place, *flags]

    def duckdb(sql: str, days: str = "0") -> list[object]:
        sql = sql.format(table=f"read_parquet('{folder}/exact{days}.parquet')")
        return [
            sys.executable,
            "-c",
            f"import duckdb, json; print(json.dumps(duckdb.sql({sql!r}).fetchall()))",
        ]

    compactions = [timed([*COMMAND, "compact", folder / place, *_KEEP]) for place in ("day", "week")]
    whole = f"SELECT {_SUMS} FROM (SELECT sum(total) AS total FROM {{table}} GROUP BY key)"
    questions = [
        ("Three statistics of a compacted day", ("day", *_STATISTICS), duckdb(whole), rounds),
        ("Of a compacted week", ("week", *_STATISTICS), duckdb(whole, "*"), 1),
        ("Of a day that is not compacted", ("day0", *_STATISTICS), duckdb(whole), rounds),
        (
            "Of each key's peak in that day",
            ("day0", "--across=peak", *_STATISTICS),
            duckdb(whole.replace("sum(total) AS", "max(total) AS")),
            rounds,
        ),
        (
            "Of each minute",
            ("day0", "--each", *_STATISTICS),
            duckdb(f"SELECT {_SUMS} FROM {{table}} GROUP BY minute ORDER BY minute"),
            rounds,
        ),
        (
            "One key, minute by minute",
            ("day0", "--each", f"--lookup={_KEY}"),
            duckdb(f"SELECT total FROM {{table}} WHERE key = '{_KEY}' ORDER BY minute"),
            rounds,
        ),
        (f"{many:,} small sketches merged", ("many", *_STATISTICS), None, 1),
    ]
    release = [options.release]
    for flags in (("--each", "--until", format_instant(MIDNIGHT + MINUTE), f"--lookup={_KEY}"), ()):
        timed(query("day0", *flags, *_STATISTICS))  # which compiles the kernels
        if options.release:
            timed(query(_as_released(folder, "day0"), *flags, *_STATISTICS, program=release))
    speeds = Table(
        "Questions to stored sketches",
        ("Question", "s", "CPU s", "DuckDB, s", "× DuckDB", "Release, s", "Release, CPU s", "× release"),
        method="Whole commands, the best of a few in turns. A day is 1,440 minutes of 50,000 events; "
        "DuckDB has the exact table of minute, key and total as sorted Parquet. A small one has 100 events.",
        faults=(faults := []),
    )
    for title, arguments, exact, count in questions:
        commands = {"ours": query(*arguments), "exact": exact}
        if options.release and {"day", "week", "--across=peak"}.isdisjoint(arguments):
            commands["release"] = query(_as_released(folder, arguments[0]), *arguments[1:], program=release)
        commands = {name: command for name, command in commands.items() if command}
        runs = dict(zip(commands, best(*commands.values(), rounds=count), strict=True))
        ours, peer, old = (runs.get(name) for name in ("ours", "exact", "release"))
        beside = (peer.seconds, peer.seconds / ours.seconds) if peer else ("", "")
        before = (old.seconds, old.cpu, old.seconds / ours.seconds) if old else ("", "", "")
        speeds.rows.append((title, ours.seconds, ours.cpu, *beside, *before))
        faults += _faults(title, ours.out, peer.out) if peer else []

    reports = [[*COMMAND, "report", folder / "day0", "--output", folder / "report.html"]]
    if options.release:
        reports.append([*release, "report", folder / _as_released(folder, "day0"), *reports[0][-2:]])
    ours, *olds = best(*reports, rounds=max(rounds, 2))  # The first round compiles.
    before = (olds[0].seconds, olds[0].cpu, olds[0].seconds / ours.seconds) if olds else ("", "", "")
    speeds.rows.append(("The report of a day that is not compacted", ours.seconds, ours.cpu, "", "", *before))

    def last_hour(place: str, count: int) -> list[object]:
        return query(place, "--since", format_instant(MIDNIGHT + (count - 60) * MINUTE), *_STATISTICS)

    among_many, among_few = best(last_hour("many", many), last_hour("few", 1000), rounds=2 * rounds)
    others = Table("Large folders", ("Work", "Measured"))
    others.rows.extend(
        [
            (f"The last hour among {many:,} windows, s", among_many.seconds),
            ("Among 1,000, s", among_few.seconds),
            ("Their ratio", among_many.seconds / among_few.seconds),
            (
                f"`query --follow`, idle on {many:,} windows, % of a core",
                _idle_share(folder, many, options.quick),
            ),
            ("Compacting the day, s", compactions[0].seconds),
            ("Compacting the week, s", compactions[1].seconds),
        ]
    )
    return [speeds, others]


def _as_released(folder: Path, name: str) -> str:
    """The name of a copy without the fields that follow the sketch, which an earlier release cannot read."""
    if not (copy := folder / f"{name}-released").exists():
        copy.mkdir()
        container = Container(SCHEMA | {"fields": SCHEMA["fields"][:-2]})
        for path in (folder / name).iterdir():
            with (copy / path.name).open("wb") as file:
                container.write_whole(file, [found.row for found in read_file(str(path))])
    return copy.name


def _faults(title: str, ours: str, exact: str) -> list[str]:
    records = [record for record in map(json.loads, ours.splitlines()) if record["statistic"] != "rank"]
    truths = [number for row in json.loads(exact.splitlines()[-1]) for number in row]  # after a progress bar
    pairs = zip(records, truths, strict=False)
    wrong = [
        f"{title}: {record['statistic']} is {record['value']}, and exactly {truth}"
        for record, truth in pairs
        if not math.isclose(record["value"], truth, rel_tol=0.15)
    ]
    return wrong or ([f"{title}: there are no answers"] if not records else [])


def timed(command: Sequence[object]) -> Run:
    began, before = time.perf_counter(), os.times()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    seconds, after = time.perf_counter() - began, os.times()
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return Run(seconds, sum(after[2:4]) - sum(before[2:4]), done.stdout)


def _idle_share(folder: Path, windows: int, quick: bool) -> float:
    def cpu() -> float:
        ticks = Path(f"/proc/{job.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")

    command = [*COMMAND, "query", folder / "many", "--follow", "--stat=total"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
        try:
            for _ in range(windows):
                assert job.stdout.readline(), "the follower has ended"
            time.sleep(1 if quick else 5)
            before, seconds = cpu(), 2 if quick else 30
            time.sleep(seconds)
            return 100 * (cpu() - before) / seconds
        finally:
            job.kill()


def _keys(numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise("user-", pa.array(numbers).cast(pa.string()), "")


def _day(folder: Path, day: int, minutes: int, events: int) -> None:
    random = np.random.default_rng(day)
    schema = pa.schema({"minute": pa.int32(), "key": pa.string(), "total": pa.int64()})
    with parquet.ParquetWriter(folder / f"exact{day}.parquet", schema, compression="zstd") as exact:
        for hour in range(day * minutes, (day + 1) * minutes, 60):
            tables = []
            for minute in range(hour, hour + 60):
                numbers, sketch = (_KEYS ** random.random(events)).astype(np.int64), UniversalSketch()
                sketch.update(_keys(numbers))
                write_live(folder / f"day{day}", minute, sketch, partitions=24)
                distinct, totals = np.unique(numbers, return_counts=True)
                columns = np.full(len(totals), minute, np.int32), _keys(distinct), totals
                tables.append(pa.table(list(columns), schema))
            exact.write_table(pa.concat_tables(tables), row_group_size=122_880)


def _small(folder: Path, count: int) -> None:
    random = np.random.default_rng(count)
    for minute in range(count):
        sketch = UniversalSketch()
        sketch.update([f"user-{int(number)}" for number in _KEYS ** random.random(100)])
        write_live(folder, minute, sketch)

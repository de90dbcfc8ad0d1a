"""Jobs on files: beside Beam's exact count, on two cores, and at ten times the size."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import duckdb
import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.files.source import FileInput

from .datasets import text_keys, zipf_ids
from .files_jobs import WINDOW_SECONDS, Measure, Work, measure
from .harness import Options, Table, best_seconds, take_turns

_START = 1_700_000_040_000  # a whole minute, in milliseconds
_SMALL = 50
_PEERS = {"windows": "Beam, its own windows", "keyed": "Beam, window in the key"}

Job = Callable[[], Measure]


@dataclass(frozen=True)
class Shape:
    """Zipf 1.1 events, spread evenly over `cells` minutes in order and over as many regions at random."""

    events: int
    keys: int
    cells: int
    suffix: str = "parquet"


class Bench:
    """Writes each file once, and runs the jobs that are compared in turns."""

    def __init__(self, folder: Path, rounds: int) -> None:
        self._folder = folder
        self._rounds = rounds
        self.path = cache(self._write)

    def job(self, shape: Shape, engine: str = "ours", grouped: bool = False, cores: int = 1) -> Job:
        def once() -> Measure:
            result = measure(replace(self._work(shape, engine), grouped=grouped, cores=cores))
            if result.results != shape.cells:
                raise RuntimeError(f"{engine} gave {result.results} results for {shape}")
            return result

        return once

    def side_by_side(self, shape: Shape) -> Job:
        """Two one-core jobs at once, which share nothing. The seconds are their mean."""

        def once() -> Measure:
            works = [replace(self._work(shape, "ours"), first_core=core) for core in (0, 1)]
            with ThreadPoolExecutor(2) as pool:
                left, right = pool.map(measure, works)
            return replace(left, seconds=(left.seconds + right.seconds) / 2)

        return once

    def best(self, *jobs: Job) -> list[Measure]:
        """Each job's fastest run."""
        return [min(runs, key=lambda found: found.seconds) for runs in take_turns(jobs, self._rounds)]

    def _work(self, shape: Shape, engine: str) -> Work:
        warm_up = Shape(400_000 if engine == "ours" else 100, 10**6, 1, shape.suffix)
        return Work(self.path(shape), self.path(warm_up), engine=engine)

    def _write(self, shape: Shape) -> str:
        path = str(self._folder / f"{shape.events}-{shape.keys}-{shape.cells}.{shape.suffix}")
        ids = zipf_ids(1.1, shape.events, shape.keys)
        regions = np.random.default_rng(1).permutation(shape.events) % shape.cells
        table = pa.table(
            {
                "time": _START
                + np.arange(shape.events) * (shape.cells * WINDOW_SECONDS * 1000) // shape.events,
                "client": text_keys(np.arange(shape.keys)).take(ids),
                "region": text_keys(np.arange(shape.cells)).take(regions),
                "bytes": ids % 9000 + 100,
            }
        )
        if shape.suffix == "parquet":
            pq.write_table(table, path)
        elif shape.suffix == "avro":
            fields = [
                {"name": f.name, "type": "long" if f.type == pa.int64() else "string"} for f in table.schema
            ]
            with Path(path).open("wb") as stream:
                fastavro.writer(
                    stream, {"type": "record", "name": "Event", "fields": fields}, table.to_pylist()
                )
        else:
            duckdb.from_arrow(table).query("events", f"copy events to '{path}'")
        return path


def run(options: Options) -> list[Table]:
    scale = 50 if options.quick else 1
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), rounds=1 if options.quick else 5)
        large = Shape(20_000_000 // scale, 1_000_000, 10)
        small = Shape(20_000 * _SMALL // scale, 1_000_000, 20_000 // scale)
        return [
            _per_window(bench, large),
            _two_cores(bench, large),
            _small_cells(bench, small),
            _tenfold(bench, large, small),
            _readers(bench, replace(large, events=large.events // 20)),
        ]


def _per_window(bench: Bench, shape: Shape) -> Table:
    parts = {
        engine: replace(shape, events=shape.events // share, cells=1)
        for engine, share in (("windows", 400), ("keyed", 20))
    }
    ours, *peers = bench.best(bench.job(shape), *(bench.job(part, engine) for engine, part in parts.items()))
    rate = shape.events / ours.seconds
    rows: list = [("freqsketch", shape.events, ours.seconds, rate / 1e6, ours.megabytes, "")]
    for (engine, part), peer in zip(parts.items(), peers, strict=True):
        ratio = rate * peer.seconds / part.events
        speed = part.events / peer.seconds / 1e6
        rows.append((_PEERS[engine], part.events, peer.seconds, speed, peer.megabytes, ratio))
    return Table(
        "A file through Beam, per window",
        ("Job", "Events", "Seconds", "M events/s", "Peak MB", "We are faster by"),
        rows,
        f"Parquet, Zipf 1.1 over {shape.keys:,} text keys, the second moment of each window, FnApiRunner on "
        "one core. The peer is `ReadFromParquetBatched`, `Count.PerElement` and a sum of squares; it gets "
        "fewer events, in one window, to end in time. Putting the window in the key spares it Beam's "
        "windowing. Jobs here and below get the best of five runs in turns, without imports and a "
        "small first job that loads the kernels, which took us "
        f"{ours.whole_seconds - ours.seconds:.1f} s more.",
    )


def _two_cores(bench: Bench, large: Shape) -> Table:
    table = Table(
        "Two cores, files",
        ("Format", "Events", "One core, s", "Two, s", "Gain", "With start-up", "Two jobs at once"),
        method="The same job with `--direct_num_workers` 1 and 2, pinned to as many cores. The last column "
        "is what this machine gains from running two one-core jobs at once.",
    )
    for small in (large, replace(large, events=large.events // 2, suffix="csv")):
        for shape in (small, replace(small, events=3 * small.events, cells=3 * small.cells)):
            if len(os.sched_getaffinity(0)) < 2:
                return table
            one, two, both = bench.best(
                bench.job(shape), bench.job(shape, cores=2), bench.side_by_side(shape)
            )
            gain, whole = one.seconds / two.seconds, one.whole_seconds / two.whole_seconds
            most = 2 * one.seconds / both.seconds
            times = one.seconds, two.seconds
            table.rows.append((shape.suffix, shape.events, *times, gain, whole, most))
    return table


def _small_cells(bench: Bench, shape: Shape) -> Table:
    rows: list = []
    for grouped in (False, True):
        ours, peer = bench.best(bench.job(shape, grouped=grouped), bench.job(shape, "keyed", grouped))
        if ours.moment != peer.moment:
            raise RuntimeError(
                f"small sketches are exact, yet ours sum to {ours.moment} and Beam's to {peer.moment}"
            )
        name = "groups" if grouped else "windows"
        rows.append((name, ours.seconds, peer.seconds, ours.megabytes, peer.megabytes))
    return Table(
        f"{shape.cells:,} small windows or groups",
        ("Split by", "Our seconds", "Peer's", "Our peak MB", "Peer's"),
        rows,
        f"{_SMALL} events each. The peer has the window or group in its key, which is its fastest way. Both "
        "sides read the same file, and their results are checked to be equal.",
    )


def _tenfold(bench: Bench, large: Shape, small: Shape) -> Table:
    tenth = replace(large, events=large.events // 10)
    fewer = replace(small, events=small.events // 10, cells=small.cells // 10)
    rows: list = []
    for name, start, before, after, grouped in (
        ("events", tenth.events, tenth, large, False),
        ("keys", large.keys // 10, replace(large, keys=large.keys // 10), large, False),
        ("windows", fewer.cells, fewer, small, False),
        ("groups", fewer.cells, fewer, small, True),
    ):
        one, ten = bench.best(bench.job(before, grouped=grouped), bench.job(after, grouped=grouped))
        rows.append((name, start, one.cpu_seconds, ten.cpu_seconds, one.megabytes, ten.megabytes))
    return Table(
        "Ten times the size",
        ("Ten times the", "From", "CPU s before", "After", "Peak MB before", "After"),
        rows,
        f"Windows and groups keep their {_SMALL} events each, so there the events grow tenfold too.",
    )


def _readers(bench: Bench, shape: Shape) -> Table:
    fields = Fields(("client",), value="bytes", time="time")

    def read(path: str) -> None:
        for split in FileInput((path,), fields).plan().splits:
            for _ in split.read():
                pass

    def arrow_csv(path: str) -> None:
        as_text = pyarrow.csv.ConvertOptions(
            include_columns=fields.paths, column_types=dict.fromkeys(fields.paths, pa.string())
        )
        parse = pyarrow.csv.ParseOptions(newlines_in_values=True)
        for _ in pyarrow.csv.open_csv(path, pyarrow.csv.ReadOptions(use_threads=False), parse, as_text):
            pass

    rows: list = []
    cases = [(suffix, suffix, read) for suffix in ("parquet", "csv", "jsonl", "avro")]
    for name, suffix, reader in [*cases, ("csv by pyarrow, as text", "csv", arrow_csv)]:
        path = bench.path(replace(shape, suffix=suffix))
        seconds = best_seconds(lambda: reader(path))  # noqa: B023
        rows.append((name, shape.events / seconds / 1e6, Path(path).stat().st_size / seconds / 1e6))
    return Table(
        "Reading files",
        ("Reading alone", "M events/s", "MB/s"),
        rows,
        f"Key, value and time of {shape.events:,} events with four fields, on one thread, without sketching; "
        "best of three.",
    )

"""A year of a live job's minutes, with a trickle of late records, compacted every night."""

import sys
import tempfile
import time
from pathlib import Path

from freqsketch.transforms import open_store
from freqsketch.transforms.store.compaction.running import compact
from freqsketch.transforms.store.compaction.settings import Compaction, parse_keeps
from tests.support.command import COMMAND
from tests.support.stored import MIDNIGHT, MINUTE, simulate_days

from .harness import Options, Table
from .store import timed

_KEEPS = parse_keeps(("1m:2d", "1h:60d", "day"), None)


def run(options: Options) -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        folder, passes = Path(name, "stored"), []

        def nightly(minute: int) -> None:
            began = time.perf_counter()
            compact(Compaction(folder=str(folder), keeps=_KEEPS), MIDNIGHT + minute * MINUTE)
            passes.append(time.perf_counter() - began)
            print(f"day {len(passes)}", end="\r", file=sys.stderr)

        truth, most = simulate_days(folder, nightly, *((4, 60) if options.quick else (365, 1)))
        totals = open_store(folder).query(stat="total", window="day")["value"].to_pylist()
        report = timed([*COMMAND, "report", folder, "--output", Path(name, "report.html")])
    wrong = [pair for pair in zip(totals, truth, strict=True) if pair[0] != pair[1]]
    rows = [
        ("Days", len(truth)),
        ("Days with a wrong total", len(wrong)),
        ("Most files, just before a pass", most),
        ("The last pass, s", passes[-1]),
        ("`report`, s", report.seconds),
    ]
    return [Table("A year of minutes", ("", "Measured"), list(rows), faults=wrong)]

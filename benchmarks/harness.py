"""What every benchmark takes and gives."""

import contextlib
import io
import json
import math
import re
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Options:
    data: Path | None = None
    """The folder of real data sets; without it, data is generated."""
    quick: bool = False
    """Small inputs: shows that the benchmark works, and measures nothing worth quoting."""
    output: Path = Path("build/benchmarks")
    """Where tables and plots are written."""
    release: Path | None = None
    """The `freqsketch` command of an earlier release, as one more peer."""
    shapes: Sequence[str] = ()
    """The only shapes of message to measure."""


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: list[Sequence[object]] = field(default_factory=list)
    method: str = ""
    faults: Sequence[object] = ()
    """Wrong results. The table is still written, and then the run fails."""

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return "\n\n".join(filter(None, (f"### {self.title}", body, self.method))) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) and not isinstance(value, bool) else str(value)


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of `repeats` runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def take_turns(jobs: Sequence[Callable[[], Result]], rounds: int) -> list[tuple[Result, ...]]:
    """Each job's results. The jobs alternate, so that a slow spell of the machine falls on all.

    Every other round goes backwards, so that no job always finds the caches as a long one has left them.
    """
    steps = islice(cycle((1, -1)), rounds)
    return list(zip(*([job() for job in jobs[::step]][::step] for step in steps), strict=True))


def race(
    readers: Mapping[str, Callable[[], float]], rounds: int, once: Collection[str] = ()
) -> dict[str, float]:
    """Each reader's least wall time in turns, or that of one run if it is among `once`.

    The answer of "ours" must be within 1% of that of "exact", if there is such a reader.
    """

    def timed(reader: Callable[[], float]) -> tuple[float, float]:
        began, answer = time.perf_counter(), reader()
        return time.perf_counter() - began, answer

    jobs = {name: partial(timed, reader) for name, reader in readers.items() if name not in once}
    best = dict(zip(jobs, map(min, take_turns(list(jobs.values()), rounds)), strict=True))
    best |= {name: timed(readers[name]) for name in once}
    if "exact" in best and not math.isclose(best["ours"][1], best["exact"][1], rel_tol=0.01):
        sys.exit(f"our answer is {best['ours'][1]}, and the exact one {best['exact'][1]}")
    return {reader: seconds for reader, (seconds, _) in best.items()}


def second_moments(place: str, records: int, flags: Sequence[str]) -> float:
    """The sum of each minute's, from a `run` in this process that must read so many records."""
    from freqsketch.pipelines.cli import run

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(said := io.StringIO()):
        estimates = Path(folder, "estimates.jsonl")
        arguments = ["run", place, "--estimates", str(estimates), "--window", "1m", "--stat", "moment:2"]
        if run([*arguments, *flags]) or f"read {records:,} " not in said.getvalue():
            sys.exit(said.getvalue())
        return sum(json.loads(line)["value"] for line in estimates.read_text().splitlines())


def in_turns(*works: Callable[[], object]) -> list[float]:
    """Each one's least CPU time in five rounds."""
    timed = [partial(timeit.timeit, work, timer=time.process_time, number=1) for work in works]
    return list(map(min, take_turns(timed, 5)))


def in_own_process(module: str, work: dict) -> dict:
    """Runs a module that takes its work, and prints what it measured, as JSON."""
    command = [sys.executable, "-m", module, json.dumps(work)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent.parent)
    if done.returncode:
        raise RuntimeError(f"{work} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def peak_megabytes() -> float:
    """Of this process alone; getrusage would also count the one that started it."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def span(values: Iterable[float], form: str) -> str:
    """The least and the greatest value, or one of them if they print alike."""
    ordered = sorted(values)
    return "–".join(dict.fromkeys(format(value, form) for value in (ordered[0], ordered[-1])))

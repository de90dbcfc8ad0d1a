"""The advice sketch and the two-pass samplers: speed beside the universal sketch, state, bias and error."""

from collections.abc import Callable
from functools import partial

import numpy as np

from freqsketch.pipelines.sketch_flag import sketch_factory
from freqsketch.sketches.advice.sketch import AdviceSketch
from freqsketch.sketches.advice.sources import AdviceTable
from freqsketch.sketches.samplers.first_pass import FirstPass
from freqsketch.sketches.sketch import Sketch
from freqsketch.sketches.statistics import as_statistic

from . import datasets
from .datasets import Dataset
from .harness import Options, Table, in_turns, verdict

_BATCH = 1 << 16
# The least speed as a share of the universal sketch's, and a statistic that the sampler is made for.
_SAMPLERS = {
    "ppswor": (1 / 3, "threshold-weight:2"),
    "priority": (1 / 3, "threshold-weight:2"),
    "lp": (1 / 20, "moment:2"),
    "lp:replacement": (1 / 20, "moment:2"),
    "lp:p=1.5": (1 / 20, "moment:1.5"),
    "lp:p=0.5": (1 / 20, "moment:0.5"),
    "concave": (1 / 20, "moment:0.5"),
    "concave:cap=10": (1 / 20, "cap:10"),
    "concave:log": (1 / 20, "log"),
    "concave:root=0.5": (1 / 20, "moment:0.5"),
}


def run(options: Options) -> list[Table]:
    events = 100_000 if options.quick else 2_000_000
    data = datasets.real(options, ("mathoverflow_edges", "shop_db_access", "uboot_file_changes"))
    data += [datasets.zipf(1.1, events, events // 2), datasets.uniform(events, events // 2)]
    return [_speed(data[-1:] if options.quick else data), _state(events), _accuracy(options)]


def _fed(sketch: Sketch, data: Dataset) -> Sketch:
    for start in range(0, len(data), _BATCH):
        rows = slice(start, start + _BATCH)
        sketch.update(data.keys[rows], None if data.values is None else data.values[rows])
    return sketch


def _share(new: Callable[[], Sketch], data: Dataset) -> float:
    """Of the universal sketch's speed."""
    ours, universal = in_turns(lambda: _fed(new(), data), lambda: _fed(sketch_factory()(), data))
    return universal / ours


def _first_pass(text: str, data: Dataset, size: int | None = None, seed: int = 0) -> FirstPass:
    """Merged from two shards."""
    left, right = (_fed(sketch_factory(text, size=size, seed=seed)(), part) for part in data.parts(2))
    left.merge(right)
    assert isinstance(left, FirstPass)
    return left


def _first_half_as_advice(data: Dataset) -> AdviceTable:
    counts = data.parts(2)[0].keys.value_counts()
    return AdviceTable(counts.field("values"), counts.field("counts"))


def _speed(data: list[Dataset]) -> Table:
    table = Table(
        "Update speed, as a share of the universal sketch's",
        ["Sketch", *(each.name for each in data), "Target", "Verdict"],
        method="Default sizes, Arrow columns of 65,536 events, one core, the least CPU time of five runs "
        "taken in turns. The advice is a table of the exact counts in the first half of the data.",
    )

    def measure(name: str, target: float, makers: list[Callable[[], Sketch]]) -> None:
        shares = list(map(_share, makers, data))
        table.rows.append([name, *shares, target, verdict(min(shares) >= target)])

    measure(
        "advice", 1 / 3, [partial(AdviceSketch, _first_half_as_advice(each), "moment:3") for each in data]
    )
    for text, (target, _) in _SAMPLERS.items():
        measure(f"{text}, pass 1", target, [sketch_factory(text)] * len(data))
        measure(f"{text}, pass 2", target, [_first_pass(text, each).second_pass for each in data])
    return table


def _state(events: int) -> Table:
    few, many = (datasets.uniform(count, count) for count in (events // 10, events))
    table = Table(
        "State at size 1,024, in kB",
        ["Sketch", f"Pass 1, {len(few):,} events", f"Pass 1, {len(many):,} events", "Pass 2", "Stored"],
        method="Uniform keys, about 0.63 to an event. Pass 2 includes the first pass that it carries.",
    )
    for text in _SAMPLERS:
        small, large = (_first_pass(text, each, 1024) for each in (few, many))
        second = _fed(large.second_pass(), many)
        sizes = (small.nbytes, large.nbytes, second.nbytes, len(second.to_bytes()))
        table.rows.append([text, *(round(size / 1000) for size in sizes)])
    return table


def _accuracy(options: Options) -> Table:
    runs, size, data = 4 if options.quick else 400, 100, datasets.zipf(0.6, 30_000, 20_000)
    frequencies = data.frequencies()
    table = Table(
        f"Bias and error at size {size}",
        ["Sketch", "Statistic", "Bias, %", "Its standard error, %", "RMS error, %", "Coverage, %"],
        method=f"{runs} runs over {len(data):,} events of {len(frequencies):,} keys ({data.name}), the first "
        f"pass in two shards. An ideal sample by the statistic has an error of up to {100 / size**0.5:.0f}%.",
    )
    for text, (_, statistic) in _SAMPLERS.items():
        passes = (_fed(_first_pass(text, data, size, seed).second_pass(), data) for seed in range(runs))
        estimates = np.array([second.sample().estimate(statistic)[:3] for second in passes])
        error, lower, upper = 100 * (estimates.T / as_statistic(statistic)(frequencies).sum() - 1)
        covered = 100 * np.mean((lower <= 0) & (upper >= 0))
        table.rows.append(
            [text, statistic, error.mean(), error.std() / runs**0.5, np.mean(error**2) ** 0.5, covered]
        )
    return table

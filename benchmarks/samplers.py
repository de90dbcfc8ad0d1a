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
from .harness import Options, Table, in_turns, span

_BATCH = 1 << 16
# A statistic that each sampler is made for.
_SAMPLERS = {
    "ppswor": "threshold-weight:2",
    "priority": "threshold-weight:2",
    "lp": "moment:2",
    "lp:replacement": "moment:2",
    "lp:p=1.5": "moment:1.5",
    "lp:p=0.5": "moment:0.5",
    "concave": "moment:0.5",
    "concave:cap=10": "cap:10",
    "concave:log": "log",
    "concave:root=0.5": "moment:0.5",
}


def run(options: Options) -> list[Table]:
    events = 100_000 if options.quick else 2_000_000
    data = datasets.real(options, ("mathoverflow_edges", "shop_db_access", "uboot_file_changes"))
    data += [datasets.zipf(1.1, events, events // 2), datasets.uniform(events, events // 2)]
    return [_costs(data[-1:] if options.quick else data, events), _accuracy(options)]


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


def _costs(data: list[Dataset], events: int) -> Table:
    few, many = (datasets.uniform(count, count) for count in (events // 10, events))
    table = Table(
        "Speed and state",
        ["Sketch", "Speed, pass 1", "Pass 2", "kB, pass 1", "Pass 2", "Stored"],
        method=f"Speed is a share of the universal sketch's, over {', '.join(each.name for each in data)}: "
        "default sizes, Arrow columns of 65,536 events, one core, the least CPU time of five runs in turns. "
        "The advice is the exact counts of the data's first half. State is at size 1,024, on uniform keys, "
        f"about 0.63 to an event: pass 1 after {len(few):,} and {len(many):,} events, and pass 2 with the "
        "first pass that it carries.",
    )

    def speed(makers: list[Callable[[], Sketch]]) -> str:
        return span(map(_share, makers, data), ".2f")

    advised = speed([partial(AdviceSketch, _first_half_as_advice(each), "moment:3") for each in data])
    table.rows.append(["advice", advised, "", "", "", ""])
    for text in _SAMPLERS:
        small, large = (_first_pass(text, each, 1024) for each in (few, many))
        second = _fed(large.second_pass(), many)
        table.rows.append(
            [
                text,
                speed([sketch_factory(text)] * len(data)),
                speed([_first_pass(text, each).second_pass for each in data]),
                span((small.nbytes / 1000, large.nbytes / 1000), ",.0f"),
                round(second.nbytes / 1000),
                round(len(second.to_bytes()) / 1000),
            ]
        )
    return table


def _accuracy(options: Options) -> Table:
    runs, size, data = 4 if options.quick else 400, 100, datasets.zipf(0.6, 30_000, 20_000)
    frequencies = data.frequencies()
    table = Table(
        f"Bias and error at size {size}",
        ["Sketch", "Statistic", "Bias, %", "RMS error, %", "Coverage, %"],
        method=f"{runs} runs over {len(data):,} events of {len(frequencies):,} keys ({data.name}), the first "
        f"pass in two shards. An ideal sample by the statistic has an error of up to {100 / size**0.5:.0f}%.",
    )
    for text, statistic in _SAMPLERS.items():
        passes = (_fed(_first_pass(text, data, size, seed).second_pass(), data) for seed in range(runs))
        estimates = np.array([second.sample().estimate(statistic)[:3] for second in passes])
        error, lower, upper = 100 * (estimates.T / as_statistic(statistic)(frequencies).sum() - 1)
        covered = 100 * np.mean((lower <= 0) & (upper >= 0))
        bias = f"{error.mean():.2f} ± {error.std() / runs**0.5:.2f}"
        table.rows.append([text, statistic, bias, np.mean(error**2) ** 0.5, covered])
    return table

"""The universal sketch's errors and intervals, beside DataSketches and an ideal ℓ1 sample."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from freqsketch.sketches import UniversalSketch

from . import datasets
from .accuracy_peers import DataSketches, cpc, ideal_l1
from .accuracy_trials import Trials, nine_statistics, run_trials
from .datasets import Dataset
from .harness import Options, Table, span

SIZE = 5120
LAYOUTS = {1: 20, 60: 20, 1440: 10}
"""Seeds for each number of parts."""
_CPC_LG_K = 13
_NINE = (
    "The statistics are distinct keys, the second and third moments, and the threshold counts at ranks 100, "
    "300, 1,000, 3,000, 10,000 and 30,000 (those that the data has)."
)


def run(options: Options) -> list[Table]:
    layouts = {1: 2, 60: 1} if options.quick else LAYOUTS
    real, generated = data_sets(options)
    sets = [*real, *generated, datasets.with_uuids(generated[1])]
    results = [Result.of(data, layouts) for data in sets]
    _plot(results, options.output / "accuracy.png")
    return [_beside_peers(results, layouts), _beside_cpc(results, layouts), _by_size(options)]


def data_sets(options: Options) -> tuple[list[Dataset], list[Dataset]]:
    """The real ones that overflow the sketch, and the generated ones."""
    events = 20_000 if options.quick else 500_000
    real = [data for data in datasets.real(options) if len(data.frequencies()) > SIZE]
    real = [data.head(events) for data in real[:1]] if options.quick else real
    generated = [datasets.zipf(exponent, events, 20_000_000) for exponent in (0.7, 1.2)]
    return real, [*generated, datasets.drifting(events, events), datasets.uniform(events, events // 4)]


def _percent(share: float) -> str:
    return f"{share:.1%}"


def _listed(shares: Iterable[float]) -> str:
    return ", ".join(f"{100 * share:.1f}" for share in shares)


@dataclass(frozen=True)
class Result:
    """All that is measured on one data set. `ours` and `theirs` are by the number of parts."""

    name: str
    ours: dict[int, Trials]
    theirs: dict[int, tuple[np.ndarray, float]]
    ideal: np.ndarray
    cpc: tuple[int, float, float]

    @classmethod
    def of(cls, data: Dataset, layouts: dict[int, int]) -> "Result":
        frequencies = data.frequencies()
        statistics = list(nine_statistics(frequencies).values())
        ours = {parts: run_trials(data, SIZE, parts, seeds) for parts, seeds in layouts.items()}
        peer = DataSketches(data, statistics, max(run.stored_bytes for run in ours.values()), layouts[1])
        theirs = {parts: peer.errors(parts, run.stored_bytes) for parts, run in ours.items()}
        ideal = ideal_l1(frequencies, statistics, SIZE)
        return cls(data.name, ours, theirs, ideal, cpc(data, _CPC_LG_K, layouts[1]))


def _beside_peers(results: list[Result], layouts: dict[int, int]) -> Table:
    rows: list = [
        (
            result.name,
            span((run.stored_bytes / 1000 for run in result.ours.values()), ".0f"),
            _listed(run.rms.max() for run in result.ours.values()),
            _listed(errors.max() for errors, _ in result.theirs.values()),
            span((100 * deflated for _, deflated in result.theirs.values()), ".1f"),
            _listed([result.ideal.max()]),
            span((100 * run.coverage.mean() for run in result.ours.values()), ".1f"),
        )
        for result in results
    ]
    widths = [width for result in results for run in result.ours.values() for width in run.excess_width]
    return Table(
        f"Worst relative RMS error, in %, after merging {', '.join(map(str, layouts))} stored parts",
        ("Data", "kB", "Ours", "DataSketches", "If deflated", "Ideal ℓ1", "Coverage, %"),
        rows,
        f"Size {SIZE:,}, under {', '.join(map(str, layouts.values()))} seeds. {_NINE} Coverage pools their "
        "95% intervals. DataSketches gets our result's bytes, in its best split between frequent items and "
        "tuple entries, and the better sketch for each statistic. Only our bytes are deflated; "
        '"if deflated" gives it the larger sketches that would then fit. '
        f"The ideal two-pass sample has {SIZE:,} keys, and its error is computed from its variance. "
        f"Of the {len(widths)} intervals, {sum(width > 3 for width in widths)} have a median half-width "
        "over both 3 × 1.96 RMS errors and 1% of the value.",
    )


def _beside_cpc(results: list[Result], layouts: dict[int, int]) -> Table:
    rows: list = [
        (
            result.name,
            f"{result.ours[1].stored_bytes / 1000:.0f}",
            _listed(result.ours[parts].rms[0] for parts in (1, 60)),
            f"{result.cpc[0] / 1000:.1f}",
            _listed(result.cpc[1:]),
        )
        for result in results
    ]
    return Table(
        "Relative RMS error of distinct keys alone, in %, as built and after merging 60 parts",
        ("Data", "Our kB", "Ours", "CPC's kB", "CPC"),
        rows,
        f"The same runs, beside DataSketches' CPC at lg k = {_CPC_LG_K}, under {layouts[1]} seeds.",
    )


def _by_size(options: Options) -> Table:
    data = datasets.zipf(1, 20_000 if options.quick else 2_000_000, 20_000_000)
    seeds = 2 if options.quick else 30
    table = Table(
        "Error and bytes by size",
        ("Size", "Stored bytes", "In memory, MB", "Distinct keys", "Worst statistic", "3 / √size"),
        method=f"Relative RMS errors under {seeds} seeds, on {len(data):,} events of Zipf 1 with "
        f"{len(data.frequencies()):,} keys of about 17 bytes.",
    )
    for size in (256, 1024, 4096, 16384, 65536):
        trials = run_trials(data, size, 1, seeds)
        shares = trials.rms[0], trials.rms.max(), 3 / size**0.5
        (working := UniversalSketch(size)).update(data.keys)
        table.rows.append((size, trials.stored_bytes, working.nbytes / 1e6, *map(_percent, shares)))
    return table


def _plot(results: list[Result], path: Path) -> None:
    rows = -(-len(results) // 3)
    figure = Figure((12, 3.2 * rows), layout="constrained")
    for place, result in enumerate(results, 1):
        axes = figure.add_subplot(rows, 3, place, title=result.name, yscale="log", ylim=(0.08, 200))
        lines = {"ours": result.ours[60].rms, "DataSketches": result.theirs[60][0], "ideal ℓ1": result.ideal}
        for label, errors in lines.items():
            axes.plot(result.ours[60].names, np.maximum(100 * errors, 0.1), "o-", label=label)
        axes.tick_params("x", labelrotation=60)
        axes.yaxis.set_major_formatter("{x:g}%")
    figure.axes[0].legend()
    figure.suptitle("Relative RMS error after merging 60 stored parts (drawn at 0.1% where it is less)")
    figure.savefig(path, dpi=90)

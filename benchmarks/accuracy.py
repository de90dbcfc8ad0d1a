"""The universal sketch's errors and intervals, beside DataSketches and an ideal ℓ1 sample."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import datasets
from .accuracy_peers import DataSketches, ideal_l1
from .accuracy_trials import nine_statistics, run_trials
from .datasets import Dataset
from .harness import Options, Table, span

SIZE = 5120
LAYOUTS = {1: 20, 60: 20, 1440: 10}
"""Seeds for each number of parts."""
_NINE = (
    "The statistics are distinct keys, the second and third moments, and the threshold counts at ranks 100, "
    "300, 1,000, 3,000, 10,000 and 30,000 (those that the data has)."
)


def run(options: Options) -> list[Table]:
    layouts = {1: 2, 60: 1} if options.quick else LAYOUTS
    real, generated = data_sets(options)
    return [_beside_peers(real + generated, layouts, options.output / "accuracy.png"), _by_size(options)]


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


def _beside_peers(sets: list[Dataset], layouts: dict[int, int], plot: Path) -> Table:
    rows: list = []
    curves, widths = {}, []
    for data in sets:
        frequencies = data.frequencies()
        statistics = list(nine_statistics(frequencies).values())
        runs = {parts: run_trials(data, SIZE, parts, seeds) for parts, seeds in layouts.items()}
        peer = DataSketches(data, statistics, max(run.stored_bytes for run in runs.values()), layouts[1])
        theirs = {parts: peer.errors(parts, run.stored_bytes) for parts, run in runs.items()}
        ideal = ideal_l1(frequencies, statistics, SIZE)
        rows.append(
            (
                data.name,
                span((run.stored_bytes / 1000 for run in runs.values()), ".0f"),
                _listed(run.rms.max() for run in runs.values()),
                _listed(errors.max() for errors, _ in theirs.values()),
                span((100 * deflated for _, deflated in theirs.values()), ".1f"),
                _listed([ideal.max()]),
                span((100 * run.coverage.mean() for run in runs.values()), ".1f"),
            )
        )
        widths += [width for run in runs.values() for width in run.excess_width]
        lines = {"ours": runs[60].rms, "DataSketches": theirs[60][0], "ideal ℓ1": ideal}
        curves[data.name] = runs[60].names, lines
    _plot(curves, plot)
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


def _by_size(options: Options) -> Table:
    data = datasets.zipf(1, 20_000 if options.quick else 2_000_000, 20_000_000)
    seeds = 2 if options.quick else 30
    table = Table(
        "Error and bytes by size",
        ("Size", "Stored bytes", "Distinct keys", "Worst statistic", "3 / √size"),
        method=f"Relative RMS errors under {seeds} seeds, on {len(data):,} events of Zipf 1 with "
        f"{len(data.frequencies()):,} keys of about 17 bytes.",
    )
    for size in (256, 1024, 4096, 16384, 65536):
        trials = run_trials(data, size, 1, seeds)
        shares = trials.rms[0], trials.rms.max(), 3 / size**0.5
        table.rows.append((size, trials.stored_bytes, *map(_percent, shares)))
    return table


def _plot(curves: dict[str, tuple[list[str], dict[str, np.ndarray]]], path: Path) -> None:
    rows = -(-len(curves) // 3)
    figure = Figure((12, 3.2 * rows), layout="constrained")
    for place, (name, (statistics, lines)) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, 3, place, title=name, yscale="log", ylim=(0.08, 200))
        for label, errors in lines.items():
            axes.plot(statistics, np.maximum(100 * errors, 0.1), "o-", label=label)
        axes.tick_params("x", labelrotation=60)
        axes.yaxis.set_major_formatter("{x:g}%")
    figure.axes[0].legend()
    figure.suptitle("Relative RMS error after merging 60 stored parts (drawn at 0.1% where it is less)")
    figure.savefig(path, dpi=90)

"""The paper's tables for whole data sets, and the errors at the sizes that `profile` advises."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from freqsketch.pipelines.profile.findings import UNIVERSAL, Findings, find
from freqsketch.pipelines.profile.key_totals import KeyTotals
from freqsketch.sketches.canonical import as_keys
from freqsketch.sketches.keys import Keys
from freqsketch.sketches.sample import Sample
from freqsketch.sketches.samplers.sketches import ConcaveSketch, LpSketch, PpsworSketch
from freqsketch.sketches.statistics import Threshold, as_statistic
from freqsketch.sketches.universal.sketch import UniversalSketch

from .datasets import Dataset
from .harness import Table

_ERROR = 0.05
_FIRST_PASSES = {"ppswor": PpsworSketch, "lp": LpSketch, "concave": ConcaveSketch}
_UNTRIED_SEEDS = 1000


def profile_tables(datasets: Sequence[Dataset], runs: int) -> list[Table]:
    shapes = Table("The data sets", ["Data", "Keys", "Top two of ℓ1", "Top two of ℓ2", "Zipf α"])
    overheads = Table(
        "Overhead of emulation (and of estimation)",
        [
            "Data",
            *(f"{q}: {p}" for q in ("ℓ1", "ℓ2") for p in ("3rd", "10th", "universal")),
            "concave: universal",
        ],
    )
    advice = Table(
        f"The sizes that profile advises for an error of {_ERROR:.0%}, and the errors that they give",
        ["Data", "universal", *_FIRST_PASSES],
        method=(
            "The largest relative RMS error among distinct, moment:3 and the threshold at rank 1,000, "
            f"over {runs} seeds that the profile did not try."
        ),
    )
    for dataset in datasets:
        totals, events = KeyTotals(), as_keys(dataset.keys)
        totals.add(events, dataset.values)
        frequencies = dataset.frequencies()
        texts = ("distinct", "moment:3", str(Threshold(frequencies[:1000][-1])))
        findings = find(totals, [as_statistic(text) for text in texts], _ERROR)
        shares = (", ".join(f"{share:.4f}" for share in two) for two in findings.top_shares.values())
        shapes.rows.append([dataset.name, findings.keys, *shares, f"{findings.zipf.exponent:.2f}"])
        overheads.rows.append([dataset.name, *_overhead_cells(findings)])
        cells = []
        for kind, sizing in findings.sizing.items():
            if sizing.size is None:
                cells.append("none")
                continue
            samples = map(partial(_sample, kind, sizing.size, events, dataset.values), range(runs))
            ratios = [
                [sample.estimate(text).value / findings.values[text] for text in texts] for sample in samples
            ]
            error = np.sqrt(np.square(np.array(ratios) - 1).mean(axis=0)).max()
            cells.append(f"{sizing.size:,}: {error:.1%}")
        advice.rows.append([dataset.name, *cells])
    return [shapes, overheads, advice]


def _overhead_cells(findings: Findings) -> list[str | float]:
    cells: list[str | float] = []
    for kind in ("ppswor", "lp"):
        moments = (findings.overheads[target][kind] for target in ("moment:3", "moment:10"))
        cells += [f"{each.emulation:.3g} ({each.estimation:.3g})" for each in moments]
        cells.append(findings.overheads[UNIVERSAL][kind].emulation)
    return [*cells, findings.overheads[UNIVERSAL]["concave"].emulation]


def _sample(kind: str, size: int, keys: Keys, values: np.ndarray | None, run: int) -> Sample:
    seed = _UNTRIED_SEEDS + run
    if kind == "universal":
        sketch = UniversalSketch(size, seed)
        sketch.update(keys, values)
        return sketch.compact().sample()
    first = _FIRST_PASSES[kind](size, seed, shard=0)
    first.update(keys, values)
    second = first.second_pass()
    second.update(keys, values)
    return second.sample()

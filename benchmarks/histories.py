"""The errors and intervals of `across`, `joint` and cohorts over 60 windows, beside a uniform sample's."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

from freqsketch.sketches import Estimate, UniversalSketch, across, from_bytes, joint
from freqsketch.sketches.canonical import as_keys
from freqsketch.sketches.comparison.statistics import Cohort
from tests.support.shapes import gini, top_share

from . import datasets
from .accuracy_trials import Trials
from .datasets import Dataset
from .harness import Options, Table

WINDOWS, _MOST_EVENTS, _LARGEST_SIZE = 60, 1_800_000, 2048


class Question(NamedTuple):
    title: str
    truth: float
    ask: Callable[["Seeded"], Estimate]
    is_count: bool = True


class Seeded:
    """The stored windows under one seed."""

    def __init__(self, columns: Sequence[tuple], size: int, seed: int) -> None:
        self.windows = []
        for column in columns:
            sketch = UniversalSketch(size, seed)
            sketch.update(*column)
            self.windows.append(from_bytes(sketch.to_bytes()))
        self.across = cache(lambda measure: across(self.windows, measure))
        self.earlier = self.windows[0].copy()
        self.earlier.merge(self.windows[1])


class Subject:
    """A data set in windows, with a size that most of them overflow."""

    def __init__(self, data: Dataset) -> None:
        data = Dataset(
            data.name, data.keys[:_MOST_EVENTS], None if data.values is None else data.values[:_MOST_EVENTS]
        )
        self.name, self._parts, coded = data.name, data.parts(WINDOWS), data.keys.dictionary_encode()
        codes = np.split(coded.indices.to_numpy(), np.cumsum([len(part) for part in self._parts[:-1]]))
        pairs = zip(codes, self._parts, strict=True)
        table = np.array(
            [np.bincount(rows, part.values, len(coded.dictionary)) for rows, part in pairs], float
        )
        self._table = table[:, table.any(axis=0)]
        keys = np.count_nonzero(table, axis=1)
        self.size = min(_LARGEST_SIZE, 2 ** math.ceil(math.log2(np.median(keys)) - 1))
        self._rate = self.size / keys.max()

    def uniform_error(self, count: float) -> float:
        return math.sqrt((1 / self._rate - 1) / count)

    def questions(self) -> list[Question]:
        return [question for question in self._questions() if question.truth]

    def _questions(self) -> Iterator[Question]:
        table, seen = self._table, self._table > 0
        peaks, counts = table.max(axis=0), seen.sum(axis=0)
        high, low = (np.sort(peaks)[-len(peaks) // share] for share in (100, 10))
        lost = np.maximum(table - low, 0).sum(axis=0)
        much = max(np.sort(lost)[-len(lost) // 50], 1)
        yield from (
            Question(
                title, float(truth), lambda one, m=measure, s=statistic: one.across(m).estimate(s), *kind
            )
            for title, truth, measure, statistic, *kind in (
                ("reach the 1% limit", (peaks >= high).sum(), "peak", f"threshold:{high}"),
                ("lost to it", np.maximum(table - high, 0).sum(), f"excess:{high}", "total", False),
                ("reach the 10% limit", (peaks >= low).sum(), "peak", f"threshold:{low}"),
                ("lost much to it", (lost >= much).sum(), f"excess:{low}", f"threshold:{much}"),
                ("reach it 3 times", ((table >= low).sum(axis=0) >= 3).sum(), f"count:{low}", "threshold:3"),
                ("in 1 window", (counts == 1).sum(), "count", lambda n: n == 1),
                ("in 3 or more", (counts >= 3).sum(), "count", "threshold:3"),
                ("in 10 or more", (counts >= 10).sum(), "count", "threshold:10"),
                ("sum of peaks", peaks.sum(), "peak", "total", False),
                (
                    "quantile:0.99",
                    np.quantile(peaks, 0.99, method="inverted_cdf"),
                    "peak",
                    "quantile:0.99",
                    False,
                ),
                ("gini", gini(peaks), "peak", "gini", False),
                ("top-share:0.1", top_share(peaks, 0.1), "peak", "top-share:0.1", False),
            )
        )
        for title, count, function in (
            ("in the first 3", 3, lambda *sides: np.all(np.array(sides) > 0, axis=0)),
            ("in 3 of 8", 8, lambda *sides: np.count_nonzero(sides, axis=0) >= 3),
        ):
            yield Question(
                title,
                float(function(*table[:count]).sum()),
                lambda one, n=count, g=function: joint(*one.windows[:n]).estimate(g),
            )
        for later in (3, 7):
            yield Question(
                f"cohort 3 in {later + 1}",
                float((~seen[0] & ~seen[1] & seen[2] & seen[later]).sum()),
                lambda one, n=later: joint(one.earlier, one.windows[2], one.windows[n]).estimate(
                    Cohort(True)
                ),
            )

    def trials(self, seeds: range) -> Trials:
        questions, columns = self.questions(), [(as_keys(part.keys), part.values) for part in self._parts]
        runs = (Seeded(columns, self.size, seed) for seed in seeds)
        found = np.array([[question.ask(one)[:3] for question in questions] for one in runs])
        relative = np.moveaxis(found, 2, 0) / [question.truth for question in questions] - 1
        return Trials([question.title for question in questions], *relative, 0)


def subjects(options: Options) -> list[Dataset]:
    events = 60_000 if options.quick else 300_000
    made = datasets.drifting(events, events // 3), datasets.bursty(events, events // 3)
    return [*datasets.real(options)[: 1 if options.quick else None], *made]


def measure(data: Dataset, seeds: range) -> tuple[str, dict[str, tuple[float, float | None, float]]]:
    """For each question: the RMS error, a uniform sample's if it is a count, and the coverage."""
    subject = Subject(data)
    trials = subject.trials(seeds)
    return f"{subject.name}, {subject.size:,}", {
        question.title: (rms, subject.uniform_error(question.truth) if question.is_count else None, coverage)
        for question, rms, coverage in zip(subject.questions(), trials.rms, trials.coverage, strict=True)
    }


def run(options: Options, seeds: int = 1000) -> list[Table]:
    sets, seeds = subjects(options), 2 if options.quick else seeds
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = dict(pool.map(measure, sets, [range(seeds)] * len(sets)))
    errors = Table(
        "Relative RMS error of histories, in %, and in brackets a uniform sample's",
        ("Data and size", *results),
        method=f"Up to {_MOST_EVENTS:,} events in {WINDOWS} stored windows, under {seeds:,} seeds. The "
        "uniform sample is coordinated, with as many keys in the fullest window; its error is computed.",
    )
    coverage = Table("Coverage of their 95% intervals, in %", ("Data and size", *results))
    for title in max(results.values(), key=len):
        cells = [result.get(title) for result in results.values()]
        errors.rows.append(
            (
                title,
                *(f"{100 * c[0]:.1f}" + (f" ({100 * c[1]:.1f})" if c[1] else "") if c else "" for c in cells),
            )
        )
        coverage.rows.append((title, *(f"{100 * cell[2]:.1f}" if cell else "" for cell in cells)))
    return [errors, coverage]

"""All that a profile finds: the paper's two tables, its bounds, and the sizes to use."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...sketches.analysis.bounds import OverheadBounds, overhead_bounds
from ...sketches.analysis.overheads import (
    emulation_overhead,
    estimation_overhead,
    universal_emulation_overhead,
    universal_estimation_overhead,
)
from ...sketches.analysis.zipf import ZipfFit, fit_zipf
from ...sketches.arrays import Floats
from ...sketches.statistics import Moment, Statistic, as_number
from ...transforms.model.errors import SourceError
from .errors_by_size import Truth
from .key_totals import KeyTotals
from .sizing import SCHEMES, Sizing, has_relative_error, size_sketches

UNIVERSAL = "any monotone"
_PAPER_TARGETS = (Moment(3), Moment(10))
_POWERS = {"ppswor": 1, "lp": 2}


@dataclass(frozen=True)
class Overhead:
    """The factors by which a sample must grow to emulate another, and to estimate as well as it does."""

    emulation: float
    estimation: float


@dataclass(frozen=True)
class Findings:
    """The results of a profile.

    The inner keys of `overheads` and `bounds`, and the keys of `top_shares` and `sizing`, are sketches.
    """

    events: int
    keys: int
    total: float
    top_shares: dict[str, list[float]]
    zipf: ZipfFit
    overheads: dict[str, dict[str, Overhead]]
    bounds: dict[str, dict[str, OverheadBounds]]
    values: dict[str, float]
    target_error: float
    sizing: dict[str, Sizing]


def find(totals: KeyTotals, statistics: Sequence[Statistic], target_error: float) -> Findings:
    truth, statistics = Truth(totals), list(dict.fromkeys(map(as_number, statistics)))
    frequencies = truth.frequencies
    if not len(frequencies):
        raise SourceError("there is nothing to profile: the input has no event with a value above 0")
    values = {statistic: truth.value(statistic) for statistic in statistics}
    sums = [each for each in statistics if each.is_sum and has_relative_error(values[each])]
    return Findings(
        events=truth.events,
        keys=len(frequencies),
        total=truth.total,
        top_shares={kind: _top_shares(frequencies, power) for kind, power in _POWERS.items()},
        zipf=fit_zipf(frequencies),
        overheads=_overheads(frequencies, list(dict.fromkeys([*_PAPER_TARGETS, *sums]))),
        bounds={
            str(target): {kind: overhead_bounds(frequencies, SCHEMES[kind], target) for kind in _POWERS}
            for target in _PAPER_TARGETS
        },
        values={str(statistic): value for statistic, value in values.items()},
        target_error=target_error,
        sizing=size_sketches(truth, statistics, target_error),
    )


def _top_shares(frequencies: Floats, power: float) -> list[float]:
    powers = (frequencies / frequencies[0]) ** power
    return [float(each) for each in powers[:2] / powers.sum()]


def _overheads(frequencies: Floats, targets: Sequence[Statistic]) -> dict[str, dict[str, Overhead]]:
    table: dict[str, dict[str, Overhead]] = {name: {} for name in (*map(str, targets), UNIVERSAL)}
    for kind, scheme in SCHEMES.items():
        for target in targets:
            table[str(target)][kind] = Overhead(
                emulation_overhead(frequencies, scheme, target),
                estimation_overhead(frequencies, scheme, target),
            )
        table[UNIVERSAL][kind] = Overhead(
            universal_emulation_overhead(frequencies, scheme),
            universal_estimation_overhead(frequencies, scheme),
        )
    return table

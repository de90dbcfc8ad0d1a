"""The smallest size at which each kind of sketch reaches a target error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...sketches.analysis.shares import CONCAVE
from ...sketches.samplers.sketches import MAX_COUNT_SKETCH_SIZE
from ...sketches.sketch import MAX_SIZE
from ...sketches.statistics import Statistic
from .errors_by_size import CapGridFormula, Formula, PowerFormula, Trials, Truth

SMALLEST = 64
SCHEMES = {"ppswor": "total", "lp": "moment:2", "concave": CONCAVE}
"""The two-pass sketches, by what each samples."""


@dataclass(frozen=True)
class Sizing:
    """The sizes at which one kind of sketch reaches the target error.

    Sizes are powers of two, and None where not even the largest reaches the target.

    Attributes:
        sizes: the size that each statistic needs, by its text.
        size: the size that serves them all.
        error: the largest relative standard error at that size.
    """

    sizes: dict[str, int | None]
    size: int | None
    error: float | None


def has_relative_error(value: float) -> bool:
    return value != 0 and math.isfinite(value)


def size_sketches(truth: Truth, statistics: Sequence[Statistic], target: float) -> dict[str, Sizing]:
    """For each kind of sketch, over those statistics that have a relative error; nothing if none has."""
    sized = [statistic for statistic in statistics if has_relative_error(truth.value(statistic))]
    if not sized:
        return {}
    models: dict[str, Trials | Formula] = {
        "universal": Trials(truth, sized, target),
        "ppswor": PowerFormula(truth, 1),
        "lp": PowerFormula(truth, 2),
        "concave": CapGridFormula(truth),
    }
    return {
        kind: _smallest(model, sized, target, MAX_COUNT_SKETCH_SIZE if kind == "lp" else MAX_SIZE)
        for kind, model in models.items()
    }


def _smallest(
    model: Trials | Formula, statistics: Sequence[Statistic], target: float, largest: int
) -> Sizing:
    sizes: dict[str, int | None] = dict.fromkeys(map(str, statistics))
    size = SMALLEST
    while size <= largest:
        errors = model.errors(size, statistics)
        for name, error in zip(sizes, errors, strict=True):
            # A size that passed by luck is forgotten when a larger one fails.
            sizes[name] = (sizes[name] or size) if error * model.margin <= target else None
        if all(sizes.values()):
            return Sizing(sizes, size, float(errors.max()))
        size *= 2
    return Sizing(sizes, None, None)
